"""The loss as a function of all the fitted values, with its derivatives.

Each row of `unit_points` is a point in unit coordinates, in which each factor runs from 0 to 1 across its range.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit.likelihoods import Likelihood
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.engine.equations.kind import ADAPTIVE
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.kind import Settings
from sir_pipeline.model.system import Floats
from sir_pipeline.study.grid import Points

_CENTRAL_DIFFERENCE, _FORWARD_DIFFERENCE = 1e-5, 3e-7
"""Step sizes, relative to `Factor.reach`. Each balances truncation error against the runs' error of 1e-11 or less."""
_LONGEST_DISPERSION_STEP = 0.05
"""In unit coordinates: a factor of about 3. Far from the best dispersion, the scores estimate the curvature poorly."""
MOST_WORK = 1.5e10
"""The budget for each stage of a fit, in solver steps times the size of the system. It takes about a minute."""


class Expansion(NamedTuple):
    """The loss about some points, to second order."""

    losses: Floats
    gradient: Floats
    information: Floats
    """Fisher's, in place of the Hessian."""
    means: Floats
    jacobian: Floats
    """(point, factor, observation): the derivatives of the means."""
    weights: Floats
    """The inverse variances."""


@dataclass(frozen=True)
class Objective:
    predictor: Predictor
    likelihood: Likelihood
    study_factors: list[Factor]
    """The study's factors. In `unit_points`, the likelihood's dispersions come after them."""
    held: Points
    central: bool = True
    """Whether differences are central. Forward ones take half the runs, and have half the digits."""
    most_steps: float = np.inf

    def solved_to(self, tolerance: float, estimate_error: bool = False) -> "Objective":
        """With adaptive steps at this tolerance. A search estimates no error, which halves its work."""
        return self.using(Settings(ADAPTIVE, None, tolerance, estimate_error, most_steps=self.most_steps))

    def using(self, settings: Settings) -> "Objective":
        return replace(self, predictor=Predictor(self.predictor.study.using(settings), self.predictor.columns))

    @property
    def has_fixed_steps(self) -> bool:
        return self.predictor.study.settings.method in TABLEAUX

    @property
    def factors(self) -> list[Factor]:
        return [*self.study_factors, *self.likelihood.dispersions]

    def points(self, unit_points: Floats) -> Points:
        held = {name: np.repeat(value, len(unit_points)) for name, value in self.held.items()}
        return held | {
            factor.name: factor.value(column) for factor, column in zip(self.study_factors, unit_points.T, strict=False)
        }

    def dispersions(self, unit_points: Floats) -> Floats:
        columns = unit_points[:, len(self.study_factors) :]
        return self.factors[-1].value(columns) if columns.size else columns  # They share one range.

    def means(self, unit_points: Floats) -> Floats:
        return self.predictor(self.points(unit_points), len(unit_points))

    def loss(self, unit_points: Floats, means: Floats | None = None) -> Floats:
        """Infinite where the model has no answer."""
        losses = self.likelihood.loss(
            self.means(unit_points) if means is None else means, self.dispersions(unit_points)
        )
        return np.where(np.isfinite(losses), losses, np.inf)

    def reach(self, unit_points: Floats) -> Floats:
        return np.array([factor.reach(column) for factor, column in zip(self.factors, unit_points.T, strict=True)]).T

    def _jacobian(self, unit_points: Floats) -> tuple[Floats, Floats]:
        """The means, and their Jacobian by finite differences. The rows for the dispersions are 0."""
        (count, width), size, here = unit_points.shape, len(self.study_factors), unit_points[:, None]
        difference = _CENTRAL_DIFFERENCE if self.central else _FORWARD_DIFFERENCE
        offsets = np.eye(size, width) * difference * self.reach(unit_points)[:, :size, None]
        if self.central:
            one, other = np.minimum(here + offsets, 1), np.maximum(here - offsets, 0)
        else:
            one, other = here + np.where(here > 0.5, -offsets, offsets), here
        stencil = np.concatenate([here, one, other] if self.central else [here, one], axis=1)
        found = self.means(stencil.reshape(-1, width)).reshape(count, stencil.shape[1], -1)
        differences = found[:, 1 : size + 1] - (found[:, size + 1 :] if self.central else found[:, :1])
        jacobian = np.zeros((count, width, found.shape[2]))
        jacobian[:, :size] = np.nan_to_num(differences / (one - other).sum(axis=2, keepdims=True), posinf=0, neginf=0)
        return found[:, 0], jacobian

    def expansion(self, unit_points: Floats) -> Expansion:
        (means, jacobian), dispersions = self._jacobian(unit_points), self.dispersions(unit_points)
        weights = 1 / self.likelihood.variance(means, dispersions)
        weighted = jacobian * weights[:, None]
        gradient = (weighted @ (means - self.likelihood.seen)[..., None])[..., 0]
        information = weighted @ jacobian.swapaxes(1, 2)
        for index, scores in enumerate(self.likelihood.dispersion_scores(means, dispersions), len(self.study_factors)):
            scores = scores * np.log(self.factors[index].high / self.factors[index].low)
            gradient[:, index] = scores.sum(axis=1)
            least = abs(gradient[:, index]) / _LONGEST_DISPERSION_STEP
            information[:, index, index] = np.maximum((scores**2).sum(axis=1), least)
        gradient, information = (np.nan_to_num(each, posinf=0, neginf=0) for each in (gradient, information))
        return Expansion(self.loss(unit_points, means), gradient, information, means, jacobian, weights)
