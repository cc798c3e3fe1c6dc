"""The names that a study's changes and measures may use."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from sir_pipeline.errors import quoted
from sir_pipeline.model.expression import Expression, Leaf, Operation
from sir_pipeline.model.fields import check_name
from sir_pipeline.model.model import Model
from sir_pipeline.model.strata import Strata
from sir_pipeline.reading.document import Node


@dataclass(frozen=True)
class Scope:
    model: Model
    values: Collection[str]
    """The names of the study's values, and t."""
    formulas: Mapping[str, Expression]
    flags: Collection[str] = ()
    """The names of changes."""
    strata: Strata = field(default_factory=Strata)
    totals: Collection[str] = ()
    """The names of the measures of the kind `total`."""

    @cached_property
    def state(self) -> dict[str, None]:
        """The names that an expression may use if it is evaluated during a run."""
        return dict.fromkeys(
            [*self.model.compartments, *self.model.definitions, *self.values, *self.flags, *self.totals]
        )

    @cached_property
    def changeable(self) -> list[str]:
        return [name for name in self.values if name not in ("t", "population") and not name.startswith("initial_")]

    def is_condition(self, expression: Expression) -> bool:
        definitions = {**self.formulas, **self.model.definitions}
        if expression.code[-1] == Operation("subscript", 2):
            expression = Expression(expression.code[:1])
        while expression.lone_name in definitions and expression.lone_name not in self.model.compartments:
            expression = definitions.pop(expression.lone_name)
        return expression.is_condition or expression.lone_name in self.flags

    def checked_condition(self, expression: Expression, node: Node) -> Expression:
        def leaf(token: Leaf) -> str | bool:
            return token if isinstance(token, str) else False

        def joins_an_amount(symbol: str, operands: list[str | bool]) -> str | bool:
            if symbol == "past":
                return operands[0]
            amounts = any(each in self.model.compartments or each in self.totals for each in operands)
            return True in operands or (symbol in ("and", "or") and amounts)

        if not self.is_condition(expression) or expression.fold(leaf, joins_an_amount) is True:
            fix = "Compare two values with <, <=, > or >=, as in I > 100. Join conditions with `and` or `or`."
            raise node.error(
                f"{quoted(node.value)} is not a condition.",
                fix if expression.names else f"{fix} A time goes under `at`.",
            )
        return expression

    def check_free(self, name: str, node: Node) -> None:
        check_name(name, node.place)
        if any(name in names for names in (self.model.positions, self.model.definitions, self.values, self.flags)):
            what = "a change" if name in self.flags else "a value" if name in self.values else "part of the model"
            raise node.error(f"the name {quoted(name)} is taken by {what}.", "Choose another name.")
