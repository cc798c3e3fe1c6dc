"""Marching tiles of runs through time. This part is the same for every model, so it is compiled once.

The generated entry points do what every lane does on every step. What is rare (a peak, a saved time, a change) is
done here, one lane at a time. Nothing that a lane computes depends on its neighbours.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sir_pipeline.engine import layout
from sir_pipeline.engine import saving as saves
from sir_pipeline.engine.lanes.compiling import call, compiled, helper
from sir_pipeline.engine.layout import (
    CONSTANTS,
    GAP,
    HEIGHT,
    HIGHEST,
    HIGHEST_TIME,
    LANES,
    LAST_HEIGHT,
    LAST_SLOPE,
    LOWEST,
    ORIGIN,
    SAMPLE,
    SHADOW,
    SLOPE,
    STATE,
    STEP,
    STOP,
    TOTAL,
)
from sir_pipeline.engine.saving import Saving
from sir_pipeline.model.system import Floats, Integers

_ADVANCE, _SHADOW, _SAMPLE = range(3)
# Rows of the notes: what only this module needs to know about each lane.
_BEST, _BEST_TIME, _OPENING, _STEPS, _GIVEN_STEP, _END, _LAG, _GROWTH, _KEPT = range(9)
_SAME = 1e-13  # Heights that differ by less than this share differ by rounding.
_SNAP = 1e-9  # A remainder of less than this share of a step is rounding, not another step.
_HEALTH_CHECK_EVERY = 256

first_row = helper(layout.first_row)


class Tile(NamedTuple):
    scratch: Floats
    notes: Floats
    runs: Integers
    addresses: tuple[int, ...]
    compartments: int
    gain: float
    """How many times larger the shadow's error is than the state's, or 0 to do without a shadow."""


class Outcome(NamedTuple):
    final: Floats
    peak_size: Floats
    peak_time: Floats
    total_infected: Floats
    lowest: Floats
    gap: Floats
    lag: Floats
    growth: Floats
    """The peak expression's rate of growth at the end."""


def new_tile(addresses: tuple[int, ...], compartments: int, constants: int, gain: float) -> Tile:
    rows = layout.first_row(CONSTANTS, compartments) + constants
    memory = np.zeros(rows * LANES + 8)
    skip = -memory.ctypes.data // 8 % 8  # A vector that straddles two cache lines takes twice as long to load.
    scratch = memory[skip : skip + rows * LANES].reshape(rows, LANES)
    notes = np.zeros((_KEPT + 2 * compartments + 1, LANES))
    return Tile(scratch, notes, np.zeros(LANES, np.int64), addresses, compartments, gain)


@compiled
def march(
    tile: Tile,
    runs: Integers,
    initial: Floats,
    constants: Floats,
    edges: Floats,
    steps: Floats,
    saving: Saving,
    out: Any,
) -> None:
    """Integrate the listed runs of a batch, a tile at a time. `steps` is (segment, run)."""
    w, notes, count = tile.scratch, tile.notes, tile.compartments
    state, shadow, first_constant = first_row(STATE, count), first_row(SHADOW, count), first_row(CONSTANTS, count)
    for first in range(0, len(runs), LANES):
        for lane in range(LANES):
            # Spare lanes repeat the last run, so that every run goes through the same instructions.
            run = tile.runs[lane] = runs[min(first + lane, len(runs) - 1)]
            for index in range(count):
                w[state + index, lane] = w[shadow + index, lane] = initial[index, run]
            w[TOTAL, lane] = w[LOWEST, lane] = w[GAP, lane] = notes[_LAG, lane] = 0.0
            notes[_BEST, lane], notes[_BEST_TIME, lane] = -math.inf, edges[0, run]
        saves.begin(saving, w, tile.runs, state)

        for segment in range(len(steps)):
            for lane in range(LANES):
                run = tile.runs[lane]
                for index in range(len(constants)):
                    w[first_constant + index, lane] = constants[index, segment, run]
                w[STOP, lane], notes[_END, lane] = edges[segment, run], edges[segment + 1, run]
                notes[_GIVEN_STEP, lane], w[HIGHEST, lane] = steps[segment, run], -math.inf
            _cross_segment(tile, saving)

        saves.end(saving, tile.runs)
        for lane in range(LANES):
            run = tile.runs[lane]
            for index in range(count):
                out.final[index, run] = w[state + index, lane]
                if not math.isfinite(w[shadow + index, lane]):
                    w[GAP, lane] = math.inf
            out.peak_size[run], out.peak_time[run] = notes[_BEST, lane], notes[_BEST_TIME, lane]
            out.total_infected[run], out.lowest[run] = w[TOTAL, lane], w[LOWEST, lane]
            out.gap[run], out.lag[run], out.growth[run] = w[GAP, lane], notes[_LAG, lane], notes[_GROWTH, lane]


