"""A graph inside a kernel: each node's value, and its Taylor series in time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from sir_pipeline.engine.algebra.fusion import Loop, fused
from sir_pipeline.engine.algebra.graph import as_float
from sir_pipeline.engine.algebra.series import Order, Paired, Series, coefficient_of, next_coefficient_of, value_of
from sir_pipeline.engine.algebra.tape import Layers, Shape, Tape
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.sparse import Sparse, times_vector
from sir_pipeline.engine.lanes.styles import Half, Source, Store, Style, Unrolled
from sir_pipeline.engine.lanes.values import Lanes, Number, Whole, half, lanes, rounded
from sir_pipeline.model.functions import OVER_GROUPS
from sir_pipeline.model.rows import Row, at_member, stride_along

_MOST_ROWS_BOUND_BY_LATENCY = 6
"""The series of so small a state has too little arithmetic to fill the time that each order waits for the last."""


class _InRegisters(dict[tuple[Whole, Whole], Number]):
    """The coefficients that one turn of a loop has worked out. Any other is read from the series."""

    def __init__(self, series: Series) -> None:
        self._series = series

    def __missing__(self, at: tuple[Whole, Whole]) -> Number:
        return self._series[at]


class _Constants:
    """Numbers that are known while the code is written stay numbers, so that weights of 1 drop out."""

    def __init__(self, store: Store) -> None:
        self._store, self.known = store, dict[int, float]()

    def __getitem__(self, slot: Any) -> Any:
        return self.known[slot] if isinstance(slot, int) and slot in self.known else self._store[slot]

    def __setitem__(self, slot: Any, value: Number) -> None:
        if isinstance(value, float) and isinstance(slot, int):
            self.known[slot] = value
        self._store[slot] = value


class Past(Protocol):
    """Where an evaluator finds past values. They are paired if the run has a shadow."""

    rows: list[Row]

    def prepare(self, time: Lanes) -> None: ...

    def with_slope(self, row: Whole, time: Lanes) -> tuple[Lanes, Lanes]: ...

    def series(self, row: Whole, time: Lanes, unit: Number) -> list[Number]: ...


Multiply = Callable[[int, int, Callable[[Whole], Lanes], Callable[[Whole], Whole]], Iterator[tuple[Whole, Any]]]
"""The entries of a product, given the matrix, its size, and functions from an entry to the vector's and to its slot."""


