"""A user's data, read and checked against a study."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.analysis.fit import data_warnings
from sir_pipeline.analysis.fit.observables import NEW_INFECTIONS, observable
from sir_pipeline.analysis.fit.observed import Observations, Observed
from sir_pipeline.analysis.fit.options import DataForm, DelayForm, ObservationsForm, ObservedForm
from sir_pipeline.analysis.fit.reporting_delays import Delay
from sir_pipeline.errors import StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression, constant
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import Calendar, counting_dates
from sir_pipeline.reading.dates import read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.log import note, reading_files, warn, warnings_so_far
from sir_pipeline.reading.table import Cell
from sir_pipeline.study.columns import thousands_warnings
from sir_pipeline.study.series import COUNT, TimeSeries, Values, read_times_of
from sir_pipeline.study.sources import conditions_of
from sir_pipeline.study.study import Study
from sir_pipeline.study.time_column import TimeColumn
from sir_pipeline.words import counted, show

_MARGIN = 1e-9
"""The share of the span by which a time may lie outside it, to allow for rounding."""


@dataclass(frozen=True)
class _Entry:
    """One entry of `observe`, with defaults filled in from the fit's own options."""

    name: str
    node: Node
    form: ObservedForm
    expression: Expression
    is_cumulative: bool | None
    """None if the study has no `cumulative` key."""
    has_own_noise: bool

    @property
    def column(self) -> str:
        return self.form.column or self.name

    @property
    def columns(self) -> list[str]:
        has_trials = self.form.of is not None and not re.fullmatch(r"[0-9][0-9_.]*([eE][+]?[0-9]+)?", str(self.form.of))
        return [self.column, str(self.form.of)] if has_trials else [self.column]


def counters(study: Study) -> set[str]:
    return {NEW_INFECTIONS, *(name for name, measure in study.measures.items() if measure.kind == "new")}


def read_observations(study: Study, options: Node) -> Observations:
    own_keys = {key: value for key, value in options.value.items() if key in ObservationsForm.model_fields}
    form = replace(options, value=own_keys).parse(ObservationsForm)
    for name in set(form.cumulative) - form.observe.keys():
        raise options["cumulative"].error(f"{quoted(name)} is not observed.", suggest(name, form.observe))
    entries = [_read_entry(study, name, node, form) for name, node in options["observe"].items()]
    with reading_files() as log:
        times = [_read_times(study, entry, options, entries) for entry in entries]
        calendar = _calendar(study, times, options["origin"])
        with counting_dates(calendar), located(options["until"].place):
            until = np.inf if form.until is None else number(form.until)
        with counting_dates(calendar):
            columns = {
                entry.name: _observed(study, entry, TimeSeries.of(column, entry.form), calendar, until)
                for entry, column in zip(entries, times, strict=True)
            }
    return Observations(columns, calendar.origin if calendar else None, list(log.notes), list(log.warnings))


def _read_entry(study: Study, name: str, node: Node, fit: ObservationsForm) -> _Entry:
    is_mapping = isinstance(node.value, dict)
    own = node.parse(ObservedForm) if is_mapping else ObservedForm(**{"is": node.value})
    form = own.model_copy(
        update={key: getattr(fit, key) for key in DataForm.model_fields.keys() - own.model_fields_set}
    )
    if form.data is None:
        raise node.error(f"{name} has no data.", "Give the fit `data: FILE`, or this series its own.")
    if (form.likelihood == "binomial") != (form.of is not None):
        fix = f"Write {name}: {{is: PROBABILITY, likelihood: binomial, of: COLUMN}}, with the column of those tested."
        raise node.error("`likelihood: binomial` and `of` go together.", fix)
    if name in fit.cumulative and (form.of is not None or form.rows == COUNT):
        raise node.error(f"{name} cannot be a running total.", "Remove it from `cumulative`.")
    model, where = study.model, node["is"] if is_mapping else node
    flags = [change.name for change in study.changes if change.name]
    values = [*study.formulas, *study.grid.swept, *study.tables, *study.groups.places, *flags]
    known = [*model.compartments, NEW_INFECTIONS, *study.measures, *model.definitions, *model.parameters, *values, "t"]
    expression = read_expression(where, dict.fromkeys(known))
    # Resolving the study checks the measures.
    replace(study, measures=observable(study, expression, where.place).measures).resolved  # noqa: B018
    is_cumulative = name in fit.cumulative if "cumulative" in fit.model_fields_set else None
    return _Entry(name, node, form, expression, is_cumulative, "likelihood" in own.model_fields_set)


