"""The reproduction number under periodic forcing, as Bacaër and Guernaoui, and Wang and Zhao, define it.

It is the number by which infections must be divided for a small outbreak neither to grow nor to shrink over a period.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root

from sir_pipeline.analysis.equilibrium.field import VectorField
from sir_pipeline.engine.lanes.compiling import Compiled
from sir_pipeline.engine.matrices import eigenvalues
from sir_pipeline.model.system import Floats, Integers

_MOST_CYCLES_OF_THE_SLOWEST = 64
_STEPS_IN_A_CYCLE, _STEPS_IN_A_TIME_SCALE, _MOST_STEPS = 128, 8, 2**16
_VALUES_AT_ONCE = 2**22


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


def _numbers(field: VectorField, free: Floats, period: Floats, steps: int) -> Floats:
    count, size, samples = len(period), len(field.infected), 2 * steps
    repeated = np.repeat(np.arange(count), samples)
    times = field.time + np.outer(period, np.arange(samples) / samples).ravel()
    along, state = replace(field.take(repeated), time=times), free[:, repeated]
    net, gross = along.balance(state)
    at_rest = (abs(net) <= 1e-10 * gross).all(axis=0).reshape(count, samples).all(axis=1)
    infections, transitions = (
        each.reshape(size, size, count, samples) for each in along.next_generation_matrices(state)
    )
    if size == 1:
        return np.where(at_rest, infections[0, 0].mean(axis=1) / transitions[0, 0].mean(axis=1), np.nan)
    infections, transitions = (np.ascontiguousarray(each.transpose(2, 3, 0, 1)) for each in (infections, transitions))

    def growth(log_number: Floats, points: Floats) -> Floats:
        shape, which = log_number.shape, np.broadcast_to(points, log_number.shape).ravel().astype(np.int64)
        matrices, logs = np.tile(np.eye(size), (len(which), 1, 1)), np.empty(len(which))
        _over_a_period(infections, transitions, which, np.exp(-log_number).ravel(), period / steps, matrices, logs)
        return (logs + _log_radius(matrices)).reshape(shape)

    # The number of the average rates is a close first guess.
    averages = infections.mean(axis=1) @ np.linalg.pinv(np.nan_to_num(transitions.mean(axis=1)))
    guess, points = _log_radius(averages), np.arange(count * 1.0)
    bracket = bracket_root(growth, guess - 0.05, guess + 0.01, args=(points,), maxiter=8).bracket
    found = find_root(growth, bracket, args=(points,), tolerances={"xatol": 1e-10})
    return np.where(at_rest, np.where(found.success, np.exp(found.x), np.where(guess == -np.inf, 0, np.nan)), np.nan)


@Compiled
def _over_a_period(
    infections: Floats, transitions: Floats, which: Integers, factors: Floats, steps: Floats, out: Floats, logs: Floats
) -> None:
    """Take each matrix of `out` through a period, by RK4. It is scaled down by the exponential of `logs`."""
    _, samples, size, _ = infections.shape
    stage, slope, total = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for place, point in enumerate(which):
        state, h, logs[place] = out[place], steps[point], 0.0
        for first in range(0, samples, 2):
            for offset, reach, weight in ((0, 0.0, 1.0), (1, 0.5, 2.0), (1, 0.5, 2.0), (2, 1.0, 1.0)):
                sample = (first + offset) % samples
                for row in range(size):
                    for column in range(size):
                        stage[row, column] = state[row, column] + (reach * h * slope[row, column] if reach else 0.0)
                for row in range(size):
                    for column in range(size):
                        change = 0.0
                        for inner in range(size):
                            gain = factors[place] * infections[point, sample, row, inner]
                            change += (gain - transitions[point, sample, row, inner]) * stage[inner, column]
                        slope[row, column] = change
                        total[row, column] = (total[row, column] if reach else 0.0) + weight * change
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
