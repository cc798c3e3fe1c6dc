"""Saving an adaptive run's states at the times that are wanted."""

import math

from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.taylor import Step
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.equations.underflow import Underflow, undone
from sir_pipeline.engine.lanes.control import loop, when, while_any
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.values import (
    TRACE,
    Index,
    Lanes,
    rounded,
    where,
)

_TIMES_AHEAD = 24
# What is noted of each lane: the next time to save, its row in the curves, its step, and how to undo a lift.
_NEXT, _ROW, _START, _END, _PER_TIME, _BELOW, _FACTOR = range(7)


class Saver:
    """A lane at a time, and a vector of times at once, straight from the step's series into the curves."""

    def __init__(self, tile: Tile, order: int) -> None:
        self._tile, self._terms = tile, order + 1
        self._polynomials, self._notes = Rows(tile.compartments * self._terms), Rows(_FACTOR + 1)
        self._notes[_NEXT], self._notes[_ROW] = 0.0, tile.batch.rows.get(tile.run)

    def save(self, step: Step, underflow: Underflow) -> None:
        tile, notes = self._tile, self._notes
        with when(tile.batch.saved.shape[0] > 0):
            for index in tile.evaluator.style.range(0, tile.compartments):
                for k, coefficient in enumerate(step.polynomial(index)):
                    self._polynomials[index * self._terms + k] = coefficient
            notes[_START], notes[_PER_TIME] = step.start, step.per_time
            notes[_END] = where(step.taken & tile.is_real, step.end, -math.inf)
            notes[_BELOW], notes[_FACTOR] = underflow.below.value, underflow.factor.value
            for lane in loop(0, TRACE.get().width):
                self._save_lane(lane)

    def _save_lane(self, lane: Index) -> None:
        batch, notes = self._tile.batch, self._notes

        def upcoming() -> Lanes:
            return batch.times.get_stretch(notes.index_of_lane(_NEXT, lane))

        for due in while_any(lambda: upcoming() <= notes.of_lane(_END, lane)):
            first, row = notes.index_of_lane(_NEXT, lane), notes.index_of_lane(_ROW, lane)
            x = rounded((upcoming() - notes.of_lane(_START, lane)) * notes.of_lane(_PER_TIME, lane))
            for place in loop(0, batch.saved.shape[0]):
                terms = batch.saved.index(place) * self._terms
                value = horner([self._polynomials.of_lane(terms + k, lane) for k in range(self._terms)], x)
                value = undone(value, notes.of_lane(_BELOW, lane), notes.of_lane(_FACTOR, lane))
                batch.curves.put_stretch(value, place, row, first, only=due)
                batch.curves.prefetch(place, row, first + _TIMES_AHEAD)
            notes.set_lane(_NEXT, lane, first + due.count())
