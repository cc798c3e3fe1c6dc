"""Compartments against time."""

import math
from typing import Any

import numpy as np

from sir_pipeline.analysis.selection import Arrangement
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.engine.codes import PeakKind
from sir_pipeline.figures.lines import amount_label, from_zero, left_out, principal, run_style, time_label
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT, INK, compartment_colours, line_colours, number
from sir_pipeline.model.system import Floats
from sir_pipeline.study.labels import amount_unit, peak_unit
from sir_pipeline.study.study import Study

_TITLE = "Compartments over time"
_PEAK: dict[str, Any] = {"marker": "o", "markersize": 4.5, "markeredgecolor": INK, "linestyle": "", "zorder": 5}


def _wants_log(traces: Traces, asked: bool | None) -> bool:
    """Unless told, add a log scale when the infected would be too few to see."""
    most = np.nan_to_num(traces.infected).max(axis=1)
    return bool(most.any() and (asked or (asked is None and (most < 0.02 * np.nanmax(traces.results.curves)).all())))


def _plot_log(axes: Any, times: Floats, values: Floats, **style: Any) -> None:
    if (values > 0).any():
        axes.plot(times, np.where(values > 0, values, np.nan), **style)
    axes.set_yscale("log")


def _mark_peak(sheet: Sheet, axes: Any, traces: Traces, run: int, colour: Any) -> None:
    results = traces.results
    if results.peak_kind[run] == PeakKind.INSIDE and np.isfinite(results.peak_size[run]) and traces.ok[run]:
        axes.plot(results.peak_time[run], results.peak_size[run], markerfacecolor=colour, **_PEAK)
        sheet.key_line("peak", markerfacecolor="white", **_PEAK)


def _peak_in_words(traces: Traces, run: int) -> str:
    results = traces.results
    if not traces.ok[run]:
        return "marked: not to be trusted"
    if results.peak_kind[run] != PeakKind.INSIDE:
        return "no outbreak" if results.peak_kind[run] == PeakKind.AT_START else "still rising at the end"
    return f"peak {number(results.peak_size[run], 5)} at {traces.study.time.at(results.peak_time[run], 4)}"


def _mark_changes(sheet: Sheet, axes: Any, traces: Traces, run: int) -> None:
    study = traces.study
    for time in study.runs(study.grid.points(traces.runs[[run]]), 1).edges[1:-1, 0]:
        if study.time.start < time < study.time.end:
            axes.axvline(time, color=FAINT, linewidth=0.6, linestyle="--", zorder=0)
            sheet.key_line("change", color=FAINT, linewidth=0.6, linestyle="--")


def panel_per_run(traces: Traces, arrangement: Arrangement, log: bool | None) -> Sheet:
    study, count = traces.study, len(traces.runs)
    with_log = _wants_log(traces, log)
    shown, colours = principal(study.model, 10), compartment_colours(study.model)
    if with_log:
        sheet = Sheet(
            study, _TITLE, 2 * count, 2 if count > 1 else 1, (4.2, 2.5) if count > 1 else (8, 2.6), sharex=True
        )
    else:
        columns = count if count <= 3 else 2 if count <= 4 else 3 if count <= 6 else 4
        sheet = Sheet(study, _TITLE, count, columns, (3.3, 2.6), sharex=True)
    sheet.key_lines(shown, [colours[name] for name in shown])
    for run, label in enumerate(arrangement.panels):
        axes = sheet.axes[run * (1 + with_log)]
        for name in sorted(shown, key=study.model.infected.__contains__):  # the infected on top
            axes.plot(traces.times, traces.curve(name)[run], **run_style(sheet, traces, run, colours[name]))
        if peak_unit(study):
            _mark_peak(sheet, axes, traces, run, "white")
        _mark_changes(sheet, axes, traces, run)
        from_zero(axes)
        sheet.head(axes, label)
        axes.set_title(f"{axes.get_title('left')}\n{_peak_in_words(traces, run)}".strip())
        if with_log:
            axes = sheet.axes[2 * run + 1]
            for name in filter(shown.__contains__, study.model.infected):
                _plot_log(axes, traces.times, traces.curve(name)[run], **run_style(sheet, traces, run, colours[name]))
            sheet.head(axes, f"infected on a log scale, ending at {number(traces.infected[run, -1])}")
    sheet.label_outer(time_label(study), amount_unit(study))
    return sheet.finish(arrangement.caption, left_out(study.model, shown))


