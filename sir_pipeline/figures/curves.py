"""Compartments against time."""

from collections.abc import Sized
from typing import Any

import numpy as np

from sir_pipeline.analysis.selection import Arrangement
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.engine.codes import PeakKind
from sir_pipeline.figures import changes, thresholds
from sir_pipeline.figures.lines import (
    amount_label,
    flagged_left_out,
    from_zero,
    infectious,
    left_out,
    main_compartments,
    run_style,
)
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import FAINT, INK, compartment_colours, line_colours, number
from sir_pipeline.model.system import Floats
from sir_pipeline.study.labels import amount_unit, peak_unit, short_measure_label
from sir_pipeline.study.study import Study
from sir_pipeline.words import listed

_TITLE = "Compartments over time"
_MOST_MEASURES, _MOST_WITH_OWN_SCALES = 8, 3
"""What fits one page legibly."""
_FLAT = 0.04
"""A curve that stays below this share of its panel looks like a flat line."""
_PEAK: dict[str, Any] = {"marker": "o", "markersize": 4.5, "markeredgecolor": INK, "linestyle": "", "zorder": 5}


def _wants_log(traces: Traces, asked: bool | None) -> bool:
    """Unless told, add a log scale when the infected would be too few to see."""
    most = np.nan_to_num(traces.infected).max(axis=1)
    return bool(most.any() and (asked or (asked is None and (most < 0.02 * np.nanmax(traces.results.curves)).all())))


def _too_small(traces: Traces, shown: list[str], with_log: bool) -> list[list[str]]:
    """The compartments that need a scale of their own, in up to two sets of similar height."""
    heights = {name: np.nanmax(traces.curve(name), initial=0) for name in shown}
    with_thresholds, infected = thresholds.levels(traces.study), traces.study.model.infected
    found: list[list[str]] = []
    for name in sorted(heights, key=heights.__getitem__, reverse=True):
        if not 0 < heights[name] < _FLAT * max(heights.values()) or (
            with_log and name in infected and name not in with_thresholds
        ):
            continue
        if (
            found
            and heights[name] > _FLAT * heights[found[-1][0]]
            and name not in with_thresholds
            and found[-1][0] not in with_thresholds
        ):
            found[-1].append(name)
        else:
            found.append([name])
    return sorted(found, key=lambda names: names[0] not in with_thresholds)[:2]


def _plot_log(axes: Any, times: Floats, values: Floats, **style: Any) -> None:
    if (values > 0).any():
        axes.plot(times, np.where(values > 0, values, np.nan), **style)
    axes.set_yscale("log")


def _mark_peak(sheet: Sheet, axes: Any, traces: Traces, run: int, colour: Any) -> None:
    results = traces.results
    if traces.members:  # The peak is the whole population's.
        return
    if results.peak_kind[run] == PeakKind.INSIDE and np.isfinite(results.peak_size[run]) and traces.ok[run]:
        axes.plot(results.peak_time[run], results.peak_size[run], markerfacecolor=colour, **_PEAK)
        sheet.legend_line("peak", markerfacecolor="white", **_PEAK)


def _peak_in_words(traces: Traces, run: int) -> str:
    results = traces.results
    if not traces.ok[run]:
        return "flagged: not to be trusted"
    if traces.members:
        return str(traces.study.strata.selection(traces.members.items()))
    if results.peak_kind[run] != PeakKind.INSIDE:
        return "no outbreak" if results.peak_kind[run] == PeakKind.AT_START else "still rising at the end"
    return f"peak {number(results.peak_size[run], 5)} at {traces.study.time.at(results.peak_time[run], 4)}"


def _measures(traces: Traces, most: int) -> dict[str, tuple[Floats, Floats]]:
    return {name: traces.measure(name) for name in traces.measures[:most]}


