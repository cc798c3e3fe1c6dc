"""A user's data, read and checked against a study."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import Calendar, counting_dates
from sir_pipeline.reading.dates import is_date, read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell, Column, read_table
from sir_pipeline.study.columns import check_times_given, read_numbers, read_times
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

NEW_INFECTIONS = "new_infections"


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
    named = [*study.formulas, *study.grid.swept, *study.tables, *study.curve_measures]
    known = dict.fromkeys([*model.compartments, NEW_INFECTIONS, *model.definitions, *model.parameters, *named, "t"])
    expressions = {column: read_expression(node, known) for column, node in options["observe"].items()}
    time_column = options["time"].value or "time"
    with located(options["data"].place):
        table = read_table(options["data"].path(), [time_column, *expressions])
    cells = list(table.column(time_column))
    with counting_dates(calendar := _calendar(study, table.column(time_column), options["origin"])):
        times = read_times(table, table.column(time_column))
    _check_within_span(study, table.column(time_column), times)
    order = np.argsort(times, kind="stable")
    values = {column: read_numbers(table, table.column(column))[order] for column in expressions}
    observations = Observations(times[order], values, expressions, calendar.origin if calendar else None, [])
    if observations.counts_infections:
        _check_intervals(study, observations, [cells[row] for row in order])
    for column in expressions:
        if not np.isfinite(values[column]).any():
            raise StudyError(
                f"the column {quoted(column)} has no usable values.", "Fill it in, or leave it out.", table.place
            )
    return observations


def _calendar(study: Study, column: Column, origin: Node) -> Calendar | None:
    """From the fit's own origin, the study's, or the first date."""
    check_times_given(column)
    if not is_date(column.texts[0]):
        if origin.value:
            problem = f"{quoted(column.texts[0])} is not a date, but `origin` is given."
            raise StudyError(problem, "Remove `origin`.", column.place(0))
        return None
    date = read_dates([Cell(origin.value, origin.place)])[0] if origin.value else study.time.origin
    if study.time.origin not in (None, date):
        raise origin.error("this differs from time.origin.", "Remove it.")
    with located(column.place(0)):
        return Calendar(date or min(read_dates(list(column))), study.time.one.lower())


def _check_within_span(study: Study, column: Column, times: Floats) -> None:
    time = study.time
    for row in np.flatnonzero((times < time.start) | (times > time.end))[:1]:
        span = f"{show(time.start)} to {show(time.end)}"
        problem = f"{quoted(column.texts[row])} is time {show(times[row])}, outside the span from {span}."
        raise StudyError(problem, "Widen the study's `time`, or correct the row or `origin`.", column.place(row))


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