def overlaid(traces: Traces, arrangement: Arrangement, log: bool | None) -> Sheet:
    study, (rows, lines) = traces.study, arrangement.runs.shape
    with_log, shown = _wants_log(traces, log), principal(study.model, 4 if rows > 1 else 12)
    columns = len(shown) + with_log
    sheet = Sheet(study, _TITLE, rows * columns, columns if columns <= 5 else 4, (3.4, 2.5), sharex=True)
    colours = line_colours(lines, arrangement.ordered)
    sheet.key_lines(arrangement.lines, colours)
    for index, axes in enumerate(sheet.axes):
        row, column = divmod(index, columns)
        name = shown[column] if column < len(shown) else None
        for run, colour in enumerate(colours, row * lines):
            style = run_style(sheet, traces, run, colour) | {"linewidth": 1.3}
            if name is None:
                _plot_log(axes, traces.times, traces.infected[run], **style)
                continue
            axes.plot(traces.times, traces.curve(name)[run], **style)
            if name == study.model.peak_of.lone_name:
                _mark_peak(sheet, axes, traces, run, colour)
        from_zero(axes)
        axes.set_ylabel(amount_label(study, name or "infected"))
        sheet.head(axes, arrangement.panels[row] if column == 0 else "")
    sheet.label_outer(time_label(study))
    return sheet.finish(arrangement.caption, left_out(study.model, shown))


def _band(sheet: Sheet, axes: Any, times: Floats, curves: Floats, colour: str) -> None:
    """`curves` is (run, time)."""
    lowest, low, median, high, highest = np.quantile(curves, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.fill_between(times, lowest, highest, color=colour, alpha=0.13, linewidth=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.28, linewidth=0)
    axes.plot(times, median, color=colour)
    sheet.key_line("median", color=FAINT)
    sheet.key_area("middle 50%", facecolor=FAINT, alpha=0.4)
    sheet.key_area("middle 90%", facecolor=FAINT, alpha=0.15)


def bands(traces: Traces, caption: str) -> Sheet:
    study = traces.study
    shown, colours = principal(study.model, 12), compartment_colours(study.model)
    sheet = Sheet(study, _TITLE, len(shown), 2 if len(shown) == 4 else 3, sharex=True)
    for name, axes in zip(shown, sheet.axes, strict=True):
        if traces.ok.any():
            _band(sheet, axes, traces.times, traces.curve(name)[traces.ok], colours[name])
        axes.set_ylabel(amount_label(study, name))
        from_zero(axes)
    sheet.label_outer(time_label(study))
    marked = int((~traces.ok).sum())
    return sheet.finish(caption, f"{marked:,} marked runs are left out." * bool(marked), left_out(study.model, shown))


def over_replicates(study: Study, times: Floats, curves: Floats, arrangement: Arrangement) -> Sheet:
    """`curves` is (compartment, panel, replicate, time)."""
    count, colours = curves.shape[1], compartment_colours(study.model)
    columns = count if count <= 4 else 4 if count % 4 == 0 else math.ceil(math.sqrt(count))
    sheet = Sheet(study, _TITLE, count, columns, (3.1, 2.3), sharex=True, sharey=True)
    sheet.key_lines(colours, colours.values())
    for panel, axes in enumerate(sheet.axes):
        for replicates, colour in zip(curves[:, panel], colours.values(), strict=True):
            _band(sheet, axes, times, replicates, colour)
        sheet.head(axes, arrangement.panels[panel])
    sheet.label_outer(time_label(study), amount_unit(study))
    return sheet.finish(f"Over {curves.shape[2]:,} replicates.", arrangement.caption)
