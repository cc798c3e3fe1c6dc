"""Weeks of the year, as surveillance systems number them."""

import re
from datetime import datetime, timedelta
from typing import Literal

from sir_pipeline.errors import StudyError, quoted

Weeks = Literal["iso", "cdc"]
WEEK = re.compile(r"([0-9]{4})[- ]?[Ww] ?([0-9]{1,2})")


def start_of_week(text: str, system: Weeks) -> datetime:
    """ISO weeks start on Monday and the CDC's on Sunday. In both, the first is the one that holds 4 January."""

    def first(year: int) -> datetime:
        day = datetime(year, 1, 4)
        return day - timedelta(days=(day.weekday() + (system == "cdc")) % 7)

    if not (found := WEEK.fullmatch(text)) or not 1 < int(found[1]) < 9999:
        raise StudyError(f"{quoted(text)} is not a year and a week.", "Write the year in full, as in 2020-W10.")
    year, week = map(int, found.groups())
    start = first(year) + timedelta(weeks=week - 1)
    if not first(year) <= start < first(year + 1):
        other = "cdc" if system == "iso" else "iso"
        raise StudyError(f"{year} has no {system.upper()} week {week}.", f"Correct it, or try `weeks: {other}`.")
    return start
