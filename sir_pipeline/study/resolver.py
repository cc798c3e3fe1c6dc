"""From expressions as users state them to expressions over arrays, with every sum over groups made explicit.

An expression is resolved at a level: the groupings of which each combination has its own value. A flow's level is all
of them, and that of a condition on the whole population is none. People are summed over the other groupings.
"""

import math
from collections.abc import Callable, Collection
from enum import Enum, auto
from itertools import product
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError, located
from sir_pipeline.model.expression import Expression, Label, Operation, applied, combine, constant, name
from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.model import Matrix
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.strata import Groupings
from sir_pipeline.model.symbols import Role, Symbol
from sir_pipeline.study.groups import INFECTIOUSNESS
from sir_pipeline.study.layers import Layer, merged
from sir_pipeline.study.statement import POPULATION, Statement
from sir_pipeline.study.variation import Variations, acted_on

EPSILON = Symbol("epsilon", Role.PART)
"""A small amount that is added to a denominator that counts people, since a group may be empty."""


class Guard(Enum):
    """How a division by a group that may be empty is read."""

    SIZES = auto()
    """Any number of people that divides gets EPSILON."""
    SHARES = auto()
    """Only in a share such as I/N. A ratio such as E/I still matters when both are far below EPSILON."""
    UNDEFINED_SHARES = auto()
    """A share of fewer than EPSILON is NaN, since the flows have treated that group as empty."""


def _degree(symbol: str, degrees: list[float], labels: int) -> float:
    """An operation's degree of homogeneity in the compartments, or NaN if it has none.

    Denominators of degree 1 get EPSILON. A total over all groups is never empty and needs none, so it counts as NaN.
    """
    first, last = degrees[0], degrees[-1]
    if symbol in ("+", "-", "neg"):
        return first if first == last else math.nan
    if symbol in ("*", "/", "contacts") and len(degrees) == 2:
        return first + last if symbol == "*" else first - last
    if symbol == "past":
        return first
    if symbol in STATED_OVER_GROUPS:
        return math.nan if symbol == "total" and not labels and first else first
    return math.nan if any(degrees) else 0


