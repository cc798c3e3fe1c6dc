"""Tables over time, for rates and for data: their rows in order, and one value for each time."""

from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.reading.calendar import DAYS_IN
from sir_pipeline.reading.dates import is_date
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.labels import matches
from sir_pipeline.reading.log import warn
from sir_pipeline.reading.table import LIKE_A_DATE, MAX_ROWS, TOTAL, Column, Table
from sir_pipeline.study.columns import MISSING, as_plain_numbers, read_numbers, sum_rows
from sir_pipeline.study.schema import SeriesForm
from sir_pipeline.study.sources import open_table
from sir_pipeline.study.time_column import TimeColumn, read_time_column
from sir_pipeline.study.timing import Timing
from sir_pipeline.words import counted

COUNT = "count"


@dataclass(frozen=True)
class Values:
    times: Floats
    ends: Floats | None
    """For weeks or months, the end of each period. `times` then holds the starts."""
    numbers: Floats
    """NaN where one is missing."""
    cells: Column


@dataclass(frozen=True)
class TimeSeries:
    """Rows in order of time."""

    table: Table
    time_cells: Column
    times: Floats
    ends: Floats | None
    form: SeriesForm

    @classmethod
    def of(cls, column: TimeColumn, form: SeriesForm) -> "TimeSeries":
        """Sort the rows by time. Dates are converted by the calendar in use."""
        times = column.times()
        return cls(column.table, column.cells, times, column.ends(), form).subset(np.argsort(times, kind="stable"))

    def subset(self, rows: Integers) -> "TimeSeries":
        if (chosen := rows.tolist()) == list(range(len(self.times))):
            return self
        ends = None if self.ends is None else self.ends[rows]
        return TimeSeries(self.table.subset(chosen), self.time_cells.subset(chosen), self.times[rows], ends, self.form)

    def values(self, name: str) -> Values:
        """A column, added up over the rows of each time if the form says so."""
        cells = self.table.column(name)
        numbers = read_numbers(self.table, cells)
        if self.form.rows != "sum":
            return Values(self.times, self.ends, numbers, cells)
        times, first, which = np.unique(self.times, return_index=True, return_inverse=True)
        sums, sizes = sum_rows(self.table, name, numbers, which), np.bincount(which)
        if len(sizes) and sizes.min() < sizes.max():
            warn(
                f"{self.table.title}: {name} is added up over {counted(sizes.max(), 'row')} at some times, but "
                f"{sizes.min()} at {self.time_cells.texts[first[sizes.argmin()]]}. An absent row is taken for 0."
            )
        return Values(times, None if self.ends is None else self.ends[first], sums, cells.subset(first.tolist()))

    def counts(self, time: Timing, length: float | None, from_start: bool) -> Values:
        """Count the rows in each interval of `length` (by default a day), from the span's start to the last row.

        Weeks and months are counted from the first row. A row at the edge between two intervals belongs to the later
        one if dates are `from_start`.
        """
        if self.ends is not None:
            starts, is_weekly = self.times, self.ends[0] - self.times[0] < 8 * time.day
            which = np.round((starts - starts[0]) / (DAYS_IN["week" if is_weekly else "month"] * time.day)).astype(int)
            edges = np.interp(np.arange(which[-1] + 2), [*which, which[-1] + 1], [*starts, self.ends[-1]])
            rows = which.searchsorted(np.arange(which[-1] + 1))
            return Values(
                edges[:-1], edges[1:], np.bincount(which).astype(float), self.time_cells.subset(rows.tolist())
            )
        length = length or time.day
        places = (self.times[self.times <= time.end] - time.start) / length
        which = (np.floor(places + 1e-9) if from_start else np.ceil(places - 1e-9)).astype(int)
        if not len(which := which[which >= 0]) or which.max() > MAX_ROWS:
            problem = f"no row is within the span, or it has more than {MAX_ROWS:,} intervals to count rows in."
            raise StudyError(problem, "Correct the study's `time`.", self.time_cells.place(0))
        times = time.start + length * np.arange(which.max() + 1)
        rows = self.times.searchsorted(times).clip(max=len(self.times) - 1)
        return Values(times, None, np.bincount(which).astype(float), self.time_cells.subset(rows.tolist()))

    def repeat(self, values: list[str]) -> StudyError | None:
        """An error for the first repeated time, or None if there is none."""
        if self.form.rows or not len(repeated := np.flatnonzero(np.diff(self.times) == 0)):
            return None
        row, cells, names = int(repeated[0]), self.time_cells, self.form.time_names
        (line, one), (_, other) = self.table.rows[row : row + 2]
        others = [
            (heading, text)
            for heading, text, second in zip(self.table.header, one, other, strict=True)
            if text != second and heading and not matches(heading, [*names, *values])
        ]
        fix = "Keep one row for each time, or add them up with `rows: sum`."
        if others:
            heading, text = min(others, key=lambda each: each[1][:1].isdigit())
            fix = f"The rows differ in {quoted(heading)}. Choose some with `where: {{{heading}: {quoted(text)}}}`"
            fix += ", or add them up with `rows: sum`."
            if "year" in heading.casefold():
                fix += f" If these are weeks, give the year too: `time: [{heading}, {names[0]}]`."
        problem = f"the time {quoted(cells.texts[row])} is repeated; it is also in row {line}."
        return StudyError(problem, fix, cells.place(row + 1))


