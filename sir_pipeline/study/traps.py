"""Studies that are valid, but whose results do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.model import Model
from sir_pipeline.study.group_traps import group_traps
from sir_pipeline.study.labels import counts_people
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import table_traps


def traps(study: Study) -> list[str]:
    gaps = (line for name, table in study.flat.tables.items() for line in table_traps(name, table, study.time))
    found = [*study.cautions, *_in_the_model(study.model), *gaps, *_in_moves(study), *_in_measures(study)]
    return [*found, *group_traps(study)] if study.groups else found


def _in_moves(study: Study) -> Iterator[str]:
    for change in (change for change in study.changes if change.moves):
        values = study.values(study.grid.points(study.grid.spread(256)))
        if change.times.keys() & {"at", "every"} == {"at"} and np.any(
            change.times["at"].evaluate(values) < study.time.start
        ):
            yield f"The change {change} comes before the start, where it moves nobody. Put it in `initial`."
        for move in change.moves:
            if move.source and set(move.rate.names) <= values.keys() - set(study.model.compartments):
                most = np.max(move.rate.evaluate(values))
                if 0 < most <= 1 and (most < 1 or move.rate.names) and counts_people(study):
                    yield f"The move {move.arrow} is of one person at most. For a share, multiply it by {move.source}."


def _in_measures(study: Study) -> Iterator[str]:
    for name, measure in study.measures.items():
        lone = measure.subject.lone_name if isinstance(measure.subject, Expression) else None
        steps = study.time.save_every / (study.time.step or study.time.save_every)
        if measure.kind == "new" and study.kind.is_random and abs(steps - round(steps)) > 1e-6:
            yield f"{name} counts over uneven numbers of steps. Make time.save_every a multiple of time.step."
        if measure.kind == "new" and lone in study.model.compartments:
            arrows = ", ".join(flow.arrow for flow in study.model.flows if flow.target == lone) or "flows"
            yield f"{name} is the time that people spend in {lone}. To count arrivals, write `new: [{arrows}]`."


def _in_the_model(model: Model) -> list[str]:
    found = [
        f"{name} is counted in N, though no flow links it to another compartment. If it is a counter or is not people, "
        f"it dilutes the infection: define N without it, as `define: {{N: {_sum_without(model, name)}}}`."
        for name in _outsiders_in_the_total(model)
    ]
    if model.flows and not any(map(model.is_infection, model.flows)):
        found.append(
            "No flow is an infection, so total_infected is 0. An infection is one flow from a compartment outside "
            "`infected` to one inside, such as `S -> I`."
        )
    return found


def _outsiders_in_the_total(model: Model) -> list[str]:
    """Compartments that fill from outside and exchange nobody with the rest, in an N that was left to its default."""
    stated = model.stated_definitions
    used = {name for formula in [*stated.values(), *(flow.rate for flow in model.flows)] for name in formula.names}
    if "N" not in used or "N" not in model.definitions or "N" in stated:
        return []
    linked = {end for flow in model.flows if flow.source and flow.target for end in (flow.source, flow.target)}
    filled = {flow.target for flow in model.flows if not flow.source}
    return [name for name in model.compartments[1:] if linked and name in filled - linked]


def _sum_without(model: Model, outsider: str) -> str:
    others = [name for name in model.compartments if name != outsider]
    return " + ".join(others if len(others) <= 8 else [*others[:3], "..."])
