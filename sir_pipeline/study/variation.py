"""The groupings by which each of a study's values, and any expression, differs."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, Label, Leaf
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings, Strata
from sir_pipeline.model.symbols import Symbol
from sir_pipeline.study.statement import POPULATION, Statement


class Variation(NamedTuple):
    required: Groupings = NO_GROUPINGS
    """The groupings that cannot be summed over. A rate that is given by age has no single value for all ages."""
    optional: Groupings = NO_GROUPINGS
    """The groupings by which it differs only through numbers of people, which can be summed first."""

    def within(self, level: Groupings) -> Groupings:
        return self.required | (self.optional & level)


def _joined(parts: Iterable[Variation]) -> Variation:
    return Variation(*(NO_GROUPINGS.union(*each) for each in zip(Variation(), *parts, strict=True)))


def acted_on(symbol: str, labels: list[Label], strata: Strata) -> Groupings:
    """The groupings that a total sums over, or that a subscript chooses from."""
    if symbol == "subscript":
        return Groupings(strata.subscript(labels[0].text))
    return strata.groupings(label.text for label in labels) if labels and strata else strata.all


class Variations:
    def __init__(self, stated: Statement) -> None:
        self._strata, model = stated.strata, stated.model
        people = Variation(optional=self._strata.all)
        self._values = dict.fromkeys([POPULATION, *stated.initial_names], people)
        self._state = dict.fromkeys(model.compartments, people)
        self._state |= {
            key: Variation(optional=self._strata.groupings(each.by)) for key, each in stated.running_totals.items()
        }
        self._contacts = Variation()
        if not self._strata:
            return
        self._propagate(stated)
        with_contacts = [each for each in stated.groups.groupings if each.contacts]
        weights = (self.of(layer.weight) for each in with_contacts for layer in each.contacts)
        self._contacts = _joined([Variation(Groupings(each.axis for each in with_contacts)), *weights])
        for key, definition in model.definitions.items():
            self._state[key] = self.of(definition, of_state=True)

    def _propagate(self, stated: Statement) -> None:
        strata, formulas = self._strata, dict[str, set[Expression]]()
        for key in stated.value_names:
            given = [stated.formulas.get(key), *stated.groups.values_of(key)]
            formulas[key] = {each for each in given if isinstance(each, Expression) and each.names}
            self._values[key] = _joined(Variation(source.groupings) for source in stated.groups.giving(key))
        for change in stated.changes:
            own = Variation(strata.groupings([*change.each, *change.members.as_mapping()]))
            for key, formula in [*change.sets.items(), *change.scales.items()]:
                formulas.setdefault(key, set()).add(formula)
                self._values[key] = _joined([self.of_value(key), own])
        before: dict[str, Variation] = {}
        while before != self._values:
            before = dict(self._values)
            for key, expressions in formulas.items():
                self._values[key] = _joined([self.of_value(key), *map(self.of, expressions)])

    def of_value(self, key: str) -> Variation:
        return self._values.get(key, Variation())

    def of(self, expression: Expression, of_state: bool = False) -> Variation:
        def leaf(token: Leaf) -> Variation | Label:
            if isinstance(token, Symbol):
                return Variation(token.groupings)
            if isinstance(token, str):
                return self._state[token] if of_state and token in self._state else self.of_value(token)
            return token if isinstance(token, Label) else Variation()

        def apply(symbol: str, operands: list[Variation | Label]) -> Variation | Label:
            found = _joined(each for each in operands if isinstance(each, Variation))
            if symbol in ("total", "subscript"):
                with suppress(StudyError):  # It is reported where the expression is resolved, with its place.
                    gone = acted_on(symbol, [each for each in operands if isinstance(each, Label)], self._strata)
                    return Variation(found.required - gone, found.optional - gone)
                return Variation()
            return self._contacts if symbol == "contacts" and of_state else found

        found = expression.fold(leaf, apply) if self._strata else Variation()
        return found if isinstance(found, Variation) else Variation()
