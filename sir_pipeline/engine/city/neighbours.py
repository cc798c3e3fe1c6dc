"""A cell list of the infected, for counting those within reach of a place.

Cells are as wide as the reach, and the table of cells wraps round. So its size follows the number of people, and a
short reach in a large or tightly clustered city costs neither memory nor comparisons.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.compiling import helper
from sir_pipeline.model.system import Floats, Integers

_DIAGONAL = 2.83
"""The diagonal of a square over half its side, rounded up. A radius this long reaches everyone."""


class Cells(NamedTuple):
    radius: float
    half: float
    per_length: float
    side: int
    """Cells along an edge of the table: a power of 2."""
    near: NDArray[np.bool_]
    """Whether a cell or one next to it holds anybody. Most look-ups end here."""
    starts: NDArray[np.int32]
    places: Floats


def new_cells(people: int, size: float, radius: float) -> Cells:
    width = max(radius * (1 + 1e-6), size * 1e-9)
    side = 2 ** max(2, math.ceil(math.log2(min(size / width + 2, math.sqrt(people)))))
    near, starts = np.zeros(side * side, bool), np.zeros(side * side + 1, np.int32)
    return Cells(radius, size / 2, 1 / width, side, near, starts, np.empty((people, 2)))


@helper
def _cell(cells: Cells, x: float, y: float, across: int, up: int) -> np.uint64:
    column = int((x + cells.half) * cells.per_length) + across
    row = int((y + cells.half) * cells.per_length) + up
    return np.uint64((row & (cells.side - 1)) * cells.side + (column & (cells.side - 1)))


@helper
def fill(cells: Cells, places: Floats, members: Integers) -> None:
    """Sort `members` into their cells by counting."""
    starts, near = cells.starts, cells.near
    for cell in range(len(near)):
        starts[cell], near[cell] = 0, False
    for person in members:
        x, y = places[person, 0], places[person, 1]
        starts[_cell(cells, x, y, 0, 0)] += 1
        for up in range(-1, 2):
            for across in range(-1, 2):
                near[_cell(cells, x, y, across, up)] = True
    total = 0
    for cell in range(len(near)):
        total += starts[cell]
        starts[cell] = total
    starts[len(near)] = total
    for person in members:
        x, y = places[person, 0], places[person, 1]
        home = _cell(cells, x, y, 0, 0)
        starts[home] -= 1
        cells.places[starts[home], 0], cells.places[starts[home], 1] = x, y


@helper
def is_near(cells: Cells, x: float, y: float) -> bool:
    return cells.near[_cell(cells, x, y, 0, 0)]


@helper
def count_within_reach(cells: Cells, x: float, y: float, enough: int) -> int:
    """How many members are within the radius of a place, or `enough` if there are more."""
    if cells.radius >= _DIAGONAL * cells.half:
        return min(cells.starts[-1], enough)
    count = 0
    for up in range(-1, 2):
        for across in range(-1, 2):
            cell = np.int64(_cell(cells, x, y, across, up))
            for slot in range(cells.starts[cell], cells.starts[cell + 1]):
                count += (cells.places[slot, 0] - x) ** 2 + (cells.places[slot, 1] - y) ** 2 <= cells.radius**2
                if count >= enough:
                    return count
    return count
