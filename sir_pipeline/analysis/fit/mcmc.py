"""Metropolis-Hastings for many chains at once, with proposals that are fitted to the posterior.

A batch of runs costs little more than one run, and libraries' samplers ask for one step at a time. Independent
proposals do not depend on where a chain is, so those of several steps go into one batch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sir_pipeline.analysis.fit.diagnostics import R_HAT, effective_size, rank_r_hat, split_r_hat
from sir_pipeline.model.system import Floats

_FIRST_STEPS, _MOST_STEPS, _MOST_KEPT = 40, 20_000, 1000
"""The shortest stage of tuning, the limit on a chain that does not converge, and the steps that are stored of each."""
_DEGREES_OF_FREEDOM = 6.0
"""Of the t distribution. Tails this heavy keep a chain from sticking where the posterior's are heavier than normal."""
_MOST_INDEPENDENT = 12
"""The number of independent proposals for each local one is this times their acceptance rate."""
_LOCAL_ACCEPTANCE = 0.3
"""The acceptance rate towards which the length of local steps is tuned."""
_STAGE_GROWTH = 1.3
"""Each stage lengthens the chains by this factor, so tuning dies away, and sampling stops soon after it converges."""
_TUNING_GAIN, _SPREAD_OF_LENGTHS = 3.0, 0.7
"""How strongly the local length follows its acceptance, and the scatter of its logarithm, which serves narrow parts
of the posterior as well as wide ones."""


@dataclass(frozen=True)
class Draws:
    unit_points: Floats
    chains: Floats
    """(step, chain, factor), after the warm-up and evenly thinned."""
    effective: float
    """How many independent draws the chains are worth, for the factor with the fewest."""
    r_hat: float
    """The largest of any factor."""
    acceptance: float


class _MultivariateT:
    """A multivariate t distribution with the mean and the covariance of some points as its centre and scale."""

    def __init__(self, points: Floats) -> None:
        self._centre, deviations = points.mean(axis=0), points.std(axis=0) + 1e-15
        scaled = (points - self._centre) / deviations
        self._cholesky = (
            np.linalg.cholesky(scaled.T @ scaled / len(points) + 1e-12 * np.eye(len(deviations))).T * deviations
        )
        self._inverse, self._power = np.linalg.inv(self._cholesky), (len(deviations) + _DEGREES_OF_FREEDOM) / 2

    def _distances(self, points: Floats) -> Floats:
        return _DEGREES_OF_FREEDOM + (((points - self._centre) @ self._inverse) ** 2).sum(axis=-1)

    def log_density(self, points: Floats) -> Floats:
        return -self._power * np.log(self._distances(points))

    def draw(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        scales = np.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM, (*shape, 1)))
        return self._centre + scales * generator.standard_normal((*shape, len(self._centre))) @ self._cholesky

    def local_step(self, generator: np.random.Generator, points: Floats, lengths: Floats) -> Floats:
        """A preconditioned Crank-Nicolson step, which is reversible for this distribution. Lengths are up to 1."""
        scales = lengths * np.sqrt(self._distances(points) / generator.chisquare(2 * self._power, len(points)))
        noise = scales[:, None] * generator.standard_normal(points.shape) @ self._cholesky
        return self._centre + np.sqrt(1 - lengths**2)[:, None] * (points - self._centre) + noise


class _Chains:
    def __init__(self, log_density: Callable[[Floats], Floats], starts: Floats, generator: np.random.Generator) -> None:
        self._log_density, self._generator = log_density, generator
        self.steps, self._densities = [starts], log_density(starts)
        self.accepted: list[float] = []

    def advance(self, proposal: _MultivariateT, proposals: Floats) -> float:
        """Accept or reject each of the proposals, given as (step, chain, factor). Returns the acceptance rate."""
        densities = self._log_density(proposals.reshape(-1, proposals.shape[2])).reshape(proposals.shape[:2])
        weight = self._densities - proposal.log_density(self.steps[-1])
        log_uniforms = np.log(self._generator.random(densities.shape))
        for points, density, new, log_uniform in zip(
            proposals, densities, densities - proposal.log_density(proposals), log_uniforms, strict=True
        ):
            is_accepted = (new > -np.inf) & (log_uniform + weight < new)
            weight, self._densities = (
                np.where(is_accepted, new, weight),
                np.where(is_accepted, density, self._densities),
            )
            self.steps.append(np.where(is_accepted[:, None], points, self.steps[-1]))
            self.accepted.append(is_accepted.mean())
        return float(np.mean(self.accepted[-len(proposals) :]))


def run_chains(
    log_density: Callable[[Floats], Floats],
    starts: Floats,
    count: int,
    generator: np.random.Generator,
    affordable: Callable[[], bool],
) -> Draws:
    """Sample in stages, each tuned to the steps before it, until the chains converge. The first third is warm-up."""
    chains, kept, length, independent_acceptance = _Chains(log_density, starts, generator), starts[None], 0.5, 0.2
    while True:
        proposal = _MultivariateT(kept.reshape(-1, kept.shape[2]))
        goal = max(len(chains.steps) * _STAGE_GROWTH, len(chains.steps) + _FIRST_STEPS)
        independent, local = list[float](), list[float]()
        while len(chains.steps) < goal:
            if (independent_steps := round(_MOST_INDEPENDENT * independent_acceptance)) or not independent:
                independent.append(
                    chains.advance(proposal, proposal.draw(generator, (independent_steps or 1, len(starts))))
                )
            lengths = np.minimum(length * generator.lognormal(0, _SPREAD_OF_LENGTHS, len(starts)), 1)
            local.append(chains.advance(proposal, proposal.local_step(generator, chains.steps[-1], lengths)[None]))
        independent_acceptance, length = (
            float(np.mean(independent)),
            min(length * np.exp(_TUNING_GAIN * (np.mean(local) - _LOCAL_ACCEPTANCE)), 1),
        )
        later = chains.steps[len(chains.steps) // 3 :]
        kept = np.array(later[:: math.ceil(len(later) / _MOST_KEPT)])
        is_last = len(chains.steps) > _MOST_STEPS or not affordable()
        if is_last or split_r_hat(kept) <= R_HAT:  # The split R-hat is a cheap proxy for the rank-normalised one.
            effective, r_hat = effective_size(kept), rank_r_hat(kept)
            if is_last or (r_hat <= R_HAT and effective >= count):
                break
    flat = kept.reshape(-1, kept.shape[2])
    chosen = flat[generator.choice(len(flat), count, replace=count > len(flat))]
    return Draws(chosen, kept, effective, r_hat, float(np.mean(chains.accepted[-len(later) :])))
