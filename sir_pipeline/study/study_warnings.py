"""Studies that are valid, but whose results do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.errors import shorten
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.study.group_warnings import group_warnings
from sir_pipeline.study.labels import counts_people
from sir_pipeline.study.model_warnings import model_warnings
from sir_pipeline.study.monotonic import stays_true
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import table_warnings


def study_warnings(study: Study) -> list[str]:
    gaps = (
        line
        for name, each in study.resolved.tables.items()
        for table in each
        for line in table_warnings(stated_name(name), table, study.time)
    )
    found = [*study.reading_warnings, *model_warnings(study), *gaps, *_in_moves(study), *_in_measures(study)]
    found += [*_in_triggers(study), *_of_whole_people(study)]
    return [*found, *group_warnings(study)] if study.groups else found


def _in_triggers(study: Study) -> Iterator[str]:
    for change in study.changes:
        renews = "when" in change.conditions and "for" in change.times and not change.once
        renews &= "until" not in change.times | change.conditions
        if renews and (change.targets or not change.moves_people) and stays_true(study, change.conditions["when"]):
            condition = shorten(as_text(change.conditions["when"]))
            yield (
                f"The condition {condition} can never turn false again, so its change "
                f"starts anew whenever it ends, and `for: {shorten(as_text(change.times['for']))}` does not limit it. "
                "To have it once, add `once: true`. To have it last, remove `for`."
            )


def _of_whole_people(study: Study) -> Iterator[str]:
    if not study.kind.whole_people:
        return
    points, model = study.grid.points(chosen := study.grid.subsample(16)), study.model
    sample, values = study.runs(points, len(chosen)), study.values(points)
    yield from study.kind.warnings(study.system, sample, study.settings)
    exact = np.ravel(sum(values[f"initial_{key}"] for key in model.infected))
    infected = study.system.summed_over_stages(sample.initial)[study.rows_of(model.infected)]
    if np.any((exact > 0) & ~infected.any(axis=0)):
        yield "The infected at the start are rounded to 0 people in some runs. For at least one, write max(1, ...)."


def _in_moves(study: Study) -> Iterator[str]:
    for change, resolved in zip(study.changes, study.resolved.changes, strict=True):
        if not change.moves_people:
            continue
        values = study.values(study.grid.points(study.grid.subsample(256)))
        if change.times.keys() & {"at", "every"} == {"at"} and np.any(
            resolved.times["at"].evaluate(values) < study.time.start
        ):
            yield f"The change {change} comes before the start, where it moves nobody. Put it in `initial`."
        for move, own in zip(change.moves, resolved.moves, strict=False):
            if move.source and set(own.rate.names) <= values.keys() - set(study.model.compartments):
                most = np.max(own.rate.evaluate(values))
                if 0 < most <= 1 and (most < 1 or move.rate.names) and counts_people(study):
                    yield f"The move {move.arrow} is of one person at most. For a share, multiply it by {move.source}."


def _in_measures(study: Study) -> Iterator[str]:
    for name, measure in study.measures.items():
        lone = measure.subject.lone_name if isinstance(measure.subject, Expression) else None
        steps = study.time.save_every / (study.time.step or study.time.save_every)
        if measure.kind == "new" and study.kind.is_random and abs(steps - round(steps)) > 1e-6:
            yield f"{name} counts over uneven numbers of steps. Make time.save_every a multiple of time.step."
        if measure.subject is None and (spillover := _spillover(study)):
            yield (
                f"The infection {spillover} goes on when nobody is infected, and {name} counts those cases as the "
                "offspring of the infected. To leave importations out, write them as a flow from nowhere, as `-> I`."
            )
        if measure.kind == "new" and lone in study.model.compartments:
            arrows = ", ".join(flow.arrow for flow in study.model.flows if flow.target == lone) or "flows"
            yield f"{name} is the time that people spend in {lone}. To count arrivals, write `new: [{arrows}]`."


def _spillover(study: Study) -> str:
    system, time = study.system, np.array([study.time.start])
    runs, model = study.sample_runs(16), system.model
    state = [0 * runs.population if key in model.infected else runs.population for key in model.compartments]
    with np.errstate(all="ignore"):
        values = system.values_at(
            system.inputs_at(runs, time), time, np.repeat(state, study.strata.size, axis=0)[..., None]
        )
    found = (flow for flow in model.flows if model.is_infection(flow) and np.any(flow.rate.evaluate(values) > 0))
    return next((flow.arrows[0] for flow in found), "")
