"""A graph inside a kernel: each node's value, and its Taylor series in time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from sir_pipeline.engine.algebra.evaluate import weighted_sum
from sir_pipeline.engine.algebra.graph import LEAVES, Graph, as_float
from sir_pipeline.engine.lanes import elementary
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.sparse import Sparse, multiply
from sir_pipeline.engine.lanes.styles import Half, Source, Store, Style
from sir_pipeline.engine.lanes.values import Index, Lanes, Number, Whole, half, is_finite, lanes, rounded, where
from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING, OVER_GROUPS
from sir_pipeline.model.rows import Row, allocate, at_member, count_rows, stride_along

_TO_MULTIPLY = 16
"""Operations to write down for each row of a product with a matrix."""


class Shape(NamedTuple):
    """What the nodes of one loop share."""

    level: int
    operation: str
    detail: int
    varying: tuple[bool, ...]
    """Which operands vary. A function's partial derivatives follow its arguments."""
    axis: int


Layers = dict[Shape, list[list[Row]]]
"""For each node, its slot and then its operands' slots."""
_INTEGRATING = 2**30
"""The level of what gives the state its next coefficient. It comes last, and nothing of the same order reads it."""
_COPY = Shape(_INTEGRATING, "copy", 0, (True,), 0)


def sections(layers: Layers) -> Iterator[list[tuple[Shape, list[list[Row]]]]]:
    """The nodes in an order that needs few loops. Each is one operation over groups, or nodes that share a loop."""
    waiting = [(shape, line) for shape, table in layers.items() for line in table]

    def inputs(shape: Shape, line: list[Row]) -> set[Row]:
        """A function reads only its partial derivatives' earlier coefficients."""
        count = len(ALL_FUNCTIONS[shape.operation].arguments) if shape.operation in ALL_FUNCTIONS else len(line)
        return {row for row, varies in zip(line[1 : count + 1], shape.varying, strict=False) if varies}

    def extent(row: Row) -> tuple[int, ...]:
        return () if isinstance(row, int) else row.shape

    while waiting:
        unknown = {line[0] for shape, line in waiting if shape.level != _INTEGRATING}
        ready = [(shape, line) for shape, line in waiting if unknown.isdisjoint(inputs(shape, line))]
        section = [each for each in ready if each[0].operation in OVER_GROUPS][:1]
        if not section:
            own = min((extent(line[0]) for _, line in ready), key=math.prod)
            for shape, line in waiting:
                if (
                    shape.operation not in OVER_GROUPS
                    and extent(line[0]) == own
                    and unknown.isdisjoint(inputs(shape, line))
                ):
                    section.append((shape, line))
                    unknown -= set() if shape.level == _INTEGRATING else {line[0]}
        taken = {id(line) for _, line in section}
        waiting = [each for each in waiting if id(each[1]) not in taken]
        yield [(shape, [line]) for shape, line in section]


