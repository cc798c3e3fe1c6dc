"""Choosing which runs a figure shows, from the user's `x`, `y` and `at` or else sensibly, and saying which."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from sir_pipeline.model.expression import constant
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.model.system import Integers
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.grid import Dimension, Grid
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted, listed, show

if TYPE_CHECKING:
    import xarray as xr

Position = dict[str, int]
"""An index along each of some dimensions."""


def evenly(length: int, count: int) -> Integers:
    """`count` indices with both ends among them, or the middle one alone."""
    if count == 1:
        return np.array([(length - 1) // 2])
    return np.linspace(0, length - 1, min(count, length)).round().astype(np.int64)


def thinned(dimensions: Sequence[Dimension], most: int) -> dict[str, Integers]:
    """Indices of a subgrid of at most `most` points, made by thinning the longest dimensions."""
    counts = [len(dimension) for dimension in dimensions]
    while math.prod(counts) > most:
        longest = counts.index(max(counts))
        counts[longest] = int(counts[longest] / 1.02)
    return {dimension.name: evenly(len(dimension), count) for dimension, count in zip(dimensions, counts, strict=True)}


def latin_hypercube_indices(shape: Sequence[int], count: int) -> Integers:
    """The numbers of up to `count` points of a grid, among which every dimension takes values from end to end."""
    if math.prod(shape) <= count:
        return np.arange(math.prod(shape))
    generator, levels = np.random.default_rng(0), np.linspace(0, 1, count)
    indices = [generator.permutation((levels * length).astype(int).clip(max=length - 1)) for length in shape]
    return np.unique(np.ravel_multi_index(indices, shape))


def positions(indices: dict[str, Integers]) -> list[Position]:
    return [dict(zip(indices, map(int, each), strict=True)) for each in itertools.product(*indices.values())]


@dataclass(frozen=True)
class Arrangement:
    runs: Integers
    """(panel, line): run numbers."""
    panels: list[str]
    lines: list[str]
    ordered: bool
    """Whether the lines follow one numeric axis, and so call for a sequence of colours."""
    caption: str


@dataclass(frozen=True)
class View:
    study: Study
    x: str | None = None
    y: str | None = None
    at: Position = field(default_factory=dict)
    members: dict[int, int] = field(default_factory=dict)
    """For some groupings, by their axes, the member to show in place of their sum."""

    def of_group(self, data: "xr.Dataset") -> "xr.Dataset":
        """Without the groupings' dimensions: for each, one member or their sum."""
        names = self.study.strata.names
        data = data.isel(
            {names[axis]: each for axis, each in self.members.items() if names[axis] in data.dims}, drop=True
        )
        split = {key: [name for name in names if name in data[key].dims] for key in data}
        sums = {key: data[key].sum(over, skipna=False, keep_attrs=True) for key, over in split.items() if over}
        return data.assign(sums).drop_vars(names, errors="ignore")

    @property
    def whole(self) -> "View":
        return replace(self, members={})

    @property
    def _group_in_words(self) -> list[str]:
        if not (strata := self.study.strata):
            return []
        if not self.members:
            return [f"There are {counted(strata.size, 'group')} by {listed(strata.names)}."]
        chosen = strata.selection(self.members.items())
        return [
            f"What each {' and '.join(chosen.as_mapping())} has of its own is shown for {chosen}; the rest is of all."
        ]

    @property
    def grid(self) -> Grid:
        return self.study.grid

    @property
    def asked(self) -> list[Dimension]:
        """The dimensions of `x` and `y`."""
        found = self.grid.swept | {dimension.name: dimension for dimension in self.grid.dimensions}
        return [found[name] for name in (self.x, self.y) if name]

    @property
    def free(self) -> list[Dimension]:
        """What is left to show, apart from replicates. Draws give way to scenarios, unless asked for."""
        found = [each for each in self.grid.dimensions if len(each) > 1 and each.name not in (*self.at, "replicate")]
        asked = [each.name for each in self.asked]
        return [each for each in found if not (each.name == "sample" and each.is_table) or each.name in asked] or found

    def numeric_axes(self, shortest: int = 2) -> list[Dimension]:
        """Up to two, for across and up: those asked for, else the longest in the study's order."""
        taken = (self.x, self.y)
        spare = [
            each for each in self.free if each.is_numeric_axis and each.name not in taken and len(each) >= shortest
        ]
        longest = {each.name for each in sorted(spare, key=len, reverse=True)[: taken.count(None)]}
        others = iter(each for each in spare if each.name in longest)
        chosen: list[Dimension | None] = []
        for name in taken:
            if not name:
                chosen.append(next(others, None))
            elif name in self.grid.names:
                chosen.append(self.grid[name])
        return [each for each in chosen if each is not None and each.is_numeric_axis]

    def fitting(self, most: int, besides: Iterable[str] = ()) -> list[Dimension]:
        """Free dimensions that can be shown together in `most` lines or panels. Categorical ones are preferred."""
        asked, besides = [each.name for each in self.asked], set(besides)
        chosen: list[Dimension] = []
        for each in sorted(self.free, key=lambda each: (each.name not in asked, each.is_numeric_axis)):
            must = not chosen and (each.name == "case" or each.name in asked)
            if each.name not in besides and (must or Grid((*chosen, each)).size <= most):
                chosen.append(each)
        return [each for each in self.free if any(each is other for other in chosen)]

    def fixed(self, shown: Iterable[str]) -> Position:
        """Where the dimensions that are not shown stand: as asked, else in the middle."""
        hidden = [each for each in self.grid.dimensions if each.name not in set(shown)]
        return {each.name: self.at.get(each.name, (len(each) - 1) // 2) for each in hidden}

    def run_at(self, position: Position) -> int:
        run = 0
        for dimension in self.grid.dimensions:
            run = run * len(dimension) + position[dimension.name]
        return run

    def label(self, position: Position) -> str:
        return ", ".join(self._one_label(self.grid[name], index) for name, index in position.items())

    def _one_label(self, dimension: Dimension, index: int) -> str:
        label = dimension.labels[index]
        if isinstance(label, str):
            return label
        if dimension.name == "case" and len(dimension.values) <= 4:
            return ", ".join(self._equation(name, values[index]) for name, values in dimension.values.items())
        return f"{dimension.name} = {show(label, 4)}" if dimension.is_axis else f"{dimension.name} {label}"

    def _equation(self, name: str, value: float) -> str:
        words = bounds_of(name, self.study.model).words
        return f"{name} = {words[int(value)] if words else show(value, 4)}"

    def caption(self, shown: dict[str, Integers]) -> str:
        """What is fixed, and what was left out, when these indices are shown."""
        study, fixed = self.study, self.fixed([*shown, "replicate"])
        stated = [
            f"{name} = {as_text(formula)}" if formula.names else self._equation(name, formula.evaluate({}))
            for name in dict.fromkeys([*study.places, *study.model.parameters])
            if (formula := study.formulas.get(name))
            and name not in (*study.groups.places, *study.knots)
            and (name in study.places or ("flows" in study.kind.traits and formula != constant(0)))
        ]
        values = [self._one_label(self.grid[name], index) for name, index in fixed.items()]
        stated += [f"{stated_name(name)} from a table" for name in study.tables]
        values += stated if len(stated) <= 12 else [*stated[:12], "and more"]
        heading = "Before changes" if any(change.targets for change in study.changes) else "Fixed"
        sentences = [*self._group_in_words, *([f"{heading}: {', '.join(values)}."] if values else [])]
        if 0 < len(study.changes) <= 4:
            sentences.append(f"Changes: {'; '.join(map(str, study.changes))}.")
        defaulted = [self.grid[name] for name in fixed if name not in self.at and len(self.grid[name]) > 1]
        if axes := [each.name for each in defaulted if each.is_axis]:
            sentences.append(f"The middle value of {listed(axes)} is shown; the option `at` chooses another.")
        if unordered := [each.name for each in defaulted if not each.is_axis]:
            sentences.append(f"The {listed(unordered)} shown need not be typical; the option `at` chooses another.")
        for name, indices in shown.items():
            if len(indices) < len(self.grid[name]):
                sentences.append(f"Shown are {len(indices):,} of the {len(self.grid[name]):,} values of {name}.")
        return " ".join(sentences)

    def arrange(self, along: Sequence[Dimension], most_lines: int, most_panels: int) -> Arrangement:
        """Lines along these dimensions, and panels for as many of the others as fit."""
        lines = thinned(along, most_lines)
        across = self.fitting(most_panels, besides=lines) if most_panels > 1 else []
        panels = thinned(sorted(across, key=len), most_panels)  # The longest runs across the page.
        fixed = self.fixed([*lines, *panels]) | {"replicate": self.at.get("replicate", 0)}
        runs = [[self.run_at(fixed | panel | line) for line in positions(lines)] for panel in positions(panels)]
        return Arrangement(
            np.array(runs),
            [self.label(panel) for panel in positions(panels)],
            [self.label(line) for line in positions(lines)],
            ordered=len(along) == 1 and along[0].is_numeric_axis and len(along[0]) > 2,
            caption=self.caption(panels | lines),
        )
