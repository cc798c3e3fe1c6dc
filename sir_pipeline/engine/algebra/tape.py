"""A graph inside a kernel: each node's value, and its Taylor series in time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from sir_pipeline.engine.algebra.evaluate import weighted_sum
from sir_pipeline.engine.algebra.graph import LEAVES, Graph, as_float
from sir_pipeline.engine.lanes import elementary
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.sparse import Sparse, multiply, padded
from sir_pipeline.engine.lanes.styles import Looped, Source, Store, Style
from sir_pipeline.engine.lanes.values import Index, Lanes, Number, Whole, half, is_finite, lanes, rounded, where
from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING


class Shape(NamedTuple):
    """What the nodes of one loop share."""

    level: int
    operation: str
    detail: int
    varying: tuple[bool, ...]
    """Which operands vary. A function's slopes follow its arguments."""


Layers = dict[Shape, list[list[int]]]
"""For each node, its slot and then its operands' slots."""
_Reader = Callable[[list[tuple[int, int]]], Iterator[tuple[Whole, Number]]]
"""From rows and slots to rows and values."""


class Tape:
    """Slots for the nodes that some targets need. The state has the first of those that vary, and time the next."""

    def __init__(self, graph: Graph, compartments: int, targets: Iterable[int]) -> None:
        self.graph, self.compartments = graph, compartments
        leaves = [*(graph.leaf("state", index).node for index in range(compartments)), graph.leaf("time").node]
        self.needed = list(dict.fromkeys([*leaves, *graph.needed_by(targets, self._slopes)]))
        self.varying = [place for place in self.needed if graph.varies[place]]
        self.constant = [place for place in self.needed if not graph.varies[place]]
        self.slots = {place: slot for kind in (self.varying, self.constant) for slot, place in enumerate(kind)}
        self._levels: dict[int, int] = {}
        for place in sorted(self.needed):
            self._levels[place] = 1 + max((self._levels[each] for each in graph.nodes[place].operands), default=0)
        self.entries: dict[int, list[tuple[int, int]]] = {}
        """For the slot of each `mix`: the rows that are read, each with its slot. They are worked out along with it."""
        for place in self.varying:
            if (node := graph.nodes[place]).operation == "entry":
                self.entries.setdefault(self.slots[node.operands[0]], []).append((int(node.detail), self.slots[place]))

    def _slopes(self, place: int) -> list[int]:
        """The nodes that a function's series needs: its slope by each argument that varies."""
        graph, node = self.graph, self.graph.nodes[place]
        if node.operation not in ALL_FUNCTIONS or node.operation in JUMPING:
            return []
        pairs = zip(node.operands, graph.slopes_of(place), strict=True)
        return [slope.varying_node for argument, slope in pairs if graph.varies[argument]]

    def shape_of(self, place: int, with_slopes: bool = False) -> tuple[Shape, list[int]]:
        """With its slot, and then its operands' slots."""
        node = self.graph.nodes[place]
        operands = [*node.operands, *(self._slopes(place) if with_slopes else [])]
        varying = tuple(self.graph.varies[each] for each in operands)
        shape = Shape(self._levels[place], node.operation, int(node.detail), varying)
        return shape, [self.slots[each] for each in [place, *operands]]

    def layers(self, places: Iterable[int], with_slopes: bool = False) -> Layers:
        layers: Layers = {}
        for place in places:
            if self.graph.nodes[place].operation not in (*LEAVES, "entry"):
                shape, slots = self.shape_of(place, with_slopes)
                layers.setdefault(shape, []).append(slots)
        return dict(sorted(layers.items()))

    def passing_sums(self, places: list[int], kept: list[int]) -> set[int]:
        """The sums that only go into the state or a matrix. Their series need not be stored."""
        nodes = self.graph.nodes
        read = {each for place in places if nodes[place].operation != "mix" for each in nodes[place].operands}
        read.update(kept, *map(self._slopes, places))
        return {place for place in places if nodes[place].operation == "sum" and place not in read}

    def series_needed_by(self, targets: Iterable[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets, self._slopes) if self.graph.varies[place]]

    def leaves(self, operation: str) -> list[tuple[int, Any]]:
        """The slot and detail of each."""
        nodes = ((self.slots[place], self.graph.nodes[place]) for place in self.constant)
        return [(slot, node.detail) for slot, node in nodes if node.operation == operation]

    def size(self, order: int) -> int:
        """About how many operations the series of all nodes take, written out in full."""
        linear = ("sum", "pick", "mix", "entry", *JUMPING, *LEAVES)
        nodes = [self.graph.nodes[place] for place in self.varying]
        per_order = sum(1 + len(node.operands) // 2 if node.operation in linear else order / 2 + 2 for node in nodes)
        return int(order * per_order) + 4 * len(self.constant)


def _value(shape: Shape, operands: Sequence[Any]) -> Number:
    match shape.operation:
        case "sum":
            return weighted_sum(operands, shape.detail)
        case "product":
            return operands[0] * operands[1]
        case "pick":  # Both of a pair take the first one's branch: it is the first one's switches that end steps.
            return where(half(operands[0]) > 0.0, operands[1], operands[2])
    if shape.operation in JUMPING:  # As for a pick.
        operands = [half(operands[0])]
    if not any(isinstance(each, Lanes) for each in operands):
        function = np.divide if shape.operation == "quotient" else ALL_FUNCTIONS[shape.operation].evaluate
        with np.errstate(all="ignore"):
            return float(function(*operands))
    if shape.operation == "quotient":
        return operands[0] / operands[1]
    return getattr(elementary, shape.operation)(*map(lanes, operands))


class Series:
    """The Taylor coefficients of every node that varies."""

    def __init__(self, style: Style, slots: int, order: int, copies: int) -> None:
        self.order, self.copies = order, copies
        self.store = style.values(slots * (order + 1), copies)

    def __getitem__(self, at: tuple[Whole, Whole]) -> Any:
        return self.store[at[0] * (self.order + 1) + at[1]]

    def __setitem__(self, at: tuple[Whole, Whole], value: Number) -> None:
        self.store[at[0] * (self.order + 1) + at[1]] = value

    def polynomial(self, slot: Whole) -> list[Any]:
        return [self[slot, k] for k in range(self.order + 1)]


class _Constants:
    """Numbers that are known while unrolled code is written stay numbers, so that weights of 1 drop out."""

    def __init__(self, store: Store) -> None:
        self._store, self.known = store, dict[int, float]()

    def __getitem__(self, slot: Any) -> Any:
        return self.known[slot] if isinstance(slot, int) and slot in self.known else self._store[slot]

    def __setitem__(self, slot: Any, value: Number) -> None:
        if isinstance(value, float):
            self.known[slot] = value
        else:
            self._store[slot] = value


class Evaluator:
    """Writes the code that evaluates a tape. With the unrolled style and floats for leaves, it just evaluates it."""

    def __init__(
        self, tape: Tape, style: Style, constants: Store | None = None, matrices: Sparse[Array] | None = None
    ) -> None:
        self.tape, self.style, self._matrices = tape, style, matrices
        self.constants = _Constants(Rows(len(tape.constant)) if constants is None else constants)
        numbers = tape.leaves("number")
        number = style.numbers([as_float(value) for _, value in numbers])
        for slot, index in style.rows_of([(slot, index) for index, (slot, _) in enumerate(numbers)]):
            self.constants[slot] = number(index)

    def set_constants(self, **leaves: Callable[[Whole], Number]) -> None:
        """From a function for each of `input`, `start` and `span`, which is given the leaf's position."""
        for operation, leaf in leaves.items():
            for slot, position in self.style.rows_of(self.tape.leaves(operation)):
                self.constants[slot] = leaf(position)
        self._fill(self.tape.layers(self.tape.constant), self.constants)

    def _mix(self, matrix: int, table: list[list[int]], read: _Reader, values: Store, copies: int) -> None:
        assert self._matrices
        size = len(table[0]) - 1
        firsts = range(0, len(table) * padded(size), padded(size))
        vectors, products = (Rows(len(table) * padded(size), copies) for _ in range(2))
        placed = list(zip(firsts, table, strict=True))
        for row, value in read([each for first, (_, *slots) in placed for each in enumerate(slots, first)]):
            vectors[row] = value
        for first in Looped().each(firsts):
            multiply(self._matrices, matrix, size, vectors, products, first)
        entries = [(first + row, slot) for first, (mix, *_) in placed for row, slot in self.tape.entries[mix]]
        for row, slot in self.style.rows_of(entries):
            values[slot] = products[row]

    def _fill(self, layers: Layers, values: Store, copies: int = 1) -> None:
        def read(wanted: list[tuple[int, int]]) -> Iterator[tuple[Whole, Number]]:
            return ((row, values[slot]) for row, slot in self.style.rows_of(wanted))

        for shape, table in layers.items():
            if shape.operation == "mix":
                self._mix(shape.detail, table, read, values, copies)
                continue
            for slot, *operands in self.style.rows_of(table):
                pairs = zip(operands, shape.varying, strict=True)
                values[slot] = _value(shape, [(values if varies else self.constants)[each] for each, varies in pairs])

    def values(
        self, targets: Iterable[int], time: Number, state: Source, known: Mapping[int, Number] = MappingProxyType({})
    ) -> Store:
        """By slot. Nodes that are `known` are not worked out again."""
        tape = self.tape
        values = self.style.values(len(tape.varying))
        for index in self.style.range(0, tape.compartments):
            values[index] = half(state[index])
        values[tape.compartments] = time
        for place, value in known.items():
            values[tape.slots[place]] = value
        needed = tape.graph.needed_by(targets, without=known)
        self._fill(tape.layers(place for place in needed if tape.graph.varies[place]), values)
        return values

    def series(
        self, slopes: list[int], others: list[int], time: Number, state: Store, unit: Number, order: int, copies: int
    ) -> Series:
        """The solution's series in (t - time)/unit, given each compartment's slope, and those of `others` along it.

        With a step's length as the unit, coefficients are no larger than values, whatever the study's unit of time.
        """
        tape, style = self.tape, self.style
        series = Series(style, len(tape.varying), order, copies)
        for index in style.range(0, tape.compartments):
            series[index, 0] = state[index]
        for power, coefficient in enumerate([time, unit, *[0.0] * (order - 1)]):
            series[tape.compartments, power] = coefficient
        needed = tape.series_needed_by([*slopes, *others])
        passing = tape.passing_sums(needed, others)
        layers = tape.layers((place for place in needed if place not in passing), with_slopes=True)
        inverse = style.numbers([1 / max(k, 1) for k in range(order + 1)])

        def coefficients(wanted: Iterable[tuple[int, int]], k: Whole) -> Iterator[tuple[Whole, Number]]:
            """Of some nodes, each given by its slot, and with a row to which it is to go."""
            tables: dict[Shape | None, list[list[int]]] = {}
            for row, slot in wanted:
                shape, slots = tape.shape_of(place) if (place := tape.varying[slot]) in passing else (None, [slot])
                tables.setdefault(shape and shape._replace(level=0), []).append([row, *slots])
            for shape, table in tables.items():
                for target, own, *operands in style.rows_of(table):
                    yield target, self._coefficient(shape, series, own, operands, k, 0.0) if shape else series[own, k]

        self._fill(tape.layers(needed), _Column(series, 0), copies)
        placed = [(index, tape.slots[each]) for index, each in enumerate(slopes)]
        for index, slope in style.rows_of(placed):
            series[index, 1] = series[slope, 0] * unit
        for k in style.range(1, order):
            self._extend(layers, series, k, inverse(k), partial(coefficients, k=k))
            scale = rounded(unit * inverse(k + 1))
            for index, coefficient in coefficients(placed, k):
                series[index, k + 1] = rounded(coefficient) * scale
        last = tape.layers((each for each in tape.series_needed_by(others) if each not in passing), with_slopes=True)
        self._extend(last, series, order, 1 / order, partial(coefficients, k=order))
        return series

    def _extend(self, layers: Layers, series: Series, k: Whole, inverse: Number, read: _Reader) -> None:
        for shape, table in layers.items():
            if shape.operation == "mix":
                self._mix(shape.detail, table, read, _Column(series, k), series.copies)
                continue
            for slot, *operands in self.style.rows_of(table):
                series[slot, k] = self._coefficient(shape, series, slot, operands, k, inverse)

    def _coefficient(
        self, shape: Shape, series: Series, slot: Whole, operands: list[Whole], k: Whole, inverse: Number
    ) -> Number:
        """Coefficient k, for k of 1 or more, from the operands' up to k and the node's own below k."""

        def term(operand: int) -> Any:
            return series[operands[operand], k] if shape.varying[operand] else 0.0

        def start(operand: int) -> Any:
            return series[operands[operand], 0] if shape.varying[operand] else self.constants[operands[operand]]

        def convolve(first: int, product: Callable[[Any, Any], Number]) -> Any:
            return self.style.convolve(first, k, product, series.copies)

        match shape.operation:
            case "sum":
                return weighted_sum([term(n) if n % 2 else start(n) for n in range(len(operands))], shape.detail)
            case "pick":
                return _value(shape, [start(0), term(1), term(2)])
            case "product":
                return convolve(0, lambda i, j: series[operands[0], i] * series[operands[1], j])
            case "quotient":
                rest = term(0) - convolve(1, lambda i, j: series[operands[1], i] * series[slot, j])
                return _or_zero(rest * _value(shape, [1.0, start(1)]))
        if shape.operation in JUMPING:
            return 0.0
        # A function: its change is its slope times its argument's change.
        count = len(ALL_FUNCTIONS[shape.operation].arguments)
        arguments = [each for each, varies in zip(operands[:count], shape.varying, strict=False) if varies]
        parts = [
            _or_zero(convolve(1, lambda i, j, x=x, slope=slope: _times(i) * series[x, i] * series[slope, j]))  # type: ignore[misc]
            for x, slope in zip(arguments, operands[count:], strict=True)
        ]
        return sum(parts[1:], parts[0]) * inverse


def _times(count: Whole) -> Number:
    return lanes(count) if isinstance(count, Index) else float(count)


def _or_zero(coefficient: Number) -> Number:
    """Where there is no series, as for sqrt(0) or a logistic curve's 1/(1 + exp(800)), the node stands still.

    The check at the end of the step then keeps the step short enough for that to do no harm.
    """
    return where(is_finite(coefficient), coefficient, 0.0)


class _Column:
    """The series' coefficients of one order, as a store of values."""

    def __init__(self, series: Series, k: Whole) -> None:
        self._series, self._k = series, k

    def __getitem__(self, slot: Whole) -> Any:
        return self._series[slot, self._k]

    def __setitem__(self, slot: Whole, value: Number) -> None:
        self._series[slot, self._k] = value
