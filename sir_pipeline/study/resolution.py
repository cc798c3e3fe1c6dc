"""A study with its groups resolved: the same model, changes and measures, over arrays with an axis for each grouping.

Nothing is written out for each group, so its size does not depend on how many there are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression, applied, constant, name
from sir_pipeline.model.fields import in_order
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.mixing import read_mixing
from sir_pipeline.model.model import Model, Parameter
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings, Selection
from sir_pipeline.model.symbols import Role, Symbol, stated_name
from sir_pipeline.study.amounts import Amounts, Shares
from sir_pipeline.study.changes import Change
from sir_pipeline.study.groups import INFECTIOUSNESS
from sir_pipeline.study.member_values import MemberFormulas
from sir_pipeline.study.resolver import EPSILON, Guard, Resolver
from sir_pipeline.study.statement import POPULATION, Statement
from sir_pipeline.study.transfers import resolve_flow, resolve_moves, travel
from sir_pipeline.study.variation import Variations

_EPSILON_SHARE = 1e-14
"""EPSILON as a share of the population. With any less, no step could follow a group that fills from empty."""
_GUARDS = dict.fromkeys(["total", "new"], Guard.SHARES) | dict.fromkeys(["final", "curve"], Guard.UNDEFINED_SHARES)
"""By kind of measure. One moment of 0/0, before a group has its first members, would spoil all of an integral."""


@dataclass(frozen=True)
class Resolved:
    as_read: Model
    """The model as it is stated, with contacts( ) written in."""
    warnings: tuple[str, ...]
    """Warnings about where contacts( ) was written in."""
    variations: Variations
    model: Model
    formulas: dict[str, Expression]
    data: dict[str, Any]
    tables: dict[str, tuple[Tabulated, ...]]
    places: dict[str, Place]
    changes: tuple[Change, ...]
    measures: dict[str, Measure]
    running_totals: dict[str, Measure]
    lags: list[tuple[Expression, Place]]
    population: str
    """The name of each group's population. `initial_names` likewise names each group's initial values."""
    initial_names: list[str]
    shares: list[Shares]

    @cached_property
    def timed(self) -> set[str]:
        """The names whose own values depend on time, by a formula or a table."""
        timed = set(self.tables)
        for key, formula in self.formulas.items():
            if any(used == "t" or used in timed for used in formula.names):
                timed.add(key)
        return timed


def resolve(stated: Statement, total: str, may_be_empty: bool) -> Resolved:
    """`total` is the name of the starting population."""
    return _Resolution(stated, may_be_empty).resolved(total)


class _Resolution:
    def __init__(self, stated: Statement, may_be_empty: bool) -> None:
        self._stated, self._strata = stated, stated.strata
        self._resolver = Resolver(stated, guarded=may_be_empty or bool(stated.groups))
        self._members = MemberFormulas(self._resolver)
        self._amounts = Amounts(self._resolver, self._members)
        self._values: dict[str, list[str]] = {}
        """For each parameter or helper, its names at the levels at which it is used."""

    def resolved(self, total: str) -> Resolved:
        stated, resolver, everyone = self._stated, self._resolver, self._strata.all
        by_group = [key for key in stated.model.parameters if resolver.variations.of_value(key).required]
        reading = read_mixing(stated.model, by_group) if stated.groups else None
        as_read = reading.model if reading else stated.model
        self._add_values()
        model = self._model(as_read)
        changes = list(map(self._change, stated.changes))
        measures = {key: self._measure(each) for key, each in stated.measures.items()}
        totals: dict[str, Measure] = {
            resolver.totals[key]: self._measure(each) for key, each in stated.running_totals.items()
        }
        population, *starts = (resolver.value(key, everyone) for key in [total, *stated.initial_names])
        changes = self._with_targets(changes)
        definitions = in_order(resolver.definitions, self._place)
        model = replace(model, definitions=definitions, matrices=resolver.matrices)
        return Resolved(
            as_read,
            reading.warnings if reading else (),
            resolver.variations,
            replace(model, parameters=self._parameters(model)),
            in_order(resolver.formulas, self._place),
            resolver.data,
            self._members.tables,
            stated.places | resolver.places,
            tuple(changes),
            measures,
            totals,
            resolver.lags,
            population,
            starts,
            self._amounts.shares,
        )

    def _place(self, key: str) -> Place:
        stated, own = self._stated, stated_name(key)
        found = stated.groups.places.get(own) or stated.places.get(own)
        return found or next(iter([*stated.places.values(), *stated.groups.places.values()]))

    def _add_values(self) -> None:
        stated, resolver = self._stated, self._resolver
        amounts = [POPULATION, *stated.initial_names] if stated.groups else []
        for key, formula in stated.formulas.items():
            if key not in amounts and not resolver.variations.of(formula).required:
                resolver.formulas[key] = resolver.resolve(formula, NO_GROUPINGS, stated.places.get(key))
        if stated.uses_infectiousness and INFECTIOUSNESS not in stated.places:
            resolver.formulas[INFECTIOUSNESS] = constant(1)
        for key in amounts:
            if whole := self._amounts.whole(key):
                resolver.formulas[key] = whole
        for key in stated.value_names:
            if (own := resolver.value(key, self._strata.all)) == key:
                self._values[key] = [own]
        if resolver.guarded or stated.model.stages:
            is_usual = stated.groups or stated.model.stages
            usual = applied("*", constant(_EPSILON_SHARE), name(POPULATION)) if is_usual else constant(0)
            resolver.formulas[EPSILON] = applied("if", name(POPULATION), usual, constant(_EPSILON_SHARE))

    def _complete(self) -> None:
        """Build the formula of every symbol that the resolver has requested."""
        stated, resolver = self._stated, self._resolver
        while resolver.waiting:
            symbol = resolver.waiting.pop(0)
            key, level = symbol.of, symbol.groupings
            if symbol.role == Role.DEFINITION:
                resolver.definitions[symbol] = self._definition(key, level)
            elif key == POPULATION or key in stated.initial_names:
                resolver.formulas[symbol] = self._amounts.formula(key, level)
            else:
                resolver.formulas[symbol] = self._members.formula(key, level)
                self._values.setdefault(key, []).append(symbol)

    def _definition(self, key: str, level: Groupings) -> Expression:
        model = self._stated.model
        return self._resolver.resolve(
            model.definitions[key], level, model.places.get(key), of_state=True, guard=Guard.SIZES
        )

    def _model(self, as_read: Model) -> Model:
        resolver, places, peak = self._resolver, as_read.places, as_read.peak_of
        for key in as_read.definitions:
            resolver.definitions[key] = self._definition(key, self._strata.all)
        flows = [*(resolve_flow(resolver, flow, places.get(flow.arrow)) for flow in as_read.flows), *travel(resolver)]
        peak = applied("total", peak) if resolver.variations.of(peak, of_state=True).required else peak
        peak = resolver.resolve(peak, NO_GROUPINGS, places.get(""), of_state=True)
        return replace(as_read, flows=tuple(flows), peak_of=peak, strata=self._strata)

    def _parameters(self, model: Model) -> dict[str, Parameter]:
        """The model's parameters at each of their levels, and any other values that its resolved expressions use."""
        stated = self._stated.model.parameters
        found = {own: each for key, each in stated.items() for own in self._values.get(key, [key])}
        others = model.needs(model.expressions) - {"t", *model.compartments, *model.definitions, *model.matrices}
        others -= set(self._resolver.totals.values())
        added = {*others, *self._resolver.places, *self._values.get(INFECTIOUSNESS, [])} - found.keys()
        if not self._stated.uses_infectiousness:
            added -= set(self._values.get(INFECTIOUSNESS, []))
        return found | dict.fromkeys(sorted(added), Parameter())

    def _mask(self, members: Selection, groupings: Groupings) -> Expression | None:
        positions = {axis: each for axis, each in self._strata.positions(members).items() if axis in groupings}
        return self._resolver.numbers(self._strata.mask(positions)) if positions else None

    def _change(self, change: Change) -> Change:
        resolver, node, level = self._resolver, change.node, self._strata.groupings(change.each)
        group_mask, each_mask = self._mask(change.members, self._strata.all), self._mask(change.members, level)
        return replace(
            change,
            times={key: resolver.resolve(each, level, node[key].place) for key, each in change.times.items()},
            conditions={
                key: resolver.resolve(each, level, node[key].place, True) for key, each in change.conditions.items()
            },
            sets={},
            scales={},
            moves=resolve_moves(resolver, change, group_mask),
            promotions={
                key: resolver.resolve(each, self._strata.all, node["promote"].place)
                for key, each in change.promotions.items()
            },
            group_mask=group_mask,
            each_mask=each_mask,
        )

    def _with_targets(self, changes: list[Change]) -> list[Change]:
        """A change acts on a value at every level at which that is used. Its formulas may use others at new ones."""
        while True:
            self._complete()
            for stated, change in zip(self._stated.changes, changes, strict=True):
                for what, given, found in (("set", stated.sets, change.sets), ("scale", stated.scales, change.scales)):
                    for key, formula in given.items():
                        for own in (own for own in self._values.get(key, [key]) if own not in found):
                            level = own.groupings if isinstance(own, Symbol) else NO_GROUPINGS
                            found[own] = self._resolver.resolve(formula, level, stated.node[what][key].place)
            if not self._resolver.waiting:
                return changes

    def _measure(self, measure: Measure) -> Measure:
        strata, resolver, subject = self._strata, self._resolver, measure.subject
        positions = strata.positions(measure.members)
        level = strata.groupings(measure.by) | positions.keys()
        is_a_number = measure.expression and not measure.expression.is_condition
        guard = _GUARDS.get(measure.kind) if is_a_number else None
        if isinstance(subject, Expression):
            subject = resolver.resolve(subject, Groupings(level), measure.place, of_state=True, guard=guard)
            subject = strata.selected(subject, {axis: each[0] for axis, each in positions.items()})
        elif isinstance(subject, Count):
            weight, mask = subject.weight, self._mask(measure.members, strata.all)
            if weight:
                level |= resolver.variations.of(weight, of_state=True).required
                weight = resolver.resolve(weight, Groupings(level), measure.place, of_state=True, guard=guard)
            weight = applied("*", mask, weight) if mask and weight else mask or weight
            subject = Count(subject.arrows, measure.members, weight)
        return Measure(measure.kind, subject, measure.by)
