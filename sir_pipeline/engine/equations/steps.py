"""How many steps a run takes in each segment. It depends on that run alone."""

import numpy as np

from sir_pipeline.model.system import Floats

MAX_STEPS = 2**22
"""The most steps that a run is given when steps are chosen for it."""
MAX_PASSES = 8
MAX_RETRIES_WHEN_DIVERGED = 4

_MOST_FIRST_STEPS = MAX_STEPS // 8
_MOST_FOR_FORCING = 2**17
_FEWEST_STEPS = 32
_RUNGS_PER_DOUBLING = 16
_FORCING_REACH = 0.5


def on_ladder(counts: Floats) -> Floats:
    """Round up to one of a few even numbers, so that many runs share a count and fill the lanes of a tile."""
    mantissa, exponent = np.frexp(counts)
    rounded = np.ldexp(np.ceil(mantissa * 2 * _RUNGS_PER_DOUBLING) / (2 * _RUNGS_PER_DOUBLING), exponent)
    return 2 * np.ceil(rounded / 2)


def capped(counts: Floats, limit: int = MAX_STEPS) -> Floats:
    counts = np.minimum(counts, limit)
    return counts * np.minimum(1, limit / counts.sum(axis=0))


def counts_for_forcing(lengths: Floats, pace: Floats) -> Floats:
    return np.minimum(lengths * pace / _FORCING_REACH, _MOST_FOR_FORCING)


def first_counts(lengths: Floats, rates: Floats, reach: float) -> Floats:
    """Steps for a first attempt, from the lengths of a run's segments and its fastest rate in each."""
    counts = lengths * np.clip(rates / reach, _FEWEST_STEPS / lengths.sum(axis=0), 1e200)
    return np.maximum(capped(counts, _MOST_FIRST_STEPS), 2.0 * (lengths > 0))
