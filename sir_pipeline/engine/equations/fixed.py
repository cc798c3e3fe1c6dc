"""The fixed-step methods, for a system that only the clock interrupts.

A segment is the time between two changes. Its steps are taken in ranges of some hundred, by a tight loop that keeps
their states. Any time in the range is then a shorter step away from one of those states, which is how times are saved
and how the error is measured.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.records import Peak, Signs
from sir_pipeline.engine.equations.reference import StepRangeReference
from sir_pipeline.engine.equations.tableaux import Tableau
from sir_pipeline.engine.equations.tile import Batch, Outcome, Tile, tiles
from sir_pipeline.engine.lanes.control import Counter, Variable, either, loop, rarely, repeat, when, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.styles import Store, Style
from sir_pipeline.engine.lanes.values import (
    TRACE,
    Index,
    Lanes,
    Mask,
    Number,
    floor,
    higher,
    is_finite,
    lanes,
    lower,
    rounded,
    sqrt,
    where,
)
from sir_pipeline.model.schedule import SNAP

_VALUES_IN_A_RANGE = 4096
"""The most values that a range of steps keeps, so that they stay in the cache."""
_BUFFERED_TIMES = 64
"""Saved states are gathered, so that each run's curve is written in whole cache lines."""
_HEIGHT, _SLOPE = range(2)
_ROW, _FIRST, _COUNT = range(3)


def write_fixed(formulas: Formulas, style: Style, tableau: Tableau, measured: bool, batch: Batch[Array]) -> None:
    evaluator = Evaluator(formulas.tape(formulas.peak_slope), style, matrices=batch.schedule.matrices)
    for tile in tiles(formulas.system, batch, evaluator):
        _Run(formulas, tile, tableau).finish(StepRangeReference(formulas, tile, tableau.order) if measured else None)


@dataclass(frozen=True)
class _StepRange:
    """Steps `first` to `first + count` of a segment. A lane that has reached `stop` takes steps of length 0."""

    origin: Lanes
    step: Lanes
    first: Lanes
    count: Lanes
    stop: Lanes

    def time_at(self, index: Number) -> Lanes:
        return lower(self.origin + (self.first + index) * self.step, self.stop)

    def steps(self) -> Iterator[tuple[Index, Lanes]]:
        """Each step's number and length, and one more. The inner loop lasts while no lane's length changes."""
        done, most = Counter(0), self.count.highest() + 1
        last_length = self.stop - self.time_at(self.count - 1.0)
        for _ in repeat(lambda: done.value < most):
            left = self.count - lanes(done.value)
            length = where(left > 1.0, self.step, where(left > 0.0, last_length, 0.0))
            alike = where(left > 0.0, higher(left - 1.0, 1.0), math.inf)
            # The least over the lanes, as minus the highest of the negatives.
            stop = done.value - (-lower(alike, lanes(most - done.value))).highest()
            for index in loop(done.value, stop):
                yield index, length
            done.set(stop)