def _not_shown(traces: Traces, compartments: list[str], measures: Sized) -> str:
    sentences = [left_out(traces.study.model, compartments)]
    if len(measures) < len(traces.measures):
        sentences.append(f"The first {len(measures)} of the {len(traces.measures)} measures are shown.")
    if len(traces.in_force) > changes.MOST_NAMED:
        sentences.append(f"The first {changes.MOST_NAMED} of the {len(traces.in_force)} named changes are shown.")
    return " ".join(filter(None, sentences))


def label_measure(axes: Any, study: Study, name: str) -> None:
    axes.set_ylabel(wrapped(short_measure_label(study, name), 24, 3))
    if study.measures[name].subject is None:
        axes.axhline(1, color=FAINT, linewidth=0.6, zorder=0)


def panel_per_run(traces: Traces, arrangement: Arrangement, log: bool | None) -> Sheet:
    """Measures take further panels, so there is room for them only if the run is alone."""
    study, count = traces.study, len(traces.runs)
    with_log, measures = _wants_log(traces, log), _measures(traces, _MOST_MEASURES)
    shown, colours = main_compartments(study.model, 10), compartment_colours(study.model)
    small = _too_small(traces, shown, with_log) if count <= _MOST_WITH_OWN_SCALES else []
    each = 1 + with_log + len(small) + len(measures)
    if count == 1 and 1 < each <= 5:
        sheet = Sheet(study, _TITLE, each, 1, (8, 2.6 if each == 2 else 2.1 if each == 3 else 1.7), sharex=True)
    elif each > 1:
        sheet = Sheet(study, _TITLE, each * count, each if each <= 4 and count > 1 else 2, (4.2, 2.5), sharex=True)
    else:
        columns = count if count <= 3 else 2 if count <= 4 else 3 if count <= 6 else 4
        sheet = Sheet(study, _TITLE, count, columns, (3.3, 2.6), sharex=True)
    sheet.key_lines(shown, [colours[name] for name in shown])
    sheet.label_times(amount_unit(study))
    for run, label in enumerate(arrangement.panels):
        axes, *others = panels = sheet.axes[run * each : (run + 1) * each]
        for name in sorted(shown, key=study.model.infected.__contains__):  # the infected on top
            axes.plot(traces.times, traces.curve(name)[run], **run_style(sheet, traces, run, colours[name]))
        if peak_unit(study):
            _mark_peak(sheet, axes, traces, run, "white")
        changes.mark_times(sheet, axes, traces, run)
        for name in (name for name in shown if all(name not in names for names in small)):
            thresholds.draw(sheet, axes, traces, name, [run])
        sheet.set_panel_title(axes, label)
        axes.set_title(f"{axes.get_title('left')}\n{_peak_in_words(traces, run)}".strip())
        for names in small:
            axes = others.pop(0)
            for name in names:
                axes.plot(traces.times, traces.curve(name)[run], **run_style(sheet, traces, run, colours[name]))
                thresholds.draw(sheet, axes, traces, name, [run])
            axes.set_ylabel(wrapped(amount_label(study, listed(names)), 24, 3))
        if with_log:
            axes = others.pop(0)
            for name in filter(shown.__contains__, study.model.infected):
                _plot_log(axes, traces.times, traces.curve(name)[run], **run_style(sheet, traces, run, colours[name]))
            sheet.set_panel_title(axes, f"infected on a log scale, ending at {number(traces.infected[run, -1])}")
        for axes, (name, (times, values)) in zip(others, measures.items(), strict=True):
            axes.plot(times, values[run], **run_style(sheet, traces, run, INK))
            label_measure(axes, study, name)
        for axes in panels:
            from_zero(axes)
            changes.shade(sheet, axes, traces, run, besides=[])
    return sheet.finish(arrangement.caption, _not_shown(traces, shown, measures))


