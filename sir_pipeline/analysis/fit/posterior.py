"""Draws from the posterior, by emcee's ensemble sampler, whose walkers make up one batch of runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.analysis.fit.profiles import covariance
from sir_pipeline.analysis.fit.proposals import StudentProposal
from sir_pipeline.model.system import Floats

WALKERS = 128
_FIRST_STEPS, _MOST_STEPS = 100, 12_800
R_HAT = 1.01
"""What Vehtari and others (2021, doi:10.1214/20-BA1221) ask of their rank-normalised split R-hat."""
_MOST_KEPT = 1000
"""Steps of each chain."""
Prior = tuple[str, float, float]
"""`normal` or `lognormal`, with a mean and a standard deviation."""


@dataclass(frozen=True)
class Draws:
    units: Floats
    chains: Floats
    """(step, walker, factor), after the warm-up and evenly thinned."""
    effective: float
    """How many independent draws the chains are worth, for the factor with the fewest."""
    r_hat: float
    """The largest of any factor."""
    acceptance: float

    @property
    def converged(self) -> bool:
        return self.r_hat <= R_HAT


def log_prior(objective: Objective, priors: Mapping[str, Prior], units: Floats) -> Floats:
    """Over the units, where a uniform prior is one that is uniform over a linear range, or log-uniform."""
    total = np.zeros(len(units))
    for factor, column in zip(objective.own, units.T, strict=False):
        if factor.name in priors:
            (form, mean, deviation), value = priors[factor.name], factor.value(column)
            total -= 0.5 * (((np.log(value) if form == "lognormal" else value) - mean) / deviation) ** 2
            total += np.log(factor.slope(value) / (value if form == "lognormal" else 1))
    dispersions = objective.dispersions(units)  # The inverse square root of each is half-normal.
    total -= (0.5 / dispersions + 0.5 * np.log(dispersions)).sum(axis=1)
    return np.where(np.isnan(total), -np.inf, total)


def sample(objective: Objective, best: Floats, priors: Mapping[str, Prior], count: int, seed: int) -> Draws:
    def log_density(units: Floats) -> Floats:
        found, inside = np.full(len(units), -np.inf), ((units >= 0) & (units <= 1)).all(axis=1)
        if inside.any():
            found[inside] = log_prior(objective, priors, units[inside]) - objective.loss(units[inside])
        return found

    generator, began = np.random.default_rng(seed), objective.predictor.work
    spreads = covariance(objective.expansion(best[None]).information[0])
    walkers = max(WALKERS, 4 * len(best))
    candidates = generator.multivariate_normal(best, spreads, 8 * walkers, check_valid="ignore", method="eigh")
    candidates = 1 - abs(1 - abs(candidates))  # Reflected into the box.
    # The better ones, since a walker that starts far off may never arrive.
    starts = candidates[np.argsort(-log_density(candidates), kind="stable")[: 4 * walkers : 4]]
    return run_chains(log_density, starts, count, generator, lambda: objective.predictor.work < began + 4 * MOST_WORK)


def run_chains(
    log_density: Callable[[Floats], Floats], starts: Floats, count: int, generator: Any, affordable: Callable[[], bool]
) -> Draws:
    """In stages, each with a proposal fitted to the steps before, until what follows the first third will do."""
    import emcee

    proposal = StudentProposal(starts)
    moves = [(emcee.moves.MHMove(proposal), 0.9), (emcee.moves.DEMove(gamma0=0.3, sigma=0.3), 0.1)]
    sampler = emcee.EnsembleSampler(*starts.shape, log_density, moves=moves, vectorize=True)
    state = emcee.State(starts, random_state=np.random.RandomState(generator.integers(2**32)).get_state())
    while True:
        state = sampler.run_mcmc(state, max(sampler.iteration // 3, _FIRST_STEPS // 2), skip_initial_state_check=True)
        chains = sampler.get_chain(discard=sampler.iteration // 3)
        chains = chains[:: -(len(chains) // -_MOST_KEPT)]
        proposal.fit(chains.reshape(-1, chains.shape[2]))
        is_last = sampler.iteration > _MOST_STEPS or not affordable()
        if is_last or _split_r_hat(chains) <= R_HAT:  # The plain one is quick, and nearly the same.
            time = float(np.nan_to_num(emcee.autocorr.integrated_time(chains, tol=0), nan=np.inf).max().clip(1))
            effective, r_hat = len(chains) * len(starts) / time, rank_r_hat(chains)
            if is_last or (r_hat <= R_HAT and effective >= count):
                break
    flat = chains.reshape(-1, chains.shape[2])
    chosen = flat[generator.choice(len(flat), count, replace=count > len(flat))]
    return Draws(chosen, chains, effective, r_hat, float(sampler.acceptance_fraction.mean()))


def rank_r_hat(chains: Floats) -> float:
    """The larger of that of the ranks, and that of the ranks of the distances from the median."""
    from scipy.stats import rankdata

    flat, found = chains.reshape(-1, chains.shape[2]).T, []
    for values in (flat, abs(flat - np.median(flat, axis=1, keepdims=True))):
        scores = special.ndtri((rankdata(values, axis=1) - 3 / 8) / (flat.shape[1] + 1 / 4))
        found.append(_split_r_hat(scores.T.reshape(chains.shape)))
    return max(found)


def _split_r_hat(chains: Floats) -> float:
    length = len(chains) // 2
    halves = np.concatenate([chains[:length], chains[-length:]], axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    return float(np.nan_to_num(np.sqrt((length - 1) / length + between / within), nan=np.inf).max())
