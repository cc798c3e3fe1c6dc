"""Reproduction numbers, as the spectral radius of the next-generation matrix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.per_capita import per_capita_rates
from sir_pipeline.engine.matrices import multiply_each, solve_each, spectral_radius
from sir_pipeline.model.rows import row_slice
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import Flags, Floats, System
from sir_pipeline.model.transitions import routed

_VALUES_AT_ONCE = 2**21
"""Bounds the memory of the matrices: 16 MB for each array."""


def next_generation(infections: Floats, transitions: Floats, entries: Flags) -> tuple[Floats, Floats]:
    """The spectral radius of F V^-1, and roughly how an early outbreak is spread over the infected compartments.

    New infections arrive in few compartments, the `entries`, and the matrix between those has the same radius.
    """
    size, _, count = transitions.shape
    arrivals = np.broadcast_to(np.eye(size)[:, entries, None], (size, entries.sum(), count))
    stays = solve_each(transitions, arrivals)
    if (stuck := ~np.isfinite(stays).all(axis=(0, 1))).any():
        # Some never leave. A vanishing exit rate tells whether they go on infecting, which makes the number infinite.
        leak = 1e-100 * np.eye(size)[..., None]
        stays[..., stuck] = solve_each(transitions[..., stuck] + leak, arrivals[..., stuck])
    offspring = multiply_each(infections[entries], stays)
    radius = spectral_radius(offspring)
    radius[(radius > 1e60) | (stays < -1e-12 * abs(stays).max(axis=0, initial=0)).any(axis=(0, 1))] = np.inf
    radius[np.isinf(infections).any(axis=(0, 1))] = np.inf  # as with I^0.9
    distribution = np.nan_to_num(abs((stays * offspring.sum(axis=1)).sum(axis=1)), posinf=1) + 1e-200
    return radius, distribution / distribution.sum(axis=0)


def current_numbers(system: System, inputs: Mapping[str, Any], times: Floats, state: Floats) -> Floats:
    """Of the state and the rates of each moment: b S/(N k) for SIR. The state is (row, run, time)."""
    strata, shape = system.strata, state.shape[1:]
    infected = len(system.model.infected) * strata.size
    numbers, size = np.empty(math.prod(shape)), max(_VALUES_AT_ONCE // infected**2, 16 if infected < 500 else 1)
    wide = [strata.shape_of(groupings_of(name)) for name in system.inputs]
    columns = [
        np.broadcast_to(inputs[name], shape + own).reshape(-1, *own)
        for name, own in zip(system.inputs, wide, strict=True)
    ]
    times, state = np.broadcast_to(times, shape).ravel(), state.reshape(len(state), -1)
    for first in range(0, len(numbers), size):
        some = slice(first, first + size)
        numbers[some] = _numbers(system, [each[some] for each in columns], times[some], state[:, some])
    return numbers.reshape(shape)


def next_generation_matrices(system: System, inputs: list[Floats], times: Any, state: Floats) -> tuple[Floats, Floats]:
    """F and V as (infected row, infected row, point), at any state.

    They hold rates per head, so the infected x follow x' = (F - V) x exactly, and the number is 1 wherever x' = 0.
    Without infection they are the Jacobians of van den Driessche and Watmough (2002).
    """
    model, groups = system.model, system.strata.size
    rows = [slice(place * groups, (place + 1) * groups) for place in range(len(model.infected))]
    place, size = dict(zip(model.infected, rows, strict=True)), len(rows) * groups
    infections, transitions = np.zeros((2, size, size, state.shape[1]))
    for flow, rates in per_capita_rates(system).at(state, inputs, times):
        for column, rate in rates.items():
            if flow.source in place:
                transitions[place[flow.source], rows[column]] += rate
            if model.is_infection(flow):
                infections[place[str(flow.target)], rows[column]] += routed(model, flow, rate)
            elif flow.target in place:
                transitions[place[flow.target], rows[column]] -= routed(model, flow, rate)
    return infections, transitions


def states_at_infection(system: System) -> Flags:
    """For each infected row, whether new infections arrive in it."""
    model = system.model
    targets = {flow.target for flow in model.flows if model.is_infection(flow)}
    return np.repeat([name in targets for name in model.infected], system.strata.size)


def _numbers(system: System, inputs: list[Floats], times: Floats, state: Floats) -> Floats:
    state = np.maximum(state, 0)  # The solver may leave an empty compartment just below 0, where flows run backwards.
    infections, transitions = next_generation_matrices(system, inputs, times, state)
    occupied = np.concatenate([state[row_slice(system.compartment_rows[name])] > 0 for name in system.model.infected])
    infections[:, ~_reachable(occupied, (infections != 0) | (transitions != 0))] = 0
    return next_generation(infections, transitions, states_at_infection(system))[0]


def _reachable(occupied: Any, leads_to: Any) -> Any:
    """(compartment, point): where the infected are, or can cause others to be. If there are none, everywhere."""
    reached = occupied | ~occupied.any(axis=0)
    while len(points := np.flatnonzero(~reached.all(axis=0))):
        further = (leads_to[..., points] & reached[:, points]).any(axis=1) & ~reached[:, points]
        if not further.any():
            break
        reached[:, points] |= further
    return reached
