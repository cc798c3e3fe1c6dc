"""Getting a tile's states at the saved times into the curves.

The tile has runs side by side, and the curves have times side by side. Storing each value straight into its place
would miss the cache every time. So while all lanes save together, as they mostly do, whole rows wait in a buffer and
are then transposed at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sir_pipeline.engine.lanes.compiling import helper
from sir_pipeline.engine.layout import LANES, ORIGIN, SAVE_TIME, STEP, STOP
from sir_pipeline.model.system import Floats, Integers

NEVER = 1 << 62
_ALL_LANES = -1
_BUFFERED_TIMES = 128
_PADDING = 8  # Rows a power of 2 apart would compete for the same few places in the cache.


class Saving(NamedTuple):
    times: Floats
    """Ends with infinity."""
    compartments: Integers
    curves: Floats
    """(compartment, run, time)"""
    offset: int
    """The place in `curves` of the batch's first run."""
    upcoming: Integers
    """For each lane, the index of the next time to save."""
    buffer: Floats
    """(compartment, time, lane)"""
    waiting: Integers
    """One number: how many times are in the buffer."""


def new_saving(times: Floats, compartments: tuple[int, ...], curves: Floats, offset: int) -> Saving:
    buffer = np.empty((len(compartments), _BUFFERED_TIMES, LANES + _PADDING))
    counters = np.zeros(LANES, np.int64), np.zeros(1, np.int64)
    return Saving(
        np.append(times, np.inf), np.array(compartments, np.int64), curves, offset, counters[0], buffer, counters[1]
    )


@helper
def begin(saving: Saving, w: Floats, runs: Integers, first_row: int) -> None:
    """Save the initial state, which starts at `first_row` of the scratch array."""
    for lane in range(LANES):
        saving.upcoming[lane] = 0
    save(saving, w, runs, first_row, _ALL_LANES)


@helper
def next_step(w: Floats) -> int:
    """The first step in which some lane could reach its next saved time."""
    soonest = NEVER
    for lane in range(LANES):
        steps = (w[SAVE_TIME, lane] - w[ORIGIN, lane]) / w[STEP, lane] - 1e-6
        soonest = min(soonest, int(steps) if w[SAVE_TIME, lane] <= w[STOP, lane] else NEVER)
    return soonest


@helper
def save(saving: Saving, w: Floats, runs: Integers, first_row: int, due: int) -> None:
    """Save the lanes in the mask `due`. Unsigned indices spare the check for negative ones."""
    upcoming, apart = saving.upcoming, 0
    for lane in range(LANES):
        apart |= upcoming[lane] ^ upcoming[0]
    together = due == _ALL_LANES and apart == 0
    if saving.waiting[0] == _BUFFERED_TIMES or not together:
        _flush(saving, runs)
    for row in range(len(saving.compartments)):
        values = w[first_row + saving.compartments[row]]
        if together:
            slot = saving.buffer[row, saving.waiting[0]]
            for lane in range(LANES):
                slot[lane] = values[lane]
            continue
        curves, lanes = saving.curves[row], due
        while lanes:
            one = np.uint64(trailing_zeros(lanes))
            curves[np.uint64(saving.offset + runs[one]), np.uint64(upcoming[one])] = values[one]
            lanes &= lanes - 1
    saving.waiting[0] += together
    for lane in range(LANES):
        upcoming[lane] += due >> lane & 1
    if together:
        time = saving.times[upcoming[0]]
        for lane in range(LANES):
            w[SAVE_TIME, lane] = time
    else:
        for lane in range(LANES):
            w[SAVE_TIME, lane] = saving.times[np.uint64(upcoming[lane])]


@helper
def _flush(saving: Saving, runs: Integers) -> None:
    count = saving.waiting[0]
    for row in range(len(saving.compartments) if count else 0):
        buffer = saving.buffer[row]
        for lane in range(LANES):
            curve = saving.curves[row, saving.offset + runs[lane], saving.upcoming[0] - count :]
            for time in range(count):
                curve[time] = buffer[time, lane]
    saving.waiting[0] = 0


@helper
def end(saving: Saving, runs: Integers) -> None:
    """A tile whose lanes have all diverged stops early, and its remaining times are NaN."""
    _flush(saving, runs)
    for row in range(len(saving.compartments)):
        for lane in range(LANES):
            for time in range(saving.upcoming[lane], saving.curves.shape[2]):
                saving.curves[row, saving.offset + runs[lane], time] = math.nan
