"""A table's column of times: numbers, dates, weeks or months."""

import calendar as gregorian
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Literal

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import DAYS_IN, calendar_in_use
from sir_pipeline.reading.dates import is_date, read_dates
from sir_pipeline.reading.log import note, once, warn
from sir_pipeline.reading.table import Column, Table
from sir_pipeline.reading.text import PLAIN_NUMBER
from sir_pipeline.reading.weeks import WEEK, Weeks, start_of_week
from sir_pipeline.study.columns import check_times_given, read_times
from sir_pipeline.study.timing import Timing

Period = Literal["week", "month"]

_YEAR_AND_NUMBER = re.compile(r"((?:1[89]|2[01])[0-9]{2})(?:[-/_ ]([0-9]{1,2})|([0-9]{2})|-?M([0-9]{1,2}))")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_HEADINGS: dict[Period, str] = {"week": r"week|wk|^w$|sema|woche|^kw$", "month": r"mon(th|at)?$|^mo?$|mois|^m[eê]s$"}
_UNIT_IN_A_HEADING = re.compile(rf"(?:^|[^a-z]|epi|iso)({'|'.join(DAYS_IN)})s?(?:$|[^a-z]|n[ou])", re.IGNORECASE)
_SERIAL_ORIGIN, _SERIAL_DAYS = datetime(1899, 12, 30), (10_000, 80_000)
"""Spreadsheets count days from this date. That range is 1927 to 2119."""


@dataclass(frozen=True)
class TimeColumn:
    table: Table
    cells: Column
    dates: list[datetime] | None = None
    """For weeks or months, the first day of each."""
    period: Period | None = None
    scale: float = 1.0
    """For numbers, their unit in that of the study."""

    def times(self) -> Floats:
        """The times as numbers. Dates are converted by the calendar in use."""
        return self.scale * read_times(self.table, self.cells) if self.dates is None else self._counted(self.dates)

    def ends(self) -> Floats | None:
        """The end of each week or month, or None for other times."""
        if not self.period or not self.dates:
            return None
        days = [7 if self.period == "week" else gregorian.monthrange(each.year, each.month)[1] for each in self.dates]
        return self._counted([date + timedelta(days=count) for date, count in zip(self.dates, days, strict=True)])

    def _counted(self, dates: list[datetime]) -> Floats:
        with located(self.cells.place(0)):
            return np.array(list(map(calendar_in_use(self.cells.texts[0]).time_of, dates)))


def read_time_column(
    table: Table, names: list[str], weeks: Weeks | None, period: Period | None, time: Timing
) -> TimeColumn:
    """`names` are one column, or those of the year and the week or month. Numbers in the span may be plain times."""
    *years, cells = columns = list(map(table.column, names))
    for column in columns:
        check_times_given(column)
    first, end, stated, period = cells.texts[0], time.end, period, period or ("week" if weeks else None)
    if years:
        pairs = list(zip(years[0].texts, cells.texts, strict=True))
    elif WEEK.fullmatch(first):
        return TimeColumn(table, cells, cells.read(partial(start_of_week, system=weeks or "iso")), "week")
    elif is_date(first):
        return TimeColumn(table, cells, once(tuple(cells.texts), lambda: read_dates(list(cells))))
    elif _YEAR_AND_NUMBER.fullmatch(first) and not (first.isdigit() and int(first) <= end):
        pairs, period = cells.read(_year_and_number), "month" if "M" in first else period
    elif _are_serial_dates(cells, end):
        dates = [_SERIAL_ORIGIN + timedelta(days=float(text)) for text in cells.texts]
        note(f"{table.title}: {names[0]} holds a spreadsheet's serial dates, in which {first} is {dates[0]:%Y-%m-%d}")
        return TimeColumn(table, cells, dates)
    elif stated and time.singular_unit.lower() in DAYS_IN:
        return TimeColumn(table, cells, scale=DAYS_IN[stated] / DAYS_IN[time.singular_unit.lower()])
    else:
        warn(*_warnings(cells.texts, names[0]), *_warning_of_another_unit(cells.texts, names[0], time))
        return TimeColumn(table, cells)
    if period is None:
        period = _period(pairs, names[-1], cells)
        note(f"{table.title}: {names[-1]} is read as {period}s. `period` says otherwise")
    if period == "month":
        cells = Column([f"{year}-{month}" for year, month in pairs], cells.place)
        return TimeColumn(table, cells, cells.read(_start_of_month), period)
    cells = Column([f"{year}-W{week.lstrip('Ww')}" for year, week in pairs], cells.place)
    return TimeColumn(table, cells, cells.read(partial(start_of_week, system=weeks or "iso")), period)