def _read_delay(study: Study, node: Node) -> Delay | None:
    if node.value is None:
        return None
    if is_gamma := isinstance(node.value, dict):
        node.parse(DelayForm)
    values, moments = study.values(study.grid.points(study.grid.subsample(256))), []
    for where in (node["mean"], node["sd"]) if is_gamma else (node,):
        formula = read_expression(where, dict.fromkeys([*study.value_names, *study.grid.swept]))
        if any(
            key in study.varying_in_time or key in study.groups.places or key not in values for key in formula.names
        ):
            raise where.error("a reporting delay cannot vary in time or by group.", "Use values that are constant.")
        if not np.all(formula.evaluate(values) >= 0):
            raise where.error("a reporting delay cannot be negative.", "Give 0 or more, over the whole of its range.")
        moments.append(formula)
    return Delay(moments[0], moments[1] if is_gamma else constant(0))


def _read_times(study: Study, entry: _Entry, options: Node, entries: list[_Entry]) -> TimeColumn:
    node = entry.node
    source = options if node["data"].value is None else node
    sheet = node["sheet"] if node["sheet"].value is not None else source["sheet"]
    # With dates across the header, a lone row is taken for the series only if no other series could be meant.
    is_plain = isinstance(node.value, str)
    columns = [each.name for each in entries if isinstance(each.node.value, str)] if is_plain else entry.columns
    return read_times_of(source["data"], sheet, conditions_of(options, node), entry.form, columns, study.time)


def _calendar(study: Study, columns: list[TimeColumn], origin: Node) -> Calendar | None:
    """From the fit's own origin, the study's, or the first date."""
    first = columns[0].cells
    if not (dates := [min(each.dates) for each in columns if each.dates]):
        if origin.value:
            fix = " ".join(warnings_so_far()) or "Remove `origin`."
            raise StudyError(f"{quoted(first.texts[0])} is not a date, but `origin` is given.", fix, first.place(0))
        return study.time.calendar
    date = read_dates([Cell(origin.value, origin.place)])[0] if origin.value else study.time.origin
    if study.time.origin not in (None, date):
        raise origin.error("this differs from time.origin.", "Remove it.")
    with located(first.place(0)):
        return Calendar(date or min(dates), study.time.singular_unit.lower())


