"""A sparse linear system in each lane, solved by LU decomposition.

Pivots are diagonal and chosen beforehand, since lanes would differ in them, so the caller must check the residual.
This keeps a zero exactly 0, and a tiny unknown accurate beside huge ones, as an absent or a rare strain needs.
"""

from copy import copy
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.styles import Half, Store, Style
from sir_pipeline.engine.lanes.values import Number, Whole


class Elimination:
    """An order of pivots with little fill-in (Markowitz 1957), and where the entries of the factors lie.

    Columns that `pattern` lacks have only their diagonal. They come last.
    """

    def __init__(self, pattern: NDArray[np.bool_]) -> None:
        self.size, count = pattern.shape
        left = pattern | np.eye(self.size, count, dtype=bool)
        order: list[int] = []
        self.below: list[list[int]] = []
        """For each pivot in turn, the rows of its column that come later."""
        above: dict[int, list[int]] = {column: [] for column in range(self.size)}
        for turn in range(count):
            work = (left.sum(axis=0) - 1.0) * (left[:count].sum(axis=1) - 1)
            work[order] = np.inf
            order.append(pivot := int(work.argmin()))
            left[pivot, pivot] = False
            rows, columns = np.flatnonzero(left[:, pivot]), np.flatnonzero(left[pivot])
            left[np.ix_(rows, columns)], left[pivot], left[:, pivot] = True, False, False
            self.below.append(rows.tolist())
            for column in columns.tolist():
                above[column].append(turn)
        self.order, self.below = [*order, *range(count, self.size)], self.below + [[]] * (self.size - count)
        self.above = [above[column] for column in self.order]
        """For each pivot in turn, the earlier pivots whose rows have an entry in its column, by their turns."""

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The row and the column of each, as they are stored: a column at a time, and from the top down."""
        columns = zip(self.order, self.above, self.below, strict=True)
        return [
            (row, pivot) for pivot, above, below in columns for row in [*(self.order[n] for n in above), pivot, *below]
        ]


class SparseSystem:
    """Set `entries`, in the elimination's order. Then decompose it once, and solve it for any number of vectors."""

    def __init__(self, style: Style, elimination: Elimination, copies: int) -> None:
        self._style, self._size, self._copies, places = style, elimination.size, copies, elimination.entries
        self.entries = style.values(len(places), copies)
        above, below = (np.array(list(map(len, each))) for each in (elimination.above, elimination.below))
        starts = np.append(0, np.cumsum(above + 1 + below))
        self._start, self._diagonal = style.integers(starts.tolist()), style.integers((starts[:-1] + above).tolist())
        self.row = style.integers([row for row, _ in places])
        self._turn = style.integers(np.argsort(elimination.order).tolist())

    def _subtract(self, vector: Store, first: Whole, stop: Whole, factor: Number) -> None:
        for place in self._style.range(first, stop):
            row = self.row(place)
            vector[row] = vector[row] - self.entries[place] * factor

    def _eliminate_below(self, vector: Store, turn: Whole) -> None:
        diagonal = self._diagonal(turn)
        self._subtract(vector, diagonal + 1, self._start(turn + 1), vector[self.row(diagonal)])

    def add_to_diagonal(self, value: Number) -> None:
        for place in map(self._diagonal, self._style.range(0, self._size)):
            self.entries[place] = self.entries[place] + value

    def decompose(self) -> None:
        """Factorise in place, a column at a time. The diagonal gets the inverses of the pivots.

        Both factors' columns are divided by their pivots, so that no substitution waits for a second product.
        """
        style, entries, column = self._style, self.entries, self._style.values(self._size, self._copies)
        for turn in style.range(0, self._size):
            first, diagonal, stop = self._start(turn), self._diagonal(turn), self._start(turn + 1)
            for place in style.range(first, stop):
                column[self.row(place)] = entries[place]
            for place in style.range(first, diagonal):
                self._eliminate_below(column, self._turn(self.row(place)))
            entries[diagonal] = inverse = 1.0 / column[self.row(diagonal)]
            for part in ((first, diagonal), (diagonal + 1, stop)):
                for place in style.range(*part):
                    entries[place] = column[self.row(place)] * inverse

    def of_the_first_copy(self) -> "SparseSystem":
        """The run's own system without its shadow's, to solve for vectors that are not paired."""
        single = copy(self)
        single.entries = cast(Store, Half(self.entries, 0))
        return single

    def solve(self, vector: Store) -> None:
        """Overwrite `vector` with the solution."""
        for turn in self._style.range(0, self._size):
            self._eliminate_below(vector, turn)
        for done in self._style.range(0, self._size):
            turn = self._size - 1 - done
            diagonal = self._diagonal(turn)
            row = self.row(diagonal)
            self._subtract(vector, self._start(turn), diagonal, vector[row])
            vector[row] = vector[row] * self.entries[diagonal]
