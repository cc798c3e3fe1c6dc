"""Quantiles that leave out what is missing, and Pareto fronts."""

import numpy as np

from sir_pipeline.model.system import Floats, Integers

LEVELS = 0.5, 0.025, 0.975
"""The median, and the ends of a 95% interval."""


def quantiles(values: Floats, levels: tuple[float, ...] = LEVELS) -> list[Floats]:
    """Quantiles along the last axis, ignoring NaN. numpy's `nanquantile` loops in Python and turns inf into NaN."""
    ordered = np.sort(values, axis=-1)
    last, found = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0), []
    for level in levels:
        place = level * last
        low, high = (np.take_along_axis(ordered, each(place).astype(int), -1) for each in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            found.append(np.where((low == high) | np.isinf(low), low, low + place % 1 * (high - low))[..., 0])
    return found


def differences(baseline: Floats, values: Floats) -> Floats:
    """The baseline minus the values. Two infinite times, of an event that happens in neither run, differ by 0."""
    with np.errstate(invalid="ignore"):
        return np.where(baseline == values, 0, baseline - values)


def pareto_front(costs: Floats) -> Integers:
    """The rows of (candidate, cost) such that no other is as low in every cost and lower in one."""
    distinct, which = np.unique(costs, axis=0, return_inverse=True)  # Sorted: no row dominates an earlier one.
    is_best = np.zeros(len(distinct), bool)
    if costs.shape[1] <= 2:
        is_best[:1], is_best[1:] = True, distinct[1:, -1] < np.minimum.accumulate(distinct[:-1, -1])
    else:
        left = np.arange(len(distinct))
        while len(left):
            is_best[left[0]] = True
            left = left[(distinct[left] < distinct[left[0]]).any(axis=1)]
    return np.flatnonzero(is_best[which.ravel()])
