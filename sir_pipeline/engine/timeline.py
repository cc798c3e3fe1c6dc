"""Changes and tables inside a kernel: which are in force in each lane, and the inputs that follow.

`System.inputs_at` does the same in numpy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sir_pipeline.engine.lanes.control import Variable, loop, rarely, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.sparse import Sparse, packed
from sir_pipeline.engine.lanes.styles import Looped
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Number,
    Whole,
    floor,
    higher,
    is_nan,
    lanes,
    lower,
    rounded,
    where,
)
from sir_pipeline.model.rows import Row, count_rows
from sir_pipeline.model.schedule import SAME_TIME, Effect, Tabulated, Timed, just_after, row_inputs
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import Floats, Runs, System

T = TypeVar("T")
_TIME, _LEVEL, _SLOPE = range(3)


@dataclass(frozen=True)
class EventSchedule(Generic[T]):
    """A batch's inputs and timetable, as a kernel takes them."""

    span: T
    """The start and the end."""
    inputs: T
    """(row of an input, run)"""
    timings: T
    """(`Timed`, row of a change, run)"""
    amounts: T
    """(row of an effect, run)"""
    rows: T
    """(3, row): time, level and slope. All runs share the tables, and each ends with a row at infinity."""
    first_rows: T
    """(table)"""
    matrices: Sparse[T]


def _rows(table: Tabulated) -> Floats:
    """A table's rows, without those that only repeat the one before, as a weekly value given for each day does."""
    rows = np.array([table.times, table.values, table.slopes])
    return rows[:, np.append(True, (rows[1:, 1:] != rows[1:, :-1]).any(axis=0))]


def schedule_of(system: System, runs: Runs) -> EventSchedule[Floats]:
    timetable = runs.timetable
    tables = [table for name in system.tables for table in timetable.tables[name]]
    inputs = [system.strata.to_rows(runs.inputs[name], groupings_of(name), (len(runs),)) for name in system.inputs]
    rows = [np.append(_rows(table), [[np.inf], [0], [0]], axis=1) for table in tables]
    return EventSchedule(
        np.array([timetable.start, timetable.end], float),
        np.concatenate([np.empty((0, len(runs))), *inputs]),
        timetable.timings,
        timetable.amounts,
        np.hstack([np.empty((3, 0)), *rows]),
        np.cumsum([0.0, *(each.shape[1] for each in rows)]),
        packed([matrix.values for matrix in system.model.matrices.values()]),
    )


