"""Reproduction numbers, as the spectral radius of the next-generation matrix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.per_capita import per_capita_rates
from sir_pipeline.engine.matrices import eigenvalues, multiply_each, solve_each
from sir_pipeline.model.system import Floats, System

_VALUES_AT_ONCE = 2**21


def next_generation(infections: Floats, transitions: Floats, entries: list[int]) -> tuple[Floats, Floats]:
    """The spectral radius of F V^-1, and roughly how an early outbreak is spread over the infected compartments.

    New infections arrive in few compartments, the `entries`, and the matrix between those has the same radius.
    """
    size, _, count = transitions.shape
    arrivals = np.broadcast_to(np.eye(size)[:, entries, None], (size, len(entries), count))
    stays = solve_each(transitions, arrivals)
    if (stuck := ~np.isfinite(stays).all(axis=(0, 1))).any():
        # Some never leave. A vanishing exit rate tells whether they go on infecting, which makes the number infinite.
        leak = 1e-100 * np.eye(size)[..., None]
        stays[..., stuck] = solve_each(transitions[..., stuck] + leak, arrivals[..., stuck])
    offspring = multiply_each(infections[entries], stays)
    radius = np.hypot(*eigenvalues(offspring)).max(axis=0, initial=0)
    radius[(radius > 1e60) | (stays < -1e-12 * abs(stays).max(axis=0, initial=0)).any(axis=(0, 1))] = np.inf
    radius[np.isinf(infections).any(axis=(0, 1))] = np.inf  # as with I^0.9
    mix = np.nan_to_num(abs((stays * offspring.sum(axis=1)).sum(axis=1)), posinf=1) + 1e-200
    return radius, mix / mix.sum(axis=0)


def current_numbers(system: System, inputs: Mapping[str, Any], times: Floats, state: Mapping[int, Floats]) -> Floats:
    """Of the state and the rates of each moment: b S/(N k) for SIR."""
    shape = next(iter(state.values())).shape
    numbers, size = np.empty(math.prod(shape)), max(_VALUES_AT_ONCE // len(system.model.infected) ** 2, 16)
    columns = [np.broadcast_to(each, shape).ravel() for each in [times, *inputs.values(), *state.values()]]
    for first in range(0, len(numbers), size):
        time, *values = (each[first : first + size] for each in columns)
        own_state = dict(zip(state, values[len(inputs) :], strict=True))
        numbers[first : first + size] = _numbers(system, values[: len(inputs)], time, own_state)
    return numbers.reshape(shape)


def _numbers(system: System, inputs: list[Floats], times: Floats, state: Mapping[int, Floats]) -> Floats:
    """With rates per head, the infected x follow x' = (F - V) x exactly. So the number is 1 wherever x' = 0."""
    model = system.model
    place = {name: index for index, name in enumerate(model.infected)}
    infections, transitions = np.zeros((2, len(place), len(place), len(times)))
    for flow, rates in per_capita_rates(system).at(state, inputs, times):
        for column, rate in rates.items():
            if flow.source in place:
                transitions[place[flow.source], column] += rate
            if model.is_infection(flow):
                infections[place[str(flow.target)], column] += rate
            elif flow.target in place:
                transitions[place[flow.target], column] -= rate
    occupied = np.array([state[model.positions[name]] > 0 for name in place])
    infections[:, ~_reachable(occupied, (infections != 0) | (transitions != 0))] = 0
    entries = sorted({place[str(flow.target)] for flow in model.flows if model.is_infection(flow)})
    return next_generation(infections, transitions, entries)[0]


def _reachable(occupied: Any, leads_to: Any) -> Any:
    """(compartment, point): where the infected are, or can cause others to be. If there are none, everywhere."""
    reached = occupied | ~occupied.any(axis=0)
    while len(points := np.flatnonzero(~reached.all(axis=0))):
        further = (leads_to[..., points] & reached[:, points]).any(axis=1) & ~reached[:, points]
        if not further.any():
            break
        reached[:, points] |= further
    return reached
