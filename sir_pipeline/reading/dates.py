"""Columns of dates. One format must fit the whole column, which usually tells day from month."""

import re
from datetime import datetime

from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.reading.table import Cell

_DAY_FORMATS = ["%Y %m %d", "%Y%m%d", "%Y %b %d"]
_DAY_FORMATS += [f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %m", "%m %d", "%d %b", "%b %d")]
_FORMATS = [day + clock for clock in ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p") for day in _DAY_FORMATS]
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_USE_ISO = "Write dates as year-month-day, such as 2020-04-03."


def _simplify(text: str) -> str:
    """Normalise a date for strptime. A UTC offset is dropped, so that daylight saving does not shift midnight."""
    text = re.sub(r"(?<=:\d\d)(\.[0-9]+)? ?(z|utc|gmt|[-+][0-9]{2}(:?[0-9]{2})?)?$", "", text.lower())
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t(?=\d))", " ", text)
    text = re.sub(r"^x(?=\d)", "", text)  # R puts an X before a heading that starts with a digit.
    return " ".join(re.sub(r"[-/.,]", " ", re.sub(_MONTH, r" \1 ", text)).split())


def _parse(text: str, date_format: str) -> datetime | None:
    if date_format.startswith("%Y%m%d") and not re.match(r"\d{8}\b", text):
        return None
    try:
        return datetime.strptime(text, date_format)
    except ValueError:
        return None


def is_date(text: str) -> bool:
    if re.fullmatch(r"-?[0-9]{1,7}(\.[0-9]*)?", text):  # Trying every format is slow.
        return False
    return any(_parse(_simplify(text), date_format) for date_format in _FORMATS)


def read_dates(cells: list[Cell]) -> list[datetime]:
    readings: dict[str, list[datetime]] = {date_format: [] for date_format in _FORMATS}
    for cell in cells:
        text = _simplify(cell.text)
        for date_format in list(readings):
            if date := _parse(text, date_format):
                readings[date_format].append(date)
            else:
                del readings[date_format]
        if not readings:
            problem = "is not spelt like the dates above it" if is_date(cell.text) else "is not a date"
            raise StudyError(f"{quoted(cell.text)} {problem}.", _USE_ISO, cell.place)
    first, *others = readings.values()
    for other in others:
        for cell, one, two in zip(cells, first, other, strict=True):
            if one != two:
                problem = f"{quoted(cell.text)} is ambiguous: it may be {one:%d %B %Y} or {two:%d %B %Y}."
                raise StudyError(problem, _USE_ISO, cell.place)
    return first
