"""Cutting a grid into blocks. A block is one chunk of every array, and also a stretch of consecutive runs."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    shape: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most_runs: int) -> "Blocks":
        """Keep trailing dimensions whole, cut the next into equal parts, and take the rest a value at a time."""
        chunk = []
        for length in reversed(shape):
            parts = math.ceil(length / max(1, most_runs))
            chunk.append(math.ceil(length / parts))
            most_runs = most_runs // length if parts == 1 else 1
        return cls(shape, tuple(reversed(chunk)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(length / size) for length, size in zip(self.shape, self.chunk, strict=True))

    @property
    def runs(self) -> int:
        """The number of runs in a full block."""
        return math.prod(self.chunk)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, block: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(block, self.counts)))

    def region(self, block: int) -> tuple[slice, ...]:
        sides = zip(self.position(block), self.chunk, self.shape, strict=True)
        return tuple(slice(index * size, min((index + 1) * size, length)) for index, size, length in sides)

    def extent(self, block: int) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.region(block))

    def span(self, block: int) -> tuple[int, int]:
        """The block's first run, and the one after its last."""
        first = 0
        for side, length in zip(self.region(block), self.shape, strict=True):
            first = first * length + side.start
        return first, first + math.prod(self.extent(block))
