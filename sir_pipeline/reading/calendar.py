"""Dates as times, counted from an origin."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sir_pipeline.errors import StudyError, quoted

DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_CLOCK = r"(?:[T ]([0-9]{2}):([0-9]{2})(?::([0-9]{2})(?:\.0+)?)?)?"
_ISO = re.compile(rf"(?<![\w.])([0-9]{{4}})[-/]([0-9]{{1,2}})[-/]([0-9]{{1,2}}){_CLOCK}(?![\w.])")
# Unless it is recognised, a date such as 2020-04-03 or 3/4/2020 would be evaluated as a difference or a quotient.
_LIKE_A_DATE = re.compile(
    r"^\s*[0-9]{4}([-/])[0-9]{1,2}\1[0-9]{1,2}\b"
    r"|(?<![\w.])(19|20)[0-9]{2}([-/])[01]?[0-9]\3[0-3]?[0-9](?![\w.])"
    r"|(^|(?<=[<>=,(]))\s*[0-9]{1,2}([-/])[0-9]{1,2}\5(19|20)[0-9]{2}\b"
)


@dataclass(frozen=True)
class Calendar:
    origin: datetime
    """The date of time 0."""
    unit: str

    def __post_init__(self) -> None:
        if self.unit not in DAYS_IN:
            problem = f"dates cannot be counted in the unit {quoted(self.unit)}."
            raise StudyError(problem, f"Set time.unit to one of: {', '.join(DAYS_IN)}.")

    def time_of(self, date: datetime) -> float:
        return (date - self.origin) / timedelta(days=DAYS_IN[self.unit])

    def dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        seconds = np.round(np.multiply(times, DAYS_IN[self.unit] * 86400))
        return np.datetime64(self.origin, "s") + seconds.astype("timedelta64[s]")

    def day(self, time: float) -> str:
        return str(self.dates(time).astype("datetime64[D]"))


_IN_USE: ContextVar[Calendar | None] = ContextVar("calendar", default=None)


@contextmanager
def counting_dates(calendar: Calendar | None) -> Iterator[None]:
    """Inside, a date will do wherever a number or an expression is read."""
    token = _IN_USE.set(calendar)
    try:
        yield
    finally:
        _IN_USE.reset(token)


def calendar_in_use(date: str) -> Calendar:
    if (calendar := _IN_USE.get()) is None:
        fix = "Give the date of time 0, as `time: {origin: 2020-03-01, end: ...}`, or count from a day 0 of your own."
        raise StudyError(f"{quoted(date)} looks like a date, but the study has no time.origin.", fix)
    return calendar


def without_dates(text: str) -> str:
    """An expression with each date replaced by its time."""

    def as_time(match: re.Match[str]) -> str:
        # Any four digits can be a year at the start of the text. Elsewhere, the "+" leaves only 19xx and 20xx.
        is_at_start = not text[: match.start()].strip()
        if not _LIKE_A_DATE.search(match[0] if is_at_start else f"+{match[0]}"):
            return match[0]
        try:
            date = datetime(*(int(part) for part in match.groups() if part))  # type: ignore[arg-type]
        except ValueError:
            raise StudyError(f"there is no date {quoted(match[0])}.", "Write year-month-day.") from None
        return f"({calendar_in_use(match[0]).time_of(date)!r})"

    text = _ISO.sub(as_time, text)
    if found := _LIKE_A_DATE.search(text):
        fix = "In a study, write dates as year-month-day, such as 2020-04-03, and give time.origin."
        raise StudyError(f"{quoted(found[0].strip())} looks like a date.", fix)
    return text
