"""The posterior of a fit, and draws from it."""

from collections.abc import Mapping

import numpy as np

from sir_pipeline.analysis.fit.mcmc import Draws, run_chains
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.analysis.fit.profiles import covariance
from sir_pipeline.model.system import Floats

_CHAINS = 64
"""The chains advance as one batch, so this many cost little more than one."""
Prior = tuple[str, float, float]
"""`normal` or `lognormal`, with a mean and a standard deviation."""


def log_prior(objective: Objective, priors: Mapping[str, Prior], unit_points: Floats) -> Floats:
    """The log density in unit coordinates. Without a prior, a factor is uniform, or log-uniform on a log scale."""
    total = np.zeros(len(unit_points))
    for factor, column in zip(objective.study_factors, unit_points.T, strict=False):
        if factor.name in priors:
            (form, mean, deviation), value = priors[factor.name], factor.value(column)
            total -= 0.5 * (((np.log(value) if form == "lognormal" else value) - mean) / deviation) ** 2
            total += np.log(factor.slope(value) / (value if form == "lognormal" else 1))
    dispersions = objective.dispersions(unit_points)  # The inverse square root of each is half-normal.
    total -= (0.5 / dispersions + 0.5 * np.log(dispersions)).sum(axis=1)
    return np.where(np.isnan(total), -np.inf, total)


def sample(objective: Objective, best: Floats, priors: Mapping[str, Prior], count: int, seed: int) -> Draws:
    def log_density(unit_points: Floats) -> Floats:
        found, inside = np.full(len(unit_points), -np.inf), ((unit_points >= 0) & (unit_points <= 1)).all(axis=1)
        if inside.any():
            found[inside] = log_prior(objective, priors, unit_points[inside]) - objective.loss(unit_points[inside])
        return found

    generator, work_at_start = np.random.default_rng(seed), objective.predictor.work
    covariances = covariance(objective.expansion(best[None]).information[0])
    chains = max(_CHAINS, 4 * len(best))
    candidates = generator.multivariate_normal(best, covariances, 8 * chains, check_valid="ignore", method="eigh")
    candidates = 1 - abs(1 - abs(candidates))  # Reflected into the box.
    # Start from the better half, since a chain that starts far out in the tails may never converge.
    starts = candidates[np.argsort(-log_density(candidates), kind="stable")[: 4 * chains : 4]]
    return run_chains(
        log_density, starts, count, generator, lambda: objective.predictor.work < work_at_start + 4 * MOST_WORK
    )
