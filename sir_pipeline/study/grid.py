"""The runs of a study, as the product of its dimensions. Runs are numbered in C order and never all listed."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.words import show

Points = dict[str, Floats]
"""For each swept name, its value in each of some runs."""


@dataclass(frozen=True)
class Dimension:
    """One dimension of the grid: an axis named after the value that it sweeps, or `case`, `sample` or `replicate`."""

    name: str
    labels: NDArray[Any]
    values: Points
    stated: Any
    """The dimension as a study file would write it."""
    logarithmic: frozenset[str] = frozenset()
    percentages: frozenset[str] = frozenset()
    """The names of which some case's value was written with %."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_axis(self) -> bool:
        return self.name not in ("case", "sample", "replicate")

    @property
    def is_table(self) -> bool:
        """Whether its rows of values were given one by one, as cases always are and a sample may be."""
        return not self.is_axis and isinstance(self.stated, list)

    @property
    def is_numeric_axis(self) -> bool:
        return self.is_axis and self.labels.dtype.kind == "f"


@dataclass(frozen=True)
class Grid:
    dimensions: tuple[Dimension, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(dimension) for dimension in self.dimensions)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def swept(self) -> dict[str, Dimension]:
        """Each swept name, with the dimension along which it varies."""
        return {name: dimension for dimension in self.dimensions for name in dimension.values}

    def __getitem__(self, name: str) -> Dimension:
        return self.dimensions[self.names.index(name)]

    def indices(self, runs: Integers) -> tuple[Integers, ...]:
        return np.unravel_index(runs, self.shape) if self.dimensions else ()

    def position(self, run: int) -> dict[str, int]:
        """One run's index along each dimension."""
        return {name: int(index[0]) for name, index in zip(self.names, self.indices(np.array([run])), strict=True)}

    def points(self, runs: Integers) -> Points:
        return {
            name: values[index]
            for dimension, index in zip(self.dimensions, self.indices(runs), strict=True)
            for name, values in dimension.values.items()
        }

    def first_point(self) -> Points:
        return {name: dimension.values[name][:1] for name, dimension in self.swept.items()}

    def varying(self, names: Collection[str]) -> "Grid":
        """The grid without the dimensions that sweep none of `names`."""
        return Grid(
            tuple(dimension for dimension in self.dimensions if any(name in names for name in dimension.values))
        )

    def subsample(self, count: int) -> Integers:
        """All runs if there are at most `count`. Else that many: corners first, then a seeded draw."""
        if self.size <= count:
            return np.arange(self.size)
        generator = np.random.default_rng(0)
        varied = sum(length > 1 for length in self.shape)
        picks = np.arange(2**varied) if 2**varied <= count else generator.integers(2**varied, size=count // 2)
        # Each bit of a pick chooses the first or the last value along one of the dimensions that vary.
        corners = np.zeros(len(picks), np.int64)
        for length in self.shape:
            corners = corners * length + picks % 2 * (length - 1)
            picks = picks // min(length, 2)
        candidates = np.concatenate([corners, generator.choice(self.size, count, replace=False)])
        first_seen = np.sort(np.unique(candidates, return_index=True)[1])
        return np.sort(candidates[first_seen[:count]])

    def label(self, run: int) -> str:
        """A run in words, such as `b = 0.5, case = measles`."""
        return ", ".join(f"{name} = {show(self[name].labels[index])}" for name, index in self.position(run).items())


def batches(start: int, stop: int, size: int) -> Iterator[Integers]:
    return (np.arange(first, min(first + size, stop)) for first in range(start, stop, size))
