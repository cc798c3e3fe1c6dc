"""The names that the pipeline makes for itself, beside those that users write."""

from enum import StrEnum
from typing import Any

from sir_pipeline.model.strata import NO_GROUPINGS, Groupings


class Role(StrEnum):
    VALUE = "by group"
    """A parameter, a helper or an initial value, for each combination of some groupings."""
    DEFINITION = "defined by group"
    PART = "in part"
    """A step on the way to a value, such as what it is before a later grouping's members change it."""
    STAGE = "stage"
    RUNNING_TOTAL = "so far"
    PAST = "past"
    DATA = "data"
    """Numbers that differ by group, and are the same in all runs."""
    TABLE = "table"
    WEIGHT = "weight"
    INFECTIOUS = "infectious"
    CURRENT = "now"
    UNCHANGED = "unchanged"
    SET = "as set"
    FORMULA = "formula"
    FACTOR = "factor"
    IN_FORCE = "in force"
    ROW_TIME = "since"
    ROW_VALUE = "level"
    ROW_SLOPE = "slope"


class Symbol(str):
    """A generated name with a role and groupings. Its text has a space, so it cannot clash with a user's name."""

    of: str
    """The name that it is derived from."""
    role: Role
    groupings: Groupings
    _index: object

    def __new__(cls, of: str, role: Role, groupings: Groupings | None = None, index: object = "") -> "Symbol":
        """Without `groupings`, it has those of the name that it is derived from."""
        symbol = super().__new__(cls, f"{of} {role} {index}".rstrip())
        symbol.of, symbol.role, symbol.groupings = of, role, groupings_of(of) if groupings is None else groupings
        symbol._index = index
        return symbol

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, (self.of, self.role, self.groupings, self._index)


def groupings_of(name: str) -> Groupings:
    return name.groupings if isinstance(name, Symbol) else NO_GROUPINGS


def stated_name(name: str) -> str:
    """The user's own name that this one stands for."""
    while isinstance(name, Symbol):
        name = name.of
    return name


def is_stated(name: str) -> bool:
    """Whether it has the value of a user's name, in some groups or in all, and not a step on the way to that."""
    return not isinstance(name, Symbol) or name.role == Role.VALUE
