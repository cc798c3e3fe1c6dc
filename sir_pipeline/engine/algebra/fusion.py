"""Loop fusion: putting as much of a grouped model's arithmetic as possible into each loop over the groups.

Such a model is bound by loads and stores, and a value that is used in the loop that makes it needs neither. A loop
runs on into the next order of a series, until all that is left waits for something from other groups.
"""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from sir_pipeline.engine.algebra.series import Order
from sir_pipeline.engine.algebra.tape import Shape
from sir_pipeline.model.functions import ALL_FUNCTIONS, OVER_GROUPS
from sir_pipeline.model.rows import Row

Coefficient = tuple[Row, Any]
"""A node's slot, and an order."""
_LINEAR = ("copy", "sum", *OVER_GROUPS)


@dataclass(frozen=True, eq=False)
class Assignment:
    """One coefficient of one node, in all its groups."""

    shape: Shape
    line: list[Row]
    order: Order

    @property
    def result(self) -> Coefficient:
        return self.line[0], self.order.k + self.shape.orders_ahead

    @cached_property
    def reads(self) -> set[Coefficient]:
        """A linear operation reads one order. Others read those below it too, some also of their own result."""
        (slot, *operands), k, operation = self.line, self.order.k, self.shape.operation
        assert isinstance(k, int)
        count = len(ALL_FUNCTIONS[operation].arguments) if operation in ALL_FUNCTIONS else len(operands)
        varying = [row if varies else None for row, varies in zip(operands, self.shape.varying, strict=True)]
        earlier = [] if operation in _LINEAR else varying if operation == "product" else [slot, *varying]
        found = {(row, k) for row in varying[:count]} | {(row, j) for row in earlier for j in range(k)}
        return {(row, j) for row, j in found if row is not None}

    @property
    def is_a_total(self) -> bool:
        """Whether it sums its operand down to one number, which any loop over that operand's groups can do."""
        return self.shape.operation == "sum_over" and isinstance(self.line[0], int)

    @property
    def needs_its_own_loops(self) -> bool:
        return self.shape.operation in OVER_GROUPS and not self.is_a_total

    def shares_a_matrix_with(self, other: "Assignment") -> bool:
        """Whether both multiply by one matrix, and go through their groups alike."""
        strides = [[getattr(row, "strides", None) for row in each.line] for each in (self, other)]
        is_alike = self.shape._replace(level=0) == other.shape._replace(level=0) and strides[0] == strides[1]
        return self.shape.operation == "mix" and is_alike

    @cached_property
    def extent(self) -> tuple[int, ...]:
        """The shape of the groups that its loop goes over."""
        row = self.line[1 if self.is_a_total else 0]
        return () if isinstance(row, int) else row.shape


class Loop(NamedTuple):
    assignments: list[Assignment]
    """If they need their own loops, there is one, or two that share a matrix."""
    stored: set[Coefficient]
    """The results that are needed outside the loop."""


def fused(orders: Iterable[Order], wanted: Container[Row]) -> Iterator[Loop]:
    """`wanted` are the slots that will be read afterwards."""
    assignments = [
        Assignment(shape, line, order) for order in orders for shape, table in order.layers.items() for line in table
    ]
    loops, loop_of = list(_scheduled(assignments)), dict[Coefficient, int]()
    for number, loop in enumerate(loops):
        loop_of |= dict.fromkeys((each.result for each in loop), number)
    read_later = {read for each in assignments for read in each.reads if loop_of.get(read) != loop_of[each.result]}
    for loop in loops:
        yield Loop(loop, {each.result for each in loop if each.line[0] in wanted or each.result in read_later})


def _scheduled(waiting: list[Assignment]) -> Iterator[list[Assignment]]:
    """Small loops go first, so that as much as possible is ready for the large ones."""
    unknown = {each.result for each in waiting}
    while waiting:
        ready = [each for each in waiting if unknown.isdisjoint(each.reads)]
        if first := next((each for each in ready if each.needs_its_own_loops), None):
            # Loading a matrix takes longer than multiplying by it, so each entry serves two products if it can.
            loop = [first, *(each for each in ready if each is not first and each.shares_a_matrix_with(first))][:2]
        else:
            loop, extent = [], min((each.extent for each in ready), key=math.prod)
            for each in waiting:
                if not each.needs_its_own_loops and each.extent == extent and unknown.isdisjoint(each.reads):
                    loop.append(each)
                    if not each.is_a_total:
                        unknown.remove(each.result)
        unknown -= {each.result for each in loop}
        taken = set(loop)
        waiting = [each for each in waiting if each not in taken]
        yield loop
