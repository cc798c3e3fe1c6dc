"""A user's data, read and checked against a study."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted
from sir_pipeline.model.expression import Expression, number
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.dates import is_date, read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell, Table, read_table
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

NEW_INFECTIONS = "new_infections"
_MISSING = {"", "na", "n/a", "#n/a", "nan"}
_DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Observations:
    times: Floats
    """In order."""
    values: dict[str, Floats]
    """NaN where missing."""
    expressions: dict[str, Expression]
    origin: datetime | None
    notes: list[str]

    @property
    def count(self) -> int:
        return int(sum(np.isfinite(values).sum() for values in self.values.values()))

    @property
    def counts_infections(self) -> bool:
        return any(NEW_INFECTIONS in expression.names for expression in self.expressions.values())


def read_observations(study: Study, options: Node) -> Observations:
    model = study.model
    constants = [name for name in [*study.formulas, *study.grid.swept] if name not in study.timed]
    known = dict.fromkeys([*model.compartments, NEW_INFECTIONS, *model.definitions, *model.parameters, *constants, "t"])
    expressions = {column: read_expression(node, known) for column, node in options["observe"].items()}
    time_column = options["time"].value or "time"
    with located(options["data"].place):
        table = read_table(options["data"].path(), [time_column, *expressions])
    cells = list(table.column(time_column))
    times, origin = _read_times(study, table, cells, options["origin"])
    order = np.argsort(times, kind="stable")
    values = {column: _read_numbers(table, list(table.column(column)))[order] for column in expressions}
    observations = Observations(times[order], values, expressions, origin, [])
    if observations.counts_infections:
        _check_intervals(study, observations, [cells[row] for row in order])
    for column in expressions:
        if not np.isfinite(values[column]).any():
            raise StudyError(
                f"the column {quoted(column)} has no usable values.", "Fill it in, or leave it out.", table.place
            )
    return observations


def _read_numbers(table: Table, cells: list[Cell]) -> Floats:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.text.casefold() in _MISSING:
            continue
        with located(cell.place):
            text = table.number_text(cell.text)
            # In data, 5-10 is a range and 3/4 perhaps a date: neither is a sum to work out.
            if not re.fullmatch(r"[-+]?[0-9_.]+([eE][-+]?[0-9]+)? ?%?|[0-9]+/[0-9]+", text):
                raise StudyError(f"{quoted(cell.text)} is not a number.", "Correct it, or leave the cell empty.")
            values[row] = number(text)
        if abs(values[row]) > 1e100:
            raise StudyError(f"{quoted(cell.text)} is too large to square.", "Correct it.", cell.place)
    return values


def _read_times(study: Study, table: Table, cells: list[Cell], origin_node: Node) -> tuple[Floats, datetime | None]:
    for cell in cells:
        if cell.text.casefold() in _MISSING:
            raise StudyError("the time is missing.", "Fill it in, or remove the row.", cell.place)
    time, origin = study.time, None
    if is_date(cells[0].text):
        unit = time.one.lower()
        if unit not in _DAYS_IN:
            problem = f"dates cannot be counted in the unit {quoted(time.unit)}."
            raise StudyError(problem, f"Set time.unit to one of: {', '.join(_DAYS_IN)}.", cells[0].place)
        dates = read_dates(cells)
        origin = read_dates([Cell(origin_node.value, origin_node.place)])[0] if origin_node.value else min(dates)
        times = np.array([(date - origin) / timedelta(days=_DAYS_IN[unit]) for date in dates])
    elif origin_node.value:
        raise StudyError(
            f"{quoted(cells[0].text)} is not a date, but `origin` is given.", "Remove `origin`.", cells[0].place
        )
    else:
        if odd := next((cell for cell in cells if re.search("[a-df-z/]", cell.text, re.IGNORECASE)), None):
            problem = f"{quoted(odd.text)} is neither a number nor a whole date."
            raise StudyError(problem, "Write dates as 2020-04-03.", odd.place)
        times = _read_numbers(table, cells)
    for cell, value in zip(cells, times, strict=True):
        if not time.start <= value <= time.end:
            span = f"{show(time.start)} to {show(time.end)}"
            problem = f"{quoted(cell.text)} is time {show(value)}, outside the span from {span}."
            raise StudyError(problem, "Widen the study's `time`, or correct the row or `origin`.", cell.place)
    return times, origin


def _check_intervals(study: Study, observations: Observations, cells: list[Cell]) -> None:
    """New infections are counted since the row before. The start stands in for that only if it fits the spacing."""
    times = observations.times
    if len(repeated := np.flatnonzero(np.diff(times) == 0)):
        cell = cells[repeated[0] + 1]
        problem = f"the time {quoted(cell.text)} is repeated, so no new infections lie between its rows."
        raise StudyError(problem, "Add the rows up.", cell.place)
    if len(times) > 1 and not np.isclose(times[0] - study.time.start, times[1] - times[0], rtol=0.12, atol=0):
        for column, expression in observations.expressions.items():
            if NEW_INFECTIONS in expression.names and np.isfinite(observations.values[column][0]):
                observations.values[column][0] = np.nan
                observations.notes.append(
                    f"The first row of {column} is left out: no earlier row says when its count began. "
                    "Start the span one interval before it (with dates, by `origin`) to use it."
                )
