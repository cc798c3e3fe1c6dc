"""Draws from the posterior, by emcee's ensemble sampler, which takes half its walkers as one batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.analysis.fit.profiles import covariance
from sir_pipeline.model.system import Floats

WALKERS = 128
_FIRST_STEPS, _MOST_STEPS = 400, 12_800
_CORRELATION_TIMES, _AGREEMENT = 25, 1.1
Prior = tuple[str, float, float]
"""`normal` or `lognormal`, with a mean and a standard deviation."""


@dataclass(frozen=True)
class Draws:
    units: Floats
    effective: float
    """How many independent draws the chains are worth, for the factor with the fewest."""
    disagreement: float
    """The largest split R-hat over the walkers."""
    acceptance: float
    converged: bool


def log_prior(objective: Objective, priors: Mapping[str, Prior], units: Floats) -> Floats:
    """Over the units, where a uniform prior is one that is uniform over a linear range, or log-uniform."""
    total = np.zeros(len(units))
    for factor, column in zip(objective.own, units.T, strict=False):
        if factor.name in priors:
            (form, mean, deviation), value = priors[factor.name], factor.value(column)
            total -= 0.5 * (((np.log(value) if form == "lognormal" else value) - mean) / deviation) ** 2
            total += np.log(factor.slope(value) / (value if form == "lognormal" else 1))
    if objective.likelihood.spread:  # Its inverse square root is half-normal.
        dispersion = objective.spread(units)[:, 0]
        total -= 0.5 / dispersion + 0.5 * np.log(dispersion)
    return np.where(np.isnan(total), -np.inf, total)


def sample(objective: Objective, best: Floats, priors: Mapping[str, Prior], count: int, seed: int) -> Draws:
    def log_density(units: Floats) -> Floats:
        found, inside = np.full(len(units), -np.inf), ((units >= 0) & (units <= 1)).all(axis=1)
        if inside.any():
            found[inside] = log_prior(objective, priors, units[inside]) - objective.loss(units[inside])
        return found

    generator, began = np.random.default_rng(seed), objective.predictor.work
    spreads = covariance(objective.expansion(best[None])[2][0])
    candidates = generator.multivariate_normal(best, spreads, 8 * WALKERS, check_valid="ignore", method="eigh")
    candidates = 1 - abs(1 - abs(candidates))  # Reflected into the box.
    # The better ones, since a walker that starts far off may never arrive.
    starts = candidates[np.argsort(-log_density(candidates), kind="stable")[: 4 * WALKERS : 4]]
    return run_chains(log_density, starts, count, generator, lambda: objective.predictor.work < began + 4 * MOST_WORK)


def run_chains(
    log_density: Callable[[Floats], Floats], starts: Floats, count: int, generator: Any, affordable: Callable[[], bool]
) -> Draws:
    """Until what follows the first third is worth `count` draws."""
    import emcee

    moves = [
        (emcee.moves.DEMove(sigma=0.1), 0.6),
        (emcee.moves.DEMove(gamma0=0.2, sigma=0.3), 0.2),
        (emcee.moves.StretchMove(), 0.2),
    ]
    sampler = emcee.EnsembleSampler(*starts.shape, log_density, moves=moves, vectorize=True)
    state = emcee.State(starts, random_state=np.random.RandomState(generator.integers(2**32)).get_state())
    while True:
        state = sampler.run_mcmc(state, sampler.iteration // 2 or _FIRST_STEPS, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 3)
        time = float(np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=np.inf).max().clip(1))
        effective, disagreement = len(chain) * len(starts) / time, _split_r_hat(chain)
        converged = len(chain) > _CORRELATION_TIMES * time and disagreement < _AGREEMENT
        if (converged and effective >= count) or sampler.iteration > _MOST_STEPS or not affordable():
            break
    flat = chain.reshape(-1, chain.shape[2])
    chosen = flat[generator.choice(len(flat), count, replace=count > len(flat))]
    return Draws(chosen, effective, disagreement, float(sampler.acceptance_fraction.mean()), converged)


def _split_r_hat(chain: Floats) -> float:
    halves = np.concatenate(np.split(chain[len(chain) % 2 :], 2), axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    return float(np.sqrt(1 + between / within).max())
