"""Arithmetic expressions. They are kept as postfix code and folded, never run as Python."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sir_pipeline.errors import StudyError
from sir_pipeline.model.functions import ALL_FUNCTIONS, CONDITIONS, FUNCTIONS, OVER_GROUPS, POWER

MAX_DEPTH = 30
MAX_EXPANDED_SIZE = 20_000
"""Both are far above real models, and stop definitions that double at each level from filling the memory."""

OPERATIONS: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": POWER.evaluate,
    "neg": operator.neg,
    "total": lambda value, *_: value,  # `total` and `contacts` are evaluated as if there were no groups.
    "contacts": lambda value, size=1.0: np.divide(value, size),
    "past": lambda value, lag: value,  # Its value at the start. `with_delays` replaces it for a run.
    **OVER_GROUPS,
} | {name: function.evaluate for name, function in ALL_FUNCTIONS.items()}
# In numpy the last bit of these depends on the processor. Constants go into fingerprints, so they are evaluated in
# long double, which does not vary.
_MACHINE_DEPENDENT = {"^", *(name for name, function in FUNCTIONS.items() if not function.formula)} - {"sqrt"}
T = TypeVar("T")


@dataclass(frozen=True)
class Operation:
    symbol: str
    arity: int


@dataclass(frozen=True)
class Label:
    """A word that is no value: the grouping in total(I, age), or the members in I[child, north]."""

    text: str


Leaf = float | str | Label
Token = Leaf | Operation


@dataclass(frozen=True)
class Expression:
    """Numbers, names and operations in postfix order."""

    code: tuple[Token, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(token for token in self.code if isinstance(token, str) and token != "pi"))

    @property
    def lone_name(self) -> str | None:
        return self.names[0] if len(self.code) == 1 and self.names else None

    @property
    def is_condition(self) -> bool:
        if self.code[-1] == Operation("past", 2):

            def gives_a_condition(symbol: str, operands: list[bool]) -> bool:
                return operands[0] if symbol == "past" else symbol in CONDITIONS

            return self.fold(lambda _: False, gives_a_condition)
        return isinstance(self.code[-1], Operation) and self.code[-1].symbol in CONDITIONS

    def uses(self, *symbols: str) -> bool:
        return any(isinstance(token, Operation) and token.symbol in symbols for token in self.code)

    def renamed(self, rename: Callable[[str], str]) -> "Expression":
        return Expression(tuple(rename(each) if isinstance(each, str) and each != "pi" else each for each in self.code))

    def fold(self, leaf: Callable[[Leaf], T], apply: Callable[[str, list[T]], T]) -> T:
        """Reduce the expression from its leaves up. Evaluation, printing and algebra are all folds."""
        stack: list[T] = []
        for token in self.code:
            if isinstance(token, Operation):
                stack[-token.arity :] = [apply(token.symbol, stack[-token.arity :])]
            else:
                stack.append(leaf(token))
        return stack[0]

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value for numbers or arrays. An undefined result is NaN or infinity, with no warning."""

        def leaf(token: Leaf) -> Any:
            return token if not isinstance(token, str) else math.pi if token == "pi" else values[token]

        def apply(symbol: str, operands: list[Any]) -> Any:
            if self.names or symbol not in _MACHINE_DEPENDENT:
                return OPERATIONS[symbol](*operands)
            return np.float64(OPERATIONS[symbol](*map(np.longdouble, operands)))

        with np.errstate(all="ignore"):
            return self.fold(leaf, apply)

    def substitute(self, replacements: Mapping[str, "Expression"]) -> "Expression":
        code: list[Token] = []
        for token in self.code:
            code += replacements[token].code if isinstance(token, str) and token in replacements else [token]
            if len(code) > MAX_EXPANDED_SIZE:
                raise StudyError(
                    f"written out in full, the expression passes the limit of {MAX_EXPANDED_SIZE:,} terms."
                )
        return Expression(tuple(code)).checked_for_depth()

    def checked_for_depth(self) -> "Expression":
        def deepen(symbol: str, operands: list[tuple[int, str]]) -> tuple[int, str]:
            kind = {"-": "+", "/": "*"}.get(symbol, symbol)
            # A long sum or product is wide, not deep.
            is_associative = kind in ("+", "*", "and", "or")
            depths = (depth if is_associative and inner == kind else depth + 1 for depth, inner in operands)
            return max(depths), kind

        if self.fold(lambda _: (0, ""), deepen)[0] > MAX_DEPTH:
            raise StudyError(f"the expression is nested deeper than the limit of {MAX_DEPTH} levels.")
        return self


def name(text: str) -> Expression:
    return Expression((text,))


def constant(value: float) -> Expression:
    return Expression((float(value),))


def combine(symbol: str, operands: list[Expression]) -> Expression:
    """Join operands with one binary operation, from the left."""
    first, *rest = operands
    return Expression(first.code + tuple(token for other in rest for token in (*other.code, Operation(symbol, 2))))


def applied(symbol: str, *operands: Expression) -> Expression:
    return Expression((*(token for each in operands for token in each.code), Operation(symbol, len(operands))))


def chosen(selector: str, choices: list[Expression], first: int = 0) -> Expression:
    """An expression that picks the choice whose index is in `selector`, by a binary tree of `if`s."""
    if len(choices) == 1:
        return choices[0]
    middle = len(choices) // 2
    lower, upper = chosen(selector, choices[:middle], first), chosen(selector, choices[middle:], first + middle)
    return applied("if", combine(">=", [name(selector), constant(first + middle)]), upper, lower)


def needed_by(names: Iterable[str], formulas: Mapping[str, Expression]) -> set[str]:
    """These names, and all that their formulas use, directly or not."""
    needed, waiting = set(), list(names)
    while waiting:
        if (key := waiting.pop()) not in needed:
            needed.add(key)
            waiting += formulas[key].names if key in formulas else ()
    return needed
