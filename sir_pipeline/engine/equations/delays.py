"""Delay equations by the method of steps: past values are read from the polynomials of earlier steps.

A piece of the history comes round one lag after it began: `past( )` then starts to read it. An adaptive step reads only
one piece, and so ends wherever the next comes round. That includes every jump. A step that only continues the piece
before it is not stored, or each step's end would force another, one lag later, for ever.

A fixed step reads whichever pieces its stages fall in, and ends early only for a jump in the first few derivatives.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.history import Field, History
from sir_pipeline.engine.lanes.control import Variable, rarely, while_any
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Number,
    Whole,
    copysign,
    half,
    higher,
    lanes,
    lower,
    rounded,
    where,
)
from sir_pipeline.model.schedule import SAME_TIME, just_after

if TYPE_CHECKING:
    from sir_pipeline.engine.equations.stepper import Step, Stepper

_SMOOTH_ENOUGH = 4.0
"""A method of order 4 can step over a point at which this many derivatives are continuous."""
_MERGING_SHARE, _LOOSEST, _LEAST_MISMATCH = 1e-4, 1e-6, 2e-14
"""A piece is continued while it is off by this share of the error allowed, which is less than a step's own error. The
last number is clear of the rounding in a polynomial's value."""


class Delays:
    def __init__(self, stepper: "Stepper") -> None:
        self._stepper, self._tile, tile = stepper, stepper.tile, stepper.tile
        buffer, terms = tile.batch.histories, stepper.degree + 1
        self.history = History(stepper.formulas, tile.evaluator, buffer, tile.number, terms, stepper.copies)
        self.rows, self._everywhere = self.history.rows, lanes(0.0) < 1.0
        self.history.reset(self._everywhere)
        self._mismatch = higher(_MERGING_SHARE * lower(tile.batch.allowed.get(tile.run), _LOOSEST), _LEAST_MISMATCH)
        self._scheduled, self._smoothness, self._lateness = Variable(-math.inf), Variable(0.0), Variable(0.0)

    def prepare(self, time: Lanes) -> None:
        if not self._stepper.is_adaptive:  # A jump at either end of the stretch is seen from within it.
            stop = self._tile.stop.value
            inside = higher(
                lower(time, stop - 2.0 * SAME_TIME * abs(stop) - 1e-300), just_after(self._tile.opened.value)
            )
            self.history.seek(inside, self._everywhere)

    def _x(self, row: Whole, time: Lanes) -> Lanes:
        return rounded((time - self.history.origins[row]) * self.history.per_time[row])

    def with_slope(self, row: Whole, time: Lanes) -> tuple[Lanes, Lanes]:
        value, slope = polynomials.with_slope(self.history.current_polynomial(row), self._x(row, time))
        return value, slope * self.history.per_time[row]

    def series(self, row: Whole, time: Lanes, unit: Number) -> list[Number]:
        scale = rounded(unit * self.history.per_time[row])
        return polynomials.shifted(self.history.current_polynomial(row), self._x(row, time), scale)

    def is_an_event(self, time: Lanes) -> Mask:
        """Whether the run has stopped for more than a piece that comes round."""
        return (time >= self._scheduled.value) | (time < self._tile.stop.value)

    def enter(self, is_an_event: Mask, lateness: Lanes, only: Mask) -> None:
        """Call this after `Tile.enter`. It moves the tile's stop back to where the next piece comes round."""
        stepper, tile, history, time = self._stepper, self._tile, self.history, self._stepper.time.value
        history.open(lambda nodes: tile.evaluator.values(nodes, time, stepper.state), only)
        history.seek(just_after(time), only)
        self._scheduled.set(tile.stop.value, only)
        self._lateness.set(lateness, only)
        self._smoothness.set(0.0, only & is_an_event)
        if stepper.is_adaptive:
            tile.stop.lower_to(history.next_piece_due(time, only))
            return
        for row in history.each_row():
            has_come_round = only & (history.lags[row] > 0.0) & (just_after(history.origins[row]) >= time)
            self._smoothness.lower_to(history.get(history.pieces[row], Field.SMOOTHNESS) + 1.0, has_come_round)
        for row in history.each_row():
            lag, delayed = history.lags[row], only & (history.lags[row] > 0.0)
            tile.stop.lower_to(self._next_jump(row, time, delayed) + lag, delayed)
            tile.step.lower_to(lag, delayed)

    def _next_jump(self, row: Whole, now: Lanes, only: Mask) -> Lanes:
        history, piece, found = self.history, Variable(self.history.pieces[row]), Variable(math.inf)
        newest = history.newest.value
        for looking in while_any(lambda: only & found.value.equals(math.inf) & ~piece.value.equals(newest)):
            piece.set(history.get(piece.value, Field.NEXT), looking)
            is_rough = history.get(piece.value, Field.SMOOTHNESS) < _SMOOTH_ENOUGH
            found.set(history.get(piece.value, Field.BEGIN), looking & is_rough)
        return lower(found.value, where(self._smoothness.value < _SMOOTH_ENOUGH, now, math.inf))

    def find_lateness(self, time: Lanes, lateness: Variable, only: Mask) -> None:
        """If the shadow met a switch late, it meets the switch's delayed effect late by as much."""
        history = self.history
        for row in history.each_row():
            piece, lag = history.pieces[row], history.lags[row]
            late = history.get(history.get(piece, Field.NEXT), Field.LATENESS)
            comes_round = only & (lag > 0.0) & (history.end_of(piece) + lag <= just_after(time))
            lateness.set(late, comes_round & (abs(late) > abs(lateness.value)))

    def _recorded(self) -> Iterator[Sequence[Whole]]:
        """Each row, the slot of its value, and that of its magnitude."""
        formulas, slots = self._stepper.formulas, self._stepper.slots
        lines = zip(self.rows, formulas.recorded, formulas.recorded_magnitudes, strict=True)
        return self._stepper.style.rows_of([(rows, slots[value], slots[size]) for rows, value, size in lines])

    def record(self, step: "Step") -> None:
        history = self.history
        is_new = step.taken & ~self._continue(step) if self._stepper.is_adaptive else step.taken
        with rarely(is_new):
            added = history.append(step.start, step.per_time, is_new)
            history.put(history.newest.value, Field.SMOOTHNESS, self._smoothness.value, added)
            history.put(history.newest.value, Field.LATENESS, self._lateness.value, added)
            for row, slot, _ in self._recorded():
                history.store(history.newest.value, row, step.series.polynomial(slot), added)
        self._smoothness.set(math.inf, step.taken)
        self._lateness.set(0.0, step.taken)

    def _continue(self, step: "Step") -> Mask:
        """The lanes in which the newest piece also fits this step. Its shadow is offset by twice the mismatch there."""
        history, newest, differs = self.history, self.history.newest.value, Variable(0.0)
        since, per_time = step.start - history.get(newest, Field.BEGIN), history.get(newest, Field.PER_TIME)
        places = [(x, rounded((since + x * step.unit) * per_time)) for x in (0.0, rounded(0.5 * step.x), step.x)]
        offsets = self._stepper.style.values(history.count)
        sizes = self._tile.evaluator.values(self._stepper.formulas.recorded_magnitudes, step.end, step.state)
        for row, slot, size in self._recorded():
            old, worst = history.stored(newest, row), lanes(0.0)
            for x, old_x in places:
                kept, true = polynomials.horner(old, old_x), lanes(polynomials.horner(step.polynomial(slot), x))
                differs.set(1.0, ~(abs(kept - true) <= self._mismatch * higher(abs(true), sizes[size])))
                worst = higher(worst, abs(kept - true))
            if self._stepper.copies == 2:
                gap = half(polynomials.horner(step.series.polynomial(slot), x), 1) - true
                rise = polynomials.horner([0.0, *history.stored(newest, row, 1)[1:]], old_x)
                offsets[row] = kept + gap + copysign(2.0 * worst, gap) - rise
        continues = step.taken & differs.value.equals(0.0)
        for row in self._stepper.style.range(0, history.count) if self._stepper.copies == 2 else ():
            history.put(newest, history.field_of(row, 0, 1), offsets[row], continues)
        return continues
