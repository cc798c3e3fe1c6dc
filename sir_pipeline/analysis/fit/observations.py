"""A user's data, read and checked against a study."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from sir_pipeline.analysis.fit.observables import NEW_INFECTIONS, observable
from sir_pipeline.errors import StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import Calendar, counting_dates
from sir_pipeline.reading.dates import read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell, Column
from sir_pipeline.study.columns import read_numbers
from sir_pipeline.study.series import ONE_WEEK, Series, read_series
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted, show

_EVEN = 0.12  # Months differ by a little less.
_LONG_RISE = 8


@dataclass(frozen=True)
class Observed:
    """One column, without its missing values and in order of time."""

    expression: Expression
    times: Floats
    values: Floats
    since: Floats | None
    """For counts: when each began."""
    held_out: tuple[Floats, Floats]
    """The times and values after `until`."""


@dataclass(frozen=True)
class Observations:
    columns: dict[str, Observed]
    origin: datetime | None
    notes: list[str]
    """What was read."""
    warnings: list[str]

    @property
    def values(self) -> Floats:
        return np.concatenate([each.values for each in self.columns.values()])


def counters(study: Study) -> set[str]:
    return {NEW_INFECTIONS, *(name for name, measure in study.measures.items() if measure.kind == "new")}


def read_observations(study: Study, options: Node) -> Observations:
    expressions = _read_expressions(study, options["observe"])
    given = options["cumulative"].value or []
    cumulative = [given] if isinstance(given, str) else given
    for name in set(cumulative) - expressions.keys():
        raise options["cumulative"].error(f"{quoted(name)} is not observed.", suggest(name, expressions))
    series = read_series(options["data"], options, list(expressions))
    warnings, calendar = list(series.doubts()), _calendar(study, series, options["origin"])
    with counting_dates(calendar):
        times = series.times()
        until, interval = (_number(options[key]) for key in ("until", "interval"))
    if series.is_weekly and calendar:
        week = calendar.time_of(calendar.origin + ONE_WEEK)
        times, interval = times + week, interval or week
    order = np.argsort(times, kind="stable")
    series, times = series.subset(order), times[order]
    counts = {name for name, each in expressions.items() if name in cumulative or counters(study) & set(each.names)}
    if repeat := series.repeat(times, list(expressions)):
        if counts:
            raise repeat
        if "`where" in repeat.fix:
            warnings.append(f"Rows are pooled: {repeat.problem} {repeat.fix}")

    time, margin = study.time, 1e-9 * study.time.span
    inside = (times >= time.start - margin) & (times <= time.end + margin)
    if not inside.any():
        problem = f"the rows run from time {show(times[0])} to {show(times[-1])}, all outside the span."
        raise StudyError(
            problem, " ".join([*warnings, "Correct the study's `time`, or `origin`."]), series.time_column.place(0)
        )
    columns, notes = {}, [_rows_in_words(study, calendar, times, inside)]
    for name, expression in expressions.items():
        cells = series.table.column(name)
        values, since = read_numbers(series.table, cells), None
        warnings += _points_between_thousands(name, cells)
        usable = inside & np.isfinite(values)
        if name in counts:
            values, since = _as_counts(values, times, time.start, interval, name in cumulative)
            if (usable & ~(since >= time.start - margin) & (times > time.start)).any():
                warnings.append(
                    f"The first row of {name} is left out: its count may have begun before the span. To use it, give "
                    "`interval`, and start the span that long before it (with dates, by `origin`)."
                )
            usable &= since >= time.start - margin
            if counters(study).isdisjoint(expression.names):
                warnings += _factors_of_a_running_total(study, name, expression)
            if name not in cumulative:
                warnings += _count_doubts(name, values[usable], (times - since)[usable], interval)
        if options["likelihood"].value not in (None, "normal"):
            warnings += _whole_counts(name, cells, values, usable)
            usable &= values >= 0
        later = usable & (times > (np.inf if until is None else until + margin))
        if not (used := usable & ~later).any():
            raise StudyError(
                f"the column {quoted(name)} has no usable values.", "Fill it in, or leave it out.", series.table.place
            )
        times = np.where(inside, times.clip(time.start, time.end), times)
        since = None if since is None else since[used].clip(time.start)
        columns[name] = Observed(expression, times[used], values[used], since, (times[later], values[later]))
        notes.append(_column_in_words(name, columns[name]))
    if inside.mean() < 0.5:
        warnings.append(
            f"Only {inside.sum():,} of the {len(times):,} rows lie within the span. The others are left out."
        )
    return Observations(columns, calendar.origin if calendar else None, notes, warnings)


def _number(node: Node) -> float | None:
    with located(node.place):
        return None if node.value is None else number(node.value)


def _read_expressions(study: Study, node: Node) -> dict[str, Expression]:
    model, measures = study.model, study.measures
    values = [
        *study.formulas,
        *study.grid.swept,
        *study.tables,
        *study.groups.places,
        *(change.name for change in study.changes if change.name),
    ]
    known = dict.fromkeys(
        [*model.compartments, NEW_INFECTIONS, *measures, *model.definitions, *model.parameters, *values, "t"]
    )
    expressions = {column: read_expression(where, known) for column, where in node.items()}
    for column, expression in expressions.items():
        replace(study, measures=observable(study, expression, node[column].place).measures).resolved  # noqa: B018
    return expressions


def _calendar(study: Study, series: Series, origin: Node) -> Calendar | None:
    """From the fit's own origin, the study's, or the first date."""
    first = series.time_column
    if series.dates is None:
        if origin.value:
            fix = " ".join(series.doubts()) or "Remove `origin`."
            raise StudyError(f"{quoted(first.texts[0])} is not a date, but `origin` is given.", fix, first.place(0))
        return study.time.calendar
    date = read_dates([Cell(origin.value, origin.place)])[0] if origin.value else study.time.origin
    if study.time.origin not in (None, date):
        raise origin.error("this differs from time.origin.", "Remove it.")
    with located(first.place(0)):
        return Calendar(date or min(series.dates), study.time.one.lower())


def _as_counts(
    values: Floats, times: Floats, start: float, interval: float | None, cumulative: bool
) -> tuple[Floats, Floats]:
    """The counts, and when each began. The start stands in for a row before the first only if it fits the spacing."""
    if interval and not cumulative:
        return values, times - interval
    rows = np.flatnonzero(np.isfinite(values)) if cumulative else np.arange(len(times))
    counts, since = values.copy(), np.full(len(times), np.nan)
    since[rows[1:]] = times[rows[:-1]]
    if len(rows) < 2 or np.isclose(times[rows[0]] - start, np.diff(times[rows])[0], rtol=_EVEN, atol=0):
        since[rows[:1]] = start
    if cumulative:
        counts[rows[1:]] = np.diff(values[rows])
    return counts, since


def _count_doubts(name: str, counts: Floats, lengths: Floats, interval: float | None) -> Iterator[str]:
    if not interval and len(lengths) and lengths.max() > (1 + _EVEN) * lengths.min():
        yield (
            f"The rows are from {show(lengths.min())} to {show(lengths.max())} apart, and {name} is taken to count all "
            f"since the row before. If rows are absent, give `interval: {show(np.median(lengths))}`."
        )
    if len(counts) >= _LONG_RISE and (np.diff(counts) >= 0).all() and counts[-1] > counts[0]:
        yield f"{name} never falls. If it is a running total, give `cumulative: [{name}]`."


def _factors_of_a_running_total(study: Study, name: str, expression: Expression) -> Iterator[str]:
    of_state = {*study.model.compartments, *study.model.definitions}
    for key in sorted(study.varying_in_time.intersection(expression.names) - of_state)[:1]:
        yield (
            f"{name} is a running total, and {key} varies in time, so each new value of {key} is applied to all "
            f"earlier cases too. To apply it as they arise, observe {key}*new_infections."
        )


def _points_between_thousands(name: str, cells: Column) -> Iterator[str]:
    dotted = [text for text in cells.texts if "." in text]
    is_grouped = dotted and all(re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text) for text in dotted)
    if (
        is_grouped
        and any(text.isdecimal() for text in cells.texts)
        and all(len(text) <= 3 or text in dotted for text in cells.texts)
    ):
        yield (
            f"{name} has {dotted[0]} among whole numbers, and it is read as a decimal. If the point separates "
            "thousands, remove it."
        )


def _whole_counts(name: str, cells: Column, values: Floats, usable: np.ndarray) -> Iterator[str]:
    for row in np.flatnonzero(usable & (abs(values - values.round()) > 1e-6))[:1]:
        fix = (
            " ".join(_points_between_thousands(name, cells))
            or "For rates or smoothed counts, use `likelihood: normal`."
        )
        raise StudyError(f"{quoted(cells.texts[row])} does not make a whole count.", fix, cells.place(row))
    if (negative := usable & (values < 0)).any():
        yield (
            f"{name} has {counted(int(negative.sum()), 'negative count')}, the first in "
            f"{cells.place(int(negative.argmax())).key}. "
            "Those are left out, so what they were to correct is still counted."
        )


def _rows_in_words(study: Study, calendar: Calendar | None, times: Floats, inside: np.ndarray) -> str:
    def at(time: float) -> str:
        return f"{study.time.one} {show(time)}" + (f" ({calendar.day(time)})" if calendar else "")

    used = times[inside]
    text = f"{counted(len(used), 'row')} from {at(used[0])} to {at(used[-1])}"
    if len(used) > 1:
        text += (
            f", {' to '.join(dict.fromkeys(show(each, 4) for each in (np.diff(used).min(), np.diff(used).max())))} "
            "apart"
        )
    return text if inside.all() else f"{text}; {(~inside).sum():,} more are outside the span, and left out"


def _column_in_words(name: str, column: Observed) -> str:
    values, later = column.values, len(column.held_out[0])
    text = f"{name}: {counted(len(values), 'value')} from {show(values.min())} to {show(values.max())}"
    text += "" if column.since is None else f", which are counts, of {show(values.sum())} in all"
    return f"{text}; {later:,} later ones are held out" if later else text