class Resolver:
    """Resolves expressions. The symbols that they need are queued in `waiting`, and get their formulas later."""

    def __init__(self, stated: Statement, guarded: bool) -> None:
        self.stated, self.strata, self.variations = stated, stated.strata, Variations(stated)
        self.guarded = guarded
        """Whether a population size in a flow's denominator could be 0."""
        self.formulas: dict[str, Expression] = {}
        self.definitions: dict[str, Expression] = {}
        self.data: dict[str, Any] = {}
        self.matrices: dict[str, Matrix] = {}
        self.places: dict[str, Place] = {}
        self.lags: list[tuple[Expression, Place]] = []
        self.totals = {
            key: Symbol(key, Role.RUNNING_TOTAL, self.strata.groupings(each.by))
            for key, each in stated.running_totals.items()
        }
        self.waiting: list[Symbol] = []
        self._named: set[str] = set()
        self._flags: dict[str, Groupings] = {}
        for change in stated.changes:
            own = self.strata.groupings(change.each)
            self._flags[change.name] = self._flags.get(change.name, own) | own
        self._degrees = dict.fromkeys([*stated.model.compartments, *self.totals], 1.0)
        for key, definition in stated.model.definitions.items():
            self._degrees[key] = self._degree_of(definition)
        self._degrees["N"] = 1.0
        self._contacts = [
            [(each.axis, layer) for layer in merged(each.contacts, 1 / each.scale)]
            for each in stated.groups.groupings
            if each.contacts
        ]

    def _degree_of(self, expression: Expression) -> float:
        def apply(symbol: str, operands: list[Any]) -> float:
            degrees = [each for each in operands if not isinstance(each, Label)]
            return _degree(symbol, degrees, len(operands) - len(degrees))

        return expression.fold(lambda token: token if isinstance(token, Label) else self._degrees.get(token, 0), apply)  # type: ignore[arg-type]

    def _request(self, key: str, role: Role, groupings: Groupings) -> Symbol:
        symbol = Symbol(key, role, groupings, sorted(groupings))
        if symbol not in self._named:
            self._named.add(symbol)
            self.waiting.append(symbol)
        return symbol

    def value(self, key: str, level: Groupings) -> str:
        """The name of a parameter, a helper or an amount. A plain one is what the study itself gives."""
        variation = self.variations.of_value(key)
        is_whole = (key == POPULATION or key in self.stated.initial_names) and not level
        return self._request(key, Role.VALUE, variation.within(level)) if any(variation) and not is_whole else key

    def define(self, key: str, groupings: Groupings, formula: Expression, role: Role = Role.PART) -> Expression:
        self.formulas[symbol := Symbol(key, role, groupings, len(self.formulas))] = formula
        return name(symbol)

    def numbers(self, values: Any) -> Expression:
        """An array with an axis for each grouping. It reaches a kernel as data."""
        groupings = Groupings(axis for axis in self.strata.axes if values.shape[axis] > 1)
        self.data[symbol := Symbol("numbers", Role.DATA, groupings, len(self.data))] = values
        return name(symbol)

    def matrix(self, title: object, make: Callable[[], Any]) -> str:
        if (symbol := Symbol("matrix", Role.DATA, index=title)) not in self.matrices:
            self.matrices[symbol] = Matrix(np.asarray(make(), float))
        return symbol

    def weight(self, layer: Layer, level: Groupings) -> list[Expression]:
        """A layer's weight as a list of zero or one factors. It gets a symbol so that its bounds are checked."""
        if not layer.weight.names:
            return []
        groupings = self.variations.of(layer.weight).within(level)
        symbol = Symbol(f"the weight of {layer.place.key}", Role.WEIGHT, groupings, sorted(groupings))
        self.formulas[symbol], self.places[symbol] = self.resolve(layer.weight, level, layer.place), layer.place
        return [name(symbol)]

    def resolve(
        self,
        expression: Expression,
        level: Groupings,
        place: Place | None,
        of_state: bool = False,
        guard: Guard | None = None,
    ) -> Expression:
        """`of_state` lets it use the model's own names."""
        guard = guard if self.guarded else None
        is_plain = not expression.uses("past", *STATED_OVER_GROUPS) and self.totals.keys().isdisjoint(expression.names)
        if is_plain and not self.strata and not guard:
            return expression
        with located(place or Place("")):
            for function in () if of_state else filter(expression.uses, ("contacts", "past")):
                raise StudyError(
                    f"{function}( ) cannot stand in a value.", "Put it in the model's flows or definitions."
                )
            levels = self._levels(expression, level)
            self._require(expression, level, of_state)
            stack: list[tuple[Expression, Expression]] = []
            for token, own in zip(expression.code, levels, strict=True):
                if isinstance(token, Operation):
                    stated, parts = zip(*stack[-token.arity :], strict=True)
                    found = self._apply(token.symbol, stated, list(parts), own, guard)
                    if token.symbol == "past":
                        self.lags.append((parts[1], place or Place("")))
                    stack[-token.arity :] = [(applied(token.symbol, *stated), found)]
                else:
                    leaf = Expression((token,))
                    is_stated = isinstance(token, str) and not isinstance(token, Symbol)
                    stack.append((leaf, self._name(str(token), own, of_state) if is_stated else leaf))
        return stack[0][1]

    def _levels(self, expression: Expression, level: Groupings) -> list[Groupings]:
        """The level of each token. Inside a total, a subscript or contacts( ), the level has more groupings."""
        code, levels, waiting = expression.code, [], [level]
        for index in reversed(range(len(code))):
            levels.append(inner := waiting.pop())
            if isinstance(token := code[index], Operation):
                if token.symbol == "contacts":
                    inner = self.strata.all
                elif token.symbol in STATED_OVER_GROUPS:
                    labels: Any = code[index - token.arity + 1 : index]
                    inner |= acted_on(token.symbol, labels, self.strata)
                waiting += [inner] * token.arity
        return levels[::-1]

    def _require(self, expression: Expression, level: Groupings, of_state: bool) -> None:
        if not (missing := self.variations.of(expression, of_state).required - level):
            return
        grouping, model = self.strata.names[axis := min(missing)], self.stated.model
        names = [*expression.names, *(sorted(model.needs([expression])) if of_state else ())]
        found = next((key for key in names if axis in self.variations.of_value(key).required), "contacts(I)")
        people = model.infected[-1] if of_state else POPULATION
        member = self.strata.members[axis][0]
        fix = f"Sum over the groups, as in total({found}*{people}), or name one, as in {people}[{member}]."
        fix += f" A measure can take `by: {grouping}`, and a change `each: {grouping}`."
        whole = f"each {' and '.join(self.strata.names_of(level))}" if level else "the whole population"
        raise StudyError(f"{found} differs by {grouping}, and this is one value for {whole}.", fix)

    def _name(self, key: str, level: Groupings, of_state: bool) -> Expression:
        model, others = self.stated.model, self.strata.all - level
        if of_state and key in model.positions:
            return self.strata.summed(name(key), others)
        if of_state and key in model.definitions:
            return name(self._request(key, Role.DEFINITION, level) if others else key)
        if of_state and key in self.totals:
            return self.strata.summed(name(self.totals[key]), self.totals[key].groupings & others)
        if of_state and (owners := self._flags.get(key, Groupings()) & others):
            return applied(">", self.strata.summed(name(key), owners), constant(0))
        return name(self.value(key, level))

    def _apply(
        self, symbol: str, stated: Any, parts: list[Expression], level: Groupings, guard: Guard | None
    ) -> Expression:
        labels = [each.code[0] for each in stated[1:]]
        if symbol == "total":
            return self.strata.summed(parts[0], acted_on(symbol, labels, self.strata))
        if symbol == "subscript":
            return self.strata.selected(parts[0], self.strata.subscript(labels[0].text))
        if symbol == "contacts":
            return self._contacts_of(stated, parts, level)
        if symbol == "/" and guard and (level or not self.strata) and self._is_guarded(stated[0], stated[1], guard):
            if guard == Guard.UNDEFINED_SHARES:
                is_occupied = applied(">", parts[1], name(EPSILON))
                return applied("/", applied("if", is_occupied, applied("/", *parts), constant(0)), is_occupied)
            parts[1] = applied("+", parts[1], name(EPSILON))
        return applied(symbol, *parts)

    def _is_guarded(self, dividend: Expression, divisor: Expression, guard: Guard) -> bool:
        part, whole = self._compartments_in(dividend), self._compartments_in(divisor)
        is_a_share = self._degree_of(dividend) >= 1 and part <= whole and not whole.issubset(self.stated.model.infected)
        return self._degree_of(divisor) == 1 and (is_a_share or guard == Guard.SIZES)

    def _contacts_of(self, stated: list[Expression], parts: list[Expression], level: Groupings) -> Expression:
        strata, (people, *sizes) = self.strata, parts
        unmixed = strata.all - {layers[0][0] for layers in self._contacts}
        if not sizes and strata.count(unmixed) > 1 and self._is_a_share(stated[0]):
            raise _refusal_of_a_share(stated[0], strata.names_of(unmixed))
        if self.stated.uses_infectiousness:
            people = applied("*", name(self.value(INFECTIOUSNESS, strata.all)), people)
        prevalence = strata.summed(people, unmixed)
        if sizes:
            size = strata.summed(sizes[0], unmixed)
            divisor = applied("+", size, name(EPSILON)) if self.guarded else size
            prevalence = applied("/", prevalence, divisor)
            if strata and not self._compartments_in(stated[0]) <= self._compartments_in(stated[1]):
                # Vectors in a group with no hosts infect nobody. This factor is 0 there, and about 1 elsewhere.
                prevalence = applied("*", prevalence, applied("/", size, divisor))
        # The product of the matrices is never formed: each acts along its own axis. Weights apply by row.
        terms = []
        for layers in product(*self._contacts):
            mixed, weights = prevalence, list[Expression]()
            for axis, layer in layers:
                matrix = self.matrix(("contacts", axis, as_text(layer.weight)), lambda own=layer: own.matrix.values)  # type: ignore[misc]
                mixed = applied("mix", mixed, constant(axis), name(matrix))
                weights += self.weight(layer, level)
            terms.append(combine("*", [*weights, mixed]))
        return combine("+", terms)

    def _is_a_share(self, expression: Expression) -> bool:
        return bool(self._compartments_in(expression)) and self._degree_of(expression) == 0

    def _compartments_in(self, expression: Expression) -> set[str]:
        return self.stated.model.needs([expression]) & self.stated.model.positions.keys()


def _refusal_of_a_share(share: Expression, groupings: Collection[str]) -> StudyError:
    def apply(symbol: str, operands: list[list[Expression]]) -> list[Expression]:
        parts = [each[0] for each in operands]
        return [applied(symbol, *parts), *(parts if symbol == "/" else [])]

    parts = share.fold(lambda token: [Expression((token,))], apply)[1:] or [name("I"), name("N")]
    problem = f"{' and '.join(groupings)} has no contacts, so contacts({as_text(share)}) would add up shares over it."
    return StudyError(problem, f"Write {as_text(applied('contacts', *parts))}, which adds people up before dividing.")
