"""How much work a run is, before any has been run."""

from typing import Any

import numpy as np

from sir_pipeline.model.system import Floats, Runs, System

GILLESPIE, BINOMIAL = "gillespie", "binomial"
MAX_EVENTS = 100_000_000
_MOST_STEPS, _FEWEST_STEPS, _TERMS = 200, 20, 50_000
_A_FEW = 1e-3
"""The share of the population that is put in an empty compartment, to see how fast it would leave."""


def expected_events(system: System, runs: Runs) -> Floats:
    """(run): roughly, if the outbreak takes off. These are the binomial method's means, at long steps."""
    model, timetable = system.model, runs.timetable
    count = int(np.clip(_TERMS // system.size, _FEWEST_STEPS, _MOST_STEPS))
    step, outside = timetable.span / count, len(model.compartments)
    times = timetable.start + step * (np.arange(count) + 0.382)
    inputs = {name: np.broadcast_to(each, (len(runs), count)) for name, each in system.inputs_at(runs, times).items()}
    sources = [model.positions.get(str(flow.source), outside) for flow in model.flows]
    targets = [model.positions.get(str(flow.target), outside) for flow in model.flows]
    state, events = np.vstack([runs.initial, np.zeros(len(runs))]), np.zeros(len(runs))
    if system.moves:  # They may bring the first case.
        state[model.positions[model.infected[0]]] += 1
    with np.errstate(all="ignore"):
        for index, time in enumerate(times):
            values = system.values_at({name: each[:, index] for name, each in inputs.items()}, time, state[:-1])
            amounts = np.array([np.broadcast_to(flow.rate.evaluate(values), len(runs)) for flow in model.flows]) * step
            amounts, wanted = np.nan_to_num(amounts).clip(0, MAX_EVENTS), np.zeros(state.shape)
            np.add.at(wanted, sources, amounts)
            shares = np.where((wanted > 0) & (state > 0), -np.expm1(-wanted / state) * state / wanted, 0)
            shares[outside] = 1
            amounts *= shares[sources]
            np.subtract.at(state, sources, amounts)
            np.add.at(state, targets, amounts)
            events += amounts.sum(axis=0)
    return events


def shortest_stay(system: System, runs: Runs) -> tuple[str, float]:
    """The compartment whose people leave fastest, from the initial state at any time, and their mean stay."""
    model, timetable = system.model, runs.timetable
    times = np.linspace(timetable.start, timetable.end, _FEWEST_STEPS)
    state, leaving = np.maximum(runs.initial, _A_FEW * runs.population)[..., None], dict[str, Any]()
    with np.errstate(all="ignore"):
        values = system.values_at(system.inputs_at(runs, times), times, state)
        for flow in model.flows:
            if flow.source:
                leaving[flow.source] = leaving.get(flow.source, 0) + flow.rate.evaluate(values) / values[flow.source]
    rates = {name: float(np.nan_to_num(each, posinf=0).max()) for name, each in leaving.items()}
    name = max(rates, key=rates.__getitem__, default="")
    return name, 1 / rates[name] if rates.get(name, 0) > 0 else np.inf
