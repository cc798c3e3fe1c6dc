"""Values over time that come from a table."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, applied, chosen, constant, name
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Tabulated, just_after
from sir_pipeline.model.symbols import Role, Symbol
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Frame, Node, is_plain_numbers
from sir_pipeline.reading.log import warn, warnings_so_far
from sir_pipeline.study.bounds import check_bounds
from sir_pipeline.study.columns import MISSING, thousands_warnings
from sir_pipeline.study.schema import TableForm
from sir_pipeline.study.series import COUNT, TimeSeries, read_times_of
from sir_pipeline.study.sources import conditions_of
from sir_pipeline.study.timing import Timing
from sir_pipeline.words import counted, show

MAX_KNOTS = 300
"""Each knot is a branch of one formula, which is compiled."""


@dataclass(frozen=True, eq=False)
class Knots:
    """A table whose values are expressions, so that they can be swept or fitted."""

    times: Floats
    values: tuple[Expression, ...]
    linear: bool

    @property
    def row_numbers(self) -> Tabulated:
        """A table of the current knot's index. Tables are the same in all runs, so it cannot hold the values."""
        return Tabulated(self.times, np.arange(len(self.times), dtype=float), linear=False)

    def formula(self, row: str) -> Expression:
        """`row` is the name of the row numbers."""
        level = chosen(row, list(self.values))
        if not self.linear:
            return level
        pairs = zip(self.values, self.values[1:], np.diff(self.times), strict=False)
        slopes = [applied("/", applied("-", later, value), constant(length)) for value, later, length in pairs]
        since = applied("-", name("t"), chosen(row, list(map(constant, self.times))))
        return applied("+", level, applied("*", chosen(row, [*slopes, constant(0)]), since))


def row_number_of(key: str) -> str:
    return Symbol(key, Role.TABLE)


def is_table(node: Node) -> bool:
    return isinstance(node.value, dict) and ("table" in node.value or "column" in node.value)


def has_knots(key: str, node: Node) -> bool:
    """Whether a table is written in place, with a name among its values."""
    table, column = node["table"].value, str(node["column"].value or key)
    if isinstance(table, list) and not isinstance(table, Frame):
        table = {column: [row.get(column) for row in table if isinstance(row, dict)]}
    cells = table.get(column) if isinstance(table, dict) else None
    return (
        isinstance(cells, list)
        and not is_plain_numbers(cells)
        and any(
            re.search(r"(?<![\w.])[^\W\d]", text) and text.casefold() not in MISSING
            for text in map(str, filter(None, cells))
        )
    )


def _all_rows(column: str, node: Node, time: Timing) -> TimeSeries:
    form = node.parse(TableForm)
    return TimeSeries.of(read_times_of(node["table"], node["sheet"], conditions_of(node), form, [column], time), form)


def _rows_in_use(column: str, node: Node, time: Timing) -> TimeSeries:
    """The rows that the span needs. Errors in other rows do not matter, as long as their times can be read."""
    series = _all_rows(column, node, time)
    times = series.times
    if times[0] > just_after(time.start):
        problem = f"the table starts at {time.at(times[0])}, after the run does, at {time.at(time.start)}."
        fix = " ".join([*warnings_so_far(), "Add a row for the start, or start the run later."])
        raise StudyError(problem, fix, series.time_cells.place(0))
    first, is_linear = times[times <= just_after(time.start)][-1], node["between"].value == "linear"
    last = times[min(int(times.searchsorted(time.end)), len(times) - 1)] if is_linear else time.end
    series = series.subset(np.flatnonzero((times >= first) & (times <= last)))
    if repeat := series.repeat([column]):
        raise repeat
    return series


def read_tabulated(key: str, node: Node, time: Timing, bounds: Parameter) -> Tabulated:
    form = node.parse(TableForm)
    if form.rows == COUNT:
        return _counted_rows(_all_rows(COUNT, node, time), time, form.between == "linear")
    series = _rows_in_use(form.column or key, node, time)
    series.table.index(form.column or key)
    try:
        found = series.values(form.column or key)
    except StudyError as error:
        fix = error.fix.replace("leave the cell empty", "remove the row")
        raise StudyError(error.problem, fix, error.place) from None
    if (missing := np.isnan(found.numbers)).any():
        fix = "Fill it in, or remove the row, and the values beside it will bridge the gap."
        raise StudyError(f"there is a gap: {key} has no value here.", fix, found.cells.place(int(missing.argmax())))
    if not series.table.written_at:  # A rate of 1.125 that is written in the study is plainly a decimal.
        warn(*thousands_warnings(key, found.cells, series.table))
    check_bounds(key, found.numbers, bounds, lambda row: ("", found.cells.place(row)))
    return Tabulated(found.times, found.numbers, form.between == "linear")


def _counted_rows(series: TimeSeries, time: Timing, linear: bool) -> Tabulated:
    """The number of rows in each day, week or month, with 0 before the first and after the last."""
    found = series.counts(time, None, from_start=True)
    end = found.times[-1] + time.day if found.ends is None else found.ends[-1]
    times, numbers = np.append(found.times, end), np.append(found.numbers, 0)
    if times[0] > time.start:
        times, numbers = np.append(time.start, times), np.append(0, numbers)
    return Tabulated(times, numbers, linear)


def read_knots(key: str, node: Node, time: Timing, known: Collection[str]) -> Knots:
    form = node.parse(TableForm)
    series = _rows_in_use(form.column or key, node, time)
    if form.rows or len(series.times) > MAX_KNOTS:
        problem = f"a table of expressions takes up to {MAX_KNOTS} rows, and cannot add them up."
        raise node.error(problem, "Give one row for each time, and fewer times.")
    values = tuple(read_expression(cell, known) for cell in series.table.column(form.column or key))
    return Knots(series.times, values, form.between == "linear")


def as_mapping(key: str, table: Tabulated | Knots) -> dict[str, Any]:
    values = table.values.tolist() if isinstance(table, Tabulated) else list(map(as_text, table.values))
    return {"table": {"time": table.times.tolist(), key: values}, "between": "linear" if table.linear else "hold"}


def in_words(table: Tabulated | Knots) -> str:
    if isinstance(table, Knots):
        values = f"({', '.join(map(as_text, table.values))})"
    else:
        values = f"from {show(table.values.min())} to {show(table.values.max())}"
    between = "joined by lines" if table.linear else "each held until the next"
    return f"{counted(len(table.times), 'row')} {values}, {between}"


def table_warnings(key: str, table: Tabulated, time: Timing) -> Iterator[str]:
    """A table that is even but for a few places has probably lost rows there."""
    spacings = np.diff(table.times)
    if len(spacings) >= 5 and np.ptp(spacings):
        wide = spacings > 1.5 * np.median(spacings)
        if wide.any() and np.isclose(spacings, np.median(spacings), rtol=0.12).mean() >= 0.8:
            row = int(wide.argmax())
            yield (
                f"The table of {key} is evenly spaced but for {counted(int(wide.sum()), 'gap')}, the first from "
                f"{time.at(table.times[row])} to {time.at(table.times[row + 1])}. The values beside a gap bridge it."
            )
