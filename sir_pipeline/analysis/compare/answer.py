"""A comparison's answer, in words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from sir_pipeline.analysis.compare.choice import Choice, circumstances
from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.analysis.compare.tables import AVERTED, VALUES, one_scenario, totals
from sir_pipeline.model.notation import as_text
from sir_pipeline.words import counted, listed, show

_MOST_LISTED = 3
"""More would not fit a sentence. The table has them all."""


@dataclass(frozen=True)
class Answer:
    text: str
    featured: list[int]
    """The scenarios that it names."""


def answer(question: Question, cube: xr.Dataset, table: pd.DataFrame, choice: Choice) -> Answer:
    sentences, featured = list(_of_the_requirement(question, choice)), list[int]()
    if not choice.feasible:
        featured = [choice.nearest[0]]
    elif question.costs:
        circumstance_ids = circumstances(question, choice.best.scenarios)
        distinct = np.unique(circumstance_ids)
        for circumstance in distinct if len(distinct) <= _MOST_LISTED else distinct[[0, -1]]:
            text, named = _of_the_best(question, choice, np.flatnonzero(circumstance_ids == circumstance))
            sentences.append(text)
            featured = [*named, *featured] if len(named) > 1 and len(featured) < 2 else [*featured, *named]
    elif len(rows := _first_total(question, table)):
        rows = rows[rows.chance >= question.least_chance] if question.requirement else rows
        ranks = (rows.averted if question.baseline else -rows["median"]).dropna()
        featured = [int(ranks.idxmax())] if len(ranks) else []
        if featured and question.scenarios.size > 1:
            if question.is_baseline(featured[0]):
                which = "None of those" if question.requirement else "No scenario"
                sentences.append(
                    f"{which} does better on {rows.result.iloc[0]} than {question.label(question.baseline)}."
                )
                return Answer(" ".join(sentences), featured)
            ties = _ties(int((ranks == ranks.max()).sum()))
            what = "The reduction in {} is largest" if question.baseline else "The median of {} is lowest"
            sentences.append(f"{what.format(rows.result.iloc[0])} for {question.label_of(featured[0])}{ties}.")
    if featured and choice.feasible:
        sentences += _of_the_effects(question, one_scenario(question, cube, featured[0]), len(set(featured)) > 1)
    return Answer(" ".join(sentences), list(dict.fromkeys(featured)))


def _ties(count: int) -> str:
    return f", tied with {counted(count - 1, 'other')}" if count > 1 else ""


def _first_total(question: Question, table: pd.DataFrame) -> pd.DataFrame:
    return next((rows for name in question.results if len(rows := totals(question, table, name))), table[:0])


def _of_the_requirement(question: Question, choice: Choice) -> Iterator[str]:
    if choice.without_a_cost:
        count = counted(choice.without_a_cost, "scenario")
        yield f"In {count}, {' or '.join(question.costs)} has no value, and cannot be ranked."
        if not choice.feasible:
            return
    if not question.requirement:
        if not choice.feasible:
            yield "Every scenario has too many flagged runs to be compared."
        elif question.costs and (left_out := question.scenarios.size - choice.feasible - choice.without_a_cost):
            yield (
                f"The ranking leaves out {counted(left_out, 'scenario')} in which under "
                f"{100 * question.confidence:g}% of runs are ok. Fix the flagged runs, or lower `confidence`."
            )
        return
    is_uncertain, (nearest, chance) = question.uncertainty.size > 1, choice.nearest
    goal = as_text(question.requirement)
    if is_uncertain:
        goal += f" with a chance of {100 * question.confidence:g}% or more"
    if choice.feasible:
        verb = "meets" if choice.feasible == 1 else "meet"
        yield f"{choice.feasible:,} of the {counted(question.scenarios.size, 'scenario')} {verb} {goal}."
    else:
        yield f"No scenario meets {goal}. The nearest is {question.label_of(nearest)}" + (
            f", with a chance of {100 * chance:.3g}%." if is_uncertain else "."
        )


def _of_the_best(question: Question, choice: Choice, rows: np.ndarray) -> tuple[str, list[int]]:
    best, names = choice.best[rows], list(question.costs)

    def describe(row: int) -> str:
        position = question.scenarios.position(best.scenarios[row])
        label = question.label({name: index for name, index in position.items() if name not in question.given})
        costs = (f"{name} {show(cost, 4)}" for name, cost in zip(names, best.costs[row], strict=True))
        return f"{label} ({', '.join(costs)})"

    position = question.scenarios.position(best.scenarios[0])
    where = f"At {question.label({name: position[name] for name in question.given})}, the" if question.given else "The"
    ends = best.costs.argmin(axis=0).tolist()
    if (best.costs == best.costs[0]).all():
        ties = _ties(len(best))
        return f"{where} best for {listed(names)} is {describe(0)}{ties}.", [int(best.scenarios[0])]
    parts = [f"for {name} is {describe(row)}" for name, row in zip(names, ends, strict=True)]
    between = len(best) - len(set(ends))
    verb = "trades" if between == 1 else "trade"
    others = f"; {counted(between, 'more scenario')} in best.csv {verb} them off" if between > 0 else ""
    return f"{where} best {', and '.join(parts)}{others}.", best.scenarios[ends].tolist()


def _effect(question: Question, name: str, amount: str, is_a_rise: bool) -> str:
    """Counts are averted, while a peak or a time is lowered."""
    noun, measure = "infections" if name == "total_infected" else name, question.study.measures.get(name)
    if not question.baseline:
        return f"{amount} {noun}"
    if measure.is_integral if measure else not name.startswith("peak_"):
        return f"{'adds' if is_a_rise else 'averts'} {amount} {noun}"
    return f"{'raises' if is_a_rise else 'lowers'} {noun} by {amount}"


def _of_the_effects(question: Question, table: pd.DataFrame, is_one_of_several: bool) -> list[str]:
    effects = []
    for name in question.results:
        for _, row in totals(question, table, name).iterrows():
            middle, low, high = (row[key] for key in (AVERTED if question.baseline else VALUES))
            is_a_rise = middle < 0
            if question.baseline:
                middle, low, high = (-middle, -high, -low) if is_a_rise else (middle, low, high)
            interval = ""
            if question.uncertainty.size > 1:  # Adding 0 turns -0.0 into 0.0.
                interval = f" (95% interval {show(low + 0, 4)} to {show(high + 0, 4)})"
            effects.append(_effect(question, name, show(middle, 4), is_a_rise) + interval)
    if not effects or (question.costs and not question.baseline):
        return []
    subject = question.label_of(int(table.index[0])) if is_one_of_several else "it"
    if question.baseline:
        return [f"Against {question.label(question.baseline)}, {subject} {listed(effects[:_MOST_LISTED])}."]
    return [f"{'It' if question.scenarios.size > 1 else 'The study'} has {listed(effects[:_MOST_LISTED])}."]