def _observed(study: Study, entry: _Entry, series: TimeSeries, calendar: Calendar | None, until: float) -> Observed:
    name, form, time, margin = entry.name, entry.form, study.time, _MARGIN * study.time.span
    is_count = entry.is_cumulative or not counters(study).isdisjoint(entry.expression.names)
    if repeat := series.repeat(entry.columns):
        if is_count:
            raise repeat
        if "`where" in repeat.fix:
            warn(f"Rows are pooled: {repeat.problem} {repeat.fix}")
    if form.rows == COUNT:
        found = series.counts(time, form.interval, form.dated == "start")
        since, times = _intervals(found.times, found.ends, form, time.start, form.interval or time.day)
    else:
        distinct = np.unique(series.times, return_index=True)[1] if form.rows else np.arange(len(series.times))
        ends = None if series.ends is None else series.ends[distinct]
        since, times = _intervals(series.times[distinct], ends, form, time.start, form.interval, is_count)
    inside = (times >= time.start - margin) & (times <= time.end + margin)
    if not inside.any():
        problem = f"the rows run from time {show(times[0])} to {show(times[-1])}, all outside the span."
        fix = " ".join([*warnings_so_far(), "Correct the study's `time`, or `origin`."])
        raise StudyError(problem, fix, series.time_cells.place(0))
    note(_rows_in_words(study, calendar, times, inside))
    if inside.mean() < 0.5:
        warn(f"Only {inside.sum():,} of the {len(times):,} rows lie within the span. The others are left out.")
    if form.rows == COUNT:
        found = Values(times[inside], None, found.numbers[inside], found.cells.subset(np.flatnonzero(inside).tolist()))
    else:  # Cells outside the span are not parsed, so they may hold anything.
        first, last = series.times[distinct[inside][[0, -1]]]
        series = series.subset(np.flatnonzero((series.times >= first) & (series.times <= last)))
        found = series.values(entry.column)
        warn(*thousands_warnings(name, found.cells, series.table))
        warn(*data_warnings.of_merged_cells(name, entry.column, series.table))
    values, since, times = found.numbers, since[inside], times[inside].clip(time.start, time.end)
    usable = np.isfinite(values)
    if entry.is_cumulative:
        values, since = _differences(values, times, time.start, has_earlier_rows=not inside[0])
    if is_count:
        usable = _usable_counts(study, entry, values, since, times, usable, series.ends is not None)
    trials = _trials(entry, series, found, usable) if form.of is not None else None
    if trials is not None:
        usable &= trials > 0
    if form.likelihood != "normal":
        _check_whole(name, replace(found, numbers=values), usable, series)
        usable &= values >= 0
    later = usable & (times > until + margin)
    if later.any() and (later == usable).all():
        problem = f"every value in the column {quoted(entry.column)} comes after `until`."
        raise StudyError(problem, "Raise `until`, or leave the series out.", series.table.place)
    if not (used := usable & ~later).any():
        problem = f"the column {quoted(entry.column)} has no usable values."
        raise StudyError(problem, "Fill it in, or leave it out.", series.table.place)
    observed = Observed(
        entry.expression,
        times[used],
        values[used],
        since[used].clip(time.start) if is_count else None,
        (times[later], values[later] / (1 if trials is None else trials[later])),
        form.likelihood,
        entry.has_own_noise,
        None if trials is None else trials[used],
        _read_delay(study, entry.node["delay"]),
    )
    for key in entry.expression.names:
        if key in study.measures and study.measures[key].kind == "total" and observed.times.min() < time.end:
            warn(
                f"{key} is the total over the whole run, and so the same in every row of {name}. For the total so "
                f"far, add a measure such as `so_far_{key}: {{curve: {key}}}`, and observe that."
            )
    note(_series_in_words(name, observed))
    return observed


def _intervals(
    times: Floats, ends: Floats | None, form: DataForm, start: float, length: float | None, is_count: bool = True
) -> tuple[Floats, Floats]:
    """When each row's interval begins and ends. A value that is not a count is observed at the end."""
    if ends is not None:
        return ends - form.interval if form.interval else times, ends
    if form.dated == "start" and is_count:
        last = times[-1] - times[-2] if len(times) > 1 else np.nan
        return times, times + (length or np.append(np.diff(times), last))
    return times - length if length else _previous(times, start), times


def _previous(times: Floats, start: float) -> Floats:
    """The time of the row before each. For the first it is `start` if that fits the spacing, and else NaN."""
    fits = len(times) < 2 or np.isclose(times[0] - start, times[1] - times[0], rtol=data_warnings.EVEN, atol=0)
    return np.append(start if fits else np.nan, times[:-1])


def _differences(totals: Floats, times: Floats, start: float, has_earlier_rows: bool) -> tuple[Floats, Floats]:
    """The counts between the running totals that are there, and when each began."""
    counts, since = totals.copy(), np.full(len(times), np.nan)
    if len(rows := np.flatnonzero(np.isfinite(totals))):
        counts[rows[1:]], since[rows] = (
            np.diff(totals[rows]),
            _previous(times[rows], np.nan if has_earlier_rows else start),
        )
    return counts, since


