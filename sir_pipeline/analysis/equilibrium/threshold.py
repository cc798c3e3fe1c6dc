"""The value of one parameter or helper at which the reproduction number crosses 1."""

import math
from itertools import pairwise

import numpy as np
from scipy.optimize.elementwise import find_root

from sir_pipeline.analysis.equilibrium.steady import reproduction_numbers
from sir_pipeline.model.system import Floats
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
        if len(crossing := waiting[(before * after <= 0) & (before != after)]):
            result = find_root(
                excess, (left, right), args=(crossing.astype(float),), tolerances={"fatol": 1e-16}, maxiter=60
            )
            critical[crossing] = np.where(abs(result.f_x) < 1e-9, result.x, np.nan)  # A jump over 1 is no crossing.
        unsolved = np.isnan(critical[waiting])
        waiting, before = waiting[unsolved], after[unsolved]
        if not len(waiting):
            break
    return critical