class _Run:
    def __init__(self, formulas: Formulas, tile: Tile, tableau: Tableau) -> None:
        self.formulas, self.tile, self.tableau = formulas, tile, tableau
        self.style, self.slots = tile.evaluator.style, tile.evaluator.tape.slots
        self.size = tile.compartments + 1
        self.range_length = min(max(_VALUES_IN_A_RANGE // self.size, 32), 512)
        self.history = Rows((self.range_length + 1) * tile.compartments)
        self.time, self.state, self.peak = Variable(tile.start), tile.new_state(), Peak(tile.start)
        self.in_segment, self.steps, self.longest = Variable(0.0), Variable(0.0), Variable(0.0)
        self.signs, self.broken = Signs(), Variable(0.0)
        self._indices = Rows(1)
        self.next_saved, self.row = Variable(0.0), tile.batch.rows.get(tile.run)

    def finish(self, reference: StepRangeReference | None) -> None:
        tile = self.tile
        for going in while_any(lambda: (self.time.value < tile.end) & self.broken.value.equals(0.0)):
            with rarely(entering := going & (self.time.value >= tile.stop.value)):
                tile.enter(self.time.value, entering)
                self.in_segment.set(0.0, entering)
            step_range = self._plan(going)
            self._take_steps(step_range, going, remember=reference is not None)
            self._save(step_range, going)
            if reference:
                alive = going & self.broken.value.equals(0.0)
                reference.measure(partial(self._state_at, step_range), step_range.stop, self.steps.value, alive)

        total = self.state[tile.compartments]
        error, own_error = reference.errors(self.peak.size.value, total) if reference else (math.nan, math.nan)
        outcome = Outcome[Number](
            peak_size=self.peak.size.value,
            peak_time=self.peak.time.value,
            total_infected=where(self.broken.value > 0.0, math.nan, total),
            error=error / tile.population,
            own_error=own_error,
            lowest=self.signs.depth(tile.span) / tile.population,
            step=self.longest.value,
            steps=self.steps.value,
            steps_ahead=0.0,
            switches=0.0,
            reached=where(self.broken.value > 0.0, self.time.value, reference.time if reference else tile.end),
            growth=self.peak.growth.value,
            trough=reference.trough if reference else math.inf,
        )
        tile.report(self.state, outcome)

    def _plan(self, going: Mask) -> _StepRange:
        tile, first = self.tile, self.in_segment.value
        origin, given = tile.opened.value, tile.step.value
        length = tile.stop.value - origin
        slack = SNAP + (1e-14 * length + 1e-15 * abs(tile.stop.value)) / given
        steps = higher(-floor(slack - length / given), 1.0)
        # The step is slightly too long, so that the last one is sure to reach the segment's end, where it is cut.
        step = rounded(higher(given, length / steps) * (1 + 1e-15))
        count = where(going, lower(steps - first, float(self.range_length)), 0.0)
        stop = where(first + count < steps, lower(origin + (first + count) * step, tile.stop.value), tile.stop.value)
        self.in_segment.set(first + count)
        self.steps.set(self.steps.value + count)
        self.longest.raise_to(given, going)
        return _StepRange(origin, step, first, count, where(going, stop, origin))

    def _carry_forcing(self, time: Lanes, carried: Rows) -> None:
        values = self.tile.evaluator.values(self.formulas.forcing, time, self.state)
        for slot in self.style.each([self.slots[place] for place in self.formulas.forcing]):
            carried[slot] = values[slot]

    def _stepped(self, time: Lanes, state: Store, length: Lanes, at_start: Store | None = None) -> Store:
        evaluator = self.tile.evaluator

        def derivatives(share: float, stage: Store) -> Store:
            if stage is state and at_start is not None:
                return self.formulas.derivatives_in(at_start, evaluator)
            return self.formulas.derivatives_in(
                evaluator.values(self.formulas.derivatives, time + share * length, stage), evaluator
            )

        return self.tableau.step(self.style, derivatives, state, self.size, length)

    def _take_steps(self, step_range: _StepRange, going: Mask, remember: bool) -> None:
        """A peak shows a step late, in the slope at the next step's start. So one more step follows, of length 0."""
        formulas, tile, style = self.formulas, self.tile, self.style
        state = style.variables(self.size)
        for compartment in style.range(0, self.size):
            state[compartment] = self.state[compartment]
        stride = Counter(tile.compartments if remember else 0)  # With nothing to look back for, one row is reused.
        with when(tile.batch.saved.shape[0] > 0):
            stride.set(tile.compartments)
        with rarely(opening := going & step_range.first.equals(0.0)):
            values = tile.evaluator.values([formulas.peak], step_range.origin, state)
            self.peak.open(values[self.slots[formulas.peak]], step_range.origin, opening)

        targets = [*formulas.derivatives, formulas.peak, formulas.peak_slope, *formulas.infections]
        last, carried = Rows(2), Rows(tile.evaluator.tape.varying_size if formulas.forcing else 0)
        self._carry_forcing(step_range.time_at(0.0), carried)
        last[_HEIGHT] = last[_SLOPE] = 0.0
        for index, length in step_range.steps():
            start = step_range.time_at(lanes(index))
            values = tile.evaluator.values(targets, start, state, (formulas.forcing, carried))
            height, slope = (lanes(values[self.slots[each]]) for each in (formulas.peak, formulas.peak_slope))
            for slot in style.each([self.slots[each] for each in formulas.infections]):
                self.signs.lowest_flow.lower_to(values[slot])
            for compartment in style.range(0, tile.compartments):
                self.history[index * stride.value + compartment] = state[compartment]
                self.signs.lowest.lower_to(state[compartment])
            with rarely(turned := (last[_SLOPE] > 0.0) & (slope <= 0.0)):
                before = step_range.time_at(lanes(index - 1))
                taken = start - before
                share, top = _top_of_cubic(last[_HEIGHT], height, last[_SLOPE] * taken, slope * taken)
                self.peak.offer(top, before + share * taken, turned & going & is_finite(top))
            if not formulas.is_linear(formulas.peak):  # Its slope may be undefined.
                self.peak.offer(height, start, going)
            last[_HEIGHT], last[_SLOPE] = height, slope
            new = self._stepped(start, state, length, values)
            self._carry_forcing(start + length, carried)
            for compartment in style.range(0, self.size):
                state[compartment] = new[compartment]

        closing = going & step_range.stop.equals(tile.stop.value)
        self.peak.close(last[_HEIGHT], last[_SLOPE], step_range.origin, step_range.stop, 0.0, closing)
        self.time.set(step_range.stop, going)
        for compartment in style.range(0, self.size):
            self.state[compartment] = state[compartment]
            self.broken.set(1.0, ~is_finite(state[compartment]))

    def _state_at(self, step_range: _StepRange, time: Lanes) -> Store:
        """The state at `time`, by a shorter step from the last kept state before it."""
        inside = floor((time - step_range.origin) / step_range.step) - step_range.first
        index = where(time < step_range.stop, inside, step_range.count)
        index = lower(step_range.count, higher(0.0, index))
        compartments, state, start = self.tile.compartments, self.style.variables(self.size), step_range.time_at(index)
        self._indices[0] = index
        with either((~index.equals(self._indices.of_lane(0, 0))).any()) as (apart, together):
            with apart:
                for compartment in self.style.range(0, compartments):
                    state[compartment] = self.history.gather(index * float(compartments) + lanes(compartment))
            with together:
                for compartment in self.style.range(0, compartments):
                    state[compartment] = self.history[self._indices.index_of_lane(0, 0) * compartments + compartment]
        state[compartments] = 0.0
        return self._stepped(start, state, lower(time, step_range.stop) - start)

    def _save(self, step_range: _StepRange, going: Mask) -> None:
        """States wait in a buffer, and go out a curve at a time. Put straight in place, each would miss the cache."""
        batch, compartments = self.tile.batch, self.tile.compartments

        def is_due() -> Mask:
            return going & (batch.times.get(self.next_saved.value) <= step_range.stop)

        with when(batch.saved.shape[0] > 0):
            buffer, notes = Rows(_BUFFERED_TIMES * compartments), Rows(3)
            for _ in while_any(is_due):
                notes[_ROW], notes[_FIRST], waiting = self.row, self.next_saved.value, Counter(0)
                for due in while_any(lambda waiting=waiting: is_due() & (lanes(waiting.value) < _BUFFERED_TIMES)):  # type: ignore[misc]
                    state = self._state_at(step_range, batch.times.get(self.next_saved.value))
                    for compartment in self.style.range(0, compartments):
                        buffer[waiting.value * compartments + compartment] = state[compartment]
                    self.next_saved.set(self.next_saved.value + 1.0, due)
                    waiting.set(waiting.value + 1)
                notes[_COUNT] = self.next_saved.value - notes[_FIRST]
                for lane in loop(0, TRACE.get().width):
                    row, first, count = (notes.index_of_lane(each, lane) for each in (_ROW, _FIRST, _COUNT))
                    for place in loop(0, batch.saved.shape[0]):
                        saved = batch.saved.index(place)
                        for time in loop(0, count):
                            batch.curves.put_one(buffer, time * compartments + saved, lane, place, row, first + time)


def _top_of_cubic(start: Lanes, end: Lanes, start_slope: Lanes, end_slope: Lanes) -> tuple[Lanes, Lanes]:
    """The place, as a share of the step, and the height of the Hermite cubic's maximum. Slopes are per step."""
    scale = start_slope - end_slope  # Without it, squares of tiny heights would underflow.
    linear, gain = start_slope / scale, (end - start) / scale
    square, cube = 3.0 * gain - 3.0 * linear + 1.0, 2.0 * linear - 1.0 - 2.0 * gain
    root = sqrt(higher(square * square - 3.0 * cube * linear, 0.0))
    share = lower(where(square <= 0.0, linear / (root - square), -(root + square) / (3.0 * cube)), 1.0)
    return share, start + scale * share * (linear + share * (square + share * cube))
