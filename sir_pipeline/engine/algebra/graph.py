"""Elementary operations, each listed once, and the arithmetic that builds them.

No name or text of the user's is in a graph, so none can reach a kernel.
"""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings, Strata

_VARYING = ("state", "time", "past", "past_slope")
LEAVES = ("number", "input", "start", "span", "direction", *_VARYING)
"""`start` is a compartment's initial value plus all that has been moved into it, and `span` the length of the run.
`direction` is how far each group of a compartment is perturbed, for a derivative. `past` is read from the history."""
_LONGEST_SUM = 8
"""Each length of sum needs a loop of its own in a kernel."""
_HIGHEST_PRODUCT_POWER = 16
"""Whole powers up to this are products, which stay smooth at 0. Higher ones would take too many."""


class GraphNode(NamedTuple):
    """A leaf, a function, or one of these:

    - `sum`: its operands are weight, value, weight, value, ... `detail` has a bit set for each term to subtract.
    - `product` and `quotient`.
    - `pick`: its second operand where its first is above 0, else its third.
    - `sum_over`, `member` and `mix`, which act along the grouping `axis`. `detail` is that grouping's length, the
      member's position, or the matrix's.

    All others act in each group by itself.
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Fraction | int = 0
    """Of a number its value, and of an input, start, state or past value its position."""
    axis: int = 0


class Graph:
    """Nodes are known by their place in the list, and come after their operands."""

    def __init__(self, strata: Strata) -> None:
        self.strata = strata
        self.nodes: list[GraphNode] = []
        self.groupings: list[Groupings] = []
        """The groupings by which each node differs."""
        self.varies: list[bool] = []
        """Whether each can change between two changes. The others are worked out once."""
        self.is_continuous: list[bool] = []
        """Whether each can change within a step. A condition varies, but only by jumps."""
        self.padded: set[int] = set()
        """Constants that have been made to count as varying."""
        self._places: dict[GraphNode, int] = {}
        self.one = self.add(GraphNode("number", detail=Fraction(1)))

    def add(self, node: GraphNode, groupings: Groupings = NO_GROUPINGS) -> int:
        """`groupings` are those of a leaf."""
        if node not in self._places:
            groupings = groupings.union(*(self.groupings[each] for each in node.operands))
            self.groupings.append(groupings | {node.axis} if node.operation == "mix" else groupings - {node.axis})
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            self.varies.append(node.operation in _VARYING or any(self.varies[each] for each in node.operands))
            follows = node.operation not in JUMPING and any(self.is_continuous[each] for each in node.operands)
            self.is_continuous.append(node.operation in _VARYING or follows)
        return self._places[node]

    def needed_by(
        self, targets: Iterable[int], also: Callable[[int], Iterable[int]] = lambda _: (), without: Container[int] = ()
    ) -> list[int]:
        """The targets and all that they are computed from, in order."""
        needed, waiting = set(), list(targets)
        while waiting:
            if (place := waiting.pop()) not in needed and place not in without:
                needed.add(place)
                waiting += [*self.nodes[place].operands, *also(place)]
        return sorted(needed)

    def formula(self, place: int) -> "Formula":
        factors = (self.one, place) if self.varies[place] else (place, self.one)
        return Formula(self, {factors: Fraction(1)})

    def leaf(self, operation: str, position: int = 0, groupings: Groupings = NO_GROUPINGS) -> "Formula":
        return self.formula(self.add(GraphNode(operation, detail=position), groupings))

    def shape(self, place: int) -> tuple[int, ...]:
        return self.strata.shape_of(self.groupings[place])

    def number(self, value: float | Fraction) -> "Formula":
        """Exact as it is written in decimals, so that (1 - 0.1)*N + 0.1*N is N."""
        exact = value if isinstance(value, Fraction) else Fraction(repr(value))
        return Formula(self, {(self.one, self.one): exact} if exact else {})

    def product(self, first: int, second: int) -> int:
        if self.one in (first, second):
            return second if first == self.one else first
        return self.add(GraphNode("product", tuple(sorted((first, second)))))

    def sum(self, added: list[tuple[int, int]], subtracted: list[tuple[int, int]]) -> int:
        """A sum of (weight, value) pairs. A long one is summed in parts, so that loops over sums take few shapes."""
        if len(added) + len(subtracted) > _LONGEST_SUM:
            added, subtracted = (
                [(self.one, self.sum(terms[n : n + _LONGEST_SUM], [])) for n in range(0, len(terms), _LONGEST_SUM)]
                for terms in (added, subtracted)
            )
            return self.sum(added, subtracted)
        if len(added) == 1 and not subtracted and self.one in added[0]:
            return self.product(*added[0])
        if not added and not subtracted:
            return self.add(GraphNode("number", detail=Fraction(0)))
        # The value that is computed last goes last, where the rest of the sum need not wait for it.
        parts = [
            (sorted(terms, key=lambda term: term[1]), sign) for sign, terms in enumerate([added, subtracted]) if terms
        ]
        signed = [(term, sign) for terms, sign in sorted(parts, key=lambda part: part[0][-1][1]) for term in terms]
        operands = tuple(place for term, _ in signed for place in term)
        return self.add(GraphNode("sum", operands, sum(sign << place for place, (_, sign) in enumerate(signed))))

    def partials_of(self, place: int) -> tuple["Formula", ...]:
        """A function's derivative by each of its arguments."""
        node = self.nodes[place]
        partials = ALL_FUNCTIONS[node.operation].partials
        assert partials
        return partials(self.formula(place), *map(self.formula, node.operands))


