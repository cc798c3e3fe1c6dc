"""Columns of dates. One spelling must fit the whole column, which usually tells day from month."""

import re
from datetime import datetime

from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.reading.table import Cell

_DAYS = ["%Y %m %d", "%Y%m%d", "%Y %b %d"]
_DAYS += [f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %m", "%m %d", "%d %b", "%b %d")]
_SPELLINGS = [day + clock for clock in ("", " %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p") for day in _DAYS]
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_ISO = "Write dates as year-month-day, such as 2020-04-03."


def _simplify(text: str) -> str:
    """An offset is dropped, so that a local midnight is a whole day whatever the season."""
    text = re.sub(r"(?<=:\d\d)(\.[0-9]+)? ?(z|utc|gmt|[-+][0-9]{2}(:?[0-9]{2})?)?$", "", text.lower())
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t(?=\d))", " ", text)
    text = re.sub(r"^x(?=\d)", "", text)  # R puts it before a heading that starts with a digit.
    return " ".join(re.sub(r"[-/.,]", " ", re.sub(_MONTH, r" \1 ", text)).split())


def _parse(text: str, spelling: str) -> datetime | None:
    if spelling.startswith("%Y%m%d") and not re.match(r"\d{8}\b", text):
        return None
    try:
        return datetime.strptime(text, spelling)
    except ValueError:
        return None


def is_date(text: str) -> bool:
    if re.fullmatch(r"-?[0-9]{1,7}(\.[0-9]*)?", text):  # Trying every spelling is slow.
        return False
    return any(_parse(_simplify(text), spelling) for spelling in _SPELLINGS)


def read_dates(cells: list[Cell]) -> list[datetime]:
    readings: dict[str, list[datetime]] = {spelling: [] for spelling in _SPELLINGS}
    for cell in cells:
        text = _simplify(cell.text)
        for spelling in list(readings):
            if date := _parse(text, spelling):
                readings[spelling].append(date)
            else:
                del readings[spelling]
        if not readings:
            problem = "is not spelt like the dates above it" if is_date(cell.text) else "is not a date"
            raise StudyError(f"{quoted(cell.text)} {problem}.", _ISO, cell.place)
    first, *others = readings.values()
    for other in others:
        for cell, one, two in zip(cells, first, other, strict=True):
            if one != two:
                problem = f"{quoted(cell.text)} is ambiguous: it may be {one:%d %B %Y} or {two:%d %B %Y}."
                raise StudyError(problem, _ISO, cell.place)
    return first
