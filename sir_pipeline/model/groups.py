"""Splitting a model into groups. The result is one large model, in which `I` of the group `child` is `I[child]`.

Contact matrices stay whole: `mix(matrix, x...)` is a matrix times a vector, and `entry` takes one row of that.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.model import Flow, Matrix, Model, Parameter

INFECTIOUSNESS = "infectiousness"
NOBODY, NOBODYS_SHARE = "nobody at all", 1e-14
"""A parameter that is added to a group's size where that divides, and its share of the population. With any less, no
step could follow a group that fills from empty."""


def own(key: str, group: str) -> str:
    return f"{key}[{group}]"


def stem(key: str) -> str:
    return key.partition("[")[0]


def in_group(expression: Expression, group: str | None, groups: Sequence[str], split: Collection[str]) -> Expression:
    """With a group's own copy of each name that is `split`, or for None the whole population's. Totals are summed."""

    def leaf(token: float | str) -> tuple[Expression, Expression]:
        stated = Expression((token,))
        return stated, name(own(token, group)) if isinstance(token, str) and token in split and group else stated

    def apply(symbol: str, operands: list[tuple[Expression, Expression]]) -> tuple[Expression, Expression]:
        stated, results = zip(*operands, strict=True)
        if symbol == "total":
            return applied(symbol, *stated), combine("+", [in_group(stated[0], each, groups, split) for each in groups])
        return applied(symbol, *stated), applied(symbol, *results)

    return expression.fold(leaf, apply)[1]


def outside_totals(expression: Expression) -> set[str]:
    """The names whose values depend on the group in which the expression stands."""
    return expression.fold(
        lambda token: {token} if isinstance(token, str) else set(),
        lambda symbol, operands: set() if symbol == "total" else set().union(*operands),
    )


def dependents(names: Iterable[str], formulas: Mapping[str, Expression]) -> set[str]:
    """These, and all that follows from them in any one group. Each formula comes after those that it uses."""
    found = set(names)
    for key, formula in formulas.items():
        if found & outside_totals(formula):
            found.add(key)
    return found


@dataclass(frozen=True)
class _Part:
    """A part of a flow's rate, in one group."""

    plain: Expression
    met: Expression
    """With the infected whom the group meets in place of its own."""
    degree: float = 0
    """In the compartments: 0, 1, or NaN for anything else."""
    is_count: bool = False
    """Whether it only adds and subtracts compartments."""
    has_uninfected: bool = False
    has_constant: bool = False
    """Whether a term without compartments has been added."""


