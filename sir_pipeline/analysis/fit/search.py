"""Looking for the best fit over the whole box."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from sir_pipeline.analysis.fit.descent import Descent, descend
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.model.system import Floats

_BASE_SAMPLE_SIZE, _MAX_SAMPLE_SIZE = 256, 2**16
"""The global sample grows fourfold with each factor, up to a limit on its cost."""
_STARTS, _MIN_SEPARATION, _CANDIDATES = 48, 0.06, 4000
"""Descents start from the best candidates that lie this share of the ranges apart, so that they reach other optima."""
_COARSE_ITERATIONS, _REFINED_STARTS, _FINE_ITERATIONS = 25, 8, 150
"""Many short descents rank the optima, and only the best few are followed to the end."""
_DECADES = 12
"""A range that reaches 0 is also sampled on a log scale, over this many powers of ten."""
FIRST_DISPERSION = 0.3
"""In unit coordinates: a dispersion of 5, at which no single observation dominates the search."""


def global_search(objective: Objective) -> tuple[Floats, Floats]:
    """Points and their losses, on a Sobol sequence. A range that starts near 0 is also tried by its logarithm."""
    size, began = len(objective.study_factors), objective.predictor.work
    count = min(_BASE_SAMPLE_SIZE * 4**size, _MAX_SAMPLE_SIZE)
    unit_points = np.full((count, len(objective.factors)), FIRST_DISPERSION)
    unit_points[:, :size] = qmc.Sobol(size, rng=0).random(count)
    for column, factor in enumerate(objective.study_factors):
        if not factor.logarithmic and 0 <= factor.low < 0.02 * factor.high:
            low = max(factor.low, factor.high * 10.0**-_DECADES)
            values = low * (factor.high / low) ** unit_points[3 * count // 4 :, column]
            unit_points[3 * count // 4 :, column] = (values - factor.low) / (factor.high - factor.low)
    unit_points, losses = unit_points[np.random.default_rng(0).permutation(count)].clip(0, 1), np.empty(0)
    while len(losses) < count and objective.predictor.work < began + MOST_WORK / 4:
        stop = 2 * len(losses) or _BASE_SAMPLE_SIZE // 4  # Batches double, so the budget is checked early.
        losses = np.append(losses, objective.loss(unit_points[len(losses) : stop]))
    return unit_points[: len(losses)], losses


def _best_separated(unit_points: Floats, losses: Floats, most: int, separation: float) -> Floats:
    """The best points, without those that are close to a better one."""
    left = unit_points[np.argsort(losses, kind="stable")[: min(np.isfinite(losses).sum(), _CANDIDATES)]]
    chosen: list[Floats] = []
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[abs(left - left[0]).max(axis=1) > separation]
    return np.array(chosen)


def optima(objective: Objective, unit_points: Floats, losses: Floats) -> Descent:
    """The best few that descent reaches from the best of these points, in order."""
    coarse = descend(
        replace(objective, central=False),
        _best_separated(unit_points, losses, _STARTS, _MIN_SEPARATION),
        _COARSE_ITERATIONS,
        tolerance=1e-3,
    )
    if not np.isfinite(coarse.losses).any():
        return coarse
    fine = descend(
        objective, _best_separated(coarse.unit_points, coarse.losses, _REFINED_STARTS, 1e-3), _FINE_ITERATIONS
    )
    order = np.argsort(fine.losses, kind="stable")
    return Descent(fine.unit_points[order], fine.losses[order], fine.converged[order])
