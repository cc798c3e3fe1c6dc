"""Error against step and against work, and the methods' curves at a coarse step."""

from typing import Any

import numpy as np

from sir_pipeline.analysis.convergence import FLOOR, Convergence
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.lines import amount_label
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT, INK, MASKED, PALETTE, number
from sir_pipeline.study.labels import with_unit
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_ERROR = "largest error (fraction of population)"
_UNSTABLE: dict[str, Any] = {"marker": "x", "markersize": 7, "markeredgewidth": 1.5, "linestyle": ""}
_THEORY: dict[str, Any] = {"linewidth": 0.8, "linestyle": "--"}
_TOP = 3.0
"""The top of the error's axis, as a share of the population. Unstable runs are drawn just below it."""


def convergence_figure(study: Study, found: Convergence, example: str, caption: str) -> Sheet:
    sheet = Sheet(study, "Convergence of the methods", 3, 3, (4.0, 3.6))
    by_step, by_work, curves = sheet.axes
    curves.plot(found.example_times, found.example_curves["reference"], color=MASKED, linewidth=5)
    for method, rows in found.table.groupby("method", sort=False):
        tableau, index = TABLEAUX[str(method)], list(TABLEAUX).index(str(method))
        style = {"color": PALETTE[(4, 0, 2, 1)[index % 4]], "marker": "s^ov"[index % 4], "markersize": 4}
        sheet.legend_line(f"{tableau.title}, order {tableau.order}", **style)
        stable, unstable = rows[rows.note != "unstable"], rows[rows.note == "unstable"]
        for axes, column in ((by_step, "step"), (by_work, "evaluations")):
            axes.plot(stable[column], stable.error.clip(lower=FLOOR / 1000), **style)
            axes.plot(unstable[column], unstable.error.clip(upper=_TOP / 1.5), color=style["color"], **_UNSTABLE)
        if len(unstable):
            sheet.legend_line("unstable: negative or diverged", color=INK, **_UNSTABLE)
        _draw_theoretical_slope(by_step, rows[rows.note == ""], tableau.order, style["color"])
        limit = 3 * found.example_curves["reference"].max()
        values = found.example_curves[str(method)]
        curves.plot(
            found.example_times, np.where(abs(values) <= limit, values, np.nan), color=style["color"], linewidth=1.3
        )
    if len(found.adaptive):
        adaptive: dict[str, Any] = {"color": PALETTE[3], "marker": "D", "markersize": 4}
        by_work.plot(found.adaptive.evaluations, found.adaptive.error.clip(FLOOR / 1000, _TOP / 1.5), **adaptive)
        loosest, tightest = map(show, found.adaptive.tolerance.iloc[[0, -1]])
        sheet.legend_line(f"adaptive, at tolerances of {loosest} to {tightest}", **adaptive)
    sheet.legend_line("the slope that a method's order gives", color=FAINT, **_THEORY)
    sheet.legend_line("reference", color=MASKED, linewidth=5)
    lowest = max(min(found.table.error.min(), found.target, FLOOR * 100), FLOOR / 1000) / 300
    for axes, label in ((by_step, with_unit("step", study.time.unit)), (by_work, "evaluations of the flows in a run")):
        axes.set(xscale="log", yscale="log", xlabel=label, ylabel=_ERROR, ylim=(min(lowest, FLOOR / 10), _TOP))
        axes.axhspan(1e-30, FLOOR, color="#EFE6D5", zorder=0, linewidth=0)
        axes.axhline(found.target, color=FAINT, linewidth=0.7, zorder=0)
    by_step.margins(x=0.05)
    sheet.legend_patch("rounding floor", facecolor="#EFE6D5")
    sheet.legend_line(f"target, {number(found.target)}", color=FAINT, linewidth=0.7)
    sheet.set_panel_title(by_step, "error against step")
    sheet.set_panel_title(by_work, "error against work")
    sheet.set_panel_title(curves, f"step {number(found.example_step)}: {example}".removesuffix(": "))
    curves.set(xlabel=time_label(study.time), ylabel=amount_label(study, "infected"))
    show_dates(curves, study.time.calendar)
    highest = np.fmax.reduce(list(found.example_curves.values()))
    if len(visible := found.example_times[highest > 1e-3 * np.nanmax(highest)]) > 1:
        curves.set_xlim(study.time.start, visible[-1])
    timed = [formula for name, formula in study.resolved.formulas.items() if name in study.resolved.timed]
    has_kinks = any(each.uses("min", "max", "abs") for each in [*study.model.expressions, *timed])
    kinks = "Where a step crosses the kink of a min, max or abs, no method does better than order 2."
    return sheet.finish(caption, kinks if has_kinks else "")


def _draw_theoretical_slope(axes: Any, rows: Any, order: int, colour: Any) -> None:
    """The slope that theory gives, a little below the finest steps."""
    rows = rows.tail(5)
    if len(rows) < 2:
        return
    steps = rows.step.to_numpy()[[0, -1]]
    errors = rows.error.iloc[-1] / 4 * (steps / steps[-1]) ** order
    axes.plot(steps, errors, color=colour, **_THEORY)