def overlaid(traces: Traces, arrangement: Arrangement, log: bool | None) -> Sheet:
    study, (rows, lines) = traces.study, arrangement.runs.shape
    with_log, measures = _wants_log(traces, log), _measures(traces, 3 if rows > 1 else _MOST_MEASURES)
    apart = changes.differing(traces, rows)
    shown = main_compartments(study.model, max(2, (4 if rows > 1 else 12) - len(measures) - len(apart)))
    curves = {name: (traces.times, traces.curve(name)) for name in shown} | measures
    names = [*shown, *([None] if with_log else []), *measures, *apart]
    columns = len(names) if rows > 1 or len(names) <= 4 else 3 if len(names) in (5, 6, 9) else 4
    sheet = Sheet(study, _TITLE, rows * len(names), columns, (3.4, 2.5), sharex=True)
    colours = line_colours(lines, arrangement.ordered)
    sheet.key_lines(arrangement.lines, colours)
    for index, axes in enumerate(sheet.axes):
        row, name = index // len(names), names[index % len(names)]
        sheet.set_panel_title(axes, arrangement.panels[row] if name == names[0] else "")
        if name == infectious(study.model):
            sheet.thumbnail_panel = axes
        if name in apart:
            changes.bars(axes, traces, name, row * lines, colours)
            continue
        for run, colour in enumerate(colours, row * lines):
            style = run_style(sheet, traces, run, colour) | {"linewidth": 1.3}
            if name is None:
                _plot_log(axes, traces.times, traces.infected[run], **style)
                continue
            axes.plot(curves[name][0], curves[name][1][run], **style)
            if name == study.model.peak_of.lone_name:
                _mark_peak(sheet, axes, traces, run, colour)
        thresholds.draw(sheet, axes, traces, name or "", list(range(row * lines, (row + 1) * lines)))
        from_zero(axes)
        changes.shade(sheet, axes, traces, row * lines, besides=apart)
        if name in measures:
            label_measure(axes, study, name)
        else:
            axes.set_ylabel(amount_label(study, name or "infected"))
    sheet.label_times()
    return sheet.finish(arrangement.caption, _not_shown(traces, shown, measures))


def draw_band(sheet: Sheet, axes: Any, times: Floats, curves: Floats, colour: str) -> None:
    """`curves` is (run, time)."""
    lowest, low, median, high, highest = np.quantile(curves, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.fill_between(times, lowest, highest, color=colour, alpha=0.13, linewidth=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.28, linewidth=0)
    axes.plot(times, median, color=colour)
    sheet.legend_line("median", color=FAINT)
    sheet.legend_patch("middle 50%", facecolor=FAINT, alpha=0.4)
    sheet.legend_patch("middle 90%", facecolor=FAINT, alpha=0.15)


def bands(traces: Traces, caption: str) -> Sheet:
    study, measures, apart = traces.study, _measures(traces, _MOST_MEASURES), changes.differing(traces, 1)
    shown, colours = (
        main_compartments(study.model, max(3, 12 - len(measures) - len(apart))),
        compartment_colours(study.model),
    )
    curves = {name: (traces.times, traces.curve(name)) for name in shown} | measures
    count = len(curves) + len(apart)
    sheet = Sheet(study, _TITLE, count, 2 if count == 4 else 3, sharex=True)
    for (name, (times, values)), axes in zip(curves.items(), sheet.axes, strict=False):
        if name == infectious(study.model):
            sheet.thumbnail_panel = axes
        if traces.ok.any():
            draw_band(sheet, axes, times, values[traces.ok], colours.get(name, INK))
            thresholds.draw(sheet, axes, traces, name, list(range(len(traces.runs))))
        if name in measures:
            label_measure(axes, study, name)
        else:
            axes.set_ylabel(amount_label(study, name))
        from_zero(axes)
        changes.shade(sheet, axes, traces, 0, besides=apart)
    for name, axes in zip(apart, sheet.axes[len(curves) :], strict=True):
        share = traces.in_force[name][traces.ok].sum(axis=0) / max(traces.ok.sum(), 1)
        axes.fill_between(traces.times, share, color=FAINT, alpha=0.5, linewidth=0)
        axes.set(ylim=(0, 1.02), ylabel=wrapped(f"share of runs with {name} in force", 32, 2))
    sheet.label_times()
    return sheet.finish(caption, flagged_left_out(int((~traces.ok).sum())), _not_shown(traces, shown, measures))
