"""The reproduction number under periodic forcing, as Bacaër and Guernaoui, and Wang and Zhao, define it.

It is the number by which infections must be divided for a small outbreak neither to grow nor to shrink over a period.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root

from sir_pipeline.analysis.equilibrium.field import VectorField
from sir_pipeline.engine.lanes.compiling import Compiled
from sir_pipeline.engine.matrices import eigenvalues
from sir_pipeline.model.system import Flags, Floats, Integers
from sir_pipeline.study.grid import batches

_MOST_CYCLES_OF_THE_SLOWEST = 64
"""A common period that is longer counts as none, since the work grows with it."""
_STEPS_IN_A_CYCLE, _STEPS_IN_A_TIME_SCALE, _MOST_STEPS = 128, 8, 2**16
"""Steps must resolve both the forcing and the fastest rate. Beyond the last number, no answer is given."""
_VALUES_AT_ONCE = 2**22
"""Bounds the memory: 32 MB for each array."""


def periodic_numbers(field: VectorField, free: Floats) -> Floats:
    """NaN where the formulas have no common period, or the state without infection changes with the season."""
    count = free.shape[1]
    numbers = np.full(count, np.nan)
    if field.gradients.frequencies is None:
        return numbers
    frequencies: Floats = abs(
        np.concatenate(
            [
                np.broadcast_to(each, (field.system.strata.size, count))
                for each in field.gradients.frequencies(free, field.inputs)
            ]
        )
    )
    period = _common_period(frequencies)
    fastest = np.zeros(count)
    for share in np.arange(8) * 0.618 % 1:
        # Divided by the number that is sought, infections are about as fast as these.
        _, transitions = replace(field, time=field.time + share * period).next_generation_matrices(free)
        fastest = np.maximum(fastest, abs(transitions).max(axis=(0, 1)))
    needed = np.maximum(_STEPS_IN_A_CYCLE * frequencies.max(axis=0) / (2 * math.pi), 1 / period) * period
    if len(field.infected) > 1:
        needed = np.maximum(needed, _STEPS_IN_A_TIME_SCALE * fastest * period)
    steps = 2 ** np.ceil(np.log2(needed))
    for own_steps in map(int, np.unique(steps[steps <= _MOST_STEPS])):
        points = np.flatnonzero(steps == own_steps)
        parts = min(math.ceil(len(points) * own_steps * field.size**2 / _VALUES_AT_ONCE), len(points))
        for part in np.array_split(points, parts):
            numbers[part] = _numbers(field.take(part), free[:, part], period[part], own_steps)
    return numbers


def _common_period(frequencies: Floats) -> Floats:
    slowest = np.where(frequencies > 0, frequencies, np.inf).min(axis=0)
    period = np.full(len(slowest), np.nan)
    for cycles in range(_MOST_CYCLES_OF_THE_SLOWEST, 0, -1):
        turns = cycles * frequencies / slowest
        period = np.where(
            (abs(turns - turns.round()) <= 1e-9 * turns).all(axis=0), 2 * math.pi * cycles / slowest, period
        )
    return np.where(np.isinf(slowest), 1.0, period)


def _log_radius(matrices: Floats) -> Floats:
    """The logarithm of the spectral radius, for (point, row, column)."""
    return np.log(np.hypot(*eigenvalues(matrices.transpose(1, 2, 0))).max(axis=0))


class _SampledMatrices(NamedTuple):
    """F and V through a period, without the entries that are always 0. With many groups, that is most of them."""

    indices: Integers
    """Among the flattened (matrix, row, column), with F first."""
    values: Floats
    """(point, time, entry)"""
    at_rest: Flags
    """Whether the state without infection is steady throughout."""


def _sampled_matrices(field: VectorField, free: Floats, period: Floats, samples: int) -> _SampledMatrices:
    count, parts, at_rest = len(period), [], []
    times = field.time + np.outer(period, np.arange(samples) / samples).ravel()
    for some in batches(0, len(times), max(1, _VALUES_AT_ONCE // field.size**2)):
        along, state = replace(field.take(some // samples), time=times[some]), free[:, some // samples]
        net, gross = along.balance(state)
        at_rest.append((abs(net) <= 1e-10 * gross).all(axis=0))
        entries = np.reshape(along.next_generation_matrices(state), (-1, len(some)))
        parts.append((some, used := np.flatnonzero(entries.any(axis=1)), entries[used].T))
    indices = np.unique(np.concatenate([used for _, used, _ in parts]))
    values = np.zeros((len(times), len(indices)))
    while parts:  # Each is let go once it is copied.
        some, used, entries = parts.pop()
        values[some[0] : some[-1] + 1, indices.searchsorted(used)] = entries
    steady = np.logical_and.reduce(np.concatenate(at_rest).reshape(count, samples), axis=1)
    return _SampledMatrices(indices, values.reshape(count, samples, len(indices)), steady)


def _numbers(field: VectorField, free: Floats, period: Floats, steps: int) -> Floats:
    count, size = len(period), len(field.infected)
    indices, values, at_rest = _sampled_matrices(field, free, period, 2 * steps)
    means = np.zeros((count, 2 * size**2))
    means[:, indices] = values.mean(axis=1)
    infections, transitions = means.reshape(count, 2, size, size).swapaxes(0, 1)
    if size == 1:
        return np.where(at_rest, (infections / transitions).ravel(), np.nan)
    entries = np.array(np.unravel_index(indices, (2, size, size)))

    def growth(log_number: Floats, points: Floats) -> Floats:
        shape, which = log_number.shape, np.broadcast_to(points, log_number.shape).ravel().astype(np.int64)
        matrices, logs = np.tile(np.eye(size), (len(which), 1, 1)), np.empty(len(which))
        _over_a_period(entries, values, which, np.exp(-log_number).ravel(), period / steps, matrices, logs)
        return (logs + _log_radius(matrices)).reshape(shape)

    # The number of the average rates is a close first guess.
    guess, points = _log_radius(infections @ np.linalg.pinv(np.nan_to_num(transitions))), np.arange(count * 1.0)
    bracket = bracket_root(growth, guess - 0.05, guess + 0.01, args=(points,), maxiter=8).bracket
    found = find_root(growth, bracket, args=(points,), tolerances={"xatol": 1e-10})
    return np.where(at_rest, np.where(found.success, np.exp(found.x), np.where(guess == -np.inf, 0, np.nan)), np.nan)


@Compiled
def _over_a_period(
    entries: Integers, values: Floats, which: Integers, factors: Floats, steps: Floats, out: Floats, logs: Floats
) -> None:
    """Take each matrix of `out` through a period, by RK4. It is scaled down by the exponential of `logs`.

    `entries` has the matrix (0 for F, 1 for V), the row and the column of each of `values`.
    """
    samples, size = values.shape[1], out.shape[1]
    stage, slope, total = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for place, point in enumerate(which):
        state, h, logs[place] = out[place], steps[point], 0.0
        for first in range(0, samples, 2):
            for offset, reach, weight in ((0, 0.0, 1.0), (1, 0.5, 2.0), (1, 0.5, 2.0), (2, 1.0, 1.0)):
                sample = (first + offset) % samples
                for row in range(size):
                    for column in range(size):
                        stage[row, column] = state[row, column] + (reach * h * slope[row, column] if reach else 0.0)
                        slope[row, column] = 0.0
                for entry in range(entries.shape[1]):
                    row, inner = entries[1, entry], entries[2, entry]
                    rate = (-1.0 if entries[0, entry] else factors[place]) * values[point, sample, entry]
                    for column in range(size):
                        slope[row, column] += rate * stage[inner, column]
                for row in range(size):
                    for column in range(size):
                        total[row, column] = (total[row, column] if reach else 0.0) + weight * slope[row, column]
            largest = 0.0
            for row in range(size):
                for column in range(size):
                    state[row, column] += h / 6 * total[row, column]
                    largest = max(largest, abs(state[row, column]))
            if not 1e-50 < largest < 1e50:
                for row in range(size):
                    for column in range(size):
                        state[row, column] /= largest
                logs[place] += np.log(largest)
