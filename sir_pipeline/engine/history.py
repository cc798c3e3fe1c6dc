"""The past of a run, for past( ): polynomials in time, each of which holds until the next one begins.

Each lane keeps its pieces in a ring. A new one takes the place of the oldest if no lag reaches back to that, and else
the ring grows. So the memory that is touched follows the longest lag, and not the span.
"""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.algebra.readings import Readings
from sir_pipeline.engine.lanes.control import Variable, loop, rarely, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows, lane_numbers
from sir_pipeline.engine.lanes.styles import Source
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, Whole, half, lanes, paired, where
from sir_pipeline.model.rows import count_rows
from sir_pipeline.model.system import Floats, System

_NUMBERS_IN_A_LANE, _FEWEST_PIECES = 2**22, 1024
"""The most that one run's history holds. It does not depend on the processor, so neither does a run's status."""
_LONG_AGO = -1e300
"""When the first piece begins. It is finite, since differences of it are taken."""


class Field(IntEnum):
    """The fields of a piece of the history. Its coefficients follow them."""

    NEXT = 0
    PREVIOUS = 1
    BEGIN = 2
    PER_TIME = 3
    """Its polynomials are in (t - begin) times this."""
    SMOOTHNESS = 4
    """How many derivatives are known to be continuous where it begins."""
    LATENESS = 5
    """How much later it would have begun for a shadow of the run."""


