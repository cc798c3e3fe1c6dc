"""Where values lie in a kernel's memory, or in a state. One that differs by group has a row for each combination."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class RowSpan(NamedTuple):
    """The row of a group is `first` plus its position along each grouping times that grouping's stride."""

    first: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """0 along the groupings by which the value does not differ."""


Row = int | RowSpan


def allocate(shapes: Iterable[tuple[int, ...]], first: int = 0) -> list[Row]:
    """Consecutive rows for values of these shapes."""
    rows: list[Row] = []
    for shape in shapes:
        strides = tuple(math.prod(shape[axis + 1 :]) * (length > 1) for axis, length in enumerate(shape))
        rows.append(RowSpan(first, shape, strides) if any(strides) else first)
        first += math.prod(shape)
    return rows


def interleaved(shape: tuple[int, ...], count: int, first: int) -> list[Row]:
    """Rows for so many values of one shape, with those of a group side by side."""
    [row] = allocate([shape])
    if isinstance(row, int):
        return list(range(first, first + count))
    return [RowSpan(first + n, shape, tuple(count * stride for stride in row.strides)) for n in range(count)]


def row_range(row: Row) -> range:
    return range(row, row + 1) if isinstance(row, int) else range(row.first, row.first + math.prod(row.shape))


def row_slice(row: Row) -> slice:
    return slice(row_range(row).start, row_range(row).stop)


def count_rows(rows: Iterable[Row]) -> int:
    return sum(len(row_range(row)) for row in rows)


def at_member(row: Row, axis: int, position: int = 0) -> Row:
    """The rows of one member of a grouping."""
    if isinstance(row, int):
        return row
    shape, strides, first = list(row.shape), list(row.strides), row.first + position * row.strides[axis]
    shape[axis], strides[axis] = 1, 0
    return RowSpan(first, tuple(shape), tuple(strides)) if any(strides) else first


def stride_along(row: Row, axis: int) -> int:
    return 0 if isinstance(row, int) else row.strides[axis]
