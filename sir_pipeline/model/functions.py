"""The functions of the expression language. A row here is all that parsing, kernels and equilibria know of one."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np


class Smoothness(Enum):
    """Where a function can change abruptly with no warning in its Taylor series. Solvers shorten steps near there."""

    SMOOTH = auto()
    STEEP_NEAR_ZERO = auto()
    """It is flat or negligible until its argument is within a few of 0."""
    SINGULAR_AT_ZERO = auto()
    """It is singular where its argument is 0."""
    PIECEWISE_CONSTANT = auto()
    """It is piecewise constant. A step keeps the value with which it began, and ends at the next jump."""


@dataclass(frozen=True)
class Function:
    """Either a formula in other functions, or one that `engine.lanes.elementary` has under the same name.

    Formulas take arithmetic, `x.call("exp")`, and `x.pick(a, b)`, which is a where x > 0 and else b.
    """

    evaluate: Callable[..., Any]
    formula: Callable[..., Any] | None = None
    partials: Callable[..., tuple[Any, ...]] | None = None
    """Gives the partial derivatives, from the function's value and its arguments."""
    smoothness: Smoothness = Smoothness.SMOOTH
    arguments: tuple[str, ...] = ("x",)
    lipschitz: float | None = None
    """A Lipschitz constant. It is required unless the function has a formula or is non-decreasing."""


def _above(x: Any) -> Any:
    """1 where x is above 0, and else 0. That is also what makes a value true."""
    return x.call("above")


def _condition(holds: Callable[[Any, Any], Any], formula: Callable[[Any, Any], Any]) -> Function:
    return Function(lambda x, y: holds(x, y) * np.float64(1), formula, arguments=("a", "b"))


FUNCTIONS = {
    "exp": Function(np.exp, partials=lambda value, x: (value,), smoothness=Smoothness.STEEP_NEAR_ZERO),
    "log": Function(np.log, partials=lambda value, x: (1 / x,), smoothness=Smoothness.SINGULAR_AT_ZERO),
    "sqrt": Function(np.sqrt, partials=lambda value, x: (0.5 / value,), smoothness=Smoothness.SINGULAR_AT_ZERO),
    "sin": Function(np.sin, partials=lambda value, x: (x.call("cos"),), lipschitz=1),
    "cos": Function(np.cos, partials=lambda value, x: (-x.call("sin"),), lipschitz=1),
    "tanh": Function(np.tanh, partials=lambda value, x: (1 - value * value,), smoothness=Smoothness.STEEP_NEAR_ZERO),
    "abs": Function(np.abs, formula=lambda x: x.pick(x, -x)),
    "min": Function(np.minimum, formula=lambda x, y: (x - y).pick(y, x), arguments=("a", "b")),
    "max": Function(np.maximum, formula=lambda x, y: (x - y).pick(x, y), arguments=("a", "b")),
    "floor": Function(np.floor, partials=lambda value, x: (0 * x,), smoothness=Smoothness.PIECEWISE_CONSTANT),
    "mod": Function(
        lambda x, y: x - y * np.floor(np.divide(x, y)), lambda x, y: x - y * (x / y).call("floor"), arguments=("x", "y")
    ),
    "sign": Function(np.sign, formula=lambda x: _above(x) - _above(-x)),
    "if": Function(
        lambda condition, a, b: np.multiply(np.where(condition > 0, a, b), 1.0),
        lambda condition, a, b: _above(condition).pick(a, b),
        arguments=("condition", "a", "b"),
    ),
}
COMPARISONS = {
    ">": _condition(np.greater, lambda x, y: _above(x.as_stated - y.as_stated)),
    "<": _condition(np.less, lambda x, y: _above(y.as_stated - x.as_stated)),
    ">=": _condition(np.greater_equal, lambda x, y: 1 - _above(y.as_stated - x.as_stated)),
    "<=": _condition(np.less_equal, lambda x, y: 1 - _above(x.as_stated - y.as_stated)),
}
CONDITIONS = COMPARISONS | {
    "and": _condition(lambda x, y: (x > 0) & (y > 0), lambda x, y: _above(x).pick(_above(y), 0)),
    "or": _condition(lambda x, y: (x > 0) | (y > 0), lambda x, y: _above(x).pick(1, _above(y))),
}
# np.power has shortcuts for scalar exponents, so a number and an axis would differ.
POWER = Function(
    np.float_power,
    partials=lambda value, x, y: (y * value / x, value * x.call("log")),
    smoothness=Smoothness.SINGULAR_AT_ZERO,
    arguments=("x", "y"),
)
"""What `^` does."""
_ABOVE = Function(
    lambda x: np.greater(x, 0) * np.float64(1),
    partials=lambda value, x: (0 * x,),
    smoothness=Smoothness.PIECEWISE_CONSTANT,
)
ALL_FUNCTIONS = FUNCTIONS | CONDITIONS | {"power": POWER, "above": _ABOVE}
"""Every function, including those that users cannot call by name."""
JUMPING = frozenset(
    name for name, function in ALL_FUNCTIONS.items() if function.smoothness == Smoothness.PIECEWISE_CONSTANT
)

STATED_OVER_GROUPS = ("total", "contacts", "subscript")
"""What a study can say about groups. Before anything is computed, these become the three operations below."""


def sum_over(values: Any, axis: float, length: float) -> Any:
    """Sum sequentially, since the rounding of numpy's own sums depends on the shape of the array."""
    if np.ndim(values) < -axis or np.shape(values)[int(axis)] == 1:
        return values * length
    return np.cumsum(values, int(axis)).take([-1], int(axis))


def member(values: Any, axis: float, position: float) -> Any:
    if np.ndim(values) < -axis or np.shape(values)[int(axis)] == 1:
        return values
    return values.take([int(position)], int(axis))


OVER_GROUPS = {"sum_over": sum_over, "member": member, "mix": lambda values, axis, matrix: matrix.times(values, axis)}
"""Each is linear in its first argument, and acts along the grouping that is its second."""
