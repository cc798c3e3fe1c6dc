"""Matrices that are valid, but seem to be of another kind than they are taken for."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import DAYS_IN
from sir_pipeline.study.groups import Grouping
from sir_pipeline.study.layers import Layer
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_FAR_FROM_RECIPROCAL, _MUCH_CLOSER = 0.1, 3
"""A matrix is probably transposed if it is this far from reciprocal, and its transpose so many times closer."""
_FEWEST_CONTACTS, _USUAL_CONTACTS = 0.01, (0.5, 500)
"""Contacts per person per unit of time. Surveys find 5 to 30 a day."""
_MOST_MOVES, _MOST_WHOLE_MOVES = 24, 2
"""Moves per person per day. Rates are seldom whole numbers, and numbers of travellers mostly are."""


def matrix_warnings(study: Study, grouping: Grouping) -> Iterator[str]:
    if grouping.contacts:
        yield from _transposed(study, grouping)
        yield from _per_capita(study, grouping)
        yield from _undone_normalisation(study, grouping)
    yield from _travellers_as_rates(study, grouping)


def _non_reciprocity(sizes: Floats, matrix: Floats) -> float:
    """The share of all contacts that the other side does not report."""
    totals = sizes[:, None] * matrix * (sizes > 0)
    return float(abs(totals - totals.T).sum() / max((totals + totals.T - 2 * np.diag(totals.diagonal())).sum(), 1e-300))


def _sizes(study: Study, grouping: Grouping) -> Floats:
    sizes = study.by_group(study.runs(study.grid.points(np.zeros(1, int)), 1).initial).sum(axis=0)[:, 0]
    return np.bincount(study.strata.offsets(grouping.given.groupings), sizes).astype(float)


def _constant_weight(study: Study, layer: Layer) -> float | None:
    """A layer's weight, or None if it is swept, varies in time or differs by group."""
    free = {*study.grid.swept, *study.varying_in_time, *study.groups.places, study.population_name}
    if study.needs(layer.weight.names) & free or layer.weight.uses(*STATED_OVER_GROUPS):
        return None
    return float(np.ravel(layer.weight.evaluate(study.values(study.grid.points(np.zeros(1, int)))))[0])


def _per_capita(study: Study, grouping: Grouping) -> Iterator[str]:
    matrix = sum(layer.matrix.values for layer in grouping.contacts)
    as_given, by_size = np.sum(matrix, axis=1).max(), np.dot(matrix, _sizes(study, grouping)).max()
    if as_given < _FEWEST_CONTACTS and _USUAL_CONTACTS[0] < by_size < _USUAL_CONTACTS[1]:
        yield (
            f"The contacts by {grouping.name} add up to at most {show(as_given, 2)} a person, and look like a "
            "per-capita matrix, of contacts with one given person. If so, multiply column j by the size of group j."
        )


def _travellers_as_rates(study: Study, grouping: Grouping) -> Iterator[str]:
    days = DAYS_IN.get(study.time.singular_unit.lower(), 1)
    for layer in grouping.moves:
        rates = layer.matrix.values * (1 - np.eye(len(grouping))) * (_constant_weight(study, layer) or 0)
        most = rates.sum(axis=1).max()
        if most / days > (_MOST_WHOLE_MOVES if not (rates % 1).any() else _MOST_MOVES):
            yield (
                f"The matrix {layer.title} is read as rates per head, so people move up to {show(most, 3)} times each "
                f"{study.time.singular_unit}. If these are numbers of travellers, divide row i by the population of "
                "group i."
            )


def _undone_normalisation(study: Study, grouping: Grouping) -> Iterator[str]:
    weights = [_constant_weight(study, layer) for layer in grouping.contacts] if grouping.normalise else []
    if all(weight in (None, 1) for weight in weights):
        return
    pairs = zip(weights, grouping.contacts, strict=True)
    weighted = sum((1 if weight is None else weight) * layer.matrix.values for weight, layer in pairs)
    if abs((radius := abs(np.linalg.eigvals(weighted)).max() / grouping.scale) - 1) > 0.01:
        yield (
            f"`normalise` divides by the layers' unweighted sum, so with these constant weights the contacts have a "
            f"spectral radius of {show(radius, 3)}, not 1, and R0 is that many times b/k. To keep R0, divide each "
            f"weight by {show(radius, 6)}."
        )


def _transposed(study: Study, grouping: Grouping) -> Iterator[str]:
    sizes = _sizes(study, grouping)
    for layer in grouping.contacts:
        given, transposed = _non_reciprocity(sizes, layer.matrix.values), _non_reciprocity(sizes, layer.matrix.values.T)
        if given > max(_FAR_FROM_RECIPROCAL, _MUCH_CLOSER * transposed):
            yield (
                f"The matrix {layer.title} may be the wrong way round: for these populations {given:.0%} of its "
                f"contacts are one-sided, and {transposed:.0%} of its transpose's. "
                "Row i must hold the contacts of one person in i."
            )
