"""How many fixed steps a run takes. It depends on that run alone."""

import numpy as np

from sir_pipeline.model.expression import needed_by
from sir_pipeline.model.model import Flow
from sir_pipeline.model.system import Floats, Runs, System

MAX_STEPS = 2**22
"""The most steps that a run is given when steps are chosen for it."""

LONG_RUN = 100
"""Adaptive steps. A run of more can have several waves, and magnify an error that a first estimate leaves out."""

_TIMES_LOOKED_AT = 3
"""Rates that change in time are sampled this often, to guess the first step. A poor guess only costs a retry."""
_MOST_FIRST_STEPS = MAX_STEPS // 8
"""This leaves room to refine a run that misses."""
_FEWEST_STEPS = 32
"""Fewer steps would not resolve an epidemic wave."""
_COUNTS_PER_DOUBLING = 16
"""Rounding up then wastes at most a sixteenth of the steps."""
_PROBE_SHARE = 1e-9
"""The share of the population that is put in an empty compartment, to see how fast it would leave."""
_MOST_INFECTION_RATIO = 20
"""Infection counts as at most this much faster than other rates, since it slows as the susceptible run out."""


def typical_rates(system: System, runs: Runs, times: Floats | None = None) -> Floats:
    """(run, time): the fastest outflow per head, or infections per infected, at the initial state."""
    model, timetable = system.model, runs.timetable
    if times is None:
        parts = _TIMES_LOOKED_AT if system.effects or system.tables else 1
        times = timetable.typical_times(parts)
    state = np.maximum(runs.initial, _PROBE_SHARE * runs.population)[..., None]
    fastest, spreading = np.zeros((2, len(runs), len(times)))
    values, groups = system.values_at(system.inputs_at(runs, times), times, state), tuple(system.strata.axes)
    infected = np.sum(sum(values[name] for name in model.infected), groups, keepdims=True)
    with np.errstate(all="ignore"):
        for flow in model.flows:
            if flow.source and (not system.lags or _vanishes_with_its_source(system, flow)):
                rate = abs(flow.rate.evaluate(values))
                np.fmax(fastest, np.fmax.reduce(rate / values[flow.source], groups), out=fastest)
                if model.is_infection(flow):
                    np.fmax(spreading, np.fmax.reduce(rate / infected, groups), out=spreading)
    # Infections per head can be huge where the infected differ in kind, as virions and cells do, and growth not fast.
    return np.maximum(fastest, np.minimum(spreading, _MOST_INFECTION_RATIO * np.maximum(fastest, 1 / timetable.span)))


def _vanishes_with_its_source(system: System, flow: Flow) -> bool:
    """A flow that is driven by a past value does not, and so has no rate per head."""
    return flow.source in needed_by(flow.rate.names, system.with_the_past_given.definitions)


def rounded_up(counts: Floats) -> Floats:
    """Round up to one of a few whole numbers, so that many runs share a count and fill the lanes of a tile."""
    mantissa, exponent = np.frexp(counts)
    return np.ceil(np.ldexp(np.ceil(mantissa * 2 * _COUNTS_PER_DOUBLING) / (2 * _COUNTS_PER_DOUBLING), exponent))


def first_counts(system: System, runs: Runs, reach: float) -> Floats:
    """Steps for a first attempt, each `reach` times the fastest rate's time scale."""
    fastest = typical_rates(system, runs).max(axis=1)
    return np.clip(runs.timetable.span * fastest / reach, _FEWEST_STEPS, _MOST_FIRST_STEPS)


def fewest_in_a_segment(counts: Floats, segments: Floats) -> Floats:
    """A short segment may have fast rates, so a share of the steps is spread evenly over the segments."""
    return np.ceil(counts / (4 * segments))


MAX_STIFF_COMPARTMENTS = 500
"""The implicit method's matrix may be dense. At this size it then takes 32 MB, and a step a twentieth of a second."""
IMPLICIT_STEPS = 300
"""The number of implicit steps in a typical run."""
_LEAST_STEP_BUDGET = 10_000
"""So many explicit steps take milliseconds, which does not repay compiling the implicit kernel."""


def cost_of_an_implicit_step(system: System) -> float:
    """The rough cost in explicit steps, if the matrix is dense."""
    size = system.compartment_count
    return 2 + (size**3 / 3 + 40 * size**2) / (60 * system.operations)


def explicit_step_budget(system: System) -> float:
    """The most explicit steps that a stiff run may have ahead of it, before the implicit method is worth its cost."""
    if system.compartment_count > MAX_STIFF_COMPARTMENTS:
        return np.inf
    return max(_LEAST_STEP_BUDGET, 2 * IMPLICIT_STEPS * cost_of_an_implicit_step(system))
