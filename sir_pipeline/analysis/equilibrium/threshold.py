"""The value of one parameter or helper at which the reproduction number crosses 1."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.optimize.elementwise import find_root

from sir_pipeline.analysis.equilibrium.steady import reproduction_numbers
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import Points
from sir_pipeline.study.study import Study


def search_range(study: Study, name: str) -> tuple[float, float]:
    parameter = study.model.parameters.get(name)
    return (parameter.low, parameter.high) if parameter else (0.0, 1.0)


def critical_values(study: Study, name: str, points: Points, count: int) -> Floats:
    """The lowest crossing that a scan of the range brackets, or NaN."""

    def excess(value: Floats, which: Floats) -> Floats:
        chosen = {key: values[which.astype(int)] for key, values in points.items()} | {name: value}
        return 1 - 2 / (reproduction_numbers(study, chosen, len(value)) + 1)  # finite, even if the number is not

    low, high = search_range(study, name)
    if math.isinf(high):
        scan = low + np.append(0, np.logspace(-12, 12, 17))
    else:  # The extra point is past the jump that some models make when a rate leaves 0.
        scan = low + (high - low) * np.array([0, 1e-9, 0.125, 0.25, 0.5, 0.75, 0.875, 1])
    critical, waiting = np.full(count, np.nan), np.arange(count)
    before = excess(np.full(count, scan[0]), waiting.astype(float))
    for left, right in pairwise(scan):
        after = excess(np.full(len(waiting), right), waiting.astype(float))
        ends, values = np.full((2, len(waiting)), [[left], [right]]), np.array([before, after])
        if len(edge := np.flatnonzero(np.isnan(before) != np.isnan(after))):
            ends[:, edge], values[:, edge] = _possible_part(excess, waiting[edge], ends[:, edge], values[:, edge])
        if (crosses := (values.prod(axis=0) <= 0) & (values[0] != values[1])).any():
            arguments = (waiting[crosses].astype(float),)
            result = find_root(excess, tuple(ends[:, crosses]), args=arguments, tolerances={"fatol": 1e-16}, maxiter=60)
            critical[waiting[crosses]] = np.where(abs(result.f_x) < 1e-9, result.x, np.nan)  # A jump is no crossing.
        unsolved = np.isnan(critical[waiting])
        waiting, before = waiting[unsolved], after[unsolved]
        if not len(waiting):
            break
    return critical


def _possible_part(
    excess: Callable[[Floats, Floats], Floats], which: Integers, ends: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Draw in the end of each interval that has no answer, such as one with more people immune than there are."""
    lost, each = np.isnan(values[1]).astype(int), np.arange(len(which))
    bad, good, value = ends[lost, each], ends[1 - lost, each], values[1 - lost, each]
    for _ in range(30):
        middle = (good + bad) / 2
        found = excess(middle, which.astype(float))
        fails = np.isnan(found)
        bad, good, value = np.where(fails, middle, bad), np.where(fails, good, middle), np.where(fails, value, found)
    ends[lost, each], values[lost, each] = good, value
    return ends, values
