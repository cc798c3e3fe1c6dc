"""Taylor series in time: where their coefficients are kept, and how each follows from those before it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sir_pipeline.engine.algebra.evaluate import weighted_sum
from sir_pipeline.engine.algebra.tape import Layers, Shape
from sir_pipeline.engine.lanes import elementary
from sir_pipeline.engine.lanes.styles import Source, Store, Style
from sir_pipeline.engine.lanes.values import (
    Index,
    Lanes,
    Number,
    Whole,
    half,
    is_finite,
    lanes,
    paired,
    rounded,
    unpaired,
    where,
)
from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING
from sir_pipeline.model.rows import Row, row_range

Convolve = Callable[[int, Whole, Callable[[Any, Any], Number]], Any]
"""The sum of term(j, k - j), given the first j, k and the term."""


class Order(NamedTuple):
    """The nodes whose coefficient k is to be worked out."""

    k: Whole
    layers: Layers
    inverse: Number = 1.0
    """1/k"""
    to_the_next: Number = 0.0
    """The factor from a derivative's coefficient k to the state's next one."""
    scales_weights: bool = False
    """Whether that factor goes into a sum's weights. That takes more products, but the next order waits for none."""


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


class _Column:
    """The series' coefficients of one order, as a store of values."""

    def __init__(self, series: Series, k: Whole) -> None:
        self._series, self._k = series, k

    def __getitem__(self, slot: Whole) -> Any:
        return self._series[slot, self._k]

    def __setitem__(self, slot: Whole, value: Number) -> None:
        self._series[slot, self._k] = value


class Paired:
    """Two operations as one on paired values. Read it at the first one's operand, and write it at its result."""

    def __init__(self, stores: Sequence[Store], lines: Sequence[list[Row]]) -> None:
        self._first, self._second = stores
        self._to_result, self._to_operand = (
            row_range(second).start - row_range(first).start for first, second in zip(*lines, strict=True)
        )

    def __getitem__(self, operand: Whole) -> Lanes:
        return paired(self._first[operand], self._second[operand + self._to_operand])

    def __setitem__(self, result: Whole, pair: Lanes) -> None:
        self._first[result], self._second[result + self._to_result] = unpaired(pair)


def value_of(shape: Shape, operands: Sequence[Any]) -> Number:
    match shape.operation:
        case "copy":
            return operands[0]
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


def coefficient_of(
    shape: Shape, line: Sequence[Whole], order: Order, series: Source, constants: Source, convolve: Convolve
) -> Number:
    """A node's coefficient of this order, from its operands' up to that order and its own below it.

    `fusion.Assignment.reads` must list all that this reads, since nothing else is sure to have been stored.
    """
    (slot, *operands), k, inverse = line, order.k, order.inverse

    def term(operand: int) -> Any:
        return series[operands[operand], k] if shape.varying[operand] else 0.0

    def start(operand: int) -> Any:
        return series[operands[operand], 0] if shape.varying[operand] else constants[operands[operand]]

    if isinstance(k, int) and k == 0:
        return value_of(shape, [start(n) for n in range(len(operands))])
    match shape.operation:
        case "copy":
            return term(0)
        case "sum":
            return weighted_sum([term(n) if n % 2 else start(n) for n in range(len(operands))], shape.detail)
        case "pick":
            return value_of(shape, [start(0), term(1), term(2)])
        case "product":
            return convolve(0, k, lambda i, j: series[operands[0], i] * series[operands[1], j])
        case "quotient":
            rest = term(0) - convolve(1, k, lambda i, j: series[operands[1], i] * series[slot, j])
            return _or_zero(rest * value_of(shape, [1.0, start(1)]))
    if shape.operation in JUMPING:
        return 0.0
    # A function: its change is its slope times its argument's change.
    count = len(ALL_FUNCTIONS[shape.operation].arguments)
    arguments = [each for each, varies in zip(operands[:count], shape.varying, strict=False) if varies]
    parts = [
        _or_zero(convolve(1, k, lambda i, j, x=x, slope=slope: _times(i) * series[x, i] * series[slope, j]))  # type: ignore[misc]
        for x, slope in zip(arguments, operands[count:], strict=True)
    ]
    return sum(parts[1:], parts[0]) * inverse


def next_coefficient_of(
    shape: Shape, line: Sequence[Whole], order: Order, series: Source, constants: Source, convolve: Convolve
) -> Number:
    """The state's next coefficient, from this order of its derivative."""
    if order.scales_weights and shape.operation == "sum":
        weights = [(slot, constants[slot]) for slot in line[1::2]]
        unweighted = sum(isinstance(weight, float) and weight == 1 for _, weight in weights)
        if unweighted < 2:  # A plain x - y is exactly 0 where they are equal. With a fused product it would not be.
            scaled = {slot: rounded(weight * order.to_the_next) for slot, weight in weights}
            return rounded(coefficient_of(shape, line, order, series, scaled, convolve))
    return rounded(rounded(coefficient_of(shape, line, order, series, constants, convolve)) * order.to_the_next)


def _times(count: Whole) -> Number:
    return lanes(count) if isinstance(count, Index) else float(count)


def _or_zero(coefficient: Number) -> Number:
    """Where there is no series, as for sqrt(0) or a logistic curve's 1/(1 + exp(800)), the node stands still.

    The check at the end of the step then keeps the step short enough for that to do no harm.
    """
    return where(is_finite(coefficient), coefficient, 0.0)