@helper
def _cross_segment(tile: Tile, saving: Saving) -> None:
    """Whole pairs of steps, which the shadow takes as one, and then the one or two steps that may be left."""
    w, notes = tile.scratch, tile.notes
    for leg in range(3):
        most = _plan_leg(tile, leg == 0)
        if leg == 0 or most:
            _walk(tile, saving, most, leg == 0)
        if leg and most and tile.gain:
            _shadow_single_step(tile)
    for lane in range(LANES):
        if notes[_OPENING, lane] == math.inf:
            continue
        _offer_peak(notes, lane, w[HIGHEST, lane], w[HIGHEST_TIME, lane])
        height = w[HEIGHT, lane]
        margin, notes[_GROWTH, lane] = _SAME * abs(height), w[SLOPE, lane] / height
        # A curve that has risen onto a plateau has not peaked, whatever rounding does up there.
        if not height <= notes[_OPENING, lane] + margin and height >= notes[_BEST, lane] - margin:
            notes[_BEST, lane], notes[_BEST_TIME, lane] = height, notes[_END, lane]
    if tile.gain:
        _note_lag(tile)
    _retire_diverged(tile)


@helper
def _plan_leg(tile: Tile, paired: bool) -> int:
    """Set each lane's origin, step and stop, and return the most steps that a lane needs."""
    w, notes, most = tile.scratch, tile.notes, 0
    for lane in range(LANES):
        origin, end, step = w[STOP, lane], notes[_END, lane], notes[_GIVEN_STEP, lane]
        steps = 2.0 * np.floor(((end - origin) / step) * (0.5 + 1e-15) + _SNAP) if paired else 1.0 * (end > origin)
        stop = origin + steps * step
        if steps and stop > end - 4 * _SNAP * step - 1e-14 * (end - origin) - 1e-15 * abs(end):
            stop = end
        # A hair long, so that the last step is sure to reach the stop, where it is cut.
        w[STEP, lane] = (stop - origin) / max(steps, 1.0) * (1 + 1e-15)
        w[ORIGIN, lane], w[STOP, lane] = origin, stop
        notes[_STEPS, lane] = steps
        most = max(most, int(steps))
    return most


@helper
def _walk(tile: Tile, saving: Saving, steps: int, paired: bool) -> None:
    w, addresses = tile.scratch, tile.addresses
    save_at = saves.next_step(w) if len(saving.compartments) else saves.NEVER
    for lane in range(LANES):
        w[SLOPE, lane] = 0.0  # A slope that turns at a change is a corner, not a peak inside a step.
    # A peak shows a step late, in the slope at the next step's start. So one more step follows, of length 0.
    for index in range(steps + 1):
        while index >= save_at:
            due = call(addresses[_SAMPLE], w, index)
            if not due:
                break
            saves.save(saving, w, tile.runs, first_row(SAMPLE, tile.compartments), due)
            save_at = saves.next_step(w)
        peaked = call(addresses[_ADVANCE], w, index)
        if index == 0 and paired:
            _open_segment(tile)
        while peaked:
            _locate_peak(tile, trailing_zeros(peaked), index)
            peaked &= peaked - 1
        if index & 1 and paired and tile.gain:
            call(addresses[_SHADOW], w, index - 1)
        if index % _HEALTH_CHECK_EVERY == _HEALTH_CHECK_EVERY - 1 and _retire_diverged(tile):
            return


@helper
def _open_segment(tile: Tile) -> None:
    w, notes = tile.scratch, tile.notes
    for lane in range(LANES):
        if notes[_END, lane] > w[ORIGIN, lane]:
            notes[_OPENING, lane] = w[HEIGHT, lane]
            _offer_peak(notes, lane, w[HEIGHT, lane], w[ORIGIN, lane])
        else:
            notes[_OPENING, lane] = math.inf  # The segment is empty.


