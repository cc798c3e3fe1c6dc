"""Timed events that read or overwrite each other, whose effects depend on the order of their times."""

from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations, groupby, pairwise, permutations, product

from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.notation import as_text
from sir_pipeline.sbml.context import Context, ImportedChange
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.formulas import equal, with_offset
from sir_pipeline.sbml.mathml import TIME

_MAX_FREE_TIMES, _MAX_LENGTH = 4, 2_500
"""Four times have 75 orders. With more, or with formulas of more characters, a sweep must keep the file's order."""
_NOTHING = constant(0)
_Order = Mapping[Expression, float]
"""A rank for each time."""


@dataclass(eq=False)
class Firing:
    event: Event
    timing: dict[str, Expression]
    effects: dict[str, Expression] = field(default_factory=dict)
    """Each parameter's new value, and each compartment's gain."""

    @property
    def time(self) -> Expression:
        return self.timing["at"]


def timed_changes(firings: list[Firing], context: Context) -> list[ImportedChange]:
    """A change for each firing, in the file's order, so that of two that set a value together the later wins."""
    for cluster in _clusters(firings, context):
        times = list(dict.fromkeys(each.time for each in cluster))
        if len(times) > _MAX_FREE_TIMES or not _for_any_order(cluster, times, context):
            _for_the_files_order(cluster, times, context)
    changes = []
    for firing in firings:
        sets = {key: each for key, each in firing.effects.items() if key not in context.compartments}
        moves = {key: each for key, each in firing.effects.items() if key not in sets and each != _NOTHING}
        changes.append(ImportedChange(firing.timing, sets, moves))
    return changes


def _clusters(firings: list[Firing], context: Context) -> list[list[Firing]]:
    """Group the firings that affect each other, by union-find. The order of different clusters does not matter."""
    writers, readers = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for index, firing in enumerate(firings):
        for key, value in firing.event.assignments.items():
            writers[key].append(index)
            for used in value.names:
                # A move reads the state as it finds it, which is from before all moves of that moment.
                if used not in context.compartments or not firing.event.reads_at_trigger:
                    readers[used].append(index)
    parents = list(range(len(firings)))

    def root(index: int) -> int:
        while parents[index] != index:
            parents[index] = parents[parents[index]]
            index = parents[index]
        return index

    for key, indices in writers.items():
        if key in readers or key in context.compartments:
            for one, other in pairwise(indices + readers[key]):
                parents[root(other)] = root(one)
    clusters = defaultdict(list)
    for index, firing in enumerate(firings):
        clusters[root(index)].append(firing)
    return list(clusters.values())


def _effects(cluster: list[Firing], order: _Order, context: Context) -> dict[tuple[Firing, str], Expression]:
    effects, so_far = {}, dict[str, Expression]()
    for _, group in groupby(sorted(cluster, key=lambda each: order[each.time]), lambda each: order[each.time]):
        together = list(group)
        last = {key: firing for firing in together for key in firing.event.assignments}
        values, amounts = dict[str, Expression](), dict[str, Expression]()
        for firing in together:
            new_values, new_amounts = ({}, {}) if firing.event.reads_at_trigger else (dict(values), dict(amounts))
            known = ChainMap(new_values, so_far, {TIME: firing.time})
            for key, formula in firing.event.assignments.items():
                if key not in context.compartments:
                    effects[firing, key] = values[key] = formula.substitute(known)
                    continue
                # A study makes its moves once the values of that moment are set.
                replaced = (used for used in formula.names if used in last and used not in context.compartments)
                older = {used: context.from_initial_values(known.get(used, name(used))) for used in replaced}
                amounts[key] = formula.substitute(ChainMap(older, new_amounts))
                effects[firing, key] = combine("-", [amounts[key], name(key)]) if last[key] is firing else _NOTHING
        so_far |= values
    return effects


def _for_the_files_order(cluster: list[Firing], times: list[Expression], context: Context) -> None:
    # Times are rounded, because a run treats 3*0.1 and 0.3 as one time.
    order = {time: float(f"{context.initial_value(time):.15g}") for time in times}
    for (firing, key), effect in _effects(cluster, order, context).items():
        firing.effects[key] = effect
    for one, other in pairwise(sorted(times, key=order.__getitem__)):
        if with_offset(one)[0] != with_offset(other)[0]:
            context.assume(applied("<", one, other) if order[one] < order[other] else equal(one, other))


def _for_any_order(cluster: list[Firing], times: list[Expression], context: Context) -> bool:
    """Write each effect as a choice by the order of the times, unless that is too long."""
    orders = list(_possible_orders(times))
    outcomes = [_effects(cluster, order, context) for order in orders]
    for firing, key in outcomes[0]:
        effect = _choice([(order, each[firing, key]) for order, each in zip(orders, outcomes, strict=True)], times)
        if len(as_text(effect)) > _MAX_LENGTH:
            return False
        firing.effects[key] = effect
    return True


def _possible_orders(times: list[Expression]) -> Iterator[_Order]:
    """Every ranking of the times that a sweep could give, including those with ties."""
    parts = [(base, float(f"{offset:.15g}")) for base, offset in map(with_offset, times)]
    fixed = [(i, j) for i, j in permutations(range(len(times)), 2) if parts[i][0] == parts[j][0]]
    for ranks in product(range(len(times)), repeat=len(times)):
        is_dense = len(set(ranks)) == max(ranks) + 1
        if is_dense and all((ranks[i] < ranks[j]) == (parts[i][1] < parts[j][1]) for i, j in fixed):
            yield dict(zip(times, ranks, strict=True))


def _choice(cases: list[tuple[_Order, Expression]], times: list[Expression]) -> Expression:
    """A decision tree that picks the effect by comparing times, splitting first where it leaves the fewest effects."""
    if len({effect for _, effect in cases}) == 1:
        return cases[0][1]
    splits = []
    for pair in combinations(times, 2):
        for one, other in (pair, pair[::-1]):
            yes = [case for case in cases if case[0][one] < case[0][other]]
            no = [case for case in cases if case[0][one] >= case[0][other]]
            if yes and no:
                splits.append((applied("<", one, other), yes, no))
    condition, yes, no = min(splits, key=lambda split: sum(len({effect for _, effect in side}) for side in split[1:]))
    return applied("if", condition, _choice(yes, times), _choice(no, times))
