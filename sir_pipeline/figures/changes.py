"""Showing when changes are in force."""

from typing import Any

import numpy as np

from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import FAINT, INK, PURPLE, SKY
from sir_pipeline.model.rows import row_range
from sir_pipeline.model.system import Floats
from sir_pipeline.words import listed

_SHADES = [{"facecolor": INK, "alpha": 0.1}, {"facecolor": SKY, "alpha": 0.22}, {"facecolor": PURPLE, "alpha": 0.2}]
_SHADES += [{"facecolor": "none", "edgecolor": "#BBBBBB", "hatch": hatch} for hatch in ("///", "\\\\\\", "...")]
MOST_NAMED = len(_SHADES)
_MOST_LINES = 24
"""More would hide the curves."""
_LINE: dict[str, Any] = {"color": FAINT, "linewidth": 0.6, "linestyle": "--"}


def _intervals(times: Floats, in_force: Floats) -> list[tuple[float, float]]:
    """The start and the length of each interval in which a change is in force."""
    edges = np.flatnonzero(np.diff(in_force > 0, prepend=False, append=False)).clip(max=len(times) - 1)
    return [(start, stop - start) for start, stop in times[edges].reshape(-1, 2)]


def _label(traces: Traces, name: str) -> str:
    study = traces.study
    each = study.strata.groupings(key for change in study.changes if change.name == name for key in change.each)
    pooled = study.strata.names_of(each - traces.members.keys())
    return f"{name} in force" + (f" in some {listed(pooled)}" if pooled else "")


def named(traces: Traces) -> list[str]:
    return list(traces.in_force)[:MOST_NAMED]


def differing(traces: Traces, rows: int) -> list[str]:
    """The named changes that one shading cannot show for all the runs in a row of panels."""
    by_row = {name: traces.in_force[name].reshape(rows, -1, len(traces.times)) > 0 for name in named(traces)}
    return [name for name, flags in by_row.items() if (flags != flags[:, :1]).any()]


def shade(sheet: Sheet, axes: Any, traces: Traces, run: int, besides: list[str]) -> None:
    for name, style in zip(named(traces), _SHADES, strict=False):
        if name not in besides and (intervals := _intervals(traces.times, traces.in_force[name][run])):
            axes.broken_barh(intervals, (0, 1), transform=axes.get_xaxis_transform(), linewidth=0, zorder=0, **style)
            sheet.legend_patch(_label(traces, name), linewidth=0, **style)


def mark_times(sheet: Sheet, axes: Any, traces: Traces, run: int) -> None:
    """Draw a line at the time of each change that is not shaded, unless there are too many to tell apart."""
    study = traces.study
    timetable = study.runs(study.grid.points(traces.runs[[run]]), 1).timetable
    changes = zip(study.changes, study.system.change_rows, strict=True)
    plain = [
        row for each, rows in changes if each.name not in named(traces) or each.moves_people for row in row_range(rows)
    ]
    if len(times := timetable.change_times(0, plain)) <= _MOST_LINES:
        for time in times:
            axes.axvline(time, zorder=0, **_LINE)
            sheet.legend_line("change", **_LINE)


def bars(axes: Any, traces: Traces, name: str, first_run: int, colours: list[Any]) -> None:
    """A row for each run, in its colour."""
    for row, colour in enumerate(colours):
        axes.axhline(row, color=colour, linewidth=0.4)
        axes.broken_barh(
            _intervals(traces.times, traces.in_force[name][first_run + row]), (row - 0.35, 0.7), color=colour
        )
    axes.set(yticks=[], ylim=(len(colours) - 0.4, -0.6), ylabel=wrapped(_label(traces, name), 28, 2))