class Timeline:
    """The changes in force in each lane. Its loops are never unrolled, so that 200 changes compile as fast as two."""

    def __init__(self, system: System, schedule: EventSchedule[Array]) -> None:
        self._system, self._schedule, self._run, self._style = system, schedule, Variable(0.0), Looped()
        self.start, self.end = schedule.span.get(0), schedule.span.get(1)
        self._inputs, self._effects = count_rows(system.input_rows.values()), count_rows(system.effect_rows)
        self._changes, self._tables = count_rows(system.change_rows), count_rows(system.table_rows)
        self.inputs = Rows(self._inputs + 1)
        """The last row takes what no formula reads."""
        self.began, self.ends, self.fresh = (Rows(self._changes) for _ in range(3))
        """For each change: NaN unless it is in force; the time at which it will end; 1 until its moves are made."""
        self._repeats, self._next = Rows(self._changes), Rows(self._changes)
        self._starts_left = Rows(self._changes)
        """How often its condition may still start each change."""
        self._waits = any(trigger.waits for trigger in system.triggers)
        self._held = Rows(self._changes if self._waits else 0)
        """The time before which no condition ends each change. Infinity once that has passed."""
        self._next_change = Variable(0.0)
        self._row, self._next_row = Rows(self._tables), Rows(self._tables)
        self._amounts, self._usual = Rows(self._effects), Rows(self._inputs)

    def load(self, run: Lanes, only: Mask | None = None) -> None:
        """Take up runs, from before their start."""
        system, schedule = self._system, self._schedule
        self._run.set(run)
        for index in loop(0, self._inputs):
            self.inputs.cell(index).set(schedule.inputs.get(index, run), only)
        self._next_change.set(-math.inf if system.triggers else math.inf, only)
        if system.triggers:
            self._prepare_changes(only)
        for table in self._style.each(system.table_rows):
            self._row.cell(table).set(schedule.first_rows.get(table), only)
            self._next_row.cell(table).set(schedule.rows.get(_TIME, self._row[table]), only)

    def _timing(self, which: Timed, change: Whole) -> Lanes:
        return self._schedule.timings.get(which, change, self._run.value)

    def _prepare_changes(self, only: Mask | None) -> None:
        for effect in loop(0, self._effects):
            self._amounts[effect] = self._schedule.amounts.get(effect, self._run.value)
        for index in loop(0, self._inputs):
            self._usual.cell(index).set(self.inputs[index], only)
        for change in loop(0, self._changes):
            past = floor((self.start - self._timing(Timed.AT, change)) / self._timing(Timed.EVERY, change))
            initial = [
                (self.began, math.nan),
                (self.ends, math.inf),
                (self.fresh, 0.0),
                (self._starts_left, math.inf),
                (self._repeats, higher(0.0, past)),
            ]
            if self._waits:
                initial.append((self._held, math.inf))
            for rows, value in initial:
                rows.cell(change).set(value, only)
            self._plan_start(change, only)
        changes = zip(self._system.change_rows, self._system.triggers, strict=True)
        for single in self._style.each([rows for rows, trigger in changes if trigger.once]):
            self._starts_left.cell(single).set(1.0, only)

    def _plan_start(self, change: Whole, only: Mask | None) -> None:
        repeats = self._repeats[change]
        later = where(repeats > 0.0, rounded(repeats * self._timing(Timed.EVERY, change)), 0.0)
        time = self._timing(Timed.AT, change) + later
        time = where(abs(time - self.start) < SAME_TIME * later, self.start, time)  # -0.9 + 3*0.3 is below 0.
        self._next.cell(change).set(where(just_after(time) < self._timing(Timed.LAST, change), time, math.inf), only)

    def trigger(self, change: Whole, when: Number, until: Number, time: Lanes, only: Mask, due: Variable) -> Mask:
        """Set a change off or end it by its conditions, set `due` where it does, and tell where it was set off.

        It is not set off while `until` is true, nor while it waits to start.
        """
        on, over, set_off = self.is_on(change), lanes(until) > 0.0, Variable(0.0)
        starting, ending = only & ~on & ~over & (lanes(when) > 0.0), only & on & over
        if any(trigger.once for trigger in self._system.triggers):
            starting &= self._starts_left[change] > 0.0
        if self._waits:
            starting &= self._next[change].equals(math.inf)
            ending &= self._held[change].equals(math.inf)
        with rarely(starting | ending):
            begins = time + self._timing(Timed.DELAY, change) if self._waits else time
            starting &= (self._timing(Timed.DURATION, change) > 0.0) & (
                just_after(begins) < self._timing(Timed.LAST, change)
            )
            self.begin(change, time, starting & begins.equals(time))
            if self._waits:
                self._next.cell(change).set(begins, starting & (begins > time))
                self._next_change.set(-math.inf, starting)
            self._starts_left.cell(change).set(self._starts_left[change] - 1.0, starting)
            self.finish(change, ending)
            due.set(1.0, starting | ending)
            set_off.set(1.0, starting)
        return set_off.value > 0.0

    def next_time_of(self, change: Whole) -> Lanes:
        """The next time at which the clock starts or ends a change, or lets a condition end it."""
        time = lower(self._next[change], self.ends[change])
        return lower(time, self._held[change]) if self._waits else time

    @property
    def input_leaves(self) -> tuple[list[Row], Callable[[Whole], Lanes]]:
        return list(self._system.input_rows.values()), self.inputs.__getitem__

    def is_on(self, change: Whole) -> Mask:
        return self.began[change] > -math.inf

    def begin(self, change: Whole, time: Lanes, only: Mask) -> None:
        """Start a change. As with `finish`, the inputs follow at the next `advance`."""
        ends = lower(time + self._timing(Timed.DURATION, change), self._timing(Timed.LAST, change))
        self.began.cell(change).set(time, only)
        self.ends.cell(change).set(where(just_after(ends) < self.end, ends, math.inf), only)
        if self._waits:
            self._held.cell(change).set(time + self._timing(Timed.LEAST_DURATION, change), only)
        self.fresh.cell(change).set(1.0, only & (just_after(time) >= self.start))
        self._next_change.set(-math.inf, only)

    def finish(self, change: Whole, only: Mask) -> None:
        self.began.cell(change).set(math.nan, only)
        self.ends.cell(change).set(math.inf, only)
        self._next_change.set(-math.inf, only)

    def advance(self, time: Lanes, only: Mask) -> Lanes:
        """Take up all that is due by `time`. Returns when the next thing is due, or the end."""
        now = just_after(time)
        if self._system.triggers:
            with rarely(only & (self._next_change.value <= now)):
                self._start_and_end(now, only)
                self._apply_effects()
        stop = Variable(lower(self.end, self._next_change.value))
        system = self._system
        places = [
            (rows, *(system.input_rows.get(name, self._inputs) for name in row_inputs(table)))
            for rows, table in zip(system.table_rows, system.tables, strict=True)
        ]
        columns = [_LEVEL, _SLOPE] if any(slope != self._inputs for *_, slope in places) else [_LEVEL]
        for table, *inputs in self._style.rows_of(places):
            for due in while_any(lambda table=table: only & (self._next_row[table] <= now)):  # type: ignore[misc]
                self.inputs.cell(inputs[_TIME]).set(self._next_row[table], due)
                for column in columns:
                    self.inputs.cell(inputs[column]).set(self._schedule.rows.get(column, self._row[table]), due)
                self._row.cell(table).set(self._row[table] + 1.0, due)
                self._next_row.cell(table).set(self._schedule.rows.get(_TIME, self._row[table]), due)
            stop.lower_to(self._next_row[table])
        return stop.value

    def _start_and_end(self, now: Lanes, only: Mask) -> None:
        earliest = Variable(math.inf)
        for change in loop(0, self._changes):
            for starting in while_any(lambda change=change: only & (self._next[change] <= now)):  # type: ignore[misc]
                self.begin(change, self._next[change], starting)
                self._repeats.cell(change).set(self._repeats[change] + 1.0, starting)
                self._plan_start(change, starting)
            self.finish(change, only & (self.ends[change] <= now))
            if self._waits:
                self._held.cell(change).set(math.inf, only & ((self._held[change] <= now) | ~self.is_on(change)))
            earliest.lower_to(self.next_time_of(change))
        self._next_change.set(earliest.value, only)

    def _apply_effects(self) -> None:
        system, latest = self._system, Rows(self._inputs)
        for index in self._style.each(list(dict.fromkeys(system.input_rows[each.input] for each in system.effects))):
            self.inputs[index], latest[index] = self._usual[index], -math.inf
        for multiplies in (False, True):
            # The effects on one input keep their order, which settles ties.
            table = [
                (rows, system.input_rows[effect.input], system.change_rows[effect.change])
                for rows, effect in sorted(
                    zip(system.effect_rows, system.effects, strict=True), key=_groupings_acted_on
                )
                if effect.multiplies == multiplies
            ]
            for effect, index, change in self._style.rows_of(table, in_order=True):
                amount = self._amounts[effect]
                if multiplies:
                    self.inputs.cell(index).set(self.inputs[index] * amount, self.is_on(change) & ~is_nan(amount))
                else:
                    applies = (self.began[change] >= latest[index]) & ~is_nan(amount)
                    self.inputs.cell(index).set(amount, applies)
                    latest.cell(index).set(self.began[change], applies)


def _groupings_acted_on(pair: tuple[Row, Effect]) -> list[int]:
    return sorted(groupings_of(pair[1].input))
