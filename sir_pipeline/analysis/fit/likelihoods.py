"""How observations scatter about the model. Means are (run, observation), and a dispersion is (run, 1)."""

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special, stats

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit.observed import Observed
from sir_pipeline.model.system import Floats, Integers

CONFIDENCE = 0.95
_DISPERSION_RANGE = 1e-2, 1e7
"""At the low end nearly all counts are 0. At the high end they cannot be told from Poisson counts."""
_LEAST_MEAN = 1e-12
"""A floor on a count's mean, so that the loss stays finite where the model predicts 0 and the data have cases."""


@dataclass(frozen=True)
class Noise(ABC):
    """The observation model of the series that share one likelihood."""

    seen: Floats
    trials: Floats
    suffix: str
    """Added to `dispersion` or `variance` in results: `_NAME` for a series with its own likelihood, else empty."""
    has_dispersion: ClassVar[bool] = False

    @abstractmethod
    def loss(self, means: Floats, dispersion: Floats) -> Floats:
        """(run): minus the log-likelihood."""

    @abstractmethod
    def variance(self, means: Floats, dispersion: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, dispersion: Floats) -> Floats:
        """Simulate observations about `means`. `fitted` holds the same runs' means at the times of the data."""


class Normal(Noise):
    """The common variance is profiled out. In the posterior, that is equivalent to integrating it out."""

    def variance(self, means: Floats, dispersion: Floats) -> Floats:
        rounding = (1e-10 * (abs(self.seen).max() or 1)) ** 2
        return np.broadcast_to(((means - self.seen) ** 2).mean(axis=1, keepdims=True) + rounding, means.shape)

    def loss(self, means: Floats, dispersion: Floats) -> Floats:
        return len(self.seen) / 2 * (1 + np.log(2 * np.pi * self.variance(means, dispersion)[:, 0]))

    def sum_of_squares(self, loss: Floats) -> Floats:
        return len(self.seen) * np.exp(2 * loss / len(self.seen) - 1) / (2 * np.pi)

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, dispersion: Floats) -> Floats:
        squares = self.variance(fitted, dispersion)[:, :1] * len(self.seen)
        return generator.normal(means, np.sqrt(squares / generator.chisquare(len(self.seen), (len(means), 1))))


class Poisson(Noise):
    @cached_property
    def _constant(self) -> float:
        return float(special.gammaln(self.seen + 1).sum())

    def variance(self, means: Floats, dispersion: Floats) -> Floats:
        return np.maximum(means, _LEAST_MEAN)

    def loss(self, means: Floats, dispersion: Floats) -> Floats:
        means = np.maximum(means, _LEAST_MEAN)
        return means.sum(axis=1) - np.einsum("ro,o->r", np.log(means), self.seen) + self._constant

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, dispersion: Floats) -> Floats:
        return generator.poisson(means.clip(0, 1e15)).astype(float)


class NegativeBinomial(Noise):
    has_dispersion = True

    def variance(self, means: Floats, dispersion: Floats) -> Floats:
        means = np.maximum(means, _LEAST_MEAN)
        return means + means**2 / dispersion

    def loss(self, means: Floats, dispersion: Floats) -> Floats:
        seen, ratio = self.seen, np.maximum(means, _LEAST_MEAN) / dispersion
        distinct, which = np.unique(dispersion, return_inverse=True)  # Runs often share one dispersion.
        log_coefficients = (
            special.gammaln(seen + distinct[:, None]) - special.gammaln(distinct[:, None]) - special.gammaln(seen + 1)
        )
        terms = (seen + dispersion) * np.log1p(ratio) - seen * np.log(ratio)
        return terms.sum(axis=1) - log_coefficients.sum(axis=1)[which.ravel()]

    def scores(self, means: Floats, dispersion: Floats) -> Floats:
        """Each observation's part in the derivative of the loss by the logarithm of the dispersion."""
        seen, means = self.seen, np.maximum(means, _LEAST_MEAN)
        digammas = special.digamma(seen + dispersion) - special.digamma(dispersion)
        return dispersion * (np.log1p(means / dispersion) + (seen - means) / (dispersion + means) - digammas)

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, dispersion: Floats) -> Floats:
        rates = generator.gamma(dispersion, means.clip(0) / dispersion)
        return generator.poisson(rates.clip(0, 1e15)).astype(float)