def read_times_of(
    node: Node, sheet: Node, conditions: dict[str, Node], form: SeriesForm, columns: list[str], time: Timing
) -> TimeColumn:
    """The table at `node`, with a row for each time and without totals."""
    names = form.time_names
    table = open_table(node, sheet, conditions, [*names, *([] if form.rows == COUNT else columns)], over_time=True)
    if not matches(names[0], table.header):
        if any(map(_is_a_time, table.header[-2:])):
            table = _transposed(table, names[0], columns, form.rows == "sum")
        elif table.written_at and not table.header[0]:  # A DataFrame's index
            table = replace(table, header=[names[0], *table.header[1:]])
    if as_plain_numbers(cells := table.column(names[0])) is None:
        table = _without_totals(table, cells.texts, form)
    return read_time_column(table, names, form.weeks, form.period, time)


def _without_totals(table: Table, texts: list[str], form: SeriesForm) -> Table:
    """`texts` are the times. Rows that are to be counted and have none are left out too."""
    is_total = [
        bool(TOTAL.fullmatch(text or next(filter(None, row), "")))
        for text, (_, row) in zip(texts, table.rows, strict=True)
    ]
    undated = [form.rows == COUNT and text.casefold() in MISSING for text in texts]
    if any(undated):
        warn(f"{table.title}: {counted(sum(undated), 'row')} with no {form.time_names[0]} cannot be counted.")
    kept = np.flatnonzero(~np.logical_or(is_total, undated))
    return table.subset(kept) if 0 < len(kept) < len(texts) else table


def _is_a_time(heading: str) -> bool:
    return is_date(heading) or bool(LIKE_A_DATE.fullmatch(heading) and "W" in heading)


def _transposed(table: Table, time_name: str, columns: list[str], is_summed: bool) -> Table:
    """With dates across the header, a column is the row that bears its name, or the only row that there is."""
    dated = [index for index, heading in enumerate(table.header) if _is_a_time(heading)]
    first, last = dated[0], dated[-1] + 1
    chosen = []
    for name in columns:
        rows = [row for row in table.rows if matches(name, row[1][:first])] or (table.rows if len(columns) == 1 else [])
        if len(rows) != 1 and not (rows and is_summed and len(columns) == 1):
            differing = [n for n in range(first) if len({row[n] for _, row in rows}) > 1]
            example = f"{{{table.header[differing[0]]}: {quoted(rows[0][1][differing[0]])}}}" if differing else "{...}"
            problem = f"the dates run across the header, and {len(rows):,} rows could be {quoted(name)}."
            fix = f"Name a row, choose one with `where: {example}`, or add them up with `rows: sum`."
            raise StudyError(problem, fix, table.place)
        chosen.append(rows)
    transposed = [
        (rows[0][0], list(cells))
        for rows in zip(*chosen, strict=True)
        for cells in zip(table.header[first:last], *(row[first:last] for _, row in rows), strict=True)
    ]
    page = replace(table.page, merged=frozenset())
    return replace(table, page=page, header=[time_name, *columns], rows=transposed, whole=table.whole or table)
