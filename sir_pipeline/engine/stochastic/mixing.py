"""Keeping a product with a contact matrix up to date from one event to the next.

An event changes one group, or two if someone travels. So the product changes by a column or two of the matrix, which
among n groups costs n operations and not n^2.

Rejection against bounds on the rates would cost less for each event in a large outbreak. But while few are infected,
the state leaves any useful bounds every few events, and new ones cost n^2.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.lanes.control import Variable, loop, rarely, when
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.values import TRACE, Lanes, Mask, Whole, transposed, where
from sir_pipeline.engine.stochastic.work import FEWEST_MEMBERS_UPDATED
from sir_pipeline.model.system import Floats

_MOST_CHANGES = 2
"""As for travel. More come from a change of parameters, and then the whole product is cheaper."""
_MOST_ROUNDING = 2.0**16
"""A product is worked out afresh once the values that an entry has passed through add up to this many times its
size. So its relative error stays near 1e-11 at worst, and it is exactly 0 where nobody is infected."""


def columns_of(matrices: Sequence[Floats], width: int) -> Floats:
    """(matrix, column, row), with rows of zeros to fill the last vector."""
    size = max(map(len, matrices), default=0)
    columns = np.zeros((len(matrices), size, size + width))
    for index, matrix in enumerate(matrices):
        columns[index, : len(matrix), : len(matrix)] = matrix.T
    return columns


class UpdatedProducts:
    """Each product is remembered in the slots of its node, with the vector that it was made from."""

    def __init__(self, evaluator: Evaluator, columns: Array) -> None:
        self._evaluator, self._columns, self._size = evaluator, columns, evaluator.tape.varying_size
        self._vectors, self._products, self._passed = (Rows(self._size) for _ in range(3))

    def forget(self, only: Mask) -> None:
        for slot in loop(0, self._size):
            self._vectors.cell(slot).set(math.nan, only)

    def multiply(
        self, only: Mask, matrix: int, size: int, read: Callable[[Whole], Lanes], slot: Callable[[Whole], Whole]
    ) -> Iterator[tuple[Whole, Any]]:
        """Lanes outside `only` keep their last product, so that a run's rounding does not depend on other runs."""
        if size < FEWEST_MEMBERS_UPDATED:
            yield from self._evaluator.multiply(matrix, size, read, 1)
            return
        count, changes = self._find_changes(only, size, read, slot)
        is_stale = Variable(where(count > float(_MOST_CHANGES), 1.0, 0.0))
        for number, (column, change) in enumerate(changes):
            with when((updating := (count > float(number)) & is_stale.value.equals(0.0)).any()):
                self._add_columns(matrix, size, slot, column, change, updating, is_stale)
        with rarely(stale := is_stale.value > 0.0):
            for index, value in self._evaluator.multiply(matrix, size, read, 1):
                self._products.cell(slot(index)).set(value, stale)
                self._passed.cell(slot(index)).set(abs(value), stale)
        for index in loop(0, size):
            yield index, self._products[slot(index)]

    def _find_changes(
        self, only: Mask, size: int, read: Callable[[Whole], Lanes], slot: Callable[[Whole], Whole]
    ) -> tuple[Lanes, list[tuple[Lanes, Lanes]]]:
        """How many entries of the vector have changed, and the places and the changes of the last of them."""
        count, place = Variable(0.0), Variable(0.0)
        found = [(Variable(0.0), Variable(0.0)) for _ in range(_MOST_CHANGES)]
        for index in loop(0, size):
            old, new = self._vectors[slot(index)], read(index)
            differs = only & ~new.equals(old)
            self._vectors[slot(index)] = where(differs, new, old)
            later = [(place.value, new - old), *((column.value, change.value) for column, change in found)]
            for cells, values in zip(found, later, strict=False):
                for cell, value in zip(cells, values, strict=True):
                    cell.set(value, differs)
            count.set(count.value + 1.0, differs)
            place.set(place.value + 1.0)
        return count.value, [(column.value, change.value) for column, change in found]

    def _add_columns(
        self,
        matrix: int,
        size: int,
        slot: Callable[[Whole], Whole],
        column: Lanes,
        change: Lanes,
        only: Mask,
        is_stale: Variable,
    ) -> None:
        """Each lane has a column of its own. A square of their entries is loaded at once, and turned into rows."""
        width, chosen, worst = TRACE.get().width, Rows(1), Variable(0.0)
        chosen[0], change = column, where(only, change, 0.0)
        columns, counted = [chosen.index_of_lane(0, lane) for lane in range(width)], where(only, 1.0, 0.0)

        def add(first: Whole, count: int) -> None:
            entries = transposed([self._columns.get_consecutive(matrix, each, first) for each in columns])
            for offset, entry in enumerate(entries[:count]):
                row = slot(first + offset)
                self._products[row] = product = self._products[row] + entry * change
                self._passed[row] = passed = self._passed[row] + counted * abs(product)
                worst.set(1.0, ~(passed <= _MOST_ROUNDING * abs(product)))

        for first in loop(0, size - size % width, width):
            add(first, width)
        if size % width:
            add(size - size % width, size % width)
        is_stale.set(1.0, only & (worst.value > 0.0))
