"""Studies with groups that are valid, but do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.model.expression import Expression, name
from sir_pipeline.model.groups import INFECTIOUSNESS, own, stem
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import DAYS_IN
from sir_pipeline.study.groups import Groups, Layer
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_FAR_FROM_RECIPROCAL, _MUCH_CLOSER = 0.1, 3
_FEWEST_CONTACTS, _USUAL_CONTACTS = 0.01, (0.5, 500)
"""Of one person in a unit of time. Surveys find 5 to 30 a day."""
_MOST_MOVES, _MOST_WHOLE_MOVES = 24, 2
"""Of one person in a day. Rates are seldom whole numbers, and numbers of travellers mostly are."""


def group_traps(study: Study) -> Iterator[str]:
    assert study.groups
    if len(study.groups) > 1:
        yield from _transposed(study, study.groups)
        yield from _per_capita(study, study.groups)
        yield from _head_counts(study, study.groups)
        yield from _undone_normalisation(study, study.groups)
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


def _sizes(study: Study) -> Floats:
    return study.by_group(study.runs(study.grid.points(np.zeros(1, int)), 1).initial).sum(axis=0)[:, 0]


def _constant_weight(study: Study, layer: Layer) -> float | None:
    """None if it is swept, varies in time or differs by group."""
    assert study.groups
    free = {*study.grid.swept, *study.varying_in_time, *study.groups.values}
    if study.needs(layer.weight.names) & free:
        return None
    return float(np.ravel(layer.weight.evaluate(study.values(study.grid.points(np.zeros(1, int)))))[0])


def _per_capita(study: Study, groups: Groups) -> Iterator[str]:
    matrix = sum(layer.matrix.values for layer in groups.contacts)
    as_given, by_size = np.sum(matrix, axis=1).max(), np.dot(matrix, _sizes(study)).max()
    if as_given < _FEWEST_CONTACTS and _USUAL_CONTACTS[0] < by_size < _USUAL_CONTACTS[1]:
        yield (
            f"The contacts by {groups.name} add up to at most {show(as_given, 2)} a person, and look like a per-capita "
            "matrix, of contacts with one given person. If so, multiply column j by the population of group j."
        )


def _head_counts(study: Study, groups: Groups) -> Iterator[str]:
    days = DAYS_IN.get(study.time.one.lower(), 1)
    for layer in groups.moves:
        rates = layer.matrix.values * (1 - np.eye(len(groups))) * (_constant_weight(study, layer) or 0)
        most = rates.sum(axis=1).max()
        if most / days > (_MOST_WHOLE_MOVES if not (rates % 1).any() else _MOST_MOVES):
            yield (
                f"The matrix {layer.title} is read as rates per head, so people move up to {show(most, 3)} times each "
                f"{study.time.one}. If these are numbers of travellers, divide row i by the population of group i."
            )


def _undone_normalisation(study: Study, groups: Groups) -> Iterator[str]:
    weights = [_constant_weight(study, layer) for layer in groups.contacts] if groups.normalise else []
    if all(weight in (None, 1) for weight in weights):
        return
    pairs = zip(weights, groups.contacts, strict=True)
    weighted = sum((1 if weight is None else weight) * layer.matrix.values for weight, layer in pairs)
    if abs((radius := abs(np.linalg.eigvals(weighted)).max() / groups.scale) - 1) > 0.01:
        yield (
            f"`normalise` divides by the layers' unweighted sum, so with these constant weights the contacts have a "
            f"spectral radius of {show(radius, 3)}, not 1, and R0 is that many times b/k. To keep R0, divide each "
            f"weight by {show(radius, 6)}."
        )


def _transposed(study: Study, groups: Groups) -> Iterator[str]:
    sizes = _sizes(study)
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


def _divisors(expression: Expression) -> set[str]:
    """The names that stand in a denominator, or under a power, which may be negative."""
    found = set[str]()

    def apply(symbol: str, operands: list[set[str]]) -> set[str]:
        found.update({"/": operands[-1], "^": operands[0]}.get(symbol, ()))
        return set().union(*operands)

    expression.fold(lambda token: {token} if isinstance(token, str) else set(), apply)
    return found


def _mass_action(study: Study) -> Iterator[str]:
    model = study.model
    assert study.groups
    sizes = {study.total, *model.compartments, *study.groups.values}
    for flow in filter(model.is_infection, model.flows):
        used = model.needs([flow.rate])
        used |= study.needs(used & model.parameters.keys())
        formulas = model.definitions | study.formulas
        parts = [flow.rate, *(formulas[key] for key in used if key in formulas)]
        parts += [each for key in used for each in study.groups.values.get(key, {}).values()]  # type: ignore[misc]
        divisors = model.needs(
            map(name, (key for each in parts if isinstance(each, Expression) for key in _divisors(each)))
        )
        if used & set(model.infected) and not study.needs(divisors) & sizes:
            yield (
                f"The infection {flow.arrow} is not divided by N, so its force is in proportion to each group's own "
                "size, and smaller groups make a smaller outbreak. Divide it by N, or its rate by `population`."
            )
            return


def _unmixed_measures(study: Study) -> Iterator[str]:
    model = study.model
    used = model.needs(flow.rate for flow in model.flows if model.is_infection(flow))
    for key, measure in study.measures.items():
        own_names = model.needs([measure.subject]) if isinstance(measure.subject, Expression) else set()
        if own_names & used & model.parameters.keys() and own_names & set(model.infected) and "N" in own_names:
            yield f"Contacts play no part in the measure {key}. To count infections, write `new: infections`."
