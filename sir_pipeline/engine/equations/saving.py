"""Saving a run's states at the times that are wanted."""

import math
from collections.abc import Callable

from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.equations.underflow import unscaled
from sir_pipeline.engine.lanes.control import either, loop, when, while_any
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.values import TRACE, Index, Lanes, Number, Whole, rounded, where
from sir_pipeline.model.rows import count_rows
from sir_pipeline.model.schedule import SAME_TIME

_TIMES_AHEAD = 24
"""Three cache lines of a curve are fetched before they are written."""
_JUST_BEFORE = 1e-12
"""A step ends a little past its switch, so times within this share of the span of its end count as after it."""
# What is noted of each lane: the next time to save, its row in the curves, its step, and how to undo scaling.
_NEXT, _ROW, _START, _END, _PER_TIME, _BELOW, _FACTOR = range(7)


class Saver:
    """It saves one lane at a time, evaluating the step's polynomials at a whole vector of times at once."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._tile, self._terms = stepper, stepper.tile, stepper.degree + 1
        formulas = stepper.formulas
        self._size = formulas.size if formulas.is_eventful else formulas.compartments
        channels = self._size + count_rows([*formulas.system.trigger_rows.values(), *formulas.system.history_rows])
        self._polynomials = Rows(channels * self._terms)
        self._notes = Rows(_FACTOR + 1)
        self._notes[_NEXT], self._notes[_ROW] = 0.0, self._tile.batch.rows.get(self._tile.run)

    def save(self, step: Step) -> None:
        """If an event can happen at the step's end, that time is left to be saved after the event."""
        end = step.end
        if self._stepper.formulas.is_eventful:
            end = end - (_JUST_BEFORE * self._tile.span + SAME_TIME * abs(end))
        self._save(step.polynomial, step.start, step.per_time, where(step.taken, end, -math.inf))

    def finish(self) -> None:
        if self._stepper.formulas.is_eventful:
            stepper, end = self._stepper, self._tile.end
            nodes = [*stepper.formulas.state, *stepper.formulas.past_values]
            values = self._tile.evaluator.values(nodes, stepper.time.value, stepper.state)
            self._save(lambda slot: self._constant(values[slot]), end, 0.0, end)

    def _constant(self, value: Number) -> list[Number]:
        return [value, *[0.0] * (self._terms - 1)]

    def _save(self, polynomial: Callable[[Whole], list[Number]], start: Lanes, per_time: Number, end: Lanes) -> None:
        tile, notes, style, underflow = self._tile, self._notes, self._stepper.style, self._stepper.underflow

        def keep(channel: Whole, coefficients: list[Number]) -> None:
            for k, coefficient in enumerate(coefficients):
                self._polynomials[channel * self._terms + k] = coefficient

        with when(tile.batch.saved.shape[0] > 0):
            for index in style.range(0, self._size):
                keep(index, polynomial(index))
            for channel, change in style.rows_of(tile.system.saved_triggers):
                keep(channel, self._constant(tile.timeline.began[change]))
            pasts = (self._stepper.slots[node] for node in self._stepper.formulas.past_values)
            for channel, slot in style.rows_of(list(zip(tile.system.past_rows.values(), pasts, strict=True))):
                keep(channel, polynomial(slot))
            notes[_START], notes[_PER_TIME], notes[_END] = start, per_time, where(tile.is_real, end, -math.inf)
            notes[_BELOW], notes[_FACTOR] = underflow.below.value, underflow.factor.value
            for lane in loop(0, TRACE.get().width):
                self._save_lane(lane)

    def _save_lane(self, lane: Index) -> None:
        batch, notes = self._tile.batch, self._notes

        def upcoming() -> Lanes:
            return batch.times.get_consecutive(notes.index_of_lane(_NEXT, lane))

        for due in while_any(lambda: upcoming() <= notes.of_lane(_END, lane)):
            first, row = notes.index_of_lane(_NEXT, lane), notes.index_of_lane(_ROW, lane)
            x = rounded((upcoming() - notes.of_lane(_START, lane)) * notes.of_lane(_PER_TIME, lane))
            has_room = first + (TRACE.get().width - 1) < batch.curves.shape[2]
            for place in loop(0, batch.saved.shape[0]):
                terms = batch.saved.index(place) * self._terms
                value = horner([self._polynomials.of_lane(terms + k, lane) for k in range(self._terms)], x)
                value = unscaled(value, notes.of_lane(_BELOW, lane), notes.of_lane(_FACTOR, lane))
                with either(has_room) as (within, at_the_end):
                    with within:  # Later steps overwrite what is not due. A masked store is slow with AVX2.
                        batch.curves.put_consecutive(value, place, row, first)
                    with at_the_end:
                        batch.curves.put_consecutive(value, place, row, first, only=due)
                batch.curves.prefetch(place, row, first + _TIMES_AHEAD)
            notes.set_lane(_NEXT, lane, first + due.count())