class Binomial(Noise):
    """Its means are probabilities times the numbers of trials."""

    def _probabilities(self, means: Floats) -> Floats:
        return (means / self.trials).clip(_LEAST_MEAN, 1 - _LEAST_MEAN)

    def variance(self, means: Floats, dispersion: Floats) -> Floats:
        return self.trials * self._probabilities(means) * (1 - self._probabilities(means))

    def loss(self, means: Floats, dispersion: Floats) -> Floats:
        seen, failures, probabilities = self.seen, self.trials - self.seen, self._probabilities(means)
        log_coefficients = special.gammaln(self.trials + 1) - special.gammaln(seen + 1) - special.gammaln(failures + 1)
        losses = -(log_coefficients + seen * np.log(probabilities) + failures * np.log1p(-probabilities)).sum(axis=1)
        return np.where((means > self.trials * (1 + 1e-6)).any(axis=1), np.inf, losses)

    def draw(self, generator: np.random.Generator, means: Floats, fitted: Floats, dispersion: Floats) -> Floats:
        """For samples of the usual size."""
        size = usual_size(self.trials)
        return generator.binomial(size, (means / size).clip(0, 1)).astype(float)


def usual_size(trials: Floats) -> int:
    return round(float(np.median(trials)))


_NOISES: dict[str, type[Noise]] = {
    "normal": Normal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


@dataclass(frozen=True)
class Part:
    noise: Noise
    names: list[str]
    """Of its series."""
    rows: Integers | slice
    """Among all observations."""
    dispersion: slice
    """Its column among the dispersions. The slice is empty if it has none."""


class Likelihood:
    """The joint likelihood of all series, which are independent given the model. Dispersions are (run, dispersion)."""

    def __init__(self, series: Mapping[str, Observed], taken: Container[str] = ()) -> None:
        """A dispersion gets an underscore after its name if that is `taken`."""
        self.seen = np.concatenate([each.values for each in series.values()])
        self.parts: list[Part] = []
        self.dispersions: list[Factor] = []
        owners = np.repeat(list(series), [len(each.values) for each in series.values()])
        trials = np.concatenate([0 * each.values if each.trials is None else each.trials for each in series.values()])
        sharing: dict[tuple[str, str], list[str]] = {}
        for name, each in series.items():
            sharing.setdefault((each.likelihood, f"_{name}" if each.has_own_noise else ""), []).append(name)
        for (kind, suffix), names in sharing.items():
            rows = np.flatnonzero(np.isin(owners, names)) if len(sharing) > 1 else slice(None)
            noise, first = _NOISES[kind](self.seen[rows], trials[rows], suffix), len(self.dispersions)
            if noise.has_dispersion:
                name = f"dispersion{suffix}"
                self.dispersions.append(Factor(name + "_" * (name in taken), *_DISPERSION_RANGE, logarithmic=True))
            self.parts.append(Part(noise, names, rows, slice(first, len(self.dispersions))))

    @property
    def least_squares(self) -> Normal | None:
        """Its noise, if that is normal with one variance for all."""
        return self.parts[0].noise if len(self.parts) == 1 and isinstance(self.parts[0].noise, Normal) else None

    def loss(self, means: Floats, dispersions: Floats) -> Floats:
        losses = (each.noise.loss(means[:, each.rows], dispersions[:, each.dispersion]) for each in self.parts)
        return sum(losses, np.zeros(len(means)))

    def variance(self, means: Floats, dispersions: Floats) -> Floats:
        found = np.empty(means.shape)
        for each in self.parts:
            found[:, each.rows] = each.noise.variance(means[:, each.rows], dispersions[:, each.dispersion])
        return found

    def dispersion_scores(self, means: Floats, dispersions: Floats) -> Iterator[Floats]:
        for each in self.parts:
            if isinstance(each.noise, NegativeBinomial):
                yield each.noise.scores(means[:, each.rows], dispersions[:, each.dispersion])

    def threshold(self, fitted: int) -> float:
        """The rise in the loss at the ends of an interval. For least squares, by the F distribution."""
        if not self.least_squares:
            return float(stats.chi2.ppf(CONFIDENCE, 1) / 2)
        degrees_of_freedom = len(self.seen) - fitted
        return float(len(self.seen) / 2 * np.log1p(stats.f.ppf(CONFIDENCE, 1, degrees_of_freedom) / degrees_of_freedom))
