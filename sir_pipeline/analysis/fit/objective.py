"""The loss over the box of all that is fitted, and going down it from many places at once.

A place is a row of `units`: for each factor, from 0 to 1 across its range. Libraries' optimisers take one start at a
time, and would leave all lanes but one idle.
"""

from dataclasses import dataclass

import numpy as np

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit.likelihoods import Likelihood
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.model.system import Floats
from sir_pipeline.study.grid import Points

_DIFFERENCE = 1e-5
_SETTLED, _STUCK = 1e-11, 1e8
_LONGEST_SPREAD_STEP = 0.05
MOST_WORK = 8e9
"""For each stage: in steps times the size of the system, which is about a minute."""


@dataclass(frozen=True)
class Descent:
    units: Floats
    losses: Floats
    settled: np.ndarray


@dataclass(frozen=True)
class Objective:
    predictor: Predictor
    likelihood: Likelihood
    own: list[Factor]
    """The study's. The likelihood's spread comes after them."""
    held: Points

    @property
    def factors(self) -> list[Factor]:
        return [*self.own, *self.likelihood.spread]

    def points(self, units: Floats) -> Points:
        held = {name: np.repeat(value, len(units)) for name, value in self.held.items()}
        return held | {factor.name: factor.value(column) for factor, column in zip(self.own, units.T, strict=False)}

    def spread(self, units: Floats) -> Floats:
        return self.factors[-1].value(units[:, -1:])

    def means(self, units: Floats) -> Floats:
        return self.predictor(self.points(units), len(units))

    def loss(self, units: Floats, means: Floats | None = None) -> Floats:
        """Infinite where the model has no answer."""
        losses = self.likelihood.loss(self.means(units) if means is None else means, self.spread(units))
        return np.where(np.isfinite(losses), losses, np.inf)

    def slopes(self, units: Floats) -> tuple[Floats, Floats]:
        """The means, and (place, factor, observation) their slopes."""
        count, size = len(units), len(self.own)
        reach = np.array([factor.reach(column) for factor, column in zip(self.own, units.T, strict=False)]).T
        nudges = np.eye(size, units.shape[1]) * (_DIFFERENCE * reach)[..., None]
        above, below = np.minimum(units[:, None] + nudges, 1), np.maximum(units[:, None] - nudges, 0)
        found = self.means(np.concatenate([units[:, None], above, below], axis=1).reshape(-1, units.shape[1]))
        found = found.reshape(count, 2 * size + 1, -1)
        slopes = (found[:, 1 : size + 1] - found[:, size + 1 :]) / (above - below).sum(axis=2, keepdims=True)
        return found[:, 0], np.nan_to_num(slopes, posinf=0, neginf=0)

    def expansion(self, units: Floats) -> tuple[Floats, Floats, Floats]:
        """The loss, its gradient, and Fisher's information in place of its curvature."""
        (means, slopes), size, spread = self.slopes(units), len(self.own), self.spread(units)
        weighted = slopes / self.likelihood.variance(means, spread)[:, None]
        gradient, information = np.zeros(units.shape), np.zeros((*units.shape, units.shape[1]))
        gradient[:, :size] = np.einsum("pfo,po->pf", weighted, means - self.likelihood.seen)
        information[:, :size, :size] = np.einsum("pfo,pgo->pfg", weighted, slopes)
        for factor in self.likelihood.spread:
            scores = self.likelihood.spread_scores(means, spread) * np.log(factor.high / factor.low)
            gradient[:, -1] = scores.sum(axis=1)
            information[:, -1, -1] = np.maximum((scores**2).sum(axis=1), abs(gradient[:, -1]) / _LONGEST_SPREAD_STEP)
        return self.loss(units, means), np.nan_to_num(gradient), np.nan_to_num(information)

    def descend(self, units: Floats, turns: int, fixed: np.ndarray | bool = False, enough: float = _SETTLED) -> Descent:
        """By Levenberg and Marquardt's method. A factor that is `fixed`, or pressed against its bound, stays put."""
        units, identity, began = units.copy(), np.eye(units.shape[1]), self.predictor.work
        losses, gradient, information = self.expansion(units)
        damping, going = np.full(len(units), 1e-3), np.isfinite(losses)
        for _ in range(turns):
            free = ~(fixed | ((units <= 0) & (gradient > 0)) | ((units >= 1) & (gradient < 0)))
            scale = np.where(free, 1 / np.sqrt(np.einsum("pff->pf", information) + 1e-30), 0)
            matrices = (
                np.nan_to_num(information * scale[:, None] * scale[..., None]) + damping[:, None, None] * identity
            )
            steps = -scale * (np.linalg.pinv(matrices, hermitian=True) @ (scale * gradient)[..., None])[..., 0]
            going &= (-(steps * gradient).sum(axis=1) > enough) & (damping < _STUCK)
            if not going.any() or self.predictor.work > began + MOST_WORK:
                break
            which = np.flatnonzero(going)
            # Most of the way to a bound, since the model often does nothing on it, as with a rate of 0.
            trial, old = units[which] + steps[which], units[which]
            trial = np.where(
                trial < 0,
                0.1 * old * (old > 1e-12),
                np.where(trial > 1, 1 - 0.1 * (1 - old) * (old < 1 - 1e-12), trial),
            )
            found = self.expansion(trial)
            better = found[0] < losses[which]
            for values, new in zip((units, losses, gradient, information), (trial, *found), strict=True):
                values[which[better]] = new[better]
            damping[which] = np.maximum(damping[which] * np.where(better, 0.2, 8), 1e-12)
        return Descent(units, losses, ~going)
