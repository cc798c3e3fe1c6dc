"""Profile-likelihood intervals: how far each factor can go, with the others at their best, before the fit is worse."""

from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.fit.descent import descend
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.model.system import Floats

_ROUNDS, _TURNS, _CLOSE = 30, 20, 1e-3
_FASTEST_ADVANCE = 3.0


def covariance(information: Floats) -> Floats:
    """As if the box itself were a vague prior, so that there is one where the data say nothing."""
    scale = 1 / np.sqrt(information.diagonal() + 12)
    return (
        np.linalg.pinv((information + 12 * np.eye(len(scale))) * scale * scale[:, None], hermitian=True)
        * scale
        * scale[:, None]
    )


def intervals(objective: Objective, best: Floats, threshold: float) -> tuple[Floats, np.ndarray]:
    """(2, factor), in units, and for each factor whether work ran out, so that an end is only extrapolated.

    Ends are sought together, by the nearly linear root of the rise.
    """
    size = len(best)
    [lowest], _, [information], *_ = objective.expansion(best[None])
    objective = replace(objective, central=False)
    spreads = covariance(information)
    fixed, signs = np.tile(np.eye(size, dtype=bool), (2, 1)), np.repeat([-1.0, 1.0], size)
    room, goal = np.concatenate([best, 1 - best]), np.sqrt(threshold)
    # For each end: the farthest point known to be inside and the nearest outside, as a distance and a root.
    inner, outer = np.zeros((2, 2 * size)), np.full((2, 2 * size), np.inf)
    places, leaning = (
        np.tile(best, (2 * size, 1)),
        np.tile(spreads / spreads.diagonal()[:, None], (2, 1)) * signs[:, None],
    )
    distance = np.minimum(np.tile(np.sqrt(2 * threshold * spreads.diagonal()), 2), np.minimum(room, 0.1))
    going, began = room > 0, objective.predictor.work
    for _ in range(_ROUNDS):
        if not len(which := np.flatnonzero(going)):
            break
        if objective.predictor.work > began + MOST_WORK:
            break
        starts = (places + leaning * (distance - inner[0])[:, None]).clip(0, 1)
        found = descend(objective, starts[which], _TURNS, fixed[which], enough=_CLOSE * threshold / 10)
        roots = np.sqrt(np.maximum(found.losses - lowest, 0))
        for end, root, place in zip(which, roots, found.units, strict=True):
            if root < goal:
                leaning[end] = (place - places[end]) / (distance[end] - inner[0, end])
                inner[:, end], places[end] = (distance[end], root), place
            else:
                outer[:, end] = distance[end], root
            is_narrow = outer[0, end] - inner[0, end] < _CLOSE * distance[end]
            going[end] = not (abs(root / goal - 1) < _CLOSE or is_narrow or inner[0, end] >= room[end])
            if going[end]:
                distance[end] = min(_next_distance(inner[:, end], outer[:, end], goal), room[end])
    return (best + (signs * distance).reshape(2, size)).clip(0, 1), going[:size] | going[size:]


def _next_distance(inner: Floats, outer: Floats, goal: float) -> float:
    if np.isinf(outer[0]):
        return float(inner[0] * min(1.0002 * goal / max(inner[1], 1e-9), _FASTEST_ADVANCE))
    share = (goal - inner[1]) / (outer[1] - inner[1]) if outer[1] < 2 * goal else 0.4
    return float(inner[0] + np.clip(share, 0.02, 0.98) * (outer[0] - inner[0]))