def _usable_counts(
    study: Study, entry: _Entry, counts: Floats, since: Floats, times: Floats, usable: np.ndarray, has_periods: bool
) -> np.ndarray:
    name, start = entry.name, study.time.start
    is_within = since >= start - _MARGIN * study.time.span
    if (usable & ~is_within & (times > start)).any():
        warn(
            f"The first row of {name} is left out: its count may have begun before the span. To use it, give "
            "`interval`, and start the span that long before it (with dates, by `origin`)."
        )
    usable = usable & is_within
    if counters(study).isdisjoint(entry.expression.names):
        warn(*data_warnings.of_a_running_total(study, name, entry.expression))
    if not entry.is_cumulative and entry.form.rows != COUNT:
        is_stated = has_periods or bool(entry.form.interval)
        warn(*data_warnings.of_counts(name, counts[usable], since[usable], times[usable], is_stated))
        if entry.is_cumulative is None:
            warn(*data_warnings.of_a_steady_rise(name, counts[usable]))
        warn(*data_warnings.of_absent_rows(name, counts, since, times))
    return usable


def _trials(entry: _Entry, series: TimeSeries, found: Values, usable: np.ndarray) -> Floats:
    with located(entry.node["of"].place):
        if len(entry.columns) > 1 and entry.form.rows == COUNT:
            raise StudyError("rows that are counted have no column of trials.", "Give a number.")
        given = series.values(entry.columns[1]).numbers if len(entry.columns) > 1 else number(entry.form.of)
    trials = np.broadcast_to(given, len(usable))
    for row in np.flatnonzero(usable & ~((trials >= found.numbers) & (trials % 1 == 0)))[:1]:
        problem = f"{entry.name} is {show(found.numbers[row])} out of {show(trials[row])}."
        raise StudyError(
            problem, "Give the whole number tested, at least as large, beside each.", found.cells.place(row)
        )
    return trials


def _check_whole(name: str, found: Values, usable: np.ndarray, series: TimeSeries) -> None:
    values, cells = found.numbers, found.cells
    for row in np.flatnonzero(usable & (abs(values - values.round()) > 1e-6))[:1]:
        fix = " ".join(thousands_warnings(name, cells, series.table))
        fix = fix or "For rates or smoothed counts, use `likelihood: normal`."
        raise StudyError(f"{quoted(cells.texts[row])} does not make a whole count.", fix, cells.place(row))
    if (negative := usable & (values < 0)).any():
        warn(
            f"{name} has {counted(int(negative.sum()), 'negative count')}, the first in "
            f"{cells.place(int(negative.argmax())).key}. "
            "Those are left out, so what they were to correct is still counted."
        )


def _rows_in_words(study: Study, calendar: Calendar | None, times: Floats, inside: np.ndarray) -> str:
    def at(time: float) -> str:
        return f"{study.time.singular_unit} {show(time)}" + (f" ({calendar.day(time)})" if calendar else "")

    used = times[inside]
    text = f"{counted(len(used), 'row')} from {at(used[0])} to {at(used[-1])}"
    if len(used) > 1:
        spacings = dict.fromkeys(show(each, 4) for each in (np.diff(used).min(), np.diff(used).max()))
        text += f", {' to '.join(spacings)} apart"
    return text if inside.all() else f"{text}; {(~inside).sum():,} more are outside the span, and left out"


def _series_in_words(name: str, series: Observed) -> str:
    values, later = series.values, len(series.held_out[0])
    text = f"{name}: {counted(len(values), 'value')} from {show(values.min())} to {show(values.max())}"
    text += "" if series.since is None else f", which are counts, of {show(values.sum())} in all"
    text += f"; {later:,} later ones are held out" if later else ""
    return f"{text}; {series.likelihood.replace('_', ' ')} likelihood" + (", with a delay" if series.delay else "")
