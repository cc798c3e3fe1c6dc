"""Axes of time. What is plotted is always the study's own time; with an origin, the ticks are dates."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from sir_pipeline.reading.calendar import Calendar
from sir_pipeline.study.labels import with_unit
from sir_pipeline.study.timing import Timing


class _Dates(ticker.Locator):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self) -> list[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        ends: Any = [each.replace(tzinfo=UTC) for each in self._calendar.dates([low, high]).tolist()]
        locator = dates.AutoDateLocator(UTC, minticks=2, maxticks=6)
        locator.intervald[dates.DAILY] = [1, 2, 4, 7, 14]
        found = (dates.num2date(each, UTC).replace(tzinfo=None) for each in locator.tick_values(*ends))
        times = [time for time in map(self._calendar.time_of, found) if low <= time <= high]
        # The 29th is too close to the 1st.
        gaps = np.diff(times, append=np.inf)
        return [
            time for time, gap in zip(times, gaps, strict=True) if len(times) < 3 or gap > 0.7 * np.median(gaps[:-1])
        ]


class _DateLabels(ticker.Formatter):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, value: float, pos: int | None = None) -> str:
        return self._calendar.day(value)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """The larger unit stands below the first tick, and wherever it changes."""
        found: list[datetime] = self._calendar.dates(values).tolist()
        if any(each.hour or each.minute or each.second for each in found):
            parts = [(f"{each:%H:%M}", f"{each.day} {each:%b}") for each in found]
        elif any(each.day > 1 for each in found):
            parts = [(f"{each.day} {each:%b}", str(each.year)) for each in found]
        elif any(each.month > 1 for each in found):
            parts = [(f"{each:%b}", str(each.year)) for each in found]
        else:
            return [str(each.year) for each in found]
        before = [None, *(large for _, large in parts)]
        return [
            small if large == last else f"{small}\n{large}" for (small, large), last in zip(parts, before, strict=False)
        ]


def show_dates(axes: Any, calendar: Calendar | None) -> None:
    if calendar:
        axes.xaxis.set_major_locator(_Dates(calendar))
        axes.xaxis.set_major_formatter(_DateLabels(calendar))


def time_label(time: Timing) -> str:
    return "date" if time.calendar else with_unit("time", time.unit)
