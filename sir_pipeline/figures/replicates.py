"""Figures over replicates. Each point of the grid is shown by itself, never pooled with others."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.analysis import replicates
from sir_pipeline.analysis.selection import Arrangement, View, positions, thinned
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures.curves import draw_band, label_measure
from sir_pipeline.figures.lines import amount_label, flagged_left_out, from_zero, left_out
from sir_pipeline.figures.overview import Layout, Quantity, Region, overview
from sir_pipeline.figures.peaks import SUMMARIES, label_of, measures_in_words, scalars_of
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import ABSENT, BLUE, FAILED, FAINT, INK, RISING, compartment_colours
from sir_pipeline.model.system import Floats
from sir_pipeline.study.labels import amount_unit, short_measure_label, with_unit
from sir_pipeline.words import counted, show

_SINGLE_RUNS, _MOST_HISTOGRAMS, _BINS = 6, 12, 50
"""Few enough runs to follow by eye, histograms to fit a page, and bins to show two modes."""
_FEW_FOR_BANDS = 20
"""With fewer runs, none lies outside a band of 90%."""
_EQUATIONS: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 2)), "linewidth": 1.2, "zorder": 4}
_SINGLE: dict[str, Any] = {"color": FAINT, "linewidth": 0.5, "alpha": 0.8}


@dataclass(frozen=True)
class Ensemble:
    """The major outbreaks of one point, or all its runs if none is major: times and (replicate, time), by name."""

    curves: dict[str, tuple[Floats, Floats]]
    in_force: dict[str, tuple[Floats, Floats]]
    count: int
    """The number of replicates that are not flagged."""
    died_out: int
    """How many of those died out early, and are left out of the curves."""
    share_died_out: float
    """Among all replicates, as in replicates.csv, though not all may be drawn."""


def curves_figure(
    view: View, arrangement: Arrangement, ensembles: list[Ensemble], equations: Traces | None, asked: int
) -> Sheet:
    study, rows, colours = view.study, len(ensembles), compartment_colours(view.study.model)
    names = [*ensembles[0].curves, *ensembles[0].in_force]
    columns = len(names) if rows > 1 or len(names) <= 3 else 2 if len(names) == 4 else 3
    sheet = Sheet(
        study, "Compartments over time", rows * len(names), columns, (3.4, 2.2 if rows > 2 else 2.6), sharex=True
    )
    for index, axes in enumerate(sheet.axes):
        row, name = index // len(names), names[index % len(names)]
        ensemble = ensembles[row]
        rest = f"{100 * ensemble.share_died_out:.3g}% died out early" if ensemble.share_died_out else ""
        if ensemble.died_out and (drawn := ensemble.count - ensemble.died_out) < _FEW_FOR_BANDS:
            rest += f"; only {counted(drawn, 'run')} drawn"
        sheet.set_panel_title(
            axes, "; ".join(filter(None, [arrangement.panels[row], rest])) if name == names[0] else ""
        )
        if name in ensemble.in_force:
            times, flags = ensemble.in_force[name]
            axes.fill_between(times, flags.sum(axis=0) / max(len(flags), 1), color=FAINT, alpha=0.5, linewidth=0)
            axes.set(ylim=(0, 1.02), ylabel=wrapped(f"share of runs with {name} in force", 28, 2))
            continue
        times, values = ensemble.curves[name]
        if len(values):
            axes.plot(times, values[:_SINGLE_RUNS].T, **_SINGLE)
            draw_band(sheet, axes, times, values, colours.get(name, BLUE))
            sheet.legend_line("single runs", **_SINGLE)
        if equations and equations.ok[row]:
            times, values = (
                equations.measure(name) if name in study.measures else (equations.times, equations.curve(name))
            )
            axes.plot(times, values[row], **_EQUATIONS)
            sheet.legend_line("deterministic model", **_EQUATIONS)
        if name in study.measures:
            label_measure(axes, study, name)
        else:
            axes.set_ylabel(amount_label(study, name))
        from_zero(axes)
    sheet.label_times()
    left = flagged_left_out(sum(asked - each.count for each in ensembles))
    majors = ""
    if any(each.died_out for each in ensembles):
        majors = "Those that died out early are left out, so the bands show the major outbreaks."
    shown = [name for name in names if name in colours]
    every = len(study.grid["replicate"])
    source = f"From {asked:,} of the {every:,} replicates." if asked < every else f"From {counted(asked, 'replicate')}."
    return sheet.finish(source, majors, left, arrangement.caption, left_out(study.model, shown))


def peaks_figure(view: View, cube: xr.Dataset, major_outbreak: float | None) -> Sheet:
    study, layout, measures = view.study, Layout.choose(view, shortest_map_side=7), scalars_of(view)[:6]
    data = replicates.read_replicates(view, layout.shown, cube, [*SUMMARIES, *measures], major_outbreak)
    failed = Region("most are flagged", FAILED, "x", data["is ok"].mean("replicate") < 0.5, off_scale=True)
    rising = Region("most still rising at the end", RISING, "^", data["is rising"].mean("replicate") >= 0.5)
    quantities = []
    for name in [*SUMMARIES, *measures]:
        low, median, high = replicates.quartiles(data, name, name in measures and study.measures[name].kind == "first")
        label = short_measure_label(study, name) if name in measures else label_of(cube[name])
        apart = [Region("mostly never", ABSENT, "o", median.isnull())] if name in measures else [rising]
        apart = [] if name == "total_infected" else apart
        quantities.append(Quantity(label, median, [*apart, failed], band=(low, high)))
    low, chance, high = replicates.chance_of_dying_out(data)
    quantities.insert(3, Quantity("probability of early extinction", chance, [failed], band=(low, high)))
    uncertainty_note = "Bands hold the middle 50%, and for the probability, a 95% interval."
    if not layout.has_room_for_bands:
        first, last = replicates.quartiles(data, "total_infected")[::2]
        label = with_unit("width of the middle 50% of infections", amount_unit(study))
        quantities.insert(4, replace(quantities[2], label=label, values=last - first))
        uncertainty_note = (
            f"With 95% confidence, each probability is within {float(np.fmax(high - chance, chance - low).max()):.2g}."
        )
    sheet = overview(layout, "Peaks and totals", quantities)
    if layout.kind == "lines" and replicates.has_branching_chance(study):
        across, expected = data[next(iter(layout.shown))], replicates.branching_chance(view, layout.shown)
        sheet.axes[3].plot(across, expected.reshape(len(across), -1), **_EQUATIONS | {"linewidth": 0.8})
        sheet.legend_line("(1/R0)^(initial infected), for a large population", **_EQUATIONS | {"linewidth": 0.8})
    sizes = dict.fromkeys(show(math.ceil(each)) for each in (data["major size"].min(), data["major size"].max()))
    return sheet.finish(
        f"Medians of {data.sizes['replicate']:,} replicates, including any that died out. {uncertainty_note}",
        f"Early extinction is ending with fewer than {' to '.join(sizes)} infections.",
        flagged_left_out(int((~data["is ok"]).sum())),
        layout.caption,
        measures_in_words(study, measures),
    )


def final_sizes_figure(view: View, cube: xr.Dataset) -> Sheet:
    study, dimensions = view.study, view.asked or sorted(view.free, key=len)[-2:]
    shown = thinned(sorted(dimensions, key=len, reverse=True), _MOST_HISTOGRAMS)
    totals = replicates.read_replicates(view, shown, cube, []).total_infected.values
    totals, points = totals.reshape(-1, totals.shape[-1]), positions(shown)
    columns = len(list(shown.values())[-1]) if len(shown) == 2 else 4 if len(points) > 6 else 3
    sheet = Sheet(study, "Final sizes", len(points), columns, (3.2, 2.1), sharex=True, sharey=True)
    most = np.nanmax(totals, initial=0) + 1
    edges = np.arange(_BINS + 1) * np.ceil(most / _BINS) - 0.5  # Each bin spans equally many whole numbers.
    for axes, values, point in zip(sheet.axes, totals, points, strict=True):
        counts = np.histogram(values[np.isfinite(values)], edges)[0]
        axes.stairs(counts / max(counts.sum(), 1), edges, fill=True, color=BLUE)
        sheet.set_panel_title(axes, view.label(point))
    sheet.axes[0].set(yscale="log", ylim=(0.5 / totals.shape[1], 1.2))
    sheet.label_outer(label_of(cube.total_infected), "share of replicates")
    return sheet.finish(f"Of {totals.shape[1]:,} replicates, on a log scale.", view.caption(shown))
