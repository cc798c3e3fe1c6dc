"""Figures that compare groups. A few groups are drawn as lines or bars, and many as the rows of a heat map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from sir_pipeline.analysis.by_group import GroupTotals
from sir_pipeline.analysis.selection import View, evenly
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures import changes
from sir_pipeline.figures.lines import from_zero, run_style
from sir_pipeline.figures.maps import cell_edges, colour_scale, is_logarithmic, set_axis
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import BLUE, MAP_COLOURS, PALETTE, number
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.labels import amount_unit, short_measure_label
from sir_pipeline.study.study import Study

_MOST_LINES, _MOST_LABELS, _MOST_PANELS, _MOST_WRITTEN = 8, 34, 6, 8
_MOST_MEASURES, _MOST_NAMED = 5, 3
"""These are what fits one page legibly, with a colour of its own for each line."""


@dataclass(frozen=True)
class _Panel:
    title: str
    labels: Sequence[str]
    values: Floats
    """(label, across)"""
    times: Floats | None = None


def _name_rows(axes: Any, labels: Sequence[str], which: str = "y", most: int = _MOST_LABELS) -> None:
    shown = range(0, len(labels), math.ceil(len(labels) / most))
    getattr(axes, f"set_{which}ticks")(shown, [wrapped(labels[row], 24, 1) for row in shown])
    if which == "y":
        axes.set_ylim(len(labels) - 0.5, -0.5)


def _colours(panels: list[_Panel]) -> dict[str, str]:
    """A colour for each label that is drawn as a line. Panels with the fewest labels get theirs first."""
    labels: dict[str, None] = {}
    for panel in sorted(panels, key=lambda each: len(each.labels)):
        if len(more := labels | dict.fromkeys(panel.labels)) <= _MOST_LINES:
            labels = more
    in_order = dict.fromkeys(label for panel in panels if labels.keys() >= set(panel.labels) for label in panel.labels)
    return dict(zip(in_order, PALETTE, strict=False))


def _sheet(study: Study, title: str, panels: list[_Panel], colours: dict[str, str], **options: Any) -> Sheet:
    rows = [len(panel.labels) for panel in panels if not colours.keys() >= set(panel.labels)]
    height = max(2.9 if colours else 2.2, 0.8 + 0.16 * min(max(rows, default=0), _MOST_LABELS))
    sheet = Sheet(study, title, len(panels), 2 if len(panels) == 4 else 3, (4.4, height), **options)
    sheet.key_lines(colours, colours.values())
    return sheet


def _rows(sheet: Sheet, axes: Any, edges: Any, labels: Sequence[str], values: Floats) -> None:
    scale = colour_scale(np.append(values, 0 if np.nanmin(values, initial=0) >= 0 else np.nan), np.inf)
    mesh = axes.pcolormesh(edges, np.arange(len(values) + 1) - 0.5, values, cmap=MAP_COLOURS, norm=scale)
    sheet.colour_bar(mesh, axes)
    _name_rows(axes, labels)


def _by(study: Study, grouping: str) -> str:
    return f", by {grouping}" if len(study.strata.names) > 1 else ""


def _measure_panel(study: Study, name: str, values: Floats, times: Floats | None = None) -> _Panel:
    labels = study.strata.labels(study.strata.groupings(by := study.measures[name].by))
    title = short_measure_label(study, name) + _by(study, " and ".join(by))
    return _Panel(title, labels, values.reshape(len(labels), -1), times)


def curves_by_group(traces: Traces, caption: str) -> Sheet:
    """Each group's prevalence and measures over time, in one run."""
    study, strata = traces.study, traces.study.strata
    names, _ = traces.prevalence_terms()
    infected = (
        f"infected, {' + '.join(names)}" if len(study.model.infected) > 1 and len(names) <= _MOST_NAMED else "infected"
    )
    panels = [
        _Panel(f"{infected} (% of the group){_by(study, key)}", labels, 100 * shares[0], traces.times)
        for labels, (key, shares) in zip(strata.members, traces.prevalences().items(), strict=True)
    ]
    for name in [name for name, each in study.measures.items() if each.by and each.is_curve][:_MOST_MEASURES]:
        times, values = traces.measure_by_group(name)
        panels.append(_measure_panel(study, name, values[0], times))
    colours = _colours(panels)
    sheet = _sheet(study, "Each group over time", panels, colours, sharex=True)
    for axes, panel in zip(sheet.axes, panels, strict=True):
        assert panel.times is not None
        sheet.set_panel_title(axes, panel.title)
        if not colours.keys() >= set(panel.labels):
            shown = evenly(len(panel.times), 1000)
            _rows(sheet, axes, cell_edges(panel.times[shown], False), panel.labels, panel.values[:, shown])
            continue
        for curve, label in zip(panel.values, panel.labels, strict=True):
            axes.plot(panel.times, curve, **run_style(sheet, traces, 0, colours[label]))
        from_zero(axes)
        changes.shade(sheet, axes, traces, 0, besides=[])
    sheet.label_times()
    return sheet.finish(caption, "" if traces.ok[0] else "This run is flagged, and is not to be trusted.")


