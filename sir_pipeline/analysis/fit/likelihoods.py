"""How observations scatter about the model. Means are (run, observation), and a spread is (run, 1)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.model.system import Floats

CONFIDENCE = 0.95
DISPERSION = Factor("dispersion", 1e-2, 1e7, logarithmic=True)
_LEAST_MEAN = 1e-12
"""Of a count, so that a model which has none there is very unlikely and not impossible."""


@dataclass(frozen=True)
class Likelihood(ABC):
    seen: Floats
    spread = tuple[Factor, ...]()
    """What is fitted besides the study's own values."""

    @abstractmethod
    def loss(self, means: Floats, spread: Floats) -> Floats:
        """(run): minus the log-likelihood."""

    @abstractmethod
    def variance(self, means: Floats, spread: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, spread: Floats) -> Floats:
        """Observations about any `means`, of runs whose means for the data are `fitted`."""

    def spread_scores(self, means: Floats, spread: Floats) -> Floats:
        """Each observation's part in the slope of the loss by the logarithm of the spread."""
        raise NotImplementedError

    def threshold(self, fitted: int) -> float:
        """The rise in the loss at the ends of an interval."""
        return float(stats.chi2.ppf(CONFIDENCE, 1) / 2)


class Normal(Likelihood):
    """With one variance for all, at its best value. As a posterior, that is also the variance integrated out."""

    def variance(self, means: Floats, spread: Floats) -> Floats:
        rounding = (1e-10 * (abs(self.seen).max() or 1)) ** 2
        return np.broadcast_to(((means - self.seen) ** 2).mean(axis=1, keepdims=True) + rounding, means.shape)

    def loss(self, means: Floats, spread: Floats) -> Floats:
        return len(self.seen) / 2 * np.log(self.variance(means, spread)[:, 0])

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, spread: Floats) -> Floats:
        variance = (
            self.variance(fitted, spread)[:, :1] * len(self.seen) / generator.chisquare(len(self.seen), (len(means), 1))
        )
        return generator.normal(means, np.sqrt(variance))

    def threshold(self, fitted: int) -> float:
        """By the F distribution, since the variance is estimated too."""
        freedom = len(self.seen) - fitted
        return float(len(self.seen) / 2 * np.log1p(stats.f.ppf(CONFIDENCE, 1, freedom) / freedom))


class Poisson(Likelihood):
    def variance(self, means: Floats, spread: Floats) -> Floats:
        return np.maximum(means, _LEAST_MEAN)

    def loss(self, means: Floats, spread: Floats) -> Floats:
        means = np.maximum(means, _LEAST_MEAN)
        return (means - self.seen * np.log(means)).sum(axis=1) + special.gammaln(self.seen + 1).sum()

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, spread: Floats) -> Floats:
        return generator.poisson(means.clip(0, 1e15)).astype(float)


class NegativeBinomial(Likelihood):
    spread = (DISPERSION,)

    def variance(self, means: Floats, spread: Floats) -> Floats:
        means = np.maximum(means, _LEAST_MEAN)
        return means + means**2 / spread

    def loss(self, means: Floats, spread: Floats) -> Floats:
        seen, ratio = self.seen, np.maximum(means, _LEAST_MEAN) / spread
        distinct, which = np.unique(spread, return_inverse=True)  # A search has one for all its runs.
        ways = (
            special.gammaln(seen + distinct[:, None]) - special.gammaln(distinct[:, None]) - special.gammaln(seen + 1)
        )
        return ((seen + spread) * np.log1p(ratio) - seen * np.log(ratio)).sum(axis=1) - ways.sum(axis=1)[which.ravel()]

    def spread_scores(self, means: Floats, spread: Floats) -> Floats:
        seen, means = self.seen, np.maximum(means, _LEAST_MEAN)
        ways = special.digamma(seen + spread) - special.digamma(spread)
        return spread * (np.log1p(means / spread) + (seen - means) / (spread + means) - ways)

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, spread: Floats) -> Floats:
        return generator.poisson(generator.gamma(spread, means.clip(0) / spread).clip(0, 1e15)).astype(float)


LIKELIHOODS: dict[str, type[Likelihood]] = {"normal": Normal, "poisson": Poisson, "negative_binomial": NegativeBinomial}
