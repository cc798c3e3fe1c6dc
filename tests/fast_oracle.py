"""DOP853 in a plain numba loop, with scipy's coefficients, for more runs than scipy has time for.

Nothing here uses the package. A model is `slopes(t, y, p, phase, out)`, where `phase` is a time inside the present
stretch between two breaks. It fills `out` with the derivatives of the compartments, the rate of infection, and last
the value of the expression whose peak is wanted.
"""

import warnings

import numba
import numpy as np
from scipy.integrate import DOP853

_A, _B, _C, _E3, _E5 = map(np.ascontiguousarray, (DOP853.A, DOP853.B, DOP853.C, DOP853.E3, DOP853.E5))
_VECTOR = numba.float64[::1]
_GOLDEN = (5**0.5 - 1) / 2
model = numba.cfunc(numba.void(numba.float64, _VECTOR, _VECTOR, numba.float64, _VECTOR), error_model="numpy")


@numba.njit(error_model="numpy")
def _step(slopes, t, y, p, phase, h, stages, new):
    """stages[0] holds the slopes at the start, and stages[12] gets those at the end."""
    for stage in range(1, 13):
        for i in range(len(y)):
            total = 0.0
            for earlier in range(stage):
                total += (_A[stage, earlier] if stage < 12 else _B[earlier]) * stages[earlier, i]
            new[i] = y[i] + h * total
        slopes(t + h * (_C[stage] if stage < 12 else 1.0), new, p, phase, stages[stage])


@numba.njit(error_model="numpy")
def _error(y, new, floors, stages, h):
    fifth = third = 0.0
    for i in range(len(y)):
        scale, one, other = max(abs(y[i]), abs(new[i])) + floors[i], 0.0, 0.0
        for stage in range(13):
            one, other = one + _E5[stage] * stages[stage, i], other + _E3[stage] * stages[stage, i]
        fifth, third = fifth + (one / scale) ** 2, third + (other / scale) ** 2
    return h * fifth / np.sqrt(fifth + 0.01 * third) if fifth != 0 else 0.0


@numba.njit(error_model="numpy")
def _top(slopes, t, y, p, phase, h, stages, new):
    """The highest point within a step, by golden section."""
    low, high = 0.0, h
    for _ in range(32):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        _step(slopes, t, y, p, phase, left, stages, new)
        at_left = stages[12, -1]
        _step(slopes, t, y, p, phase, right, stages, new)
        low, high = (low, right) if at_left > stages[12, -1] else (left, high)
    return stages[12, -1]


@numba.njit(error_model="numpy")
def _rises(slopes, t, y, p, phase, h, at, work, out):
    for i in range(len(y)):
        work[i] = y[i] + 1e-5 * h * at[i]
    slopes(t + 1e-5 * h, work, p, phase, out)
    return out[-1] > at[-1]


@numba.njit(error_model="numpy")
def _solve(slopes, parameters, initial, floors, breaks, times, tolerance, curves, peaks):
    size = initial.shape[1]
    stages, spare, new, work = np.empty((13, size + 1)), np.empty((13, size + 1)), np.empty(size), np.empty(size)
    for run in range(len(initial)):
        p, y, t, saved, peak = parameters[run], initial[run].copy(), times[0], 1, -np.inf
        curves[run, 0] = y
        for end in breaks[run]:
            if end <= t:
                continue
            phase, h = (t + end) / 2, 1e-7 * (end - t)
            slopes(t, y, p, phase, stages[0])
            peak = max(peak, stages[0, -1])
            while t < end:
                stop = min(t + h, end, times[saved])
                _step(slopes, t, y, p, phase, stop - t, stages, new)
                error, length = _error(y, new, floors[run], stages, stop - t) / tolerance, stop - t
                if not error <= 1 and length > 1e-14 * abs(t) + 1e-20:
                    h = length * (max(0.2, 0.8 * error**-0.125) if np.isfinite(error) else 0.2)
                    continue
                h = max(h if stop < t + h else 0.0, length * min(3.0, 0.8 * (error + 1e-30) ** -0.125), 1e-15 * abs(t))
                peak = max(peak, stages[12, -1])
                if (
                    max(stages[0, -1], stages[12, -1]) > 0.5 * peak
                    and _rises(slopes, t, y, p, phase, length, stages[0], work, spare[1])
                    and not _rises(slopes, stop, new, p, phase, length, stages[12], work, spare[1])
                ):
                    spare[0] = stages[0]
                    peak = max(peak, _top(slopes, t, y, p, phase, length, spare, work))
                t, y[:], stages[0] = stop, new, stages[12]
                if t == times[saved]:
                    curves[run, saved], saved = y, saved + 1
        peaks[run] = peak


def solve(slopes, parameters, initial, floors, breaks, times, tolerance):
    """Curves (run, time, variable) and peaks. Errors are relative to each variable's size plus its floor."""
    breaks = np.sort(np.column_stack([*breaks, np.full(len(initial), times[-1])]).clip(times[0], times[-1]))
    curves, peaks = np.empty((len(initial), len(times), initial.shape[1])), np.empty(len(initial))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaExperimentalFeatureWarning)
        arrays = map(np.ascontiguousarray, (parameters, initial, floors, breaks, times))
        _solve(slopes, *arrays, tolerance, curves, peaks)
    return curves, peaks
