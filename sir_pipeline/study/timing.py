"""A study's span of time."""

import math
import re
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.errors import located, quoted
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import DAYS_IN, Calendar, counting_dates
from sir_pipeline.reading.dates import read_dates
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell
from sir_pipeline.reading.text import plain
from sir_pipeline.study.axes import exact, progression
from sir_pipeline.study.schema import TimeForm
from sir_pipeline.words import show

MAX_SAVED_TIMES = 1_000_000
MAX_GIVEN_STEPS = 1_000_000_000
MAX_CITY_STEPS = 1_000_000


@dataclass(frozen=True)
class Timing:
    start: float
    end: float
    step: float | None
    save_every: float
    unit: str
    origin: datetime | None = None

    @property
    def span(self) -> float:
        return self.end - self.start

    @property
    def singular_unit(self) -> str:
        """The unit in the singular, for `per week` and `week 52`."""
        return _singular(self.unit)

    @property
    def day(self) -> float:
        """The length of a day in the study's unit of time, or 1 if that is not a calendar unit."""
        return 1 / DAYS_IN.get(self.singular_unit.lower(), 1)

    def per(self, length: float) -> str:
        """Such as `per day` or `per 7 days`."""
        plural = f"{self.singular_unit}s" if self.singular_unit in DAYS_IN else self.unit
        return f"per {self.singular_unit}" if math.isclose(length, 1) else f"per {show(length, 4)} {plural}"

    def at(self, time: float, digits: int = 6) -> str:
        if self.calendar and self.start - self.span <= time <= self.end + self.span:
            return f"{self.singular_unit} {show(time, digits)} ({self.calendar.day(time)})"
        return f"{self.singular_unit} {show(time, digits)}"

    @cached_property
    def calendar(self) -> Calendar | None:
        return Calendar(self.origin, self.singular_unit.lower()) if self.origin else None

    def as_mapping(self) -> dict[str, Any]:
        stated = asdict(self)
        origin = stated.pop("origin")
        return stated | {"origin": origin.isoformat(" ")} if origin else stated

    @cached_property
    def saved(self) -> Floats:
        """The times at which states are stored: every `save_every` from the start, and the end."""
        count = max(1, math.ceil(self.span / self.save_every * (1 - 1e-9)))
        return np.append(progression(exact(self.start), exact(self.save_every), count), self.end)

    @property
    def whole_intervals(self) -> slice:
        """The saved times that end a full interval. A count over a short last interval would look like a fall."""
        is_short = len(self.saved) > 2 and self.saved[-1] - self.saved[-2] < 0.999 * self.save_every
        return slice(1, -1 if is_short else None)


def _singular(unit: str) -> str:
    return re.sub(r"^(second|minute|hour|day|week|month|year|step|generation)s$", r"\1", unit, flags=re.I)


def _read_calendar(node: Node) -> Calendar | None:
    given = node["origin"]
    if given.value is None:
        given = node["start"]
        if not re.match(r"\s*[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}\b", str(given.value)):
            return None
    [origin] = read_dates([Cell(plain(str(given.value)), given.place)])
    with located(node["unit"].place):
        return Calendar(origin, _singular(str(node["unit"].value or "day")).lower())


def read_timing(node: Node, whole_steps: bool) -> Timing:
    if str(node["step"].value).lower() in ("auto", "automatic", "adaptive", "default", "variable"):
        raise node["step"].error(
            f"{quoted(node['step'].value)} is not a number.", "Leave step out, and steps follow each run."
        )
    with counting_dates(calendar := _read_calendar(node)):
        form = node.parse(TimeForm)
    span = form.end - form.start
    if span <= 0:
        raise node["end"].error(f"the end, {form.end:g}, is not after the start, {form.start:g}.", "Raise it.")
    if not 1e-30 < span < 1e30 or span < 1e-6 * abs(form.start):
        raise node["end"].error(
            "the span is too short or long to be cut into steps.", "Change the unit, or start at 0."
        )
    every = float((exact(form.end) - exact(form.start)) / 100)
    if whole_steps:
        every = max(1.0, every // 1)
        _check_whole_steps(form, node)
    timing = Timing(
        form.start,
        form.end,
        form.step,
        min(form.save_every or every, span),
        form.unit,
        calendar.origin if calendar else None,
    )
    if calendar and not all(
        2 < calendar.origin.year + time * DAYS_IN[calendar.unit] / 365.2425 < 9998 for time in (form.start, form.end)
    ):
        raise node["end"].error("the span goes beyond the years that dates can hold.", "Remove time.origin.")
    if span / timing.save_every > MAX_SAVED_TIMES:
        raise node["save_every"].error(f"this saves more than the limit of {MAX_SAVED_TIMES:,} times.", "Raise it.")
    if form.step and span / form.step > MAX_GIVEN_STEPS:
        raise node["step"].error(f"this takes more than the limit of {MAX_GIVEN_STEPS:,} steps a run.", "Raise it.")
    return timing


def _check_whole_steps(form: TimeForm, node: Node) -> None:
    if form.step not in (None, 1):
        raise node["step"].error(
            "the city moves in whole steps of 1.", "Remove step, and scale its probabilities instead."
        )
    for key in ("start", "end", "save_every"):
        if (getattr(form, key) or 0) % 1:
            raise node[key].error(f"the city moves in whole steps, so {key} cannot be {node[key].value}.", "Round it.")
    if form.end - form.start > MAX_CITY_STEPS:
        raise node["end"].error(f"this is past the city's limit of {MAX_CITY_STEPS:,} steps.", "Lower it.")
