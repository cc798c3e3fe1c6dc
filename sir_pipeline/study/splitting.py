"""From a study with groups to one without: a large model, and a copy of each value that differs between groups."""

from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.errors import Place, StudyError, quoted
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.fields import in_order
from sir_pipeline.model.groups import (
    INFECTIOUSNESS,
    NOBODY,
    NOBODYS_SHARE,
    Splitter,
    dependents,
    in_group,
    in_its_group,
    outside_totals,
    own,
    stem,
)
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.model import Matrix, Model, Parameter
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.study.changes import Change
from sir_pipeline.study.groups import Groups, Layer

_TOTAL = "population"


@dataclass(frozen=True)
class Parts:
    """The fields of a study that splitting replaces."""

    model: Model
    formulas: dict[str, Expression]
    places: dict[str, Place]
    tables: dict[str, Tabulated]
    changes: tuple[Change, ...]
    measures: dict[str, Measure]


class Splitting:
    """Within a group, a name stands for that group's value, and `population` for its size. Elsewhere it stands for
    the whole population's, if there is such a thing."""

    def __init__(self, stated: Parts, groups: Groups, whole_people: bool) -> None:
        self._stated, self._groups, self._labels, self._whole_people = stated, groups, groups.labels, whole_people
        model = stated.model
        self._starts = [f"initial_{key}" for key in model.compartments]
        self._amounts = {_TOTAL, *self._starts}
        self._places, self._tables = dict(stated.places), dict(stated.tables)
        self._values = {key: each for key, each in stated.formulas.items() if key not in self._amounts}
        self._added: dict[str, Parameter] = {}
        self._contacts = self._merged(groups.contacts, 1 / groups.scale)
        self._moves = self._merged(groups.moves, 1 - np.eye(len(groups)))
        used = {key for formula in stated.formulas.values() for key in formula.names}
        if INFECTIOUSNESS in groups.values.keys() - {*used, *model.parameters, *model.definitions, *model.compartments}:
            self._added[INFECTIOUSNESS] = Parameter()
            if INFECTIOUSNESS not in stated.places:
                self._values[INFECTIOUSNESS] = constant(1)
        self._find_what_varies()

    def _merged(self, layers: tuple[Layer, ...], factor: float | np.ndarray) -> list[tuple[Matrix, str]]:
        """One matrix for each weight that is not a number, and one for all that are."""
        sums: dict[Expression | None, tuple[np.ndarray, str]] = {}
        for layer in layers:
            weight, values = layer.weight if layer.weight.names else None, layer.matrix.values * factor
            if weight is None and layer.weight.evaluate({}) < 0:
                raise StudyError("the weight is negative.", "Give 0 or more.", layer.place)
            so_far, key = sums.get(
                weight, (np.zeros(1), f"the weight of {layer.place.key}".replace("[", " ").rstrip("]"))
            )
            sums[weight] = so_far + (values if weight else values * layer.weight.evaluate({})), key if weight else ""
            if weight:
                self._added[key], self._values[key], self._places[key] = Parameter(), weight, layer.place
        return [(Matrix(values), key) for values, key in sums.values()]

    def _find_what_varies(self) -> None:
        given, changes = self._groups.values.keys() - self._amounts, self._stated.changes
        while True:
            self._no_whole, self._varying = (dependents(each, self._values) for each in (given, given | self._amounts))
            targets = {
                key
                for change in changes
                for key, value in [*change.sets.items(), *change.scales.items()]
                if change.groups or (outside_totals(value) - {key}) & self._varying
            }
            if targets <= given:
                break
            given |= targets
        model = self._stated.model
        of_model = {*model.compartments, *model.definitions}
        self._state = self._varying | of_model
        self._no_whole_state = dependents(self._no_whole - of_model, model.definitions)

    def _value_in(self, expression: Expression, group: str | None) -> Expression:
        return in_group(expression, group, self._labels, self._varying)

    def _whole(self, expression: Expression, place: Place, of_state: bool = False) -> Expression:
        if found := sorted(outside_totals(expression) & (self._no_whole_state if of_state else self._no_whole)):
            problem = f"{found[0]} differs by {self._groups.name}, and this is one value for the whole population."
            people = self._stated.model.infected[-1] if of_state else _TOTAL
            fix = f"Sum over the groups, as in total({found[0]}*{people})."
            raise StudyError(problem, f"{fix} A measure can take `by: {self._groups.name}`.", place)
        return in_group(expression, None, self._labels, self._state if of_state else self._varying)

    def _member(self, key: str, group: str, usual: Expression) -> Expression | None:
        """In a member's value, its own name stands for what the study gives."""
        given = self._groups.values.get(key, {}).get(group)
        if given is not None:
            self._places[own(key, group)] = self._groups.places[key][group]
        if isinstance(given, Tabulated):
            self._tables[table := own(f"{key} table", group)] = given
            return name(table)
        if given and key in given.names and key not in self._stated.places and key not in self._values:
            fix = f"Here {key} stands for the study's own value. Give one, or use another name."
            raise StudyError(f"{key} is given in terms of itself.", fix, self._places[own(key, group)])
        return self._value_in(given, group).substitute({own(key, group): usual}) if given else None

    def _split_values(self) -> dict[str, Expression]:
        formulas = {
            key: self._value_in(formula, None)
            for key, formula in self._values.items()
            if not outside_totals(formula) & self._no_whole
        }
        for key in sorted(self._varying - self._amounts):
            formula = self._values.get(key)
            for group in self._labels:
                usual = (
                    self._value_in(formula, group) if formula and outside_totals(formula) & self._varying else name(key)
                )
                if key in self._places:
                    self._places[own(key, group)] = self._places[key]
                given = self._member(key, group, usual)
                if not given and not formula and key not in self._stated.places:
                    fix = "Give it to every member, or give the others' value under `parameters`."
                    raise StudyError(f"{quoted(group)} has no value for {key}.", fix, self._first_place(key))
                formulas[own(key, group)] = given or usual
        return formulas

    def _first_place(self, key: str) -> Place:
        return next(iter(self._groups.places.get(key, {}).values()), self._groups.place)

    def _share(self, key: str, group: str) -> Expression:
        """Of a total, by population. Running totals are rounded to whole people, so that none is lost."""
        if not self._whole_people:
            return combine("/", [combine("*", [name(key), name(own(_TOTAL, group))]), name(_TOTAL)])

        def up_to(count: int) -> Expression:
            people = combine("+", [constant(0), *(name(own(_TOTAL, each)) for each in self._labels[:count])])
            share = combine("/", [combine("*", [name(key), people]), name(_TOTAL)])
            return applied("floor", combine("+", [share, constant(0.5)]))

        return combine("-", [up_to(self._labels.index(group) + 1), up_to(self._labels.index(group))])

    def _split_amounts(self) -> dict[str, Expression]:
        formulas, stated, (first, *others) = dict[str, Expression](), self._stated, self._starts
        for key in [_TOTAL, *self._starts]:
            formula, is_given = stated.formulas.get(key), key in stated.places
            # As in `R: immune*population`, where each member says what share is immune.
            used = outside_totals(formula) if formula else set()
            by_group = formula if key != _TOTAL and _TOTAL in used and used & self._no_whole else None
            if by_group or not is_given:
                formulas[key] = combine("+", [name(own(key, group)) for group in self._labels])
            elif formula:
                formulas[key] = self._whole(formula, stated.places[key])
            for group in self._labels:
                if given := self._member(key, group, self._value_in(by_group, group) if by_group else name(key)):
                    formulas[own(key, group)] = given
                elif is_given and key != _TOTAL and (by_group or key not in self._groups.values):
                    formulas[own(key, group)] = self._value_in(by_group, group) if by_group else self._share(key, group)
                    self._places[own(key, group)] = stated.places[key]
                elif key in others:
                    formulas[own(key, group)] = constant(0)
        for group in self._labels:
            if own(_TOTAL, group) in formulas:
                remainder = combine("-", [name(own(key, group)) for key in [_TOTAL, *others]])
                formulas.setdefault(own(first, group), remainder)
            elif group in self._groups.values.get(first, {}):
                formulas[own(_TOTAL, group)] = combine("+", [name(own(key, group)) for key in self._starts])
            else:
                fix = "Give each member a `population`. For a share of the study's, write 0.2*population."
                raise StudyError(f"{quoted(group)} has no population.", fix, self._first_place(_TOTAL))
        return formulas

    def _split_change(self, change: Change) -> Change:
        def copies(values: dict[str, Expression]) -> dict[str, Expression]:
            split = {key: self._value_in(each, None) for key, each in values.items() if key not in self._no_whole}
            for key in filter(self._varying.__contains__, values):
                split |= {own(key, group): self._value_in(values[key], group) for group in chosen}
            return split

        chosen = change.groups or self._labels
        return replace(
            change,
            times={key: self._whole(each, change.node[key].place) for key, each in change.times.items()},
            tests={key: self._whole(each, change.node[key].place, of_state=True) for key, each in change.tests.items()},
            sets=copies(change.sets),
            scales=copies(change.scales),
            moves=tuple(
                in_its_group(move, group, in_group(move.rate, group, self._labels, self._state))
                for move in change.moves
                for group in chosen
            ),
        )

    def _split_measures(self) -> dict[str, Measure]:
        measures = {}
        for key, measure in self._stated.measures.items():
            subject = measure.subject
            copies = {own(key, group): (group,) for group in self._labels} if measure.by else {key: measure.groups}
            for copy, groups in copies.items():
                split = subject
                if isinstance(subject, Count):
                    weight = subject.weight and self._whole(subject.weight, self._groups.place, of_state=True)
                    split = replace(subject, groups=groups, weight=weight)
                if isinstance(subject, Expression) and groups:
                    split = in_group(subject, groups[0], self._labels, self._state)
                elif isinstance(subject, Expression):
                    split = self._whole(subject, measure.place or self._groups.place, of_state=True)
                measures[copy] = Measure(measure.kind, split)
        return measures

    def parts(self, moves_by_pairs: bool) -> Parts:
        model, formulas = self._stated.model, self._split_values() | self._split_amounts()
        parameters = {*model.parameters, *self._added}
        splitter = Splitter(model, self._labels, self._varying & parameters, self._no_whole & parameters)
        splitter.add_flows(self._contacts, INFECTIOUSNESS if INFECTIOUSNESS in self._added else "")
        (splitter.add_moves_by_pairs if moves_by_pairs else splitter.add_moves)(self._moves)
        formulas |= {key: constant(value) for key, value in splitter.constants.items()}
        formulas[NOBODY] = combine("*", [constant(NOBODYS_SHARE), name(_TOTAL)])
        return Parts(
            splitter.model(self._added),
            in_order(formulas, lambda key: self._places.get(key) or self._first_place(stem(key))),
            self._places,
            self._tables,
            tuple(map(self._split_change, self._stated.changes)),
            self._split_measures(),
        )