def _year_and_number(text: str) -> tuple[str, str]:
    if not (found := _YEAR_AND_NUMBER.fullmatch(text)):
        raise StudyError(f"{quoted(text)} is not spelt like the times above it.", "Write a week as 2020-W10.")
    return found[1], next(filter(None, found.groups()[1:]))


def _period(pairs: list[tuple[str, str]], heading: str, cells: Column) -> Period:
    numbers = [int(text) if text.isdecimal() else 0 for _, text in pairs]
    if max(numbers) > 12 or pairs[0][1][:1] in "Ww":
        return "week"
    if pairs[0][1][:3].casefold() in _MONTHS:
        return "month"
    for period, pattern in _HEADINGS.items():
        if re.search(pattern, heading, re.IGNORECASE):
            return period
    if len({year for year, _ in pairs}) > 1 and {1, 12} <= set(numbers):
        return "month"
    problem = f"{heading} goes up to {max(numbers)}, so it could number weeks or months."
    raise StudyError(problem, "Say which, with `period: week` or `period: month`.", cells.place(0))


def _start_of_month(text: str) -> datetime:
    year, _, month = text.partition("-")
    try:
        return datetime(int(year), int(month) if month.isdecimal() else _MONTHS.index(month[:3].casefold()) + 1, 1)
    except (ValueError, OverflowError):
        raise StudyError(f"{quoted(text)} is not a year and a month.", "For weeks, give `period: week`.") from None


def _are_serial_dates(cells: Column, end: float) -> bool:
    low, high = _SERIAL_DAYS
    return all(
        re.fullmatch(r"[0-9]{5}(\.[0-9]+)?", text) and max(low, end) < float(text) < high for text in cells.texts
    )


def _warnings(texts: list[str], name: str) -> Iterator[str]:
    """Numbers that are probably not the times that they are taken for."""
    if len(texts) > 2 and all(re.fullmatch(r"([0-2]?[0-9]|3[01])\.(0[1-9]|1[0-2])", text) for text in texts):
        yield (
            f"{name} is read as numbers, but {quoted(texts[0])} looks like a day and a month. "
            "If so, add the year, as in 2020-02-28."
        )
    elif all(text.isdecimal() and 1 <= int(text) <= 53 for text in texts):
        steps = np.diff(np.array(texts, int))
        if (steps < -45).any() and (steps == 1).mean() > 0.5:
            yield f"{name} wraps round like week numbers. If it is those, give the year too: `time: [YEAR, {name}]`."


def _warning_of_another_unit(texts: list[str], name: str, time: Timing) -> Iterator[str]:
    """Numbers 7 apart under `week` are days, and need no warning."""
    found, own = _UNIT_IN_A_HEADING.search(name), time.singular_unit.lower()
    if not found or own not in DAYS_IN or (named := found[1].lower()) == own:
        return
    spacings = np.diff(np.unique([float(text) for text in texts if PLAIN_NUMBER.fullmatch(text)]))
    if (ratio := DAYS_IN[named] * time.day) < 1 or not len(spacings) or spacings.min() < 0.9 * ratio:
        fix = f"add `period: {named}`" if named in _HEADINGS else f"convert them, or set time.unit to {named}"
        yield f"The times under {quoted(name)} are read as {own}s, the study's unit. If they are {named}s, {fix}."