class Tape:
    """Slots for the nodes that some targets need, one for each group by which a node differs.

    The state has the first of those that vary, and time the next.
    """

    def __init__(self, graph: Graph, state: list[int], targets: Iterable[int]) -> None:
        self.graph = graph
        self.needed = list(dict.fromkeys([*state, graph.leaf("time").node, *graph.needed_by(targets, self._partials)]))
        self.varying = [place for place in self.needed if graph.varies[place]]
        self.constant = [place for place in self.needed if not graph.varies[place]]
        self.slots: dict[int, Row] = {}
        for kind in (self.varying, self.constant):
            self.slots.update(zip(kind, allocate(map(graph.shape, kind)), strict=True))
        self.state_size, self.varying_size, self.constant_size = map(self.count, (state, self.varying, self.constant))
        self._levels: dict[int, int] = {}
        for place in sorted(self.needed):
            self._levels[place] = 1 + max((self._levels[each] for each in graph.nodes[place].operands), default=0)

    def count(self, places: list[int]) -> int:
        return count_rows(self.slots[place] for place in places)

    def _partials(self, place: int) -> list[int]:
        """The nodes that a function's series needs: its slope by each argument that varies."""
        graph, node = self.graph, self.graph.nodes[place]
        if node.operation not in ALL_FUNCTIONS or node.operation in JUMPING:
            return []
        pairs = zip(node.operands, graph.partials_of(place), strict=True)
        return [slope.varying_node for argument, slope in pairs if graph.varies[argument]]

    def shape_of(self, place: int, with_partials: bool = False) -> tuple[Shape, list[Row]]:
        """A node's shape, with its slot and then its operands' slots."""
        node = self.graph.nodes[place]
        operands = [*node.operands, *(self._partials(place) if with_partials else [])]
        varying = tuple(self.graph.varies[each] for each in operands)
        shape = Shape(self._levels[place], node.operation, int(node.detail), varying, node.axis)
        return shape, [self.slots[each] for each in [place, *operands]]

    def layers(self, places: Iterable[int], with_partials: bool = False) -> Layers:
        layers: Layers = {}
        for place in places:
            if self.graph.nodes[place].operation not in LEAVES:
                shape, slots = self.shape_of(place, with_partials)
                layers.setdefault(shape, []).append(slots)
        return dict(sorted(layers.items()))

    def unstored_sums(self, places: list[int], kept: list[int]) -> set[int]:
        """The sums that only go into the state. Their series need not be stored."""
        nodes = self.graph.nodes
        read = {each for place in places for each in nodes[place].operands}
        read.update(kept, *map(self._partials, places))
        return {place for place in places if nodes[place].operation == "sum" and place not in read}

    def series_needed_by(self, targets: Iterable[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets, self._partials) if self.graph.varies[place]]

    def leaves(self, operation: str) -> list[tuple[Row, Any]]:
        """The slot and detail of each."""
        nodes = ((self.slots[place], self.graph.nodes[place]) for place in self.constant)
        return [(slot, node.detail) for slot, node in nodes if node.operation == operation]

    def size(self, order: int, in_one_group: bool = False) -> int:
        """About how many operations the series of all nodes take, written out in full."""
        linear, per_order = ("sum", "pick", *OVER_GROUPS, *JUMPING, *LEAVES), 0.0
        for place in self.varying:
            node = self.graph.nodes[place]
            each = 1 + len(node.operands) // 2 if node.operation in linear else order / 2 + 2
            per_order += (_TO_MULTIPLY if node.operation == "mix" else each) * (in_one_group or self.count([place]))
        return int(order * per_order) + 4 * self.constant_size * (not in_one_group)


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
    """The Taylor coefficients of every node that varies. Those of one order are adjacent, as they are used so."""

    def __init__(self, style: Style, slots: int, order: int, copies: int) -> None:
        self.order, self.copies, self._slots = order, copies, slots | 1  # An odd stride spreads over the cache.
        self.store = style.values(self._slots * (order + 1), copies)

    def __getitem__(self, at: tuple[Whole, Whole]) -> Any:
        return self.store[at[0] + at[1] * self._slots]

    def __setitem__(self, at: tuple[Whole, Whole], value: Number) -> None:
        self.store[at[0] + at[1] * self._slots] = value

    def coefficients(self, k: Whole) -> Store:
        return _Column(self, k)

    def polynomial(self, slot: Whole) -> list[Any]:
        return [self[slot, k] for k in range(self.order + 1)]

    def set_polynomial(self, slot: Whole, coefficients: list[Number]) -> None:
        for k in range(self.order + 1):
            self[slot, k] = coefficients[k] if k < len(coefficients) else 0.0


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


class Past(Protocol):
    """Where an evaluator finds past values. They are paired if the run has a shadow."""

    rows: list[Row]

    def prepare(self, time: Lanes) -> None: ...

    def with_slope(self, row: Whole, time: Lanes) -> tuple[Lanes, Lanes]: ...

    def series(self, row: Whole, time: Lanes, unit: Number) -> list[Number]: ...


Linearisation = Callable[[Iterable[Whole], Number], Store]
"""The nodes' derivatives (forward mode), by slot, when some rows of the state each rise by 1, and time by a number."""


