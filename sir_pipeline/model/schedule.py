"""What changes as a run goes, and when: changes and tables, as the engine sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.model import Flow
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.model.symbols import Role, Symbol

_Floats = NDArray[np.float64]
SNAP = 1e-9
"""A remainder of less than this share of a fixed step is rounding, not another step."""
SAME_TIME = 1e-15
"""Times that differ by less than this share of themselves are one time: 3 x 0.1 is 0.3."""


class Timed(IntEnum):
    """The times of a change."""

    AT = 0
    """When it first starts by the clock."""
    DURATION = 1
    LAST = 2
    """The time by which it is over."""
    EVERY = 3
    DELAY = 4
    """From its condition turning true to its start."""
    LEAST_DURATION = 5
    """The minimum duration, before which no condition can end it."""


def just_after(time: Any) -> Any:
    """The latest time that counts as equal to `time`, allowing for rounding."""
    return time + SAME_TIME * abs(time)


def in_force(change: int | str, groupings: Groupings = NO_GROUPINGS) -> Symbol:
    """The input that is 1 while a change is in force, or any change of this name, and else 0."""
    return Symbol(str(change), Role.IN_FORCE, groupings)


def row_inputs(table: str) -> tuple[Symbol, ...]:
    """The inputs that hold a table's current row: its time, its value, and the slope to the next."""
    return tuple(Symbol(table, role) for role in (Role.ROW_TIME, Role.ROW_VALUE, Role.ROW_SLOPE))


@dataclass(frozen=True)
class Trigger:
    """The parts of a change that depend on the state. A change that goes by the clock has none."""

    when: Expression | None = None
    until: Expression | None = None
    moves: tuple[Flow, ...] = ()
    once: bool = False
    waits: bool = False
    """Whether it has a delay or a minimum duration."""
    groupings: Groupings = NO_GROUPINGS
    """Each combination of these has a change of its own."""

    @property
    def conditions(self) -> list[Expression]:
        return [test for test in (self.when, self.until) if test]

    @property
    def expressions(self) -> list[Expression]:
        return [*self.conditions, *(move.rate for move in self.moves)]


@dataclass(frozen=True)
class Effect:
    """While a change is in force, it multiplies an input, or else sets it. Of several that set it, the latest wins.

    Its amount is NaN in the groups that it leaves alone.
    """

    input: str
    change: int
    multiplies: bool = False


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A value over time. The first row is at or before the start, and the last lasts for ever."""

    times: _Floats
    values: _Floats
    linear: bool

    @property
    def slopes(self) -> _Floats:
        return np.append(np.diff(self.values) / np.diff(self.times), 0) if self.linear else np.zeros(len(self.times))

    def at(self, times: _Floats) -> _Floats:
        if self.linear:
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(self.times.searchsorted(just_after(times), "right") - 1, 0)]


@dataclass(frozen=True)
class Timetable:
    """The numbers of a batch's changes and tables. A time that does not apply is infinite."""

    start: float
    end: float
    timings: _Floats
    """(`Timed`, row of a change, run)"""
    amounts: _Floats
    """(row of an effect, run)"""
    tables: Mapping[str, tuple[Tabulated, ...]]
    """One for each combination of the name's groupings."""

    @property
    def span(self) -> float:
        return self.end - self.start

    def typical_times(self, count: int) -> _Floats:
        """One in each equal part of the span, at its golden section, since forcing often vanishes at round times."""
        return self.start + self.span * (np.arange(count) + 0.382) / count

    def take(self, runs: Any) -> "Timetable":
        return replace(self, timings=self.timings[..., runs], amounts=self.amounts[:, runs])

    @property
    def row_times(self) -> _Floats:
        return np.unique(np.concatenate([[], *(each.times for tables in self.tables.values() for each in tables)]))

    def began(self, change: slice, times: _Floats) -> _Floats:
        """(row, run, time): when a change last started by the clock, or NaN if it is not in force."""
        at, duration, last, every, *_ = self.timings[:, change, :, None]
        now = just_after(times)
        with np.errstate(invalid="ignore"):
            repeats = np.floor((np.minimum(now, last) - at) / every)
            repeats -= just_after(at + repeats * every) >= last
            began = at + np.where(repeats > 0, repeats * every, 0)
            ends = np.minimum(began + duration, last)
            lasts = (now < ends) | (just_after(ends) >= self.end)
            return np.where((at <= now) & (just_after(at) < last) & lasts, began, np.nan)

    def _repeats(self) -> tuple[_Floats, _Floats]:
        """(change, run): the number of the first start that matters, and of the last."""
        at, _, last, every, *_ = self.timings
        with np.errstate(invalid="ignore"):
            first, final = (np.floor((time - at) / every) for time in (self.start, np.minimum(last, self.end)))
        return np.nan_to_num(first).clip(0), np.nan_to_num(final).clip(0)

    @property
    def segments(self) -> _Floats:
        """(run): at most how many pieces the clock cuts the span into."""
        first, final = self._repeats()
        _, duration, last, *_ = self.timings
        edges = (final - first + 1).clip(0) * (1 + (np.minimum(duration, last - self.start) < self.span))
        return 1 + edges.sum(axis=0) + len(self._inside([self.row_times]))

    def change_times(self, run: int, changes: list[int] | slice = slice(None)) -> _Floats:
        """Where within the span one run's changes start or end by the clock, in order."""
        times = [np.empty(0)]
        for (at, duration, last, every, *_), first, final in zip(
            self.timings[..., run].T[changes], *(each[changes, run] for each in self._repeats()), strict=True
        ):
            starts = at + (np.arange(first, final + 1) * every if every < np.inf else np.zeros(1))
            starts = starts[starts < last]
            times += [starts, np.minimum(starts + duration, last)]
        return self._inside(times)

    def breakpoints(self, run: int) -> _Floats:
        """One run's breakpoints, in order: the start, its `change_times`, the tables' rows and the end."""
        inner = self._inside([self.change_times(run), self.row_times])
        return np.concatenate([[self.start], inner, [self.end]])

    def _inside(self, parts: list[_Floats]) -> _Floats:
        times = np.unique(np.concatenate(parts))
        return times[(times > self.start) & (times < self.end)]