@helper
def _offer_peak(notes: Floats, lane: int, height: float, time: float) -> None:
    if height - _SAME * abs(height) > notes[_BEST, lane]:
        notes[_BEST, lane], notes[_BEST_TIME, lane] = height, time


@helper
def _locate_peak(tile: Tile, lane: int, index: int) -> None:
    """The top of the cubic that matches the heights and slopes at both ends of the step before `index`."""
    w = tile.scratch
    start = min(w[ORIGIN, lane] + (index - 1) * w[STEP, lane], w[STOP, lane])
    length = min(w[ORIGIN, lane] + index * w[STEP, lane], w[STOP, lane]) - start
    rising, falling = length * w[LAST_SLOPE, lane], length * w[SLOPE, lane]
    scale = rising - falling  # Without it, squares of tiny heights would underflow.
    if not scale > 0.0:
        return
    linear, gain = rising / scale, (w[HEIGHT, lane] - w[LAST_HEIGHT, lane]) / scale
    square, cube = 3 * gain - 3 * linear + 1, 2 * linear - 1 - 2 * gain
    root = math.sqrt(max(square * square - 3 * cube * linear, 0.0))
    share = min(linear / (root - square) if square <= 0.0 else -(root + square) / (3 * cube), 1.0)
    height = w[LAST_HEIGHT, lane] + scale * share * (linear + share * (square + share * cube))
    if math.isfinite(height):
        _offer_peak(tile.notes, lane, height, start + share * length)


@helper
def _shadow_single_step(tile: Tile) -> None:
    """Give the shadow the error that it would have had from a step with no partner.

    The step is taken whole and in halves. Their difference measures its error, which is then scaled up.
    """
    w, notes, count = tile.scratch, tile.notes, tile.compartments
    state, shadow, kept_gap = first_row(STATE, count), first_row(SHADOW, count), _KEPT + 2 * count
    for lane in range(LANES):
        notes[kept_gap, lane] = w[GAP, lane]
        for index in range(count):
            notes[_KEPT + index, lane] = w[shadow + index, lane]
    call(tile.addresses[_SHADOW], w, 0)
    for lane in range(LANES):
        w[STEP, lane] /= 4
        for index in range(count):
            notes[_KEPT + count + index, lane] = w[shadow + index, lane]
            w[shadow + index, lane] = notes[_KEPT + index, lane]
    call(tile.addresses[_SHADOW], w, 0)
    call(tile.addresses[_SHADOW], w, 2)
    for lane in range(LANES):
        w[GAP, lane] = notes[kept_gap, lane]
        for index in range(count):
            whole = notes[_KEPT + count + index, lane]
            w[shadow + index, lane] = whole + tile.gain * (whole - w[shadow + index, lane])
            if notes[_STEPS, lane]:
                w[GAP, lane] = max(w[GAP, lane], abs(w[shadow + index, lane] - w[state + index, lane]))


@helper
def _note_lag(tile: Tile) -> None:
    """Extrapolate the error in the logarithm too.

    In exponential growth it is the exponent that errs in proportion to a power of the step. The state and its
    shadow can then both be close to zero, and so to each other, while the true outbreak is well under way.
    """
    w, count = tile.scratch, tile.compartments
    for index in range(count):
        for lane in range(LANES):
            fine, coarse = w[first_row(STATE, count) + index, lane], w[first_row(SHADOW, count) + index, lane]
            if fine > 1.1 * coarse > 0.0 and w[SLOPE, lane] > 0.0 and tile.notes[_OPENING, lane] != math.inf:
                lag = fine * ((fine / coarse) ** (1 / (tile.gain - 1)) - 1)
                tile.notes[_LAG, lane] = max(tile.notes[_LAG, lane], lag)


@helper
def _retire_diverged(tile: Tile) -> bool:
    """Make the whole state NaN where part of it is not finite, and tell whether that is so in every lane."""
    w, state, all_diverged = tile.scratch, first_row(STATE, tile.compartments), True
    for lane in range(LANES):
        zero_or_nan = 0.0
        for index in range(tile.compartments):
            zero_or_nan += 0.0 * w[state + index, lane]
        if zero_or_nan == 0.0:
            all_diverged = False
        else:
            for index in range(tile.compartments):
                w[state + index, lane] = math.nan
    return all_diverged
