"""Dates and weeks as times."""

import re
from datetime import date, timedelta

DATE = re.compile(r"\d{4}-\d\d-\d\d")
WEEK = re.compile(r"(\d{4})-W(\d\d)")


def _first_day(year, week, numbering):
    """Week 1 holds 4 January. ISO weeks start on Monday, and the CDC's on Sunday."""
    fourth = date(year, 1, 4)
    return fourth + timedelta(7 * (week - 1) - (fourth.weekday() + (numbering == "cdc")) % 7)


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
            return {key: convert(each, item.get("weeks", weeks)) for key, each in item.items() if key != "weeks"}
        if isinstance(item, list):
            return [convert(each, weeks) for each in item]
        if not isinstance(item, str):
            return item
        if week := WEEK.fullmatch(item):
            return since(_first_day(int(week[1]), int(week[2]), weeks))
        if DATE.fullmatch(item):
            return since(date.fromisoformat(item))
        return DATE.sub(lambda found: f"({since(date.fromisoformat(found[0]))})", item)

    return convert(study | {"time": {key: each for key, each in time.items() if key != "origin"}}, "iso")
