"""Figures in which the groups are the point. Few groups are lines or bars, and many are the rows of a map."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from sir_pipeline.analysis.by_group import GroupTotals
from sir_pipeline.analysis.selection import View, evenly
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures import changes
from sir_pipeline.figures.lines import from_zero, run_style
from sir_pipeline.figures.maps import colour_scale, edges_round, is_logarithmic, set_axis
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import BLUE, MAP_COLOURS, PALETTE, number
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.labels import short_measure_label
from sir_pipeline.study.study import Study

_MOST_LINES, _MOST_LABELS, _MOST_PANELS, _MOST_WRITTEN = 8, 34, 6, 8


def _labels(study: Study) -> tuple[str, ...]:
    assert study.groups
    return study.groups.labels


def _name_rows(axes: Any, study: Study, which: str = "y", most: int = _MOST_LABELS) -> None:
    labels = _labels(study)
    shown = np.arange(0, len(labels), math.ceil(len(labels) / most))
    getattr(axes, f"set_{which}ticks")(shown, [wrapped(labels[row], 24, 1) for row in shown])
    if which == "y":
        axes.set_ylim(len(labels) - 0.5, -0.5)


def _sheet(study: Study, title: str, panels: int, as_rows: bool, **options: Any) -> Sheet:
    height = max(2.2, 0.8 + 0.16 * min(len(_labels(study)), _MOST_LABELS)) if as_rows else 2.9
    sheet = Sheet(study, title, panels, 2 if panels == 4 else 3, (4.4, height), **options)
    if not as_rows:
        sheet.key_lines(_labels(study), PALETTE[: len(_labels(study))])
    return sheet


def _rows(sheet: Sheet, axes: Any, edges: Any, values: Floats) -> None:
    """`values` is (group, across)."""
    scale = colour_scale(np.append(values, 0 if np.nanmin(values, initial=0) >= 0 else np.nan), np.inf)
    mesh = axes.pcolormesh(edges, np.arange(len(values) + 1) - 0.5, values, cmap=MAP_COLOURS, norm=scale)
    sheet.colour_bar(mesh, axes)
    _name_rows(axes, sheet.study)


def curves_by_group(traces: Traces, caption: str) -> Sheet:
    """Of one run."""
    study, as_rows = traces.study, len(_labels(traces.study)) > _MOST_LINES
    panels = {"infected (% of the group at the start)": (traces.times, 100 * traces.infected_shares()[0])}
    for name in [name for name, each in study.measures.items() if each.by and each.is_curve][: _MOST_PANELS - 1]:
        times, values = traces.measure_by_group(name)
        panels[short_measure_label(study, name)] = times, values[0]
    sheet = _sheet(study, "Each group over time", len(panels), as_rows, sharex=True)
    for axes, (label, (times, values)) in zip(sheet.axes, panels.items(), strict=True):
        sheet.head(axes, label)
        if as_rows:
            shown = evenly(len(times), 1000)
            _rows(sheet, axes, edges_round(times[shown], False), values[:, shown])
            continue
        for curve, colour in zip(values, PALETTE, strict=False):
            axes.plot(times, curve, **run_style(sheet, traces, 0, colour))
        from_zero(axes)
        changes.shade(sheet, axes, traces, 0, besides=[])
    sheet.label_times()
    return sheet.finish(caption, "" if traces.ok[0] else "This run is marked, and is not to be trusted.")


def attack_rates(view: View, shown: dict[str, Integers], totals: GroupTotals, caption: str) -> Sheet:
    """Of one run, or along the one dimension that is `shown`."""
    study, labels = view.study, _labels(view.study)
    panels = {"infections (% of the group at the start)": 100 * totals.attack_rates}
    panels |= {
        short_measure_label(study, name): each for name, each in list(totals.measures.items())[: _MOST_PANELS - 1]
    }
    along = view.grid[next(iter(shown))] if shown else None
    as_lines = along is not None and along.is_numeric_axis and len(labels) <= _MOST_LINES
    sheet = _sheet(study, "Attack rate by group", len(panels), not as_lines)
    for axes, (label, values) in zip(sheet.axes, panels.items(), strict=True):
        sheet.head(axes, label)
        if along is None:
            axes.barh(np.arange(len(labels)), values[0], 0.7, color=BLUE)
            _name_rows(axes, study)
            continue
        indices = shown[along.name]
        if as_lines:
            for line, colour in zip(values.T, PALETTE, strict=False):
                axes.plot(
                    along.labels[indices], line, color=colour, marker="o" if len(line) <= 20 else "", markersize=3.5
                )
            from_zero(axes)
        elif along.is_numeric_axis and len(indices) > _MOST_WRITTEN:
            _rows(sheet, axes, edges_round(along.labels[indices], is_logarithmic(study, along.name)), values.T)
        else:
            _rows(sheet, axes, np.arange(len(indices) + 1) - 0.5, values.T)
            names = [wrapped(view.label({along.name: index}), 24, 1) for index in indices]
            axes.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
            continue
        set_axis(axes, "x", study, along.name)
    blank = "Empty groups and marked runs are left blank." if np.isnan(totals.attack_rates).any() else ""
    over = "Reinfection, births and moves can take it past 100%." if (totals.attack_rates > 1).any() else ""
    return sheet.finish(caption, blank, over)


def contacts_figure(study: Study) -> Sheet:
    assert study.groups
    groups, count = study.groups, len(study.groups)
    layers = [(each, "with people in") for each in groups.contacts][:_MOST_PANELS]
    layers += [(each, "to") for each in groups.moves][:_MOST_PANELS]
    side = 3.2 if count <= _MOST_WRITTEN else 4.4
    sheet = Sheet(study, "Who meets whom", len(layers), 2 if len(layers) == 4 else 3, (side + 0.7, side))
    for axes, (layer, across) in zip(sheet.axes, layers, strict=True):
        values = layer.matrix.values
        shades = colour_scale(values[values > 0], 100)
        if count <= _MOST_WRITTEN or not isinstance(shades, LogNorm):
            shades = colour_scale(np.append(values, 0))
        image = axes.imshow(np.where(values > 0, values, np.nan), MAP_COLOURS, shades, interpolation="nearest")
        for which in "xy":
            _name_rows(axes, study, which, most=20)
        axes.tick_params("x", labelrotation=90 if count > _MOST_WRITTEN or max(map(len, groups.labels)) > 6 else 0)
        axes.set(xlabel=across, ylabel="from" if across == "to" else "contacts of one person in")
        weight = "" if as_text(layer.weight) == "1" else f", times {as_text(layer.weight)}"
        sheet.head(axes, layer.title + weight + (f" (per head and {study.time.one})" if across == "to" else ""))
        if count > _MOST_WRITTEN:
            sheet.colour_bar(image, axes, shrink=0.8)
            continue
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0 and shades(value) < 0.6 else "black"
            axes.text(column, row, number(value, 2), ha="center", va="center", color=colour, size=min(9, 48 / count))
    divided = f"The model divides the contacts by {number(groups.scale, 5)}." if groups.normalise else ""
    return sheet.finish("The matrices are as given, and white is 0.", divided)
