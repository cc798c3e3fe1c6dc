"""Which values each name may take."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError
from sir_pipeline.model.model import Model, Parameter

ROUNDING = 1e-12
"""What arithmetic may carry a value past its bound by, as with shares that should add up to 1."""


def bounds_of(name: str, model: Model, whole_people: bool = False) -> Parameter:
    if name in model.parameters:
        return model.parameters[name]
    most = 1e15 if whole_people else 1e100
    if name == "population":
        return Parameter("starting population", high=most, whole=whole_people)
    if name.startswith("initial_"):
        return Parameter(f"{name.removeprefix('initial_')} at the start", high=most, whole=whole_people)
    return Parameter(low=-math.inf)


def within(values: Any, bounds: Parameter, slack: float = 0.0) -> Any:
    inside = np.isfinite(values) & (values >= bounds.low - slack) & (values <= bounds.high + slack)
    return inside & (values == np.round(values)) if bounds.whole else inside


def check_bounds(
    name: str, values: Any, bounds: Parameter, locate: Callable[[int], tuple[str, Place]], slack: float = 0.0
) -> None:
    """Refuse the first value that is out of bounds. `locate` gives its circumstances in words, and its place."""
    values = np.ravel(values)
    fine = within(values, bounds, slack)
    if fine.all():
        return
    index = int(np.argmin(fine))
    value, fix = values[index], "Change the value, or the range that leads to it."
    if not np.isfinite(value):
        fault, fix = "which is not a finite number", "Look for a division by zero, or the root or log of a negative."
    elif value < bounds.low:
        fault = "but cannot be negative" if bounds.low == 0 else f"but must be at least {bounds.low:g}"
    elif value > bounds.high:
        fault = f"but must be at most {bounds.high:g}"
        if bounds.high == 1 and value <= 100:
            fix = f"For {value:g} percent, write {value / 100:g} or {value:g}%."
    else:
        fault, fix = "but must be a whole number", "Give whole people. A value that is computed from others is rounded."
    where, place = locate(index)
    raise StudyError(f"{name} is {value:.10g}{where}, {fault}.", fix, place)
