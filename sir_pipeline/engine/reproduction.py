"""Reproduction numbers, as the spectral radius of the next-generation matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.gradients import rates_per_infected
from sir_pipeline.engine.matrices import eigenvalues, solve_each
from sir_pipeline.model.system import Floats, System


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
    offspring = np.einsum("ijp,jkp->ikp", infections[entries], stays)
    radius = np.hypot(*eigenvalues(offspring)).max(axis=0, initial=0)
    radius[(radius > 1e60) | (stays < -1e-12 * abs(stays).max(axis=0, initial=0)).any(axis=(0, 1))] = np.inf
    radius[np.isinf(infections).any(axis=(0, 1))] = np.inf  # as with I^0.9
    mix = np.nan_to_num(abs((stays * offspring.sum(axis=1)).sum(axis=1)), posinf=1) + 1e-200
    return radius, mix / mix.sum(axis=0)


def current_numbers(system: System, inputs: Mapping[str, Any], times: Floats, state: Mapping[int, Floats]) -> Floats:
    """Of the state and the rates of each moment: b S/(N k) for SIR."""
    model, rates = system.model, rates_per_infected(system)
    place = {name: index for index, name in enumerate(model.infected)}
    shape = next(iter(state.values())).shape
    infections, transitions = np.zeros((2, len(place), len(place), *shape))
    for (index, column), rate in zip(rates.entries, rates.values(state, list(inputs.values()), times), strict=True):
        flow = model.flows[index]
        if flow.source in place:
            transitions[place[flow.source], column] += rate
        if model.is_infection(flow):
            infections[place[str(flow.target)], column] += rate
        elif flow.target in place:
            transitions[place[flow.target], column] -= rate
    entries = sorted({place[str(flow.target)] for flow in model.flows if model.is_infection(flow)})
    flat = (len(place), len(place), -1)
    return next_generation(infections.reshape(flat), transitions.reshape(flat), entries)[0].reshape(shape)