class Evaluator:
    """Writes the code that evaluates a tape. With the unrolled style and floats for leaves, it just evaluates it."""

    def __init__(
        self, tape: Tape, style: Style, constants: Store | None = None, matrices: Sparse[Array] | None = None
    ) -> None:
        self.tape, self.style, self._matrices = tape, style, matrices
        self.past: Past | None = None
        """Whatever keeps a history sets this."""
        self.constants = _Constants(Rows(tape.constant_size) if constants is None else constants)
        numbers = tape.leaves("number")
        number = style.numbers([as_float(value) for _, value in numbers])
        for slot, index in style.rows_of([(slot, index) for index, (slot, _) in enumerate(numbers)]):
            self.constants[slot] = number(index)

    def set_constants(self, **leaves: tuple[Sequence[Row], Callable[[Whole], Number]]) -> None:
        """For each of `input`, `start` and `span`: the rows of each such leaf, and a function that reads a row."""
        for operation, (rows, read) in leaves.items():
            for slot, row in self.style.rows_of([(slot, rows[index]) for slot, index in self.tape.leaves(operation)]):
                self.constants[slot] = read(row)
        self._fill(self.tape.layers(self.tape.constant), self.constants)

    def _past_leaves(self, needed: list[int], operation: str = "past") -> Iterator[Sequence[Whole]]:
        """The slot of each, and its row in the history."""
        nodes = ((place, self.tape.graph.nodes[place]) for place in needed)
        found = [(place, int(node.detail)) for place, node in nodes if node.operation == operation]
        return self.style.rows_of([(self.tape.slots[place], self.past.rows[n]) for place, n in found if self.past])

    def _read_past(self, needed: list[int], time: Number, values: Store, copy: int | None) -> None:
        """`copy` is that of the run or of its shadow, or None for both."""
        if not self.past or not any(self.tape.graph.nodes[place].operation.startswith("past") for place in needed):
            return
        self.past.prepare(lanes(time))
        for order, operation in enumerate(("past", "past_slope")):
            for slot, row in self._past_leaves(needed, operation):
                value = self.past.with_slope(row, lanes(time))[order]
                values[slot] = value if copy is None else half(value, copy)

    def _read_past_series(self, needed: list[int], time: Number, unit: Number, series: Series) -> None:
        for slot, row in self._past_leaves(needed):
            assert self.past
            series.set_polynomial(slot, self.past.series(row, lanes(time), unit))

    def _over_groups(self, shape: Shape, table: list[list[Row]], values: Store, copies: int) -> None:
        style, axis, length = self.style, shape.axis, self.tape.graph.strata.shape[shape.axis]
        if shape.operation == "member":
            for slot, operand in style.rows_of([(slot, at_member(each, axis, shape.detail)) for slot, each in table]):
                values[slot] = values[operand]
            return
        lines = [
            (*(at_member(each, axis) for each in line), *(stride_along(each, axis) for each in line)) for line in table
        ]
        for slot, operand, stride, operand_stride in style.rows_of(lines):

            def read(index: Whole, first: Whole = operand, stride: Whole = operand_stride) -> Any:
                return values[first + index * stride]

            if shape.operation == "sum_over":
                values[slot] = style.sum(length, read, copies)
                continue
            assert self._matrices
            product = partial(multiply, self._matrices, shape.detail, length, copies=copies)
            for index, value in style.indexed(length, read, product, copies):
                values[slot + index * stride] = value

    def _in_groups(self, layers: Layers, values: Store, copies: int) -> Iterator[tuple[Shape, Sequence[Whole]]]:
        """Each node that acts in a group by itself, with its line, within loops. The others are done on the way."""
        is_fused = self.style.fuses_loops and values is not self.constants
        for section in sections(layers) if is_fused else ([(shape, table)] for shape, table in layers.items()):
            (shape, table), *_ = section
            if shape.operation in OVER_GROUPS:
                self._over_groups(shape, table, values, copies)
            elif is_fused:
                for rows in map(iter, self.style.rows_of([[row for _, [line] in section for row in line]])):
                    yield from ((shape, [next(rows) for _ in line]) for shape, [line] in section)
            else:
                yield from ((shape, line) for line in self.style.rows_of(table))

    def _fill(self, layers: Layers, values: Store, copies: int = 1) -> None:
        for shape, (slot, *operands) in self._in_groups(layers, values, copies):
            pairs = zip(operands, shape.varying, strict=True)
            values[slot] = _value(shape, [(values if varies else self.constants)[each] for each, varies in pairs])

    def values(
        self,
        targets: Iterable[int],
        time: Number,
        state: Source,
        known: tuple[Sequence[int], Source] = ((), ()),
        copies: int = 1,
    ) -> Store:
        """The targets' values, by slot. `known` holds nodes that are not worked out again, and their values by slot."""
        tape, (held, source) = self.tape, known
        values = self.style.values(tape.varying_size, copies)
        for index in self.style.range(0, tape.state_size):
            values[index] = state[index] if copies == 2 else half(state[index])
        values[tape.state_size] = time
        for slot in self.style.each([tape.slots[place] for place in held]):
            values[slot] = half(source[slot])
        needed = tape.graph.needed_by(targets, without=set(held))
        copy = state.which if isinstance(state, Half) else 0
        self._read_past(needed, time, values, None if copies == 2 else copy)
        self._fill(tape.layers(place for place in needed if tape.graph.varies[place]), values, copies)
        return values

    def linearised(self, targets: list[int], time: Number, state: Source, copies: int) -> Linearisation:
        tape, style = self.tape, self.style
        series, needed = Series(style, tape.varying_size, 1, copies), tape.series_needed_by(targets)
        for index in style.range(0, tape.state_size):
            series[index, 0] = state[index]
        series[tape.state_size, 0] = time
        self._read_past(needed, time, series.coefficients(0), None if copies == 2 else 0)
        self._fill(tape.layers(needed), series.coefficients(0), copies)

        def along(rows: Iterable[Whole], in_time: Number) -> Store:
            for index in style.range(0, tape.state_size):
                series[index, 1] = 0.0
            for row in rows:
                series[row, 1] = 1.0
            series[tape.state_size, 1] = in_time
            for slot, row in self._past_leaves(needed):
                assert self.past
                is_still = isinstance(in_time, float) and not in_time
                series[slot, 1] = 0.0 if is_still else self.past.with_slope(row, lanes(time))[1] * in_time
            self._extend(tape.layers(needed, with_partials=True), series, 1, 1.0)
            return series.coefficients(1)

        return along

    def composed(
        self,
        targets: list[int],
        state: Callable[[Whole], list[Number]],
        time: Number,
        unit: Number,
        order: int,
        copies: int,
    ) -> Series:
        """The targets' series in (t - time)/unit, given a polynomial for each row of the state."""
        tape, style = self.tape, self.style
        series, needed = Series(style, tape.varying_size, order, copies), tape.series_needed_by(targets)
        for index in style.range(0, tape.state_size):
            series.set_polynomial(index, state(index))
        series.set_polynomial(tape.state_size, [time, unit])
        self._read_past_series(needed, time, unit, series)
        self._fill(tape.layers(needed), series.coefficients(0), copies)
        inverse = style.numbers([1 / max(k, 1) for k in range(order + 1)])
        for k in style.orders(1, order + 1):
            self._extend(tape.layers(needed, with_partials=True), series, k, inverse(k))
        return series

    def series(
        self,
        derivatives: list[tuple[Row, int]],
        others: list[int],
        time: Number,
        state: Store,
        unit: Number,
        order: int,
        copies: int,
    ) -> Series:
        """The solution's series in (t - time)/unit, given the slope of each part of the state, and those of `others`.

        With a step's length as the unit, coefficients are no larger than values, whatever the study's unit of time.
        """
        tape, style = self.tape, self.style
        series = Series(style, tape.varying_size, order, copies)
        for index in style.range(0, tape.state_size):
            series[index, 0] = state[index]
        series.set_polynomial(tape.state_size, [time, unit])
        needed = tape.series_needed_by([*(slope for _, slope in derivatives), *others])
        self._read_past_series(needed, time, unit, series)
        unstored = tape.unstored_sums(needed, others)
        layers = tape.layers((place for place in needed if place not in unstored), with_partials=True)
        inverse = style.numbers([1 / max(k, 1) for k in range(order + 1)])
        for rows, slope in derivatives:  # The state's next coefficient is the slope's, or its operands' sum.
            shape, slots = tape.shape_of(slope) if slope in unstored else (_COPY, [rows, tape.slots[slope]])
            layers.setdefault(shape._replace(level=_INTEGRATING), []).append([rows, *slots[1:]])

        self._fill(tape.layers(needed), series.coefficients(0), copies)
        for index, slot in style.rows_of([(rows, tape.slots[slope]) for rows, slope in derivatives]):
            series[index, 1] = series[slot, 0] * unit
        for k in style.orders(1, order):
            self._extend(layers, series, k, inverse(k), rounded(unit * inverse(k + 1)))
        last = tape.layers((each for each in tape.series_needed_by(others) if each not in unstored), with_partials=True)
        self._extend(last, series, order, 1 / order)
        return series

    def _extend(self, layers: Layers, series: Series, k: Whole, inverse: Number, scale: Number = 0.0) -> None:
        """`scale` takes a slope's coefficient k to the state's next one."""
        for shape, (slot, *operands) in self._in_groups(layers, series.coefficients(k), series.copies):
            coefficient = self._coefficient(shape, series, slot, operands, k, inverse)
            if shape.level == _INTEGRATING:
                series[slot, k + 1] = rounded(coefficient) * scale
            else:
                series[slot, k] = coefficient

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
            case "copy":
                return term(0)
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
