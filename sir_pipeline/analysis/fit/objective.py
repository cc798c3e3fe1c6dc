"""The loss as a function of all the fitted values, with its derivatives.

Each row of `units` is a point in unit coordinates, in which each factor runs from 0 to 1 across its range.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit.likelihoods import Likelihood
from sir_pipeline.analysis.fit.prediction import Predictor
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
    own: list[Factor]
    """The study's factors. In `units`, the likelihood's dispersions come after them."""
    held: Points
    central: bool = True
    """Whether differences are central. Forward ones take half the runs, and have half the digits."""

    @property
    def factors(self) -> list[Factor]:
        return [*self.own, *self.likelihood.dispersions]

    def points(self, units: Floats) -> Points:
        held = {name: np.repeat(value, len(units)) for name, value in self.held.items()}
        return held | {factor.name: factor.value(column) for factor, column in zip(self.own, units.T, strict=False)}

    def dispersions(self, units: Floats) -> Floats:
        columns = units[:, len(self.own) :]
        return self.factors[-1].value(columns) if columns.size else columns  # They share one range.

    def means(self, units: Floats) -> Floats:
        return self.predictor(self.points(units), len(units))

    def loss(self, units: Floats, means: Floats | None = None) -> Floats:
        """Infinite where the model has no answer."""
        losses = self.likelihood.loss(self.means(units) if means is None else means, self.dispersions(units))
        return np.where(np.isfinite(losses), losses, np.inf)

    def reach(self, units: Floats) -> Floats:
        return np.array([factor.reach(column) for factor, column in zip(self.factors, units.T, strict=True)]).T

    def _jacobian(self, units: Floats) -> tuple[Floats, Floats]:
        """The means, and their Jacobian by finite differences. The rows for the dispersions are 0."""
        (count, width), size, here = units.shape, len(self.own), units[:, None]
        difference = _CENTRAL_DIFFERENCE if self.central else _FORWARD_DIFFERENCE
        offsets = np.eye(size, width) * difference * self.reach(units)[:, :size, None]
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

    def expansion(self, units: Floats) -> Expansion:
        (means, jacobian), dispersions = self._jacobian(units), self.dispersions(units)
        weights = 1 / self.likelihood.variance(means, dispersions)
        weighted = jacobian * weights[:, None]
        gradient = (weighted @ (means - self.likelihood.seen)[..., None])[..., 0]
        information = weighted @ jacobian.swapaxes(1, 2)
        for index, scores in enumerate(self.likelihood.dispersion_scores(means, dispersions), len(self.own)):
            scores = scores * np.log(self.factors[index].high / self.factors[index].low)
            gradient[:, index] = scores.sum(axis=1)
            least = abs(gradient[:, index]) / _LONGEST_DISPERSION_STEP
            information[:, index, index] = np.maximum((scores**2).sum(axis=1), least)
        gradient, information = (np.nan_to_num(each, posinf=0, neginf=0) for each in (gradient, information))
        return Expansion(self.loss(units, means), gradient, information, means, jacobian, weights)
