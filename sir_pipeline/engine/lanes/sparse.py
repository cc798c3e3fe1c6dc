"""Matrices that all runs share, times a vector in each lane.

Rows go in blocks, which leave out the columns that are 0 in all their rows. So a dense matrix keeps the processor's
multipliers busy, and a sparse one costs only its entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.control import Cell, loop
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.values import Whole

BLOCK = 4
T = TypeVar("T")


@dataclass(frozen=True)
class Sparse(Generic[T]):
    starts: T
    """(matrix, row): for the first row of each block, and one past the last, where its entries start."""
    entries: T
    """For each column of each block: its number, and then its values."""


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def packed(matrices: Sequence[NDArray[np.float64]]) -> Sparse[NDArray[np.float64]]:
    if not matrices:
        return Sparse(np.empty((0, 0)), np.empty(0))
    size = len(matrices[0])
    blocks: Any = np.zeros((len(matrices), padded(size), size))
    blocks[:, :size] = matrices
    blocks = blocks.reshape(len(matrices), padded(size) // BLOCK, BLOCK, size).swapaxes(2, 3)
    used = blocks.any(axis=3)
    ends = used.sum(axis=2).cumsum().reshape(used.shape[:2])
    starts = np.c_[ends - used.sum(axis=2), ends[:, -1:]] * (1.0 + BLOCK)
    return Sparse(starts.repeat(BLOCK, axis=1), np.c_[used.nonzero()[2], blocks[used]].ravel())


def multiply(sparse: Sparse[Array], matrix: int, size: int, vectors: Rows, products: Rows, first: Whole) -> None:
    """The vector and its product both start at the row `first`, and have room for a padded size."""
    entries = sparse.entries.contiguous()
    for row in loop(0, size, BLOCK):
        sums = [Cell(0.0, vectors.copies) for _ in range(BLOCK)]
        for entry in loop(sparse.starts.index(matrix, row), sparse.starts.index(matrix, row + BLOCK), 1 + BLOCK):
            value = vectors[first + entries.index(entry)]
            for offset, total in enumerate(sums, 1):
                total.set(total.value + entries.get(entry + offset) * value)
        for offset, total in enumerate(sums):
            products[first + row + offset] = total.value
