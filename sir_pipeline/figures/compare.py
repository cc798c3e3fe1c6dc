"""Effects with their intervals, curves beside the baseline's, and the trade-off."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sir_pipeline.analysis.by_group import is_shown
from sir_pipeline.analysis.compare.answer import Answer
from sir_pipeline.analysis.compare.choice import Choice, circumstances
from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.analysis.compare.statistics import quantiles
from sir_pipeline.analysis.compare.tables import AVERTED, VALUES, heading, one_scenario, totals
from sir_pipeline.analysis.selection import evenly, latin_hypercube_indices
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures import thresholds
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.curves import label_measure
from sir_pipeline.figures.lines import amount_label, from_zero, infectious
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import BLUE, FAINT, GREEN, INK, MASKED, ORANGE, PALETTE, PURPLE, SKY, VERMILION
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.study.labels import axis_label, result_label
from sir_pipeline.words import counted, listed

_MOST_EFFECTS, _MOST_CURVES, _MOST_ROWS, _MOST_DRAWS = 3, 2, 16, 200
"""What fits one page legibly. The tables have the rest."""
_NO_WIDTH = 1e-15
"""Where every effect is 0, matplotlib makes an axis as narrow as this out of rounding."""
_FEATURED = [VERMILION, GREEN, PURPLE, ORANGE]


def compare_figure(question: Question, cube: xr.Dataset, table: pd.DataFrame, choice: Choice, answer: Answer) -> Sheet:
    study, featured = question.study, _coloured(question, _featured(question, answer))
    shown = _shown(question, choice, list(featured))
    rows = {
        each: table.loc[[each]] if each in table.index else one_scenario(question, cube, each)
        for each in {*shown, *featured}
    }
    first, effects = rows[next(iter(featured))], pd.concat([rows[each] for each in shown])
    whole = [name for name in question.results if len(totals(question, first, name))][:_MOST_EFFECTS]
    scalars = [name for name in question.results if "time" not in question.quantities.dimensions[name]]
    colours = dict.fromkeys(choice.best.scenarios.tolist() if _has_trade_off(question) else [], BLUE) | featured
    panels: list[Callable[[Sheet, Any], None]] = [
        partial(_draw_effects, question, cube, totals(question, effects, name), colours) for name in whole
    ]
    by_group = [name for name in scalars if question.quantities.groupings(name)][:1]
    for name in by_group:
        tables = {colour: rows[each][rows[each].result == name] for each, colour in featured.items()}
        panels.append(partial(_draw_groups, question, cube, tables))
    traces = _traces(question, featured)
    panels += [partial(_draw_curves, question, traces, name) for name in _curves(question)]
    if _has_trade_off(question):
        panels.append(partial(_draw_trade_off, question, cube, choice, featured))
    sheet = Sheet(study, "Scenarios compared", len(panels), 2 if len(panels) < 5 else 3, (5.2, 3.5))
    for draw, axes in zip(panels, sheet.axes, strict=True):
        draw(sheet, axes)
    count, sentences = question.uncertainty.size, [answer.text]
    if count > 1:
        paired = ", paired with the baseline's" if question.baseline else ""
        sentences.append(
            f"Medians and 95% intervals are over {counted(count, 'value')} of {listed(question.over)}{paired}."
        )
    if count > _MOST_DRAWS:
        sentences.append(f"The curves are of {_MOST_DRAWS} of them.")
    if whole and len(shown) < question.scenarios.size:
        sentences.append(f"Effects are shown for {len(shown)} of the {question.scenarios.size:,} scenarios.")
    drawn = effects[effects.result.isin([*whole, *by_group])]
    if np.isinf(drawn[list(AVERTED if question.baseline else VALUES)].to_numpy(float)).any():
        sentences.append("Where a condition never comes true, its time is infinite and is not drawn.")
    if undrawn := [name for name in scalars if name not in (*whole, *by_group)]:
        sentences.append(f"compare.csv also has {listed(undrawn)}.")
    return sheet.finish(*sentences)


def _featured(question: Question, answer: Answer) -> list[int]:
    """The answer's scenarios that share the first one's `given` values, and so its baseline. Or all, if few."""
    found = np.array(answer.featured or [question.scenarios.size - 1])
    circumstance_ids = circumstances(question, found)
    featured, grid = found[circumstance_ids == circumstance_ids[0]].tolist(), question.scenarios
    unnamed = [each for each in grid.dimensions if len(each) > 1 and each.name not in question.baseline]
    has_several_baselines, others = question.baseline and unnamed, grid.size - bool(question.baseline)
    if others <= len(_FEATURED) and not has_several_baselines and not question.requirement:
        featured += [each for each in range(grid.size) if each not in featured and not question.is_baseline(each)]
    return featured


def _has_trade_off(question: Question) -> bool:
    return len(question.costs) > 1 or bool(question.costs and question.requirement)


def _coloured(question: Question, featured: list[int]) -> dict[int, str]:
    """A few cases keep the colours that they have in curves.png, unless the trade-off needs those."""
    grid = question.scenarios
    is_listed = grid.names == ("case",) and grid.size <= len(_FEATURED) + 1 and not _has_trade_off(question)
    colours = [PALETTE[each] for each in featured] if is_listed else _FEATURED
    baseline = grid.position(featured[0]) | question.baseline if question.baseline else None
    return {each: INK if grid.position(each) == baseline else own for each, own in zip(featured, colours, strict=False)}


def _shown(question: Question, choice: Choice, featured: list[int]) -> list[int]:
    grid = question.scenarios
    if grid.size <= _MOST_ROWS:
        return list(range(grid.size))
    if len(choice.best) > 1:
        best = choice.best.scenarios
        return [each for each in best.tolist() if each in {*featured, *best[evenly(len(best), _MOST_ROWS - 4)]}]
    return sorted({*featured, *latin_hypercube_indices(grid.shape, _MOST_ROWS - 2).tolist()})


def _label(question: Question, cube: xr.Dataset, name: str) -> str:
    if name in question.quantities.dimensions:
        return result_label(question.study, name, cube[name].attrs)
    return axis_label(question.study, name) if name in question.quantities.constants else name


def _draw_intervals(
    question: Question, axes: Any, rows: pd.DataFrame, labels: list[str], colours: list[Any], shift: float = 0.0
) -> None:
    middle, low, high = (rows[key].to_numpy() for key in (AVERTED if question.baseline else VALUES))
    places = np.arange(len(rows))
    axes.hlines(places + shift, low, high, colors=colours, linewidth=1.4)
    axes.scatter(middle, places + shift, 22, colours, zorder=3)
    axes.axvline(0, color=FAINT, linewidth=0.6, zorder=0)
    axes.set_yticks(places, [wrapped(label, 38, 1) for label in labels])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.margins(x=0.05)
    if np.ptp(axes.get_xlim()) < _NO_WIDTH:
        axes.set_xlim(-1, 1)


def _draw_effects(
    question: Question, cube: xr.Dataset, rows: pd.DataFrame, own_colours: dict[int, str], sheet: Sheet, axes: Any
) -> None:
    fails = (rows.chance < question.least_chance).tolist() if question.requirement else [False] * len(rows)
    colours = [own_colours.get(each, MASKED if failed else SKY) for each, failed in zip(rows.index, fails, strict=True)]
    colours = [INK if question.is_baseline(each) else own for each, own in zip(rows.index, colours, strict=True)]
    _draw_intervals(question, axes, rows, list(map(question.label_of, rows.index)), colours)
    if MASKED in colours:
        sheet.legend_line("misses the requirement", color=MASKED, marker="o", linestyle="")
    _label_effect(question, cube, rows.result.iloc[0], sheet, axes)


def _label_effect(question: Question, cube: xr.Dataset, name: str, sheet: Sheet, axes: Any, where: str = "") -> None:
    sheet.set_panel_title(axes, name + (" averted" if question.baseline else "") + where)
    axes.set_xlabel(wrapped(("averted: " if question.baseline else "") + _label(question, cube, name), 46, 2))


def _draw_groups(
    question: Question, cube: xr.Dataset, tables: dict[str, pd.DataFrame], sheet: Sheet, axes: Any
) -> None:
    """`tables` has each featured scenario by its colour. Where they would not all fit, the first is drawn alone."""
    first = next(iter(tables.values()))
    name, skipped = first.result.iloc[0], int(question.quantities.adds_up(first.result.iloc[0]))
    by, count = question.study.strata.names_of(question.quantities.groupings(name)), len(first) - skipped
    shown = list(tables.items())[: len(tables) if count * len(tables) <= 2 * _MOST_ROWS else 1]
    for place, (colour, rows) in enumerate(shown):
        some = rows.iloc[skipped + evenly(count, _MOST_ROWS)]
        labels = [", ".join(each) for each in some[list(map(heading, by))].to_numpy()]
        shift = 0.7 * (place - (len(shown) - 1) / 2) / len(shown)
        _draw_intervals(question, axes, some, labels, [colour] * len(some), shift)
    which = f"{_MOST_ROWS} of {count:,} groups" if count > _MOST_ROWS else listed(by)
    whose = f": {question.label_of(first.index[0])}" if len(shown) == 1 else ""
    _label_effect(question, cube, name, sheet, axes, f" by {which}{whose}")


def _curves(question: Question) -> list[str]:
    """The curves to draw: those in `of`, else the compartments that the requirement measures, else the infectious."""
    study = question.study
    asked = [name for name in question.results if "time" in question.quantities.dimensions[name]]
    asked = [name for name in asked if name not in study.measures or is_shown(study, study.measures[name], {})]
    names = question.requirement.names if question.requirement else ()
    subjects = (study.measures[name].subject for name in names if name in study.measures)
    watched = [
        each.lone_name
        for each in subjects
        if isinstance(each, Expression) and each.lone_name in study.model.compartments
    ]
    return list(dict.fromkeys(asked or watched or [infectious(study.model)]))[:_MOST_CURVES]


def _traces(question: Question, featured: dict[int, str]) -> list[tuple[str, str, Traces]]:
    """With a label and a colour, for the baseline and each featured scenario."""
    positions = {colour: question.scenarios.position(each) for each, colour in featured.items()}
    baseline = next(iter(positions.values())) | question.baseline
    if question.baseline and baseline not in positions.values():
        positions = {INK: baseline} | positions
    return [
        (
            ("baseline: " if colour == INK else "") + question.label(position),
            colour,
            Traces.of(question.study, question.runs_at(position, _MOST_DRAWS), {}),
        )
        for colour, position in positions.items()
    ]


def _draw_curves(
    question: Question, scenarios: list[tuple[str, str, Traces]], name: str, sheet: Sheet, axes: Any
) -> None:
    study = question.study
    for label, colour, traces in scenarios:
        times, values = traces.measure(name) if name in study.measures else (traces.times, traces.curve(name))
        middle, low, high = quantiles(np.where(traces.ok, values.T, np.nan))
        axes.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.plot(times, middle, color=colour)
        sheet.legend_line(label, color=colour)
    thresholds.draw(sheet, axes, scenarios[-1][2], name, list(range(len(scenarios[-1][2].runs))), of_changes=False)
    if name in study.measures:
        label_measure(axes, study, name)
    else:
        axes.set_ylabel(amount_label(study, name))
    sheet.set_panel_title(axes, f"{name} over time")
    axes.set_xlabel(time_label(study.time))
    show_dates(axes, study.time.calendar)
    from_zero(axes)


def _draw_trade_off(
    question: Question, cube: xr.Dataset, choice: Choice, featured: dict[int, str], sheet: Sheet, axes: Any
) -> None:
    names, some, best = list(question.costs), choice.some, choice.best

    def dots(found: Any, label: str, **style: Any) -> None:
        if len(found):
            axes.plot(found.costs[:, 0], found.costs[:, 1] if len(names) > 1 else found.chances, "o", **style)
            sheet.legend_line(label, marker="o", linestyle="", color=style["color"])

    is_feasible, size = some.chances >= question.least_chance, 5 if len(some) < 200 else 2
    dots(some[~is_feasible], "misses the requirement", color=MASKED, markersize=size)
    dots(some[is_feasible], "another is better", color=SKY, markersize=size)
    dots(best[~np.isin(best.scenarios, list(featured))], "best: no other is better in all", color=BLUE, markersize=5)
    for scenario, colour in featured.items():
        dots(best[best.scenarios == scenario], question.label_of(scenario), color=colour, markersize=8)
    axes.margins(0.05)
    axes.set_xlabel(wrapped(_label(question, cube, names[0]), 46, 2))
    if len(names) > 1:
        axes.set_ylabel(wrapped(_label(question, cube, names[1]), 38, 2))
    else:
        assert question.requirement
        axes.set_ylabel(wrapped(f"chance that {as_text(question.requirement)}", 38, 2))
        axes.axhline(question.confidence, color=FAINT, linewidth=0.6, zorder=0)
    sheet.set_panel_title(axes, "the trade-off" + (", in medians" if question.uncertainty.size > 1 else ""))