def _attack_panels(study: Study, totals: GroupTotals) -> list[_Panel]:
    """Where a model or a campaign moves people between members, infections are counts and not percentages."""
    system, strata, panels = study.system, study.strata, []
    transfers = (
        flow for flow in [*system.model.flows, *(move for _, move in system.moves)] if flow.source and flow.arrows
    )
    regrouped = {route.axis for flow in transfers for route in flow.routes}
    for axis, key, labels in zip(strata.axes, strata.names, strata.members, strict=True):
        unit, sizes = (
            (amount_unit(study), 1) if axis in regrouped else ("% of the group at the start", totals.sizes[key] / 100)
        )
        panels.append(_Panel(f"infections ({unit}){_by(study, key)}", labels, (totals.infections[key] / sizes).T))
    return panels


def attack_rates(view: View, shown: dict[str, Integers], totals: GroupTotals, caption: str) -> Sheet:
    """Attack rates by group, in one run or along the one dimension that is `shown`."""
    study, rates = view.study, _attack_panels(view.study, totals)
    panels = rates + [
        _measure_panel(study, key, each.T) for key, each in list(totals.measures.items())[:_MOST_MEASURES]
    ]
    along = view.grid[next(iter(shown))] if shown else None
    colours = _colours(panels) if along is not None and along.is_numeric_axis else {}
    sheet = _sheet(study, "Attack rate by group", panels, colours)
    for axes, panel in zip(sheet.axes, panels, strict=True):
        sheet.set_panel_title(axes, panel.title)
        if along is None:
            axes.barh(np.arange(len(panel.labels)), panel.values[:, 0], 0.7, color=BLUE)
            _name_rows(axes, panel.labels)
            continue
        indices = shown[along.name]
        if colours.keys() >= set(panel.labels):
            for line, label in zip(panel.values, panel.labels, strict=True):
                marker = "o" if len(line) <= 20 else ""
                axes.plot(along.labels[indices], line, color=colours[label], marker=marker, markersize=3.5)
            from_zero(axes)
        elif along.is_numeric_axis and len(indices) > _MOST_WRITTEN:
            edges = cell_edges(along.labels[indices], is_logarithmic(study, along.name))
            _rows(sheet, axes, edges, panel.labels, panel.values)
        else:
            _rows(sheet, axes, np.arange(len(indices) + 1) - 0.5, panel.labels, panel.values)
            names = [wrapped(view.label({along.name: index}), 24, 1) for index in indices]
            axes.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
            continue
        set_axis(axes, "x", study, along.name)
    blank = (
        "Empty groups and flagged runs are left blank." if any(np.isnan(each.values).any() for each in rates) else ""
    )
    is_over = any("%" in each.title and (each.values > 100).any() for each in rates)
    return sheet.finish(caption, blank, "Reinfection, births and moves can take it past 100%." if is_over else "")


def contacts_figure(study: Study) -> Sheet:
    groupings = study.groups.groupings
    layers = [(own, each, "with people in") for own in groupings for each in own.contacts][:_MOST_PANELS]
    layers += [(own, each, "to") for own in groupings for each in own.moves][:_MOST_PANELS]
    side = 3.2 if max(len(own) for own, *_ in layers) <= _MOST_WRITTEN else 4.4
    sheet = Sheet(study, "Who meets whom", len(layers), 2 if len(layers) == 4 else 3, (side + 0.7, side))
    for axes, (grouping, layer, across) in zip(sheet.axes, layers, strict=True):
        count = len(grouping)
        values = layer.matrix.values
        shades = colour_scale(values[values > 0], 100)
        if count <= _MOST_WRITTEN or not isinstance(shades, LogNorm):
            shades = colour_scale(np.append(values, 0))
        image = axes.imshow(np.where(values > 0, values, np.nan), MAP_COLOURS, shades, interpolation="nearest")
        for which in "xy":
            _name_rows(axes, grouping.labels, which, most=20)
        axes.tick_params("x", labelrotation=90 if count > _MOST_WRITTEN or max(map(len, grouping.labels)) > 6 else 0)
        axes.set(xlabel=across, ylabel="from" if across == "to" else "contacts of one person in")
        weight = "" if as_text(layer.weight) == "1" else f", times {as_text(layer.weight)}"
        sheet.set_panel_title(
            axes,
            layer.title
            + _by(study, grouping.name)
            + weight
            + (f" (per head and {study.time.singular_unit})" if across == "to" else ""),
        )
        if count > _MOST_WRITTEN:
            sheet.colour_bar(image, axes, shrink=0.8)
            continue
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0 and shades(value) < 0.6 else "black"
            axes.text(column, row, number(value, 2), ha="center", va="center", color=colour, size=min(9, 48 / count))
    divided = [
        f"The contacts by {own.name} are divided by {number(own.scale, 5)}." for own in groupings if own.normalise
    ]
    return sheet.finish("The matrices are as given. A cell that is exactly 0 is white.", *divided)
