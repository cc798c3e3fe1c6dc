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


def scans(study: Study, name: str) -> list[Floats]:
    """The values to try, in order. A helper has no bounds, and is most often a share."""

    def between(low: float, high: float) -> Floats:
        if math.isinf(high):
            return low + np.append(0, np.logspace(-12, 12, 17))
        # The extra point is past the jump that some models make when a rate leaves 0.
        return low + (high - low) * np.array([0, 1e-9, 0.125, 0.25, 0.5, 0.75, 0.875, 1])

    if parameter := study.model.parameters.get(name):
        return [between(parameter.low, parameter.high)]
    upward = np.concatenate([between(0, 1), [2, 4], np.logspace(1, 12, 12)])
    own = study.values(study.grid.points(study.grid.subsample(256))).get(name, 0)
    return [upward, -upward] if np.min(own) < 0 else [upward]


def critical_values(free: Study, name: str, tried: list[Floats], points: Points, count: int) -> Floats:
    """The first crossing that a scan of the range brackets, or NaN. `free` takes the value from the points."""

    def excess(value: Floats, which: Floats) -> Floats:
        chosen = {key: values[which.astype(int)] for key, values in points.items()} | {name: value}
        return 1 - 2 / (reproduction_numbers(free, chosen, len(value)) + 1)  # finite, even if the number is not

    critical = np.full(count, np.nan)
    for scan in tried:
        if len(waiting := np.flatnonzero(np.isnan(critical))):
            _first_crossing(excess, scan, waiting, critical)
    return critical


def _first_crossing(
    excess: Callable[[Floats, Floats], Floats], scan: Floats, waiting: Integers, critical: Floats
) -> None:
    before = excess(np.full(len(waiting), scan[0]), waiting.astype(float))
    for left, right in pairwise(scan):
        after = excess(np.full(len(waiting), right), waiting.astype(float))
        ends, values = np.full((2, len(waiting)), [[left], [right]]), np.array([before, after])
        if len(edge := np.flatnonzero(np.isnan(before) != np.isnan(after))):
            ends[:, edge], values[:, edge] = _possible_part(excess, waiting[edge], ends[:, edge], values[:, edge])
        if (crosses := (values.prod(axis=0) <= 0) & (values[0] != values[1])).any():
            arguments = (waiting[crosses].astype(float),)
            result = find_root(
                excess,
                tuple(np.sort(ends[:, crosses], axis=0)),
                args=arguments,
                tolerances={"fatol": 1e-16},
                maxiter=60,
            )
            critical[waiting[crosses]] = np.where(abs(result.f_x) < 1e-9, result.x, np.nan)  # A jump is no crossing.
        unsolved = np.isnan(critical[waiting])
        waiting, before = waiting[unsolved], after[unsolved]
        if not len(waiting):
            break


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
