"""Whether MCMC chains, as (step, chain, factor), have converged: Vehtari and others 2021, doi:10.1214/20-BA1221."""

import numpy as np
from scipy import fft, special, stats

from sir_pipeline.model.system import Floats

R_HAT = 1.01
"""The largest R-hat that the paper accepts as converged."""


def split_r_hat(chains: Floats) -> float:
    length = len(chains) // 2
    halves = np.concatenate([chains[:length], chains[-length:]], axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0, ddof=1)
    return float(np.nan_to_num(np.sqrt((length - 1) / length + between / within), nan=np.inf).max())


def rank_r_hat(chains: Floats) -> float:
    """The larger of the rank-normalised R-hat and the folded one, which uses distances from the median."""
    flat, found = chains.reshape(-1, chains.shape[2]).T, []
    for values in (flat, abs(flat - np.median(flat, axis=1, keepdims=True))):
        scores = special.ndtri((stats.rankdata(values, axis=1) - 3 / 8) / (flat.shape[1] + 1 / 4))
        found.append(split_r_hat(scores.T.reshape(chains.shape)))
    return max(found)


def effective_size(chains: Floats) -> float:
    """The smallest effective sample size of any factor, by Geyer's initial positive sequence."""
    length, means = len(chains), chains.mean(axis=0)
    power = abs(fft.rfft(chains - means, 2 * length, axis=0)) ** 2
    covariances = fft.irfft(power.mean(axis=1), axis=0)[: length - length % 2] / length
    correlations = 1 - (covariances[0] - covariances) / (covariances[0] + means.var(axis=0, ddof=1))
    pairs = correlations[::2] + correlations[1::2]
    times = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1
    return float(length * chains.shape[1] / np.nan_to_num(times, nan=np.inf).max().clip(1))
