"""Levenberg-Marquardt steps within bounds, from many starting points at once.

Libraries' optimisers take one start at a time, and would leave all lanes but one idle. A Jacobian costs a run for each
factor and a trial step only one, so each iteration tries several dampings. Each trial is also corrected by geodesic
acceleration (Transtrum and Sethna 2012, arXiv:1201.5885), without which ill-conditioned fits converge slowly.
"""

from dataclasses import dataclass

import numpy as np

from sir_pipeline.analysis.fit.objective import MOST_WORK, Expansion, Objective
from sir_pipeline.model.system import Floats

_LOSS_TOLERANCE = 1e-11
"""A descent has converged when an iteration lowers the loss by no more than this."""
_FIRST_DAMPING, _MIN_DAMPING, _MAX_DAMPING = 1e-3, 1e-14, 1e8
"""Marquardt's usual start. Below the second the damping is lost in rounding, and above the third no step is left."""
_DAMPING_MULTIPLIERS = np.array([1 / 30, 1, 30, 1 / 30, 1])
"""Multiples of the last good damping."""
_USES_MARQUARDT_SCALING = np.array([True, True, True, False, False])
"""Which trials scale the damping by the diagonal of the information, as Marquardt does. That is independent of
units, but sends weakly identified values to their bounds, so the other trials damp uniformly."""
_DAMPING_GROWTH_ON_FAILURE = 900
"""The next trials then begin where the failed ones ended, at 30 times the damping."""
_FRACTION_TO_BOUNDARY = 0.9
"""A step goes only most of the way, since the model often does nothing on a bound, as with a rate of 0."""
_BOUND_TOLERANCE = 1e-12
"""A value this near a bound, as a share of its range, is on it."""


@dataclass(frozen=True)
class Descent:
    unit_points: Floats
    losses: Floats
    converged: np.ndarray


def descend(
    objective: Objective,
    unit_points: Floats,
    iterations: int,
    fixed: np.ndarray | bool = False,
    tolerance: float = _LOSS_TOLERANCE,
) -> Descent:
    """A factor that is `fixed`, or pressed against its bound, stays put."""
    unit_points, work_at_start, is_fixed = (
        unit_points.copy(),
        objective.predictor.work,
        np.broadcast_to(fixed, unit_points.shape),
    )
    local = objective.expansion(unit_points)
    damping, active = np.full(len(unit_points), _FIRST_DAMPING), np.isfinite(local.losses)
    for _ in range(iterations):
        if not len(which := np.flatnonzero(active)) or objective.predictor.work > work_at_start + MOST_WORK:
            break
        here = Expansion(*(each[which] for each in local))
        trials, losses, predicted_gain = _trials(objective, unit_points[which], here, damping[which], is_fixed[which])
        rows, best = np.arange(len(which)), losses.argmin(axis=1)
        gain = here.losses - losses[rows, best]
        damping[which] *= np.where(
            gain > 0, _DAMPING_MULTIPLIERS[best % len(_DAMPING_MULTIPLIERS)] / 2, _DAMPING_GROWTH_ON_FAILURE
        )
        damping[which] = damping[which].clip(_MIN_DAMPING)
        active[which] = (np.maximum(predicted_gain, gain) > tolerance) & (damping[which] < _MAX_DAMPING)
        moved = which[gain > 0]
        unit_points[moved], local.losses[moved] = trials[rows, best][gain > 0], losses[rows, best][gain > 0]
        if len(moved := moved[active[moved]]):
            for values, new in zip(local, objective.expansion(unit_points[moved]), strict=True):
                values[moved] = new
    return Descent(unit_points, local.losses, ~active)


def _trials(
    objective: Objective, unit_points: Floats, local: Expansion, damping: Floats, fixed: np.ndarray
) -> tuple[Floats, Floats, Floats]:
    """The trial points as (start, trial, factor), their losses, and the largest gain predicted to first order."""
    here, gradient, width = unit_points[:, None], local.gradient[:, None], unit_points.shape[1]
    diagonal, reach = np.einsum("pff->pf", local.information) + 1e-30, objective.reach(unit_points)
    uniform = (diagonal * reach**2).mean(axis=1, keepdims=True) / reach**2
    penalties = (
        np.where(_USES_MARQUARDT_SCALING[:, None], diagonal[:, None], uniform[:, None])
        * np.outer(damping, _DAMPING_MULTIPLIERS)[..., None]
    )
    matrices = local.information[:, None] + penalties[..., None] * np.eye(width)
    scale = 1 / np.sqrt(diagonal[:, None] + penalties)

    def solve(right: Floats, free: np.ndarray) -> Floats:
        """Solve for the free factors. The 1e-14 on the diagonal keeps rounding from making a matrix singular."""
        scaled = matrices * (scale * free)[..., None] * (scale * free)[..., None, :]
        scaled += np.where(free, 1e-14, 1)[..., None] * np.eye(width)
        return -scale * np.linalg.solve(scaled, (scale * free * right)[..., None])[..., 0]

    free = ~(fixed[:, None] | ((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0)))
    free, forced = np.broadcast_to(free, scale.shape), np.zeros(scale.shape)
    steps = solve(gradient, free)
    for _ in range(3):  # Hold the factors that would cross a bound short of it, and solve again for the others.
        if not (leaving := free & ((here + steps < 0) | (here + steps > 1))).any():
            break
        forced, free = np.where(leaving, _step_within_bounds(here, steps) - here, forced), free & ~leaving
        steps = forced + solve(gradient + (matrices @ forced[..., None])[..., 0], free)
    first_order = _step_within_bounds(here, steps)
    means = objective.means(first_order.reshape(-1, width)).reshape(*first_order.shape[:2], -1)
    curvature = np.nan_to_num(means - local.means[:, None] - (first_order - here) @ local.jacobian, posinf=0, neginf=0)
    acceleration = solve((curvature * local.weights[:, None]) @ local.jacobian.swapaxes(1, 2), free)
    accelerated = _step_within_bounds(here, first_order - here + acceleration)
    losses = [objective.loss(first_order.reshape(-1, width), means.reshape(-1, means.shape[2]))]
    losses.append(objective.loss(accelerated.reshape(-1, width)))
    predicted_gain = -((first_order - here) * gradient).sum(axis=2).min(axis=1)
    return (
        np.hstack([first_order, accelerated]),
        np.hstack([each.reshape(len(unit_points), -1) for each in losses]),
        predicted_gain,
    )


def _step_within_bounds(unit_points: Floats, steps: Floats) -> Floats:
    ends = unit_points + np.nan_to_num(steps)
    below, above = (
        (1 - _FRACTION_TO_BOUNDARY) * room * (room > _BOUND_TOLERANCE) for room in (unit_points, 1 - unit_points)
    )
    return np.where(ends < 0, below, np.where(ends > 1, 1 - above, ends))