class Linearisation(NamedTuple):
    values: Store
    """The nodes' values, by slot."""
    along: Callable[[Iterable[Whole], Number], Store]
    """Their derivatives (forward mode) when some rows of the state each rise by 1, and time by a number."""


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
        self.constants.known.update((slot, as_float(value)) for slot, value in numbers if isinstance(slot, int))

    def set_constants(self, **leaves: tuple[Sequence[Row], Callable[[Whole], Number]]) -> None:
        """For each of `input`, `start` and `span`: the rows of each such leaf, and a function that reads a row."""
        for operation, (rows, read) in leaves.items():
            for slot, row in self.style.rows_of([(slot, rows[index]) for slot, index in self.tape.leaves(operation)]):
                self.constants[slot] = read(row)
        for shape, table in self.tape.layers(self.tape.constant).items():
            if shape.operation in OVER_GROUPS:
                self._over_groups(shape, table, self.constants, 1)
                continue
            for slot, *operands in self.style.rows_of(table):
                self.constants[slot] = value_of(shape, [self.constants[each] for each in operands])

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

    def multiply(self, matrix: int, size: int, read: Callable[[Whole], Lanes], copies: int) -> Iterator[Any]:
        """Each entry of a matrix times a vector, after its index."""
        assert self._matrices
        product = partial(times_vector, self._matrices, matrix, size, copies=copies)
        return self.style.indexed(size, read, product, copies)

    def _over_groups(
        self, shape: Shape, table: list[list[Row]], values: Store, copies: int, multiply: Multiply | None = None
    ) -> None:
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

            def place(index: Whole, first: Whole = slot, stride: Whole = stride) -> Whole:
                return first + index * stride

            matrix = shape.detail, length, read
            for index, value in multiply(*matrix, place) if multiply else self.multiply(*matrix, copies):
                values[place(index)] = value

    def _work_out(
        self,
        orders: Iterable[Order],
        series: Series,
        wanted: Iterable[int],
        state: Source = (),
        multiply: Multiply | None = None,
    ) -> None:
        """Only the nodes that are `wanted` are sure to be in the series afterwards."""
        copies = series.copies

        def result(shape: Shape, line: Sequence[Whole], order: Order, known: Source) -> Number:
            if shape.operation == "state":
                return state[line[0]] if copies == 2 else half(state[line[0]])
            convolve = partial(self.style.convolve, copies=copies)
            if shape.orders_ahead:
                return next_coefficient_of(shape, line, order, known, self.constants, convolve)
            return rounded(coefficient_of(shape, line, order, known, self.constants, convolve))

        if self.style.fuses_loops:
            for each in fused(orders, {self.tape.slots[place] for place in wanted}):
                if each.assignments[0].needs_its_own_loops:
                    self._in_their_own_loops(each, series, multiply)
                else:
                    self._in_one_loop(each, series, result)
            return
        for order in orders:
            for shape, table in order.layers.items():
                if shape.operation in OVER_GROUPS:
                    self._over_groups(shape, table, series.coefficients(order.k), copies, multiply)
                    continue
                for line in self.style.rows_of(table):
                    series[line[0], order.k + shape.orders_ahead] = result(shape, line, order, series)

    def _in_their_own_loops(self, loop: Loop, series: Series, multiply: Multiply | None) -> None:
        shape, lines = loop.assignments[0].shape, [each.line for each in loop.assignments]
        stores = [series.coefficients(each.order.k) for each in loop.assignments]
        if len(lines) == 2 and not multiply:
            self._over_groups(shape, lines[:1], Paired(stores, lines), 2 * series.copies)
            return
        for line, store in zip(lines, stores, strict=True):
            self._over_groups(shape, [line], store, series.copies, multiply)

    def _in_one_loop(self, loop: Loop, series: Series, result: Callable[..., Number]) -> None:
        totals: dict[tuple[Any, int], Variable] = {
            each.result: Variable(0.0, series.copies) for each in loop.assignments if each.is_a_total
        }
        rows = list(dict.fromkeys(row for each in loop.assignments for row in each.line))
        for indices in self.style.rows_of([rows]):
            index_of, known = dict(zip(rows, indices, strict=True)), _InRegisters(series)
            for each in loop.assignments:
                line = [index_of[row] for row in each.line]
                at = line[0], each.result[1]
                if total := totals.get(each.result):
                    total.set(total.value + known[line[1], at[1]])
                    continue
                known[at] = result(each.shape, line, each.order, known)
                if each.result in loop.stored:
                    series[at] = known[at]
        for at, total in totals.items():
            series[at] = total.value

    def _orders(self, start: int, stop: int, layers: Layers, unit: Number = 0.0) -> Iterator[Order]:
        inverse = self.style.numbers([1 / max(k, 1) for k in range(stop + 1)])
        is_small = isinstance(self.style, Unrolled) and self.tape.state_size <= _MOST_ROWS_BOUND_BY_LATENCY
        for k in self.style.orders(start, stop):
            yield Order(k, layers, inverse(k), rounded(unit * inverse(k + 1)), scales_weights=is_small)

    def values(
        self,
        targets: Sequence[int],
        time: Number,
        state: Source,
        known: tuple[Sequence[int], Source] = ((), ()),
        copies: int = 1,
        multiply: Multiply | None = None,
    ) -> Store:
        """The targets' values, by slot. No others are set, not even the state's.

        `known` holds nodes that are not worked out again, and their values by slot. `multiply` takes the place of
        the plain product with a matrix.
        """
        tape, (held, source) = self.tape, known
        series = Series(self.style, tape.varying_size, 0, copies)
        values, needed = series.coefficients(0), tape.graph.needed_by(targets, without=set(held))
        values[tape.state_size] = time
        for slot in self.style.each([tape.slots[place] for place in held]):
            values[slot] = half(source[slot])
        copy = state.which if isinstance(state, Half) else 0
        self._read_past(needed, time, values, None if copies == 2 else copy)
        layers = tape.layers((place for place in needed if tape.graph.varies[place]), with_state=True)
        self._work_out([Order(0, layers)], series, targets, state, multiply)
        return values

    def linearised(self, targets: list[int], time: Number, state: Source, copies: int) -> Linearisation:
        tape, style = self.tape, self.style
        series, needed = Series(style, tape.varying_size, 1, copies), tape.series_needed_by(targets)
        series[tape.state_size, 0] = time
        self._read_past(needed, time, series.coefficients(0), None if copies == 2 else 0)
        self._work_out([Order(0, tape.layers(needed, with_state=True))], series, needed, state)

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
            self._work_out([Order(1, tape.layers(needed, with_partials=True))], series, targets)
            return series.coefficients(1)

        return Linearisation(series.coefficients(0), along)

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

        def orders() -> Iterator[Order]:
            yield Order(0, tape.layers(needed))
            yield from self._orders(1, order + 1, tape.layers(needed, with_partials=True))

        self._work_out(orders(), series, targets)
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
        tape, series = self.tape, Series(self.style, self.tape.varying_size, order, copies)
        series.set_polynomial(tape.state_size, [time, unit])
        wanted = [*tape.state, *others]
        needed = tape.series_needed_by([*(slope for _, slope in derivatives), *wanted])
        self._read_past_series(needed, time, unit, series)
        unstored = tape.unstored_sums(needed, others)
        stored, integrating = [each for each in needed if each not in unstored], tape.integrating(derivatives, unstored)

        def orders() -> Iterator[Order]:
            yield Order(0, tape.layers(stored, with_state=True) | integrating, to_the_next=unit)
            yield from self._orders(1, order, tape.layers(stored, with_partials=True) | integrating, unit)
            yield Order(order, tape.layers(tape.series_needed_by(others), with_partials=True), 1 / order)

        self._work_out(orders(), series, wanted, state)
        return series