def as_float(number: Fraction | int) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


@dataclass(frozen=True)
class Formula:
    """A sum of terms, each a number times a node that is constant times one that varies.

    Keeping those apart is what turns b*S*I/N into (b/N)*(S*I), and k*I + mu*I into (k + mu)*I.
    """

    graph: Graph
    terms: dict[tuple[int, int], Fraction]

    def _of(self, other: "Formula | float") -> "Formula":
        return other if isinstance(other, Formula) else self.graph.number(other)

    def __add__(self, other: "Formula | float") -> "Formula":
        terms = dict(self.terms)
        for factors, number in self._of(other).terms.items():
            if total := terms.get(factors, 0) + number:
                terms[factors] = total
            else:
                del terms[factors]
        return Formula(self.graph, terms)

    def __neg__(self) -> "Formula":
        return Formula(self.graph, {factors: -number for factors, number in self.terms.items()})

    def __sub__(self, other: "Formula | float") -> "Formula":
        return self + -self._of(other)

    def __rsub__(self, other: float) -> "Formula":
        return -self + other

    def __mul__(self, other: "Formula | float") -> "Formula":
        graph, other = self.graph, self._of(other)
        if not self.terms or not other.terms:
            return graph.number(0)
        (number, constant, value), (by_number, by_constant, by_value) = self.factored(), other.factored()
        return Formula(
            graph, {(graph.product(constant, by_constant), graph.product(value, by_value)): number * by_number}
        )

    def __truediv__(self, other: "Formula | float") -> "Formula":
        graph, other = self.graph, self._of(other)
        if not self.terms and other.terms:
            return self

        def quotient(top: int, bottom: int) -> int:
            return top if bottom == graph.one else graph.add(GraphNode("quotient", (top, bottom)))

        (number, constant, value), (by_number, by_constant, by_value) = self.factored(), other.factored()
        return Formula(graph, {(quotient(constant, by_constant), quotient(value, by_value)): number / by_number})

    def __rtruediv__(self, other: float) -> "Formula":
        return self._of(other) / self

    __radd__, __rmul__ = __add__, __mul__

    @property
    def as_number(self) -> Fraction:
        """Its part that depends on nothing."""
        return self.terms.get((self.graph.one, self.graph.one), Fraction(0))

    @property
    def small_whole_number(self) -> int | None:
        """Its value, if a power with this exponent is better taken by multiplying."""
        one, value = self.graph.one, self.as_number
        is_number = self.terms.keys() <= {(one, one)}
        return int(value) if is_number and value.denominator == 1 and abs(value) <= _HIGHEST_PRODUCT_POWER else None

    def __pow__(self, exponent: "Formula") -> "Formula":
        if (count := exponent.small_whole_number) is None:
            return self.call("power", exponent)
        result, base = self.graph.number(1), self.graph.formula(self.node)
        for digit in f"{abs(count):b}":
            result = result * result * base if digit == "1" else result * result
        return result if count >= 0 else 1 / result

    def call(self, name: str, *others: "Formula") -> "Formula":
        if formula := ALL_FUNCTIONS[name].formula:
            return formula(self, *others)
        operands = tuple(each.node for each in (self.as_stated if name in JUMPING else self, *others))
        if name == "above" and self.graph.nodes[operands[0]].operation == name:
            return self
        return self.graph.formula(self.graph.add(GraphNode(name, operands)))

    def along(self, operation: str, axis: int, detail: int) -> "Formula":
        """One of the operations over groups."""
        graph = self.graph
        if not self.terms:
            return self
        if len(self.terms) == 1:  # A factor that all members share stays outside, where it joins other weights.
            number, constant, value = self.factored()
            if graph.varies[value] and axis not in graph.groupings[constant] and (number, constant) != (1, graph.one):
                return (
                    graph.number(number) * graph.formula(constant) * graph.formula(value).along(operation, axis, detail)
                )
        if operation != "mix" and axis not in graph.groupings[self.node]:
            return self * graph.number(Fraction(detail)) if operation == "sum_over" else self
        return graph.formula(graph.add(GraphNode(operation, (self.node,), detail, axis)))

    @property
    def with_one_product_for_each_matrix(self) -> "Formula":
        """C x + w C y as C (x + w y), as where several compartments infect. A w that differs by member stays out."""
        graph, alike = self.graph, dict[tuple[int, int, Groupings], dict[tuple[int, int], Fraction]]()
        for (constant, value), number in self.terms.items():
            node, groupings = graph.nodes[value], graph.groupings[value]
            if node.operation == "mix" and graph.groupings[constant] <= groupings - {node.axis}:
                alike.setdefault((node.axis, int(node.detail), groupings), {})[constant, value] = number
        merged = self
        for (axis, matrix, _), terms in alike.items():
            if len({value for _, value in terms}) > 1:
                vector = Formula(graph, {(w, graph.nodes[value].operands[0]): n for (w, value), n in terms.items()})
                merged += vector.with_one_product_for_each_matrix.along("mix", axis, matrix) - Formula(graph, terms)
        return merged

    def summed(self, groupings: Iterable[int]) -> "Formula":
        total = self
        for axis in sorted(groupings, reverse=True):
            total = total.along("sum_over", axis, self.graph.strata.shape[axis])
        return total

    @property
    def as_stated(self) -> "Formula":
        """A constant that is divided last and rounded once. Else x/49 would be x*(1/49), which is below 1 at 49."""
        graph = self.graph
        if any(value != graph.one for _, value in self.terms):
            return self
        divisor = math.lcm(*(number.denominator for number in self.terms.values()))
        if divisor == 1 or divisor > 2**53 or self.terms.keys() == {(graph.one, graph.one)}:
            return graph.formula(self.node)
        top, bottom = (self * graph.number(Fraction(divisor))).node, graph.number(Fraction(divisor)).node
        return graph.formula(graph.add(GraphNode("quotient", (top, bottom))))

    def pick(self, if_above_zero: "Formula | float", otherwise: "Formula | float") -> "Formula":
        first, second = self._of(if_above_zero), self._of(otherwise)
        if first.terms == second.terms:
            return first
        graph, value = self.graph, first.factored()[2]
        if not graph.varies[self.node] and graph.varies[value] and second.factored()[2] == value:
            # As between b and b/2, for a b that follows the seasons: only the weight is chosen, and just once.
            weights = (
                graph.number(number) * graph.formula(by) for number, by, _ in (first.factored(), second.factored())
            )
            return self.pick(*weights) * graph.formula(value)
        return graph.formula(graph.add(GraphNode("pick", (self.node, first.node, second.node))))

    def factored(self) -> tuple[Fraction, int, int]:
        """The formula as a single term: a number, a constant node and a varying node."""
        if len(self.terms) == 1:
            [((constant, value), number)] = self.terms.items()
            return number, constant, value
        values = {value for _, value in self.terms} or {self.graph.one}
        if len(values) > 1:
            return Fraction(1), self.graph.one, self.node
        [value] = values
        return Fraction(1), self._weight_of(value).node, value

    def linear_coefficient(self, value: int) -> "Formula | None":
        """The constant that multiplies a node which varies. None if any other term depends on that node too."""
        others = self.graph.needed_by(own for _, own in self.terms if own != value)
        return None if value in others else self._weight_of(value)

    def _weight_of(self, value: int) -> "Formula":
        one = self.graph.one
        return Formula(self.graph, {(constant, one): n for (constant, own), n in self.terms.items() if own == value})

    @property
    def node(self) -> int:
        graph, signed = self.graph, []
        if all(value == graph.one for _, value in self.terms):
            for (constant, _), number in self.terms.items():
                signed.append((number < 0, (graph.add(GraphNode("number", detail=abs(number))), constant)))
        else:
            weights: dict[int, dict[tuple[int, int], Fraction]] = {}
            for (constant, value), number in self.terms.items():
                weights.setdefault(value, {})[constant, graph.one] = number
            for value, terms in weights.items():
                weight, negative = Formula(graph, terms), all(number < 0 for number in terms.values())
                signed.append((negative, ((-weight if negative else weight).node, value)))
        return graph.sum([term for minus, term in signed if not minus], [term for minus, term in signed if minus])

    @property
    def varying_node(self) -> int:
        """A node that counts as varying even if it is not, so that loops can treat it like the others."""
        graph, node = self.graph, self.node
        if graph.varies[node]:
            return node
        graph.padded.add(padded := graph.sum([(node, graph.one), (graph.number(0).node, graph.leaf("time").node)], []))
        return padded
