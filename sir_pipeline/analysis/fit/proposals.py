"""A Metropolis-Hastings proposal that is fitted to the posterior, so that chains mix in a few steps."""

from typing import Any

import numpy as np

from sir_pipeline.model.system import Floats

_FREEDOM = 6.0
"""Tails this heavy keep a walker from sticking where the posterior's are heavier than a normal's."""
_PERSISTENCES = np.array([0, 0, 0.6, 0.9])
"""How much of its place a walker keeps. Independent proposals are best if the fit is good, and else short ones."""


class StudentProposal:
    """Crank-Nicolson steps that leave a multivariate t distribution invariant. With no persistence, draws from it."""

    def __init__(self, places: Floats) -> None:
        self.fit(places)

    def fit(self, places: Floats) -> None:
        self._centre, deviations = places.mean(axis=0), places.std(axis=0) + 1e-15
        scaled = (places - self._centre) / deviations
        self._root = (
            np.linalg.cholesky(scaled.T @ scaled / len(places) + 1e-12 * np.eye(len(deviations))).T * deviations
        )
        self._inverse = np.linalg.inv(self._root)

    def __call__(self, places: Floats, random: Any) -> tuple[Floats, Floats]:
        """New places, and the logarithm of the ratio of the proposal's densities backwards and forwards."""
        old, power = (places - self._centre) @ self._inverse, (places.shape[1] + _FREEDOM) / 2
        distances = _FREEDOM + (old**2).sum(axis=1)
        kept = _PERSISTENCES[random.randint(len(_PERSISTENCES), size=len(old))]
        variances = (1 - kept**2) * distances / (2 * random.standard_gamma(power, len(old)))
        new = kept[:, None] * old + np.sqrt(variances)[:, None] * random.standard_normal(old.shape)
        return self._centre + new @ self._root, power * np.log((_FREEDOM + (new**2).sum(axis=1)) / distances)
