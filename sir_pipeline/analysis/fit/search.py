"""Looking for the best fit over the whole box."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from sir_pipeline.analysis.fit.descent import Descent, descend
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.model.system import Floats

_BASE_SAMPLE_SIZE, _MAX_SAMPLE_SIZE = 256, 2**16
_STARTS, _MIN_SEPARATION, _CANDIDATES = 48, 0.06, 4000
_COARSE_ITERATIONS, _REFINED_STARTS, _FINE_ITERATIONS = 25, 8, 150
_DECADES = 12
FIRST_DISPERSION = 0.3
"""In unit coordinates: a dispersion of 5, at which no single observation dominates the search."""


def global_search(objective: Objective) -> tuple[Floats, Floats]:
    """Points and their losses, on a Sobol sequence. A range that starts near 0 is also tried by its logarithm."""
    size, began = len(objective.own), objective.predictor.work
    count = min(_BASE_SAMPLE_SIZE * 4**size, _MAX_SAMPLE_SIZE)
    units = np.full((count, len(objective.factors)), FIRST_DISPERSION)
    units[:, :size] = qmc.Sobol(size, rng=0).random(count)
    for column, factor in enumerate(objective.own):
        if not factor.logarithmic and 0 <= factor.low < 0.02 * factor.high:
            low = max(factor.low, factor.high * 10.0**-_DECADES)
            values = low * (factor.high / low) ** units[3 * count // 4 :, column]
            units[3 * count // 4 :, column] = (values - factor.low) / (factor.high - factor.low)
    units, losses = units[np.random.default_rng(0).permutation(count)].clip(0, 1), np.empty(0)
    while len(losses) < count and objective.predictor.work < began + MOST_WORK / 4:
        stop = 2 * len(losses) or _BASE_SAMPLE_SIZE // 4  # Batches double, so the budget is checked early.
        losses = np.append(losses, objective.loss(units[len(losses) : stop]))
    return units[: len(losses)], losses


def _best_separated(units: Floats, losses: Floats, most: int, separation: float) -> Floats:
    """The best points, without those that are close to a better one."""
    left = units[np.argsort(losses, kind="stable")[: min(np.isfinite(losses).sum(), _CANDIDATES)]]
    chosen: list[Floats] = []
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[abs(left - left[0]).max(axis=1) > separation]
    return np.array(chosen)


def optima(objective: Objective, units: Floats, losses: Floats) -> Descent:
    """The best few that descent reaches from the best of these points, in order."""
    coarse = descend(
        replace(objective, central=False),
        _best_separated(units, losses, _STARTS, _MIN_SEPARATION),
        _COARSE_ITERATIONS,
        enough=1e-3,
    )
    if not np.isfinite(coarse.losses).any():
        return coarse
    fine = descend(objective, _best_separated(coarse.units, coarse.losses, _REFINED_STARTS, 1e-3), _FINE_ITERATIONS)
    order = np.argsort(fine.losses, kind="stable")
    return Descent(fine.units[order], fine.losses[order], fine.converged[order])
