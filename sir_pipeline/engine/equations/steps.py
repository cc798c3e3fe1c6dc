"""How many fixed steps a run takes in each segment. It depends on that run alone."""

import numpy as np

from sir_pipeline.model.system import Floats, Runs, System

MAX_STEPS = 2**22
"""The most steps that a run is given when steps are chosen for it."""

_MOST_FIRST_STEPS = MAX_STEPS // 8
_FEWEST_STEPS = 32
_RUNGS_PER_DOUBLING = 16
_A_FEW = 1e-9
_MOST_SPREADING = 20


def typical_rates(system: System, runs: Runs) -> Floats:
    """(segment, run): the fastest outflow per head, or infections per infected, at the initial state."""
    model = system.model
    state = np.maximum(runs.initial, _A_FEW * runs.population)[:, None, :]
    infected = sum(state[model.compartments.index(name)] for name in model.infected)
    fastest, spreading = np.zeros((2, *runs.edges[1:].shape))
    # An irrational share of each segment, since forcing is often at rest at round times.
    values = system.values_at(runs.inputs, runs.edges[:-1] + 0.382 * np.diff(runs.edges, axis=0), state)
    with np.errstate(all="ignore"):
        for flow in model.flows:
            if flow.source:
                rate = abs(flow.rate.evaluate(values))
                np.fmax(fastest, rate / values[flow.source], out=fastest)
                if model.is_infection(flow):
                    np.fmax(spreading, rate / infected, out=spreading)
    # Infections per head can be huge where the infected differ in kind, as virions and cells do, and growth not fast.
    slowest_seen = 1 / (runs.edges[-1] - runs.edges[0])
    return np.maximum(fastest, np.minimum(spreading, _MOST_SPREADING * np.maximum(fastest, slowest_seen)))


def on_ladder(counts: Floats) -> Floats:
    """Round up to one of a few whole numbers, so that many runs share a count and fill the lanes of a tile."""
    mantissa, exponent = np.frexp(counts)
    return np.ceil(np.ldexp(np.ceil(mantissa * 2 * _RUNGS_PER_DOUBLING) / (2 * _RUNGS_PER_DOUBLING), exponent))


def capped(counts: Floats, limit: int = MAX_STEPS) -> Floats:
    counts = np.minimum(counts, limit)
    return counts * np.minimum(1, limit / counts.sum(axis=0))


def first_counts(lengths: Floats, rates: Floats, reach: float) -> Floats:
    """Steps for a first attempt, from the lengths of a run's segments and its fastest rate in each."""
    counts = lengths * np.clip(rates / reach, _FEWEST_STEPS / lengths.sum(axis=0), 1e200)
    return np.maximum(capped(counts, _MOST_FIRST_STEPS), 2.0 * (lengths > 0))
