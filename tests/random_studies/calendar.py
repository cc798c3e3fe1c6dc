"""Dates, weeks and months as times."""

import re
from datetime import date, timedelta

import numpy as np

DATE = re.compile(r"\d{4}-\d\d-\d\d")
MONTH = re.compile(r"\d{4}-\d\d")
WEEK = re.compile(r"(\d{4})-W(\d\d)")
CALENDAR_KEYS = "weeks", "period"


def _first_day(year, week, numbering):
    """Week 1 holds 4 January. ISO weeks start on Monday, and the CDC's on Sunday."""
    fourth = date(year, 1, 4)
    return fourth + timedelta(7 * (week - 1) - (fourth.weekday() + (numbering == "cdc")) % 7)


def periods_within(origin, start, end, weeks):
    """The labels, starts and ends of the weeks of 2020 that lie within a span. Without `weeks`, of its months."""
    if weeks:
        days = {f"2020-W{week:02}": _first_day(2020, week, weeks) for week in range(1, 40)}
    else:
        days = {f"2020-{month:02}": date(2020, month, 1) for month in range(1, 12)}
    edges = np.array([(day - origin).days for day in days.values()], float)
    inside = np.flatnonzero((edges[:-1] >= start) & (edges[1:] <= end))
    return [list(days)[index] for index in inside], edges[inside], edges[inside + 1]


def without_dates(study):
    """The same study, with a number for every date and week."""
    time = study["time"]
    origin = time.get("origin", time.get("start"))
    if not DATE.fullmatch(str(origin)):
        return study

    def since(day):
        return (day - date.fromisoformat(origin)).days

    def convert(item, weeks):
        if isinstance(item, dict):
            return {
                key: convert(each, item.get("weeks", weeks)) for key, each in item.items() if key not in CALENDAR_KEYS
            }
        if isinstance(item, list):
            return [convert(each, weeks) for each in item]
        if not isinstance(item, str):
            return item
        if week := WEEK.fullmatch(item):
            return since(_first_day(int(week[1]), int(week[2]), weeks))
        if DATE.fullmatch(item) or MONTH.fullmatch(item):
            return since(date.fromisoformat(f"{item}-01"[:10]))
        return DATE.sub(lambda found: f"({since(date.fromisoformat(found[0]))})", item)

    return convert(study | {"time": {key: each for key, each in time.items() if key != "origin"}}, "iso")
