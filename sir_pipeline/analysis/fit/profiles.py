"""Profile-likelihood intervals: how far each factor can go, with the others at their best, before the fit is worse."""

from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.fit.descent import descend
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.model.system import Floats

_ROUNDS, _ITERATIONS, _RELATIVE_TOLERANCE = 30, 20, 1e-3
"""Limits on the search for an interval's end and on each descent in it, and the share of its width to find it to."""
_MAX_GROWTH = 3.0
"""Until an end is bracketed, its distance from the best fit grows by at most this factor in a round."""
_UNIFORM_PRECISION = 12
"""The inverse variance of a uniform distribution from 0 to 1."""


def covariance(information: Floats) -> Floats:
    """The inverse of the information. The ranges act as a vague prior, so it exists even for unidentified values."""
    precision = information + _UNIFORM_PRECISION * np.eye(len(information))
    scale = 1 / np.sqrt(precision.diagonal())
    return np.linalg.pinv(precision * scale * scale[:, None], hermitian=True) * scale * scale[:, None]


def intervals(objective: Objective, best: Floats, threshold: float) -> tuple[Floats, np.ndarray]:
    """The ends as (2, factor) in unit coordinates, and for each factor whether an end is only extrapolated.

    All ends are sought together. The search uses the square root of the rise in the loss, which is nearly linear in
    the distance from the best fit.
    """
    size = len(best)
    [lowest], _, [information], *_ = objective.expansion(best[None])
    objective = replace(objective, central=False)
    covariances = covariance(information)
    fixed, signs = np.tile(np.eye(size, dtype=bool), (2, 1)), np.repeat([-1.0, 1.0], size)
    distance_to_bound, goal = np.concatenate([best, 1 - best]), np.sqrt(threshold)
    # For each end: the farthest point known to be inside and the nearest outside, as a distance and a root.
    inner, outer = np.zeros((2, 2 * size)), np.full((2, 2 * size), np.inf)
    inner_points = np.tile(best, (2 * size, 1))
    # How all the factors move along each profile, to predict where the next descent should start.
    tangents = np.tile(covariances / covariances.diagonal()[:, None], (2, 1)) * signs[:, None]
    distance = np.minimum(
        np.tile(np.sqrt(2 * threshold * covariances.diagonal()), 2), np.minimum(distance_to_bound, 0.1)
    )
    active, work_at_start = distance_to_bound > 0, objective.predictor.work
    for _ in range(_ROUNDS):
        if not len(which := np.flatnonzero(active)):
            break
        if objective.predictor.work > work_at_start + MOST_WORK:
            break
        starts = (inner_points + tangents * (distance - inner[0])[:, None]).clip(0, 1)
        found = descend(
            objective, starts[which], _ITERATIONS, fixed[which], tolerance=_RELATIVE_TOLERANCE * threshold / 10
        )
        roots = np.sqrt(np.maximum(found.losses - lowest, 0))
        for end, root, point in zip(which, roots, found.unit_points, strict=True):
            if root < goal:
                tangents[end] = (point - inner_points[end]) / (distance[end] - inner[0, end])
                inner[:, end], inner_points[end] = (distance[end], root), point
            else:
                outer[:, end] = distance[end], root
            is_narrow = outer[0, end] - inner[0, end] < _RELATIVE_TOLERANCE * distance[end]
            active[end] = not (
                abs(root / goal - 1) < _RELATIVE_TOLERANCE or is_narrow or inner[0, end] >= distance_to_bound[end]
            )
            if active[end]:
                distance[end] = min(_next_distance(inner[:, end], outer[:, end], goal), distance_to_bound[end])
    return (best + (signs * distance).reshape(2, size)).clip(0, 1), active[:size] | active[size:]


def _next_distance(inner: Floats, outer: Floats, goal: float) -> float:
    if np.isinf(outer[0]):
        return float(inner[0] * min(1.0002 * goal / max(inner[1], 1e-9), _MAX_GROWTH))
    share = (goal - inner[1]) / (outer[1] - inner[1]) if outer[1] < 2 * goal else 0.4
    return float(inner[0] + np.clip(share, 0.02, 0.98) * (outer[0] - inner[0]))
