"""Steady states over the axes: maps, a bifurcation diagram or a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.analysis.equilibrium.core import without_sinks
from sir_pipeline.analysis.equilibrium.steady import AT_THE_END, REASONS, SearchStatus
from sir_pipeline.analysis.selection import View, positions
from sir_pipeline.figures.maps import Plane
from sir_pipeline.figures.overview import Layout, Quantity, Region, overview
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import FAINT, FLAGGED, INK, MASKED, number
from sir_pipeline.study.labels import unit_of, with_unit
from sir_pipeline.study.study import Study

_TITLE = "Steady states"


def equilibrium_figure(view: View, equilibria: xr.Dataset, threshold: str | None) -> Sheet:
    study, layout = view.study, Layout.choose(view, shortest_map_side=4)
    data = layout.select(equilibria)
    reasons = [
        f"No steady state is given where {REASONS[SearchStatus(code)]}." for code in np.unique(data.answer) if code
    ]
    when = AT_THE_END if study.changes or study.tables else ""
    if layout.kind == "bars":
        return _table(layout, data, threshold).finish(layout.caption, when, *reasons)
    along_threshold = layout.kind == "lines" and next(iter(layout.shown)) == threshold
    quantities = _quantities(study, data, None if along_threshold else threshold, as_lines=layout.kind == "lines")
    sheet = overview(layout, _TITLE, quantities)
    if layout.kind == "map":
        plane = Plane(study, layout.shown)
        for axes in sheet.axes:
            if plane.outline(axes, data.reproduction_number.values, 1, colors="black", linewidths=1.3):
                sheet.legend_line("reproduction number = 1", color="black", linewidth=1.3)
    elif layout.kind == "lines":
        _add_bifurcation(sheet, layout, data)
    critical = _mark_thresholds(sheet, layout, data[f"critical_{threshold}"]) if along_threshold else ""
    dropped = [
        "" if (data.endemic == 1).any() else "No point shown has an endemic state.",
        f"No {threshold} in its range makes the reproduction number 1."
        if threshold and data[f"critical_{threshold}"].isnull().all()
        else "",
    ]
    return sheet.finish(critical, layout.caption, when, *reasons, *dropped)


def _prevalence(study: Study, data: xr.Dataset) -> xr.DataArray:
    infected = data[list(study.model.infected)].to_dataarray().sum("variable", skipna=False)
    living = list(without_sinks(study.system).model.stated_compartments)
    return 100 * infected / data[living].to_dataarray().sum("variable", skipna=False)


def _quantities(study: Study, data: xr.Dataset, threshold: str | None, as_lines: bool) -> list[Quantity]:
    def regions(*candidates: tuple[str, str, xr.DataArray]) -> list[Region]:
        return [] if as_lines else [Region(label, colour, "s", where) for label, colour, where in candidates]

    def no_answer(where: xr.DataArray) -> list[Region]:
        return [Region("no answer", FLAGGED, "X", where)]

    free = ("disease-free", MASKED, data.endemic == 0)
    unknown = no_answer(data.answer != SearchStatus.FOUND)
    reproduction_number = data.reproduction_number
    unbounded = regions(("infinite", "#7F3B08", np.isinf(reproduction_number)))
    quantities = [
        Quantity(
            "reproduction number", reproduction_number, unbounded + no_answer(reproduction_number.isnull()), log_from=30
        ),
        Quantity("endemic prevalence (% of population)", _prevalence(study, data), regions(free) + unknown),
    ]
    if (period := data.period.where(data.endemic == 1)).notnull().any():
        non_oscillating = ("no oscillation", "#F5C9A0", (data.endemic == 1) & period.isnull())
        label = with_unit("period of oscillation", study.time.unit)
        quantities.append(Quantity(label, period, regions(free, non_oscillating) + unknown, log_from=8))
    if threshold and (critical := data[f"critical_{threshold}"]).notnull().any():
        missing = critical.isnull() & reproduction_number.notnull()
        apart = regions(
            (f"reproduction number below 1 for any {threshold}", "#A9B4C2", missing & (reproduction_number <= 1)),
            (f"reproduction number above 1 for any {threshold}", "#B35806", missing & (reproduction_number > 1)),
        )
        quantities.append(
            Quantity(
                with_unit(f"critical {threshold}", unit_of(study, threshold)),
                critical,
                apart + no_answer(reproduction_number.isnull()),
            )
        )
    return [replace(each, values=each.values.transpose(*reproduction_number.dims)) for each in quantities]


def _add_bifurcation(sheet: Sheet, layout: Layout, data: xr.Dataset) -> None:
    """The threshold on the first panel, and the unstable states on the second."""
    name = next(iter(layout.shown))
    across = data[name].values
    sheet.axes[0].axhline(1, color=FAINT, linewidth=0.8, zorder=0)
    sheet.legend_line("reproduction number = 1", color=FAINT, linewidth=0.8)
    unstable_disease_free = np.where(data.reproduction_number > 1, 0.0, np.nan).reshape(len(across), -1)
    unstable_endemic = (
        _prevalence(sheet.study, data).where((data.endemic == 1) & (data.stable == 0)).values.reshape(len(across), -1)
    )
    style: dict[str, Any] = {"color": INK, "linestyle": (0, (2, 2)), "linewidth": 1.6}
    for branch in (unstable_disease_free, unstable_endemic):
        if np.isfinite(branch).any():
            sheet.axes[1].plot(across, branch, **style)
            sheet.legend_line("unstable", **style)


def _mark_thresholds(sheet: Sheet, layout: Layout, critical: xr.DataArray) -> str:
    """Along its own axis a critical value is a point, not a curve. Returns the values in words."""
    axes, name = sheet.axes[0], str(critical.name).replace("_", " ", 1)
    low, high = axes.get_xlim()
    style: dict[str, Any] = {"marker": "o", "markersize": 5.5, "linestyle": "", "markeredgecolor": INK, "zorder": 4}
    series, found = positions(dict(list(layout.shown.items())[1:])), []
    for line, position, value in zip(list(axes.lines), series, critical.values[0].ravel(), strict=False):
        found.append(f"{number(value, 4)} ({layout.view.label(position)})" if position else number(value, 4))
        if low <= value <= high:
            axes.plot(value, 1, markerfacecolor=line.get_color(), **style)
            sheet.legend_line(name, markerfacecolor="white", **style)
    return f"The {name} is {', '.join(found)}."


def _table(layout: Layout, data: xr.Dataset, threshold: str | None) -> Sheet:
    study, unit = layout.view.study, layout.view.study.time.unit
    headings = {"reproduction_number": "reproduction\nnumber", "endemic": "endemic"}
    headings |= {name: f"{name}\n({data[name].units.split()[0]})" for name in study.model.compartments[:6]}
    headings |= {"stable": "stable", "period": f"period\n({unit})", "damping_time": f"damping\ntime ({unit})"}
    headings |= {f"critical_{threshold}": f"critical\n{threshold}"} if threshold else {}

    def text(name: str, value: float) -> str:
        return {0: "no", 1: "yes"}.get(value, "–") if name in ("endemic", "stable") else number(value, 4)  # type: ignore[call-overload]

    labels = [wrapped(layout.view.label(position), 44, 1) for position in positions(layout.shown)]
    columns = [
        ["", *labels],
        *([head, *(text(name, value) for value in data[name].values.ravel())] for name, head in headings.items()),
    ]
    widths = np.array([max(len(line) for cell in column for line in cell.split("\n")) + 3 for column in columns])
    sheet = Sheet(study, _TITLE, 1, 1, (max(6.4, 0.08 * widths.sum()), 0.3 + 0.27 * len(labels)))
    axes = sheet.axes[0]
    axes.set(xlim=(0, widths.sum()), ylim=(len(labels) + 0.6, -1.1))
    axes.set_axis_off()
    axes.hlines([0.45, len(labels) + 0.55], 0, widths.sum(), color=FAINT, linewidth=0.8)
    for index, (column, right) in enumerate(zip(columns, widths.cumsum(), strict=True)):
        for row, cell in enumerate(column):
            axes.text(
                right - 1 if index else 0,
                row + 0.25,
                cell,
                ha="right" if index else "left",
                va="bottom",
                weight="normal" if row else "bold",
            )
    return sheet
