"""The data with the best curve and its band, the loss over the axes, the residuals and the draws."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from sir_pipeline.analysis.factors import factors
from sir_pipeline.analysis.fit.fitting import Fit
from sir_pipeline.analysis.fit.forecast import Forecast
from sir_pipeline.analysis.fit.observed import Observations, Observed
from sir_pipeline.analysis.selection import View
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.lines import from_zero
from sir_pipeline.figures.maps import Plane, colour_scale, set_axis
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import BLUE, FAINT, FLAGGED, INK, MAP_COLOURS, PALETTE, VERMILION
from sir_pipeline.model.notation import as_text
from sir_pipeline.study.labels import axis_label
from sir_pipeline.words import show

_DATA: dict[str, Any] = {"marker": "o", "markersize": 4.5, "linestyle": "", "color": INK, "zorder": 3}
_HELD_OUT = _DATA | {"markerfacecolor": "white"}
_BEST: dict[str, Any] = {"marker": "*", "markersize": 12, "linestyle": "", "color": "white", "markeredgecolor": "black"}
_MOST_PAIRS, _MOST_DOTS = 6, 2000
"""More panels would be too small, and more dots would merge."""
_MOST_ABOVE_THE_DATA = 10
"""A forecast that rises further would flatten the data on a linear scale."""
_FAR_IN_LOG_LIKELIHOOD, _FAR_IN_SQUARES = 10, 2
"""A run that is so far below the best, or has so many times its sum of squares, is plainly no fit."""


def fit_figure(view: View, observations: Observations, fit: Fit, forecasts: dict[str, Forecast]) -> Sheet:
    study, columns, pairs = view.study, observations.columns, _pairs(fit)
    knots = fit.objective.predictor.study.knots
    has_loss = knots.keys() == study.knots.keys()  # Else the grid's runs have the tables as they were given.
    count = len(columns) + len(knots) + has_loss + 1 + len(pairs)
    sheet = Sheet(study, "Fit to the data", count, 2 if count == 4 else 3, (4.4, 3.3))
    panels = iter(sheet.axes)
    over_time = [next(panels) for _ in [*columns, *knots]]
    for axes, (name, column) in zip(over_time, columns.items(), strict=False):
        _draw_data(sheet, axes, forecasts[name], name, column)
        if axes is not over_time[0]:
            axes.sharex(over_time[0])
    for axes, name in zip(over_time[len(columns) :], knots, strict=True):
        _draw_knots(sheet, axes, fit, name)
    profiled, residuals = _draw_loss(sheet, next(panels), view, fit) if has_loss else "", next(panels)
    if has_loss or pairs:
        sheet.legend_line("best values", **_BEST)
    for index, (name, column) in enumerate(columns.items()):
        style = _DATA | {"markersize": 3.5} | ({"color": PALETTE[index % len(PALETTE)]} if len(columns) > 1 else {})
        residuals.plot(column.times, fit.residuals[name], **style)
        if len(columns) > 1:
            sheet.legend_line(f"residuals of {name}", **style)
    residuals.axhline(0, color=FAINT, linewidth=0.6)
    residuals.set_ylabel("standard deviations")
    sheet.set_panel_title(residuals, "residuals: the data less the fit")
    time = replace(study.time, origin=observations.origin)
    for axes in [*over_time, residuals]:
        axes.set_xlabel(time_label(time))
        show_dates(axes, time.calendar)
    for axes, pair in zip(panels, pairs, strict=True):
        _draw_pair(sheet, axes, fit, pair)
    bands = (
        "Bands hold the uncertainty of the values and the scatter of the data."
        if fit.draws
        else "Bands hold only the scatter about the best fit; `draws` adds the uncertainty of the values."
    )
    return sheet.finish(fit.in_words, bands, profiled, *fit.warnings)


def _unit_of(sheet: Sheet, column: Observed) -> str:
    if column.trials is not None:
        return ", as a proportion"
    if column.since is None:
        return ""
    lengths = column.times - column.since
    return f" {sheet.study.time.per(lengths[0])}" if np.allclose(lengths, lengths[0]) else " in each row's interval"


def _draw_data(sheet: Sheet, axes: Any, found: Forecast, name: str, column: Observed) -> None:
    size, floor = {"markersize": 4.5 if len(column.times) < 80 else 2.5}, 0 if column.values.min() >= 0 else -np.inf
    lowest, low, high, highest = (found.percentiles[level].clip(floor) for level in (2.5, 25, 75, 97.5))
    for label, edges, alpha in (("95% prediction interval", (lowest, highest), 0.15), ("50%", (low, high), 0.3)):
        axes.fill_between(found.times, *edges, color=VERMILION, alpha=alpha, linewidth=0)
        sheet.legend_patch(label, facecolor=VERMILION, alpha=alpha)
    seen = column.values / (1 if column.trials is None else column.trials)
    axes.plot(column.times, seen, **_DATA | size)
    axes.plot(found.times, found.best, color=VERMILION)
    sheet.legend_line("data", **_DATA)
    sheet.legend_line("best fit", color=VERMILION)
    if len(column.held_out[0]):
        axes.plot(*column.held_out, **_HELD_OUT | size)
        sheet.legend_line("not fitted", **_HELD_OUT)
    axes.set_ylabel(f"{name}{_unit_of(sheet, column)}")
    sheet.set_panel_title(
        axes, f"{name}, modelled as {as_text(column.expression)}{', delayed' if column.delay else ''}"
    )
    if floor == 0 and np.fmax.reduce(highest) > _MOST_ABOVE_THE_DATA * seen.max() > 0:
        least = 10 ** np.floor(np.log10(max(seen[seen > 0].min(), seen.max() / 1000)))
        if seen.min() >= least:
            axes.set(yscale="log", ylabel=f"{axes.get_ylabel()} (log scale)")
            axes.set_ylim(bottom=0.8 * least)
            return
        axes.set_yscale("symlog", linthresh=least)
        axes.set_ylim(bottom=0)
        axes.set_ylabel(f"{axes.get_ylabel()} (log scale above {show(least)})")
    from_zero(axes)


def _draw_knots(sheet: Sheet, axes: Any, fit: Fit, name: str) -> None:
    study, table = fit.objective.predictor.study, fit.table.set_index("name")
    knots, values = study.knots[name], study.values(fit.objective.points(fit.best[None]))
    known = [each for each in knots.values if values.keys() >= set(each.names)]
    best = [np.ravel(each.evaluate(values))[0] if each in known else np.nan for each in knots.values]
    ends = table.reindex([each.lone_name for each in knots.values])
    axes.plot(
        [*knots.times, max(study.time.end, knots.times[-1])],
        [*best, best[-1]],
        color=VERMILION,
        drawstyle="default" if knots.linear else "steps-post",
    )
    middles = knots.times if knots.linear else (knots.times + np.append(knots.times[1:], study.time.end)) / 2
    axes.vlines(middles, ends.low, ends.high, color=BLUE, linewidth=1.2)
    sheet.legend_line("95% interval of a knot", color=BLUE)
    axes.set_ylabel(axis_label(study, name))
    is_changed = any(name in change.targets for change in study.changes)
    sheet.set_panel_title(axes, f"{name} over time, as fitted{', before its changes' if is_changed else ''}")
    from_zero(axes)


def _best(fit: Fit, name: str) -> float:
    return float(fit.objective.points(fit.best[None])[name][0])


def _pairs(fit: Fit) -> list[tuple[str, ...]]:
    """The most strongly correlated first."""
    names = [factor.name for factor in fit.objective.study_factors]
    if not fit.draws or len(names) == 1:
        return [tuple(names)] if fit.draws else []
    strengths = fit.draws_table[names].corr().abs().fillna(0)
    pairs: list[tuple[str, ...]] = list(combinations(names, 2))
    return sorted(pairs, key=lambda pair: -strengths.loc[pair])[:_MOST_PAIRS]


def _draw_pair(sheet: Sheet, axes: Any, fit: Fit, names: tuple[str, ...]) -> None:
    values = [fit.draws_table[name].to_numpy() for name in names]
    if len(names) == 1:
        axes.hist(values[0], 40, color=BLUE)
        axes.set_ylabel("draws")
    else:
        axes.scatter(*(each[:_MOST_DOTS] for each in values), 5, color=BLUE, alpha=0.3, linewidths=0)
        axes.plot(*(_best(fit, name) for name in names), **_BEST)
    logarithmic = {each.name for each in fit.objective.study_factors if each.logarithmic}
    for which, name in zip("xy", names, strict=False):
        if name in sheet.study.grid.swept:
            set_axis(axes, which, sheet.study, name)
        else:  # A knot
            axes.set(**{f"{which}label": name, f"{which}scale": "log" if name in logarithmic else "linear"})
        if name in logarithmic:  # Draws span too little for the ticks to show it.
            axes.set(**{f"{which}label": f"{getattr(axes, f'get_{which}label')()}, log scale"})
    sheet.set_panel_title(axes, "posterior draws")


def _draw_loss(sheet: Sheet, axes: Any, view: View, fit: Fit) -> str:
    """Returns what the caption has to say about it."""
    study, title = view.study, "sum of squares" if fit.is_least_squares else "log-likelihood below the best"
    names = [each.name for each in view.numeric_axes()]
    sampled = [factor.name for factor in factors(study) if factor.name not in study.grid.names]
    if scattered := len(names) < 2 and bool(sampled):
        names = list(dict.fromkeys([name for name in (view.x, view.y) if name in sampled] + sampled))[:2]
    kept = ["sample"] if scattered else names
    order = [study.grid.names.index(name) for name in kept]
    losses = np.moveaxis(fit.losses, order, range(len(order)))
    losses = np.fmin.reduce(losses.reshape(*losses.shape[: len(order)], -1), axis=-1)
    losses = losses if fit.is_least_squares else losses.clip(0.1)  # For a log scale.
    places = [study.grid.swept[name].values[name][fit.compared[study.grid.swept[name].name]] for name in names]
    best = [_best(fit, name) for name in names]
    if len(names) == 1:
        across = np.argsort(places[0])
        axes.plot(places[0][across], losses[across], "." if scattered else "-", color=BLUE)
        axes.set(ylabel=title, yscale="log" if np.nanmin(losses) > 0 else "linear")
        best.append(max(fit.sum_of_squares if fit.is_least_squares else 0, np.nanmin(losses) / 100))
    elif scattered:
        dots = axes.scatter(*places, 10, losses, cmap=f"{MAP_COLOURS}_r", norm=colour_scale(losses, 10), linewidths=0)
        sheet.colour_bar(dots, axes)
    else:
        ranks = [np.argsort(values) for values in places]
        plane = Plane(study, {name: fit.compared[name][rank] for name, rank in zip(names, ranks, strict=True)})
        losses = losses[np.ix_(*ranks)]
        plane.paint(sheet, axes, losses, title, colour_scale(losses, 10), cmap=f"{MAP_COLOURS}_r")
        plane.mask_region(sheet, axes, np.isnan(losses), "flagged: not compared", FLAGGED)
    for which, name in zip("xy", names, strict=False):
        set_axis(axes, which, study, name)
    sheet.set_panel_title(axes, title)
    axes.plot(*best, clip_on=False, zorder=5, **_BEST)
    others = [each.name for each in study.grid.dimensions if len(each) > 1 and each.name not in kept]
    sentences = [f"The fit shown is the best over {', '.join(others)}."] if others else []
    least = np.nanmin(losses)
    if least > (_FAR_IN_SQUARES * fit.sum_of_squares if fit.is_least_squares else _FAR_IN_LOG_LIKELIHOOD):
        sentences.append("The grid's runs all fit far worse. A finer grid would improve the map, not the fit.")
    return " ".join(sentences)
