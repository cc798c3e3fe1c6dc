"""The key `merge`: several members of a grouping as one."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import parse
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.labels import band, members_meant
from sir_pipeline.reading.matrix import member_of
from sir_pipeline.reading.table import Cell
from sir_pipeline.study.designs import read_names
from sir_pipeline.study.sources import USE_A_DATAFRAME

SHARE = "share"
Given = dict[str, dict[int, Node | Cell]]
"""For each name, what the members that give it have written, by their position."""


@dataclass(frozen=True)
class Merger:
    original: tuple[str, ...]
    parts: dict[str, list[int]]
    """For each member, the positions of the original ones in it."""
    weights: Floats
    """Each original member's share of the people in the one that it joins."""

    def matrix(self, values: Floats) -> Floats:
        """Merge a matrix: columns are summed, and rows are averaged with population weights."""
        return np.array(
            [
                [
                    math.fsum((self.weights[rows, None] * values[np.ix_(rows, columns)]).flat)
                    for columns in self.parts.values()
                ]
                for rows in self.parts.values()
            ]
        )

    def values(self, given: Given, size: str) -> Given:
        """Sizes and initial values add, and other values are averaged by population."""
        merged: Given = {}
        for key, cells in given.items():
            for position, members in enumerate(self.parts.values()):
                if own := [cells[each] for each in members if each in cells]:
                    value = own[0] if len(members) == 1 else Cell(self._value(given, key, members, size), own[0].place)
                    merged.setdefault(key, {})[position] = value
        return merged

    def _value(self, given: Given, key: str, members: list[int], size: str) -> str:
        adds, terms = key == size or key.startswith("initial_"), []
        for each in members:
            weight, cell = constant(self.weights[each]), given[key].get(each)
            default = constant(0) if adds else name(key)
            formula = _formula(cell) if cell else default
            for other in sorted(given.keys() & set(formula.names) - {key, "population"}):
                problem = f"{key} is written in terms of the member's own {other}, so it cannot be merged."
                raise StudyError(problem, "Write that formula under `parameters`.", cell.place if cell else None)
            if key != size:
                formula = _as_part_of_the_merged(formula, weight, cell)
            terms.append(formula if adds else applied("*", weight, formula))
        total = combine("+", terms)
        return as_text(total) if total.names else f"{total.evaluate({}):.15e}"


def _as_part_of_the_merged(formula: Expression, weight: Expression, cell: Node | Cell | None) -> Expression:
    """A member's `population` becomes its share of the merged one's. The total over all groups stays as it is."""
    population = name("population")
    own = applied("*", weight, population)

    def apply(symbol: str, operands: list[Expression]) -> Expression:
        if symbol == "total" and operands == [own]:
            return applied(symbol, population)
        if symbol in STATED_OVER_GROUPS:
            problem = "this is written in terms of other groups, so it cannot be merged."
            raise StudyError(problem, "Write that formula under `parameters`.", cell.place if cell else None)
        return applied(symbol, *operands)

    return formula.fold(lambda token: own if token == "population" else Expression((token,)), apply)


def _formula(cell: Node | Cell) -> Expression:
    if not isinstance(cell.value, str):
        raise StudyError("members that have a table cannot be merged.", USE_A_DATAFRAME, cell.place)
    with located(cell.place):
        return parse(cell.value)


def size_key(given: Given) -> str:
    return "population" if "population" in given else SHARE


def read_merger(node: Node, labels: tuple[str, ...], given: Given) -> Merger:
    """Members keep their order, and those that are not named stay as they are."""
    owners: dict[int, str] = {}
    read_names((Cell(title, some.place) for title, some in node.items()), "member")
    for title, some in node.items():
        for where in some.elements() if isinstance(some.value, list) else [some]:
            for position in _positions(where, labels):
                if position in owners:
                    raise where.error(f"{quoted(labels[position])} is in {owners[position]} already.", "Name it once.")
                owners[position] = title
    parts: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if position not in owners and label in node.value:
            raise node[label].error(f"{quoted(label)} is the name of another member.", "Include that, or rename this.")
        parts.setdefault(owners.get(position, label), []).append(position)
    sizes, weights = _sizes(node, given, len(labels)), np.empty(len(labels))
    for members in parts.values():
        total = math.fsum(sizes[members])
        weights[members] = sizes[members] / total if total else 1 / len(members)
    return Merger(labels, parts, weights)


def _positions(node: Node, labels: tuple[str, ...]) -> list[int]:
    """The position of one member, or of the members that make up a band such as 0-17 with no gap."""
    if not members_meant(node.value, labels) and (whole := band(node.value)):
        within = sorted(
            (own, n) for n, own in enumerate(map(band, labels)) if own and whole[0] <= own[0] <= own[1] <= whole[1]
        )
        edges = [(0, whole[0] - 1), *(own for own, _ in within)]
        is_joined = all(later[0] == earlier[1] + 1 for earlier, later in pairwise(edges))
        is_last = whole[1] == math.inf and edges[-1] == max(filter(None, map(band, labels)), default=None)
        if within and is_joined and (edges[-1][1] == whole[1] or is_last):
            return [position for _, position in within]
    return [labels.index(member_of(Cell(node.value, node.place), labels, "A band must be made of whole members."))]


def _sizes(node: Node, given: Given, count: int) -> Floats:
    """The members' relative sizes. They may be written as multiples of one value, such as 0.2*population."""
    cells = given.get(size_key(given), {})
    if len(cells) == count:
        formulas = list(map(_formula, cells.values()))
        names = sorted({key for each in formulas for key in each.names})
        # The sizes are in fixed proportion if two arbitrary sets of values for the names give the same ratios.
        one, other = (
            np.array([each.evaluate({key: base ** (n + 1) for n, key in enumerate(names)}) for each in formulas])
            for base in (1.0, 0.7)
        )
        if (one >= 0).all() and np.allclose(one * other.sum(), other * one.sum(), rtol=1e-9, atol=0):
            return one
    fix = "Give each member a `population` or a `share`, as a number that is 0 or more."
    raise node.error("merging weighs the members by their sizes, and those are not known.", fix)
