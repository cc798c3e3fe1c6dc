"""Studies with groups that are valid, but do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.groups import INFECTIOUSNESS, own, stem
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.system import Floats
from sir_pipeline.study.groups import Groups
from sir_pipeline.study.study import Study

_FAR_FROM_RECIPROCAL, _MUCH_CLOSER = 0.1, 3


def group_traps(study: Study) -> Iterator[str]:
    assert study.groups
    if len(study.groups) > 1:
        yield from _transposed(study, study.groups)
        yield from _repeated_amounts(study, study.groups)
        yield from _unmixed_measures(study)
        yield from _mass_action(study)
    if INFECTIOUSNESS in study.groups.values and own(INFECTIOUSNESS, study.groups.labels[0]) not in {
        key for each in study.flat.model.definitions.values() if "mix" in as_text(each) for key in each.names
    }:
        yield (
            f"The study uses {INFECTIOUSNESS} as a name of its own, so in an infection it is that of the group that "
            "is infected. To weight those who infect, give it to the members alone."
        )


def _imbalance(sizes: Floats, matrix: Floats) -> float:
    """The share of all contacts that the other side does not report."""
    totals = sizes[:, None] * matrix * (sizes > 0)
    return float(abs(totals - totals.T).sum() / max((totals + totals.T - 2 * np.diag(totals.diagonal())).sum(), 1e-300))


def _transposed(study: Study, groups: Groups) -> Iterator[str]:
    sizes = study.by_group(study.runs(study.grid.points(np.zeros(1, int)), 1).initial).sum(axis=0)[:, 0]
    for layer in groups.contacts:
        given, turned = _imbalance(sizes, layer.matrix.values), _imbalance(sizes, layer.matrix.values.T)
        if given > max(_FAR_FROM_RECIPROCAL, _MUCH_CLOSER * turned):
            yield (
                f"The matrix {layer.title} may be the wrong way round: for these populations {given:.0%} of its "
                f"contacts are one-sided, and {turned:.0%} of its transpose's. "
                "Row i must hold the contacts of one person in i."
            )


def _repeated_amounts(study: Study, groups: Groups) -> Iterator[str]:
    flat = study.flat
    copies = [(flow, len(groups), "flow") for flow in flat.model.flows if flow.group == groups.labels[0]]
    for change in flat.changes:
        chosen = change.groups or groups.labels
        copies += [(move, len(chosen), "move") for move in change.moves if move.group == chosen[0]]
    for flow, count, what in copies:
        if count > 1 and all(key == stem(key) for key in flat.model.needs([flow.rate])) and flow.rate.code != (0.0,):
            yield (
                f"The {what} {flow.copy_of} is the same amount in each of {count} groups, so {count} times that in "
                "all. To share it out, multiply it by N/total(N)."
            )


def _mass_action(study: Study) -> Iterator[str]:
    model = study.model
    sizes = {"N", study.total, *model.compartments} - set(model.infected)
    for flow in filter(model.is_infection, model.flows):
        used = model.needs([flow.rate])
        used |= study.needs(used & model.parameters.keys())
        if used & set(model.infected) and not used & (sizes - {flow.source}):
            yield (
                f"The infection {flow.arrow} is not divided by N, so its force is in proportion to each group's own "
                "size, and smaller groups make a smaller outbreak. Divide it by N, or its rate by `population`."
            )
            return


def _unmixed_measures(study: Study) -> Iterator[str]:
    model = study.model
    used = model.needs(flow.rate for flow in model.flows if model.is_infection(flow))
    for name, measure in study.measures.items():
        own_names = model.needs([measure.subject]) if isinstance(measure.subject, Expression) else set()
        if own_names & used & model.parameters.keys() and own_names & set(model.infected) and "N" in own_names:
            yield f"Contacts play no part in the measure {name}. To count infections, write `new: infections`."
