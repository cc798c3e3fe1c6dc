"""Tables over time, for rates and for data: choosing their rows, and reading their times."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted, suggest
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.reading.calendar import calendar_in_use
from sir_pipeline.reading.dates import is_date, read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import MAX_ROWS, TOTAL, Column, Table, matches, read_table, spellings
from sir_pipeline.reading.weeks import WEEK, Weeks, start_of_week
from sir_pipeline.study.columns import check_times_given, read_times

ONE_WEEK = timedelta(weeks=1)


@dataclass(frozen=True)
class Series:
    table: Table
    time_names: list[str]
    """One column, or those of the year and the week."""
    weeks: Weeks

    @cached_property
    def time_column(self) -> Column:
        first, *weeks = map(self.table.column, self.time_names)
        for column in (first, *weeks):
            check_times_given(column)
        if not weeks:
            return first
        texts = [f"{year}-W{week.lstrip('Ww')}" for year, week in zip(first.texts, weeks[0].texts, strict=True)]
        return Column(texts, weeks[0].place)

    @property
    def is_weekly(self) -> bool:
        return len(self.time_names) > 1 or bool(WEEK.fullmatch(self.time_column.texts[0]))

    @cached_property
    def dates(self) -> list[datetime] | None:
        """Of a week, its start."""
        if self.is_weekly:
            return self.time_column.read(partial(start_of_week, system=self.weeks))
        return read_dates(list(self.time_column)) if is_date(self.time_column.texts[0]) else None

    def times(self) -> Floats:
        """By the calendar in use."""
        if self.dates is None:
            return read_times(self.table, self.time_column)
        with located(self.time_column.place(0)):
            return np.array(list(map(calendar_in_use(self.time_column.texts[0]).time_of, self.dates)))

    def subset(self, rows: Integers | list[int]) -> "Series":
        return replace(self, table=_subset(self.table, rows))

    def repeat(self, times: Floats, values: list[str]) -> StudyError | None:
        """The first time that is repeated, of rows that are in order of time."""
        if not len(repeated := np.flatnonzero(np.diff(times) == 0)):
            return None
        row, cells = int(repeated[0]), self.time_column
        (line, one), (_, other) = self.table.rows[row : row + 2]
        others = [
            (heading, text)
            for heading, text, second in zip(self.table.header, one, other, strict=True)
            if text != second and heading and not matches(heading, [*self.time_names, *values])
        ]
        fix = "Keep one row for each time."
        if others:
            heading, text = min(others, key=lambda each: each[1][:1].isdigit())
            fix = f"The rows differ in {quoted(heading)}. Choose some with `where: {{{heading}: {quoted(text)}}}`."
            if "year" in heading.casefold():
                fix += f" If these are weeks, give the year too: `time: [{heading}, {self.time_names[0]}]`."
        problem = f"the time {quoted(cells.texts[row])} is repeated; it is also in row {line}."
        return StudyError(problem, fix, cells.place(row + 1))

    def doubts(self) -> Iterator[str]:
        """Numbers that are probably not the times that they are taken for."""
        texts, name = self.time_column.texts, self.time_names[0]
        if len(texts) > 2 and all(re.fullmatch(r"([0-2]?[0-9]|3[01])\.(0[1-9]|1[0-2])", text) for text in texts):
            yield (
                f"{name} is read as numbers, but {quoted(texts[0])} looks like a day and a month. "
                "If so, add the year, as in 2020-02-28."
            )
        elif all(text.isdecimal() and 1 <= int(text) <= 53 for text in texts):
            steps = np.diff(np.array(texts, int))
            if (steps < -45).any() and (steps == 1).mean() > 0.5:
                yield (
                    f"{name} wraps round like week numbers. If it is those, give the year too: `time: [YEAR, {name}]`."
                )


def read_series(node: Node, options: Node, columns: list[str]) -> Series:
    """`options` may have `time`, `weeks` and `where`."""
    given = options["time"].value or "time"
    time_names, conditions = [given] if isinstance(given, str) else given, options["where"]
    wanted = {key: " ".join((each.value or "").split()) for key, each in conditions.items()}
    if isinstance(node.value, str):
        with located(node.place):
            table = read_table(node.path(), [*time_names, *columns, *wanted], over_time=True, where=wanted)
    else:
        table = _in_place(node, columns[0])
    for key, value in wanted.items():
        texts = table.column(key).texts
        choices = list(dict.fromkeys(texts))
        if not (meant := spellings(value, choices)):
            problem = f"no row of {table.path.name} has {key} = {quoted(value)}."
            raise conditions[key].error(problem, suggest(value, choices))
        table = _subset(table, [row for row, text in enumerate(texts) if text in meant])
    if not matches(time_names[0], table.header) and is_date(table.header[-1]):
        table = _transposed(table, time_names[0], columns)
    texts = table.column(time_names[0]).texts
    is_total = [
        bool(TOTAL.fullmatch(text or next(filter(None, row)))) for text, (_, row) in zip(texts, table.rows, strict=True)
    ]
    if any(is_total) and not all(is_total):
        table = _subset(table, np.flatnonzero(np.logical_not(is_total)))
    return Series(table, time_names, options["weeks"].value or "iso")


def _subset(table: Table, rows: Integers | list[int]) -> Table:
    return replace(table, rows=[table.rows[row] for row in rows], whole=table.whole or table)


def _in_place(node: Node, column: str) -> Table:
    given = node.value
    if isinstance(given, list) and given and all(isinstance(row, dict) for row in given):
        given = {key: [row.get(key) for row in given] for key in given[0]}
    lengths = (
        {len(each) if isinstance(each, list) else 0 for each in given.values()} if isinstance(given, dict) else {0}
    )
    if len(lengths) != 1 or not 0 < min(lengths) <= MAX_ROWS:
        fix = f"Give the path of a CSV file, or columns of one length, as {{time: [0, 30], {column}: [1, 0.5]}}."
        raise node.error(f"expected a table of up to {MAX_ROWS:,} rows.", fix)
    rows = [["" if cell is None else str(cell).strip() for cell in row] for row in zip(*given.values(), strict=True)]
    return Table(Path(node.source.name), ",", 0, list(given), list(enumerate(rows, 1)), written_at=node.place)


def _transposed(table: Table, time_name: str, columns: list[str]) -> Table:
    """With dates across the header, a column is the row that bears its name, or the only row that there is."""
    first = next(index for index, heading in enumerate(table.header) if is_date(heading))
    chosen = []
    for name in columns:
        rows = [row for row in table.rows if matches(name, row[1][:first])] or (table.rows if len(columns) == 1 else [])
        if len(rows) != 1:
            differing = [n for n in range(first) if len({row[n] for _, row in rows}) > 1]
            example = f"{{{table.header[differing[0]]}: {quoted(rows[0][1][differing[0]])}}}" if differing else "{...}"
            problem = f"the dates run across the header, and {len(rows):,} rows could be {quoted(name)}."
            raise StudyError(problem, f"Name a row, or choose one with `where: {example}`.", table.place)
        chosen += rows
    cells = zip(table.header[first:], *(row[first:] for _, row in chosen), strict=True)
    return Table(
        table.path, ",", table.header_line, [time_name, *columns], [(chosen[0][0], list(row)) for row in cells]
    )
