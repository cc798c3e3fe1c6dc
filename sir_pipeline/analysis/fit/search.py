"""Looking for the best fit over the whole box."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from sir_pipeline.analysis.fit.descent import Descent, descend
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.model.system import Floats

_FIRST_LOOK, _MOST_LOOKED_AT = 256, 2**16
_STARTS, _APART, _CANDIDATES = 48, 0.06, 4000
_ROUGH_TURNS, _POLISHED, _FINE_TURNS = 25, 8, 150
_DECADES = 12
FIRST_DISPERSION = 0.3
"""A dispersion of 5, under which no one observation rules the search."""


def look_around(objective: Objective) -> tuple[Floats, Floats]:
    """Places and their losses, on a Sobol sequence. A range that starts near 0 is also tried by its logarithm."""
    size, began = len(objective.own), objective.predictor.work
    count = min(_FIRST_LOOK * 4**size, _MOST_LOOKED_AT)
    units = np.full((count, len(objective.factors)), FIRST_DISPERSION)
    units[:, :size] = qmc.Sobol(size, rng=0).random(count)
    for column, factor in enumerate(objective.own):
        if not factor.logarithmic and 0 <= factor.low < 0.02 * factor.high:
            low = max(factor.low, factor.high * 10.0**-_DECADES)
            values = low * (factor.high / low) ** units[3 * count // 4 :, column]
            units[3 * count // 4 :, column] = (values - factor.low) / (factor.high - factor.low)
    units, losses = units[np.random.default_rng(0).permutation(count)].clip(0, 1), np.empty(0)
    while len(losses) < count and objective.predictor.work < began + MOST_WORK / 4:
        losses = np.append(losses, objective.loss(units[len(losses) : 2 * len(losses) or _FIRST_LOOK // 4]))
    return units[: len(losses)], losses


def distinct(units: Floats, losses: Floats, most: int, apart: float) -> Floats:
    """The best places, without those that are close to a better one."""
    left, chosen = (
        units[np.argsort(losses, kind="stable")[: min(np.isfinite(losses).sum(), _CANDIDATES)]],
        list[Floats](),
    )
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[abs(left - left[0]).max(axis=1) > apart]
    return np.array(chosen)


def optima(objective: Objective, units: Floats, losses: Floats) -> Descent:
    """The best few that descent reaches from the best of these places, in order."""
    rough = descend(
        replace(objective, central=False), distinct(units, losses, _STARTS, _APART), _ROUGH_TURNS, enough=1e-3
    )
    if not np.isfinite(rough.losses).any():
        return rough
    fine = descend(objective, distinct(rough.units, rough.losses, _POLISHED, 1e-3), _FINE_TURNS)
    order = np.argsort(fine.losses, kind="stable")
    return Descent(fine.units[order], fine.losses[order], fine.settled[order])
