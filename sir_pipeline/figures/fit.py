"""The data with the best curve, and the loss over the axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from sir_pipeline.analysis.factors import factors
from sir_pipeline.analysis.fit import Fit
from sir_pipeline.analysis.observations import Observations
from sir_pipeline.analysis.selection import View
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.lines import from_zero
from sir_pipeline.figures.maps import Plane, colour_scale, set_axis
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import BLUE, INK, MAP_COLOURS, MARKED, VERMILION
from sir_pipeline.model.notation import as_text

_DATA: dict[str, Any] = {"marker": "o", "markersize": 4.5, "linestyle": "", "color": INK, "zorder": 3}
_BEST: dict[str, Any] = {"marker": "*", "markersize": 12, "linestyle": "", "color": "white", "markeredgecolor": "black"}
_LOSS = "sum of squares"


def fit_figure(view: View, observations: Observations, fit: Fit) -> Sheet:
    study, count = view.study, len(observations.values)
    sheet = Sheet(study, "Fit to the data", count + 1, 2 if count == 3 else 3, (4.6, 3.5))
    time = replace(study.time, origin=observations.origin or study.time.origin)
    for axes, (column, values) in zip(sheet.axes, observations.values.items(), strict=False):
        axes.plot(observations.times, values, **_DATA)
        axes.plot(*fit.curves[column], color=VERMILION)
        axes.set(xlabel=time_label(time), ylabel=column)
        show_dates(axes, time.calendar)
        sheet.head(axes, f"{column}, modelled as {as_text(observations.expressions[column])}")
        from_zero(axes)
    sheet.key_line("data", **_DATA)
    sheet.key_line("best fit", color=VERMILION)
    profiled = _draw_loss(sheet, sheet.axes[-1], view, fit)
    sheet.key_line("best values", **_BEST)
    return sheet.finish(fit.in_words, profiled, *fit.warnings)


def _draw_loss(sheet: Sheet, axes: Any, view: View, fit: Fit) -> str:
    """Returns a sentence if the loss had to be reduced over other dimensions."""
    study = view.study
    names = [each.name for each in view.numeric_axes()]
    sampled = [factor.name for factor in factors(study) if factor.name not in study.grid.names]
    if scattered := len(names) < 2 and bool(sampled):
        names = list(dict.fromkeys([name for name in (view.x, view.y) if name in sampled] + sampled))[:2]
    kept = ["sample"] if scattered else names
    order = [study.grid.names.index(name) for name in kept]
    losses = np.moveaxis(fit.losses, order, range(len(order)))
    losses = np.fmin.reduce(losses.reshape(*losses.shape[: len(order)], -1), axis=-1)
    places = [study.grid.swept[name].values[name][fit.compared[study.grid.swept[name].name]] for name in names]
    best = [fit.best[name][0] for name in names]
    if len(names) == 1:
        across = np.argsort(places[0])
        axes.plot(places[0][across], losses[across], "." if scattered else "-", color=BLUE)
        axes.set(ylabel=_LOSS, yscale="log" if np.nanmin(losses) > 0 else "linear")
        best.append(max(fit.table.value.iloc[-1], np.nanmin(losses) / 100))
    elif scattered:
        dots = axes.scatter(*places, 10, losses, cmap=f"{MAP_COLOURS}_r", norm=colour_scale(losses, 10), linewidths=0)
        sheet.figure.colorbar(dots, ax=axes, pad=0.02).outline.set_visible(False)
    else:
        ranks = [np.argsort(values) for values in places]
        plane = Plane(study, {name: fit.compared[name][rank] for name, rank in zip(names, ranks, strict=True)})
        losses = losses[np.ix_(*ranks)]
        plane.paint(sheet, axes, losses, _LOSS, colour_scale(losses, 10), cmap=f"{MAP_COLOURS}_r")
        plane.set_apart(sheet, axes, np.isnan(losses), "marked: not compared", MARKED)
    for which, name in zip("xy", names, strict=False):
        set_axis(axes, which, study, name)
    sheet.head(axes, _LOSS)
    axes.plot(*best, clip_on=False, zorder=5, **_BEST)
    others = [each.name for each in study.grid.dimensions if len(each) > 1 and each.name not in kept]
    return f"The loss shown is the lowest over {', '.join(others)}." * bool(others)