class Splitter:
    """`varying` holds the parameters of which each group has a copy, and `no_whole` those that have no other value.

    A layer of contacts or of moves is a matrix and the parameter that weights it, if any.
    """

    def __init__(
        self, model: Model, groups: Sequence[str], varying: Collection[str], no_whole: Collection[str]
    ) -> None:
        self._model, self._groups = model, tuple(groups)
        self._split = {*model.compartments, *model.definitions, *varying}
        self._no_whole = dependents(no_whole, model.definitions)
        self._definitions: dict[str, Expression] = {}
        self._matrices: dict[str, Matrix] = {}
        self._flows: list[Flow] = []
        self._parts: dict[tuple[str, str], _Part] = {}
        self._contacts: list[tuple[str, str]] = []
        self.constants: dict[str, float] = {}
        """Parameters that the large model has gained, with their values."""
        for key in model.compartments:
            self._definitions[key] = combine("+", [name(own(key, group)) for group in groups])
        for key, definition in model.definitions.items():
            for group in groups:
                part, plain = self._part(definition, group, meeting=False), name(own(key, group))
                self._definitions[own(key, group)], self._parts[key, group] = part.plain, replace(part, plain=plain)
            if key not in self._no_whole:
                self._definitions[key] = in_group(definition, None, groups, self._split)

    def _named(self, key: str, group: str) -> Expression:
        return name(own(key, group) if key in self._split else key)

    def _defined(self, key: str, make: Callable[[], Expression]) -> Expression:
        if key not in self._definitions:
            self._definitions[key] = make()
        return name(key)

    def _size(self, group: str) -> Expression:
        return applied("nonzero", self._named("N", group), name(NOBODY))

    def _weighted(self, weight: str, group: str, value: Expression) -> Expression:
        return combine("*", [self._named(weight, group), value]) if weight else value

    def _mixed(self, matrix: str, key: str, value: Callable[[str], Expression], group: str) -> Expression:
        product = self._defined(
            f"{matrix} times {key}", lambda: applied("mix", name(matrix), *map(value, self._groups))
        )
        return applied("entry", product, constant(self._groups.index(group)))

    def _met(self, key: str, group: str) -> Expression:
        def share(other: str) -> Expression:
            people = self._weighted(self._infectiousness, other, name(own(key, other)))
            return combine("/", [people, self._size(other)])

        layers = [self._weighted(by, group, self._mixed(matrix, key, share, group)) for matrix, by in self._contacts]
        return combine("*", [self._size(group), combine("+", layers)])

    def _leaf(self, token: float | str, group: str, meeting: bool) -> _Part:
        model = self._model
        if isinstance(token, float):
            return _Part(constant(token), constant(token))
        plain, met = self._named(token, group), f"{own(token, group)} as met"
        if token in model.infected:
            return _Part(plain, self._defined(met, lambda: self._met(token, group)) if meeting else plain, 1, True)
        if token in model.compartments or token == "N":
            return _Part(plain, plain, 1, is_count=True, has_uninfected=True)
        if token not in model.definitions:
            return _Part(plain, plain)
        return self._parts[token, group] if meeting else replace(self._parts[token, group], met=plain)

    def _part(self, expression: Expression, group: str, meeting: bool) -> _Part:
        def apply(symbol: str, operands: list[tuple[Expression, _Part]]) -> tuple[Expression, _Part]:
            stated, parts = applied(symbol, *(each for each, _ in operands)), [part for _, part in operands]
            if symbol != "total":
                return stated, _combined(symbol, parts)
            total = self._defined(f"sum of {stated.code}", lambda: in_group(stated, None, self._groups, self._split))
            return stated, _Part(total, total, np.nan)

        return expression.fold(lambda token: (Expression((token,)), self._leaf(token, group, meeting)), apply)[1]

    def add_flows(self, contacts: Sequence[tuple[Matrix, str]], infectiousness: str) -> None:
        model, self._infectiousness = self._model, infectiousness
        for index, (matrix, weight) in enumerate(contacts):
            self._matrices[f"contacts {index}"] = matrix
            self._contacts.append((f"contacts {index}", weight))
        used = model.needs(flow.rate for flow in model.flows if model.is_infection(flow))
        for group in self._groups:
            for key in filter(used.__contains__, model.definitions):
                part, plain = self._part(model.definitions[key], group, meeting=True), name(own(key, group))
                met = plain if part.met == part.plain else self._defined(f"{own(key, group)} as met", lambda: part.met)  # noqa: B023
                self._parts[key, group] = replace(part, plain=plain, met=met)
            for flow in model.flows:
                self._flows.append(
                    in_its_group(flow, group, self._part(flow.rate, group, model.is_infection(flow)).met)
                )

    def add_moves(self, layers: Sequence[tuple[Matrix, str]]) -> None:
        """As a flow out of each compartment and one into it, which keeps the matrices whole."""
        for index, (matrix, weight) in enumerate(layers):
            arrivals = f"moves {index}"
            self._matrices[arrivals] = Matrix(matrix.values.T)
            for group, rates in zip(self._groups, matrix.values, strict=True):
                self.constants[leaving := own(f"leaving {index}", group)] = float(rates.sum())
                for key in self._model.compartments:

                    def movers(other: str, key: str = key, weight: str = weight) -> Expression:
                        return self._weighted(weight, other, name(own(key, other)))

                    self._flows += [
                        Flow(own(key, group), None, combine("*", [name(leaving), movers(group)]), copy_of=""),
                        Flow(None, own(key, group), self._mixed(arrivals, key, movers, group), copy_of=""),
                    ]

    def add_moves_by_pairs(self, layers: Sequence[tuple[Matrix, str]]) -> None:
        """As a flow for each pair of groups, for those who must know where each person goes."""
        for matrix, weight in layers:
            for row, column in np.argwhere(matrix.values):
                source, target, rate = self._groups[row], self._groups[column], constant(matrix.values[row, column])
                for key in self._model.compartments:
                    people = self._weighted(weight, source, combine("*", [rate, name(own(key, source))]))
                    self._flows.append(Flow(own(key, source), own(key, target), people, copy_of=""))

    def model(self, added: Mapping[str, Parameter]) -> Model:
        """`added` are the weights and the infectiousness."""
        model, groups = self._model, self._groups
        parameters = dict.fromkeys([*self.constants, NOBODY], Parameter())
        for key, parameter in {**model.parameters, **added}.items():
            copies = [own(key, group) for group in groups] if key in self._split else []
            parameters |= dict.fromkeys(copies if key in self._no_whole else [*copies, key], parameter)
        peak = applied("total", model.peak_of) if outside_totals(model.peak_of) & self._no_whole else model.peak_of
        return replace(
            model,
            compartments=tuple(own(key, group) for key in model.compartments for group in groups),
            infected=tuple(own(key, group) for key in model.infected for group in groups),
            parameters={key: replace(parameter, default=None) for key, parameter in parameters.items()},
            definitions=self._definitions,
            flows=tuple(self._flows),
            peak_of=in_group(peak, None, groups, self._split),
            matrices=self._matrices,
            groups=groups,
            before_splitting=model,
        )


