"""The functions of the expression language. A row here is all that parsing, kernels and equilibria know of one."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np


class Turn(Enum):
    """Where a function can turn sharply, with no sign of it in its series further off. Steps slow down on the way."""

    NOWHERE = auto()
    NEAR_ZERO = auto()
    """It is flat or negligible until its argument is within a few of 0."""
    AT_ZERO = auto()
    """It has no series where its argument is 0."""


@dataclass(frozen=True)
class Function:
    """Either a formula in other functions, or a smooth one that `engine.lanes.elementary` has under the same name.

    Formulas take arithmetic, `x.call("exp")`, and `x.pick(a, b)`, which is a where x > 0 and else b.
    """

    evaluate: np.ufunc
    formula: Callable[..., Any] | None = None
    slopes: Callable[..., tuple[Any, ...]] | None = None
    """From its value and its arguments, its derivative by each argument."""
    turn: Turn = Turn.NOWHERE


FUNCTIONS = {
    "exp": Function(np.exp, slopes=lambda value, x: (value,), turn=Turn.NEAR_ZERO),
    "log": Function(np.log, slopes=lambda value, x: (1 / x,), turn=Turn.AT_ZERO),
    "sqrt": Function(np.sqrt, slopes=lambda value, x: (0.5 / value,), turn=Turn.AT_ZERO),
    "sin": Function(np.sin, slopes=lambda value, x: (x.call("cos"),)),
    "cos": Function(np.cos, slopes=lambda value, x: (-x.call("sin"),)),
    "tanh": Function(np.tanh, slopes=lambda value, x: (1 - value * value,), turn=Turn.NEAR_ZERO),
    "abs": Function(np.abs, formula=lambda x: x.pick(x, -x)),
    "min": Function(np.minimum, formula=lambda x, y: (x - y).pick(y, x)),
    "max": Function(np.maximum, formula=lambda x, y: (x - y).pick(x, y)),
}
# np.power has shortcuts for scalar exponents, so a number and an axis would differ.
POWER = Function(np.float_power, slopes=lambda value, x, y: (y * value / x, value * x.call("log")), turn=Turn.AT_ZERO)
"""What `^` does. Users cannot call it by name."""
ALL_FUNCTIONS = FUNCTIONS | {"power": POWER}
