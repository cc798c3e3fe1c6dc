"""Matrices that all runs share, times a vector in each lane.

Rows go in blocks, which leave out the columns that are 0 in all their rows. So a dense matrix keeps the processor's
multipliers busy, and a sparse one costs only its entries.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.control import Variable, loop
from sir_pipeline.engine.lanes.memory import Array
from sir_pipeline.engine.lanes.values import TRACE, Index, Lanes, Whole

BLOCK = 8
"""So many sums keep two multipliers busy, each of which takes four cycles."""
T = TypeVar("T")


@dataclass(frozen=True)
class Sparse(Generic[T]):
    starts: T
    """(matrix, row): for the first row of each block, and one past the last, where its entries start."""
    entries: T
    """For each column of each block: its number as the bits of a float, and then its values."""


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def packed(matrices: Sequence[NDArray[np.float64]]) -> Sparse[NDArray[np.float64]]:
    """They may differ in size."""
    starts = np.zeros((len(matrices), padded(max(map(len, matrices), default=0)) + 1))
    entries, count = [np.empty(0)], 0
    for index, matrix in enumerate(matrices):
        size = len(matrix)
        blocks: Any = np.pad(matrix, [(0, padded(size) - size), (0, 0)]).reshape(-1, BLOCK, size).swapaxes(1, 2)
        used = blocks.any(axis=2)
        starts[index, : padded(size) + 1 : BLOCK] = count + np.append(0, used.sum(axis=1).cumsum()) * (1 + BLOCK)
        entries.append(np.c_[used.nonzero()[1].astype(np.int64).view(float), blocks[used]].ravel())
        count += len(entries[-1])
    return Sparse(starts, np.concatenate(entries))


def times_vector(
    sparse: Sparse[Array], matrix: int, size: int, vector: Callable[[Whole], Lanes], copies: int
) -> Iterator[tuple[Whole, Lanes]]:
    """Each row of the product, with its value."""
    entries, in_whole_blocks = sparse.entries.contiguous(), size - size % BLOCK

    def columns(row: Whole) -> Iterator[tuple[Index, Lanes]]:
        for entry in loop(sparse.starts.index(matrix, row), sparse.starts.index(matrix, row + BLOCK), 1 + BLOCK):
            yield entry, vector(entries.whole_number(entry))

    def across_runs(row: Whole, first: int, stop: int) -> Iterator[tuple[Whole, Lanes]]:
        sums = {offset: Variable(0.0, copies) for offset in range(first, stop)}
        for entry, value in columns(row):
            for offset, total in sums.items():
                total.set(total.value + entries.get(entry + 1 + offset) * value)
        return ((row + offset, total.value) for offset, total in sums.items())

    def across_rows(row: Whole, height: int) -> Iterator[tuple[Whole, Lanes]]:
        """A single run leaves the lanes free for the rows of a block. Each sum keeps its order, and so its bits."""
        sums = Variable(0.0, copies * BLOCK)
        for entry, value in columns(row):
            in_every_row = value.at([lane // BLOCK for lane in range(copies * BLOCK)])
            sums.set(sums.value + entries.get_consecutive(entry + 1, count=BLOCK) * in_every_row)
        return ((row + offset, sums.value.at(range(offset, copies * BLOCK, BLOCK))) for offset in range(height))

    def block(row: Whole, height: int) -> Iterator[tuple[Whole, Lanes]]:
        if TRACE.get().width == 1:
            yield from across_rows(row, height)
            return
        # Half of the registers hold sums: AVX-512 has 32 of 8 floats, and AVX2 has 16 of 4.
        in_registers = min(BLOCK, (128 if TRACE.get().has_masks else 32) // (copies * TRACE.get().width))
        for first in range(0, height, in_registers):
            yield from across_runs(row, first, min(first + in_registers, height))

    for row in loop(0, in_whole_blocks, BLOCK) if in_whole_blocks else ():
        yield from block(row, BLOCK)
    if size % BLOCK:
        yield from block(in_whole_blocks, size % BLOCK)