def in_its_group(flow: Flow, group: str, rate: Expression) -> Flow:
    source, target = (own(end, group) if end else None for end in (flow.source, flow.target))
    return Flow(source, target, rate, flow.arrow, group)


def _combined(symbol: str, parts: list[_Part]) -> _Part:
    """Those who are counted along with the uninfected, as in I/(S + I + R), are the group's own."""
    first, last = parts[0], parts[-1]
    plain, met = [part.plain for part in parts], [part.met for part in parts]
    if symbol == "/" and last.degree == 1:
        met[1] = last.plain if last.has_uninfected else last.met
        if not last.has_constant:  # A group may be empty.
            plain[1], met[1] = (applied("nonzero", each, name(NOBODY)) for each in (plain[1], met[1]))
    degree = 0.0 if all(part.degree == 0 for part in parts) else np.nan
    if symbol in ("+", "-", "neg"):
        degree = np.max([first.degree, last.degree])
    elif (symbol == "*" and 0 in (first.degree, last.degree)) or (symbol == "/" and last.degree == 0):
        degree = first.degree + last.degree
    is_count = symbol in ("+", "-") and first.is_count and last.is_count
    has_uninfected = any(part.has_uninfected for part in parts)
    met = plain if is_count and has_uninfected else met
    has_constant = any(part.has_constant or (symbol in ("+", "-") and part.degree == 0 < degree) for part in parts)
    return _Part(applied(symbol, *plain), applied(symbol, *met), degree, is_count, has_uninfected, has_constant)


def with_nonzero_divisors(model: Model) -> Model:
    """For a population that starts at 0, in which S*I/N is no flow."""

    def apply(symbol: str, operands: list[Expression]) -> Expression:
        if symbol == "/" and not model.needs(operands[1:]).isdisjoint(model.compartments):
            operands[1] = applied("nonzero", operands[1], name(NOBODY))
        return applied(symbol, *operands)

    def guarded(expression: Expression) -> Expression:
        return expression.fold(lambda token: Expression((token,)), apply)

    return replace(
        model,
        parameters=model.parameters | {NOBODY: Parameter()},
        definitions={key: guarded(each) for key, each in model.definitions.items()},
        flows=tuple(replace(flow, rate=guarded(flow.rate)) for flow in model.flows),
    )