def allocate_histories(system: System, count: int, numbers_in_a_row: int, width: int) -> Floats:
    """(history, piece, field, lane). The operating system gives memory only to the part that is written."""
    fields = len(Field) + count_rows(system.history_rows) * numbers_in_a_row
    pieces = max(_NUMBERS_IN_A_LANE // fields, _FEWEST_PIECES) if system.lags else 0
    return np.empty((count, pieces, fields, width))


class History:
    """Each row is one past value in one group, with a lag of its own. `seek` brings each row's piece to hand."""

    def __init__(
        self, readings: Readings, evaluator: Evaluator, buffer: Array, which: int, terms: int, copies: int
    ) -> None:
        self._readings, self._evaluator, self._buffer, self._which = readings, evaluator, buffer, which
        self._terms, self._copies, self.rows = terms, copies, readings.system.history_rows
        self.count = count_rows(self.rows)
        self.newest, self._used, self._longest, self._is_open = (Variable(0.0) for _ in range(4))
        self.is_full = Variable(0.0)
        self.lags, self.pieces, self.origins, self.per_time = (Rows(self.count) for _ in range(4))
        """For each row: its lag, and its current piece's number, beginning plus the lag, and scale of time."""
        self._current = Rows(self.count * terms, copies)

    def each_row(self) -> Iterator[Whole]:
        return loop(0, self.count)

    def get(self, piece: Lanes, field: Whole) -> Lanes:
        return self._buffer.get(self._which, piece, field, lane_numbers())

    def put(self, piece: Lanes, field: Whole, value: Number, only: Mask) -> None:
        self._buffer.put(value, self._which, piece, field, lane_numbers(), only=only)

    def field_of(self, row: Whole, k: int, copy: int = 0) -> Whole:
        return (row * self._terms + k) * self._copies + copy + len(Field)

    def stored(self, piece: Lanes, row: Whole, copy: int = 0) -> list[Lanes]:
        return [self.get(piece, self.field_of(row, k, copy)) for k in range(self._terms)]

    def store(self, piece: Lanes, row: Whole, polynomial: list[Number], only: Mask) -> None:
        for k, coefficient in enumerate(polynomial):
            for copy in range(self._copies):
                self.put(piece, self.field_of(row, k, copy), half(coefficient, copy), only)

    def current_polynomial(self, row: Whole) -> list[Lanes]:
        return [self._current[row * self._terms + k] for k in range(self._terms)]

    def end_of(self, piece: Lanes) -> Lanes:
        return where(piece.equals(self.newest.value), math.inf, self.get(self.get(piece, Field.NEXT), Field.BEGIN))

    def reset(self, only: Mask) -> None:
        """Empty the history for a new run."""
        for cell in (self.newest, self._longest, self._is_open, self.is_full):
            cell.set(0.0, only)
        self._used.set(1.0, only)
        for field in Field:
            self.put(self.newest.value, field, _LONG_AGO if field == Field.BEGIN else 0.0, only)
        for row in self.each_row():
            self.store(self.newest.value, row, [0.0] * self._terms, only)
            for rows in (self.lags, self.pieces):
                rows.cell(row).set(0.0, only)

    def open(self, values_of: Callable[[list[int]], Source], only: Mask) -> None:
        """In lanes that are not yet open, read the lags and the values that hold before the start."""
        readings, evaluator = self._readings, self._evaluator
        with rarely(opening := only & self._is_open.value.equals(0.0)):
            values, slots = values_of(readings.before_the_start), evaluator.tape.slots
            lines = zip(self.rows, readings.before_the_start, readings.lags, strict=True)
            table = [(rows, slots[value], slots[lag]) for rows, value, lag in lines]
            for row, value, lag in evaluator.style.rows_of(table):
                self.store(self.newest.value, row, [values[value]], opening)
                self.lags.cell(row).set(evaluator.constants[lag], opening)
                self._longest.raise_to(self.lags[row], opening)
            self._is_open.set(1.0, opening)

    def seek(self, time: Lanes, only: Mask) -> None:
        for row in self.each_row():
            self._seek(row, time, only)

    def _seek(self, row: Whole, time: Lanes, only: Mask) -> None:
        piece, lag = self.pieces.cell(row), self.lags[row]
        for early in while_any(lambda: only & (lag > 0.0) & (self.get(piece.value, Field.BEGIN) + lag > time)):
            piece.set(self.get(piece.value, Field.PREVIOUS), early)
        for late in while_any(lambda: only & (lag > 0.0) & (self.end_of(piece.value) + lag <= time)):
            piece.set(self.get(piece.value, Field.NEXT), late)
        self.origins.cell(row).set(self.get(piece.value, Field.BEGIN) + lag, only)
        self.per_time.cell(row).set(self.get(piece.value, Field.PER_TIME), only)
        copies = [self.stored(piece.value, row, copy) for copy in range(self._copies)]
        for k, each in enumerate(zip(*copies, strict=True)):
            self._current.cell(row * self._terms + k).set(paired(*each) if self._copies == 2 else each[0], only)

    def next_piece_due(self, known_until: Number, only: Mask) -> Lanes:
        """The first time at which a row needs another piece. The newest is known to hold until `known_until`."""
        first = Variable(math.inf)
        for row in self.each_row():
            end = self.end_of(self.pieces[row])
            first.lower_to(where(end < math.inf, end, known_until) + self.lags[row], only & (self.lags[row] > 0.0))
        return first.value

    def append(self, begin: Lanes, per_time: Number, only: Mask) -> Mask:
        """Make a new piece the newest, and tell where there was room. No run goes back to before `begin`."""
        newest = self.newest.value
        oldest = self.get(newest, Field.NEXT)
        grows = only & ~(self.end_of(oldest) + self._longest.value < begin)
        overflows = grows & (self._used.value >= lanes(self._buffer.shape[1]))
        self.is_full.set(1.0, overflows)
        only, grows = only & ~overflows, grows & ~overflows
        piece = where(grows, self._used.value, oldest)
        self.put(piece, Field.NEXT, oldest, grows)
        self.put(newest, Field.NEXT, piece, grows)
        for field, value in ((Field.PREVIOUS, newest), (Field.BEGIN, begin), (Field.PER_TIME, per_time)):
            self.put(piece, field, value, only)
        self._used.set(self._used.value + 1.0, grows)
        self.newest.set(piece, only)
        return only
