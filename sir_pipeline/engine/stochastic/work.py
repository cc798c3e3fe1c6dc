"""How much work a run is, before any has been run."""

from typing import Any

import numpy as np

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import Floats, Runs, System
from sir_pipeline.model.transitions import count_transitions, routed

GILLESPIE, BINOMIAL = "gillespie", "binomial"
MAX_EVENTS = 100_000_000
"""Bounds the time of a run whose population grows without end."""
FEWEST_MEMBERS_UPDATED = 20
"""From so many members in a grouping, it pays to update a matrix's product from event to event."""
_MOST_STEPS, _FEWEST_STEPS, _TERMS = 200, 20, 50_000
"""Of the projection, which takes fewer steps for a larger model so that `check` stays quick."""
_TIMES_IN_A_STEP, _MOST_RATES = 32, 2**20
"""In the search for what a step misses. The second keeps `check` quick, so a large model has only its first steps."""
_PROBE_SHARE = 1e-3
"""The share of the population that is put in an empty compartment, to see how fast it would leave."""


def count_channels(system: System) -> int:
    return sum(count_transitions(system.model, flow) for flow in system.model.flows)


def updates_products(system: System) -> bool:
    return max(system.strata.shape, default=0) >= FEWEST_MEMBERS_UPDATED


def rises_between_events(system: System, past: str) -> bool:
    """Whether a past value holds the running total of an expression. All else stands still until the next event."""
    used = system.needs([system.definitions[past]])
    return any(isinstance(each.subject, Expression) for name, each in system.running_totals.items() if name in used)


def expected_events(system: System, runs: Runs) -> Floats:
    """(run): roughly, if the outbreak takes off. These are the binomial method's means, at long steps."""
    model, timetable, strata = system.model, runs.timetable, system.strata
    count = int(np.clip(_TERMS // system.operations, _FEWEST_STEPS, _MOST_STEPS))
    step, state, events = timetable.span / count, runs.initial.copy(), np.zeros(len(runs))
    times = timetable.typical_times(count)
    inputs = {
        name: each + strata.with_axes(np.zeros((len(runs), count)))
        for name, each in system.inputs_at(runs, times).items()
    }
    people = dict(zip(model.compartments, state.reshape(-1, strata.size, len(runs)), strict=True))
    if system.moves:  # They may bring the first case.
        people[model.infected[0]][0] += 1
    with np.errstate(all="ignore"):
        for index, time in enumerate(times):
            values = system.values_at({name: each[:, index] for name, each in inputs.items()}, time, state)
            rates = (strata.to_rows(flow.rate.evaluate(values), strata.all, (len(runs),)) for flow in model.flows)
            amounts, wanted = [np.nan_to_num(rate * step).clip(0, MAX_EVENTS) for rate in rates], dict[str, Any]()
            for flow, amount in zip(model.flows, amounts, strict=True):
                if flow.source:
                    wanted[flow.source] = wanted.get(flow.source, 0) + amount / people[flow.source]
            shares = {name: np.where(each > 0, -np.expm1(-each) / each, 0) for name, each in wanted.items()}
            for flow, amount in zip(model.flows, amounts, strict=True):
                if flow.source:
                    amount *= shares[flow.source]
                    people[flow.source] -= amount
                if flow.target:
                    people[flow.target] += routed(model, flow, amount)
                events += amount.sum(axis=0)
    return events


def _probe(system: System, runs: Runs) -> Floats:
    return np.maximum(runs.initial, _PROBE_SHARE * runs.population / system.strata.size)[..., None]


def worst_midpoint_error(system: System, runs: Runs, step: float) -> tuple[str, float]:
    """The flow whose total over time is furthest off if its rate is read in the middle of each step, and the share."""
    timetable, state = runs.timetable, _probe(system, runs)
    most = _MOST_RATES // (len(runs) * system.strata.size * _TIMES_IN_A_STEP) + 1
    starts = timetable.start + step * np.arange(min(max(timetable.span // step, 1), most))
    totals = []
    for count in (1, _TIMES_IN_A_STEP):
        times = np.add.outer(starts, step * (np.arange(count) + 0.5) / count).ravel()
        with np.errstate(all="ignore"):
            values = system.values_at(system.inputs_at(runs, times), times, state)
            totals.append(np.array([np.mean(flow.rate.evaluate(values)) for flow in system.model.flows]))
    errors = np.nan_to_num(abs(totals[0] - totals[1]) / (abs(np.array(totals)).max(axis=0) + 1e-300))
    return system.model.flows[worst := int(errors.argmax())].arrow, float(errors[worst])


def shortest_stay(system: System, runs: Runs) -> tuple[str, float]:
    """The compartment whose people leave fastest, from the initial state at any time, and their mean stay."""
    model, timetable = system.model, runs.timetable
    times = np.linspace(timetable.start, timetable.end, _FEWEST_STEPS)
    state, leaving = _probe(system, runs), dict[str, Any]()
    with np.errstate(all="ignore"):
        values = system.values_at(system.inputs_at(runs, times), times, state)
        for flow in model.flows:
            if flow.source:
                leaving[flow.source] = leaving.get(flow.source, 0) + flow.rate.evaluate(values) / values[flow.source]
    rates = {name: float(np.nan_to_num(each, posinf=0).max()) for name, each in leaving.items()}
    name = max(rates, key=rates.__getitem__, default="")
    return name, 1 / rates[name] if rates.get(name, 0) > 0 else np.inf
