"""The groupings of a population, such as age and place, as axes of the values that differ by group.

In numpy a value has one last axis for each grouping, of length 1 where it does not differ. So a grouping is known by
the number of its axis counted from the end, and a value without groups has the shape that it would have anyway.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.errors import StudyError, quoted, suggest
from sir_pipeline.model.expression import Expression, applied, constant
from sir_pipeline.reading.labels import members_meant
from sir_pipeline.reading.text import plain

Groupings = frozenset[int]
NO_GROUPINGS = Groupings()


@dataclass(frozen=True)
class Selection:
    """For some groupings, the members that are meant. Of the other groupings, all are."""

    members: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.members)

    def __str__(self) -> str:
        return ", ".join(" and ".join(labels) for _, labels in self.members)

    def as_mapping(self) -> dict[str, list[str]]:
        return {grouping: list(labels) for grouping, labels in self.members}


@dataclass(frozen=True)
class Strata:
    names: tuple[str, ...] = ()
    members: tuple[tuple[str, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.names)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.members))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def axes(self) -> range:
        return range(-len(self.names), 0)

    @cached_property
    def all(self) -> Groupings:
        return Groupings(self.axes)

    def axis(self, name: str) -> int:
        if name not in self.names:
            fix = suggest(name, self.names) if self else "Remove it, or add `groups`."
            raise StudyError(f"the study has no grouping {quoted(name)}.", fix)
        return self.names.index(name) - len(self.names)

    def groupings(self, names: Iterable[str]) -> Groupings:
        return Groupings(map(self.axis, names))

    def names_of(self, groupings: Groupings) -> tuple[str, ...]:
        return tuple(self.names[axis] for axis in sorted(groupings))

    def shape_of(self, groupings: Groupings) -> tuple[int, ...]:
        return tuple(self.shape[axis] if axis in groupings else 1 for axis in self.axes)

    def lengths(self, groupings: Groupings) -> tuple[int, ...]:
        """The shape without the other groupings, as results have it."""
        return tuple(self.shape[axis] for axis in sorted(groupings))

    def count(self, groupings: Groupings) -> int:
        return math.prod(self.lengths(groupings))

    def labels(self, groupings: Groupings) -> list[str]:
        """The label of each combination of members, in the order of the rows."""
        return [", ".join(each) for each in product(*(self.members[axis] for axis in sorted(groupings)))]

    def offsets(self, groupings: Groupings) -> NDArray[np.int64]:
        """For each group, the number of its combination of these groupings."""
        return np.broadcast_to(np.arange(self.count(groupings)).reshape(self.shape_of(groupings)), self.shape).ravel()

    def find(self, label: str, grouping: str | None = None) -> tuple[int, int]:
        """The axis and the position of a member."""
        if not self:
            raise StudyError(f"{quoted(label)} names a group, and the study has none.", "Remove it, or add `groups`.")
        axes, label = [self.axis(grouping)] if grouping else self.axes, " ".join(label.split())
        known = {axis: {plain(each): index for index, each in enumerate(self.members[axis])} for axis in axes}
        found = [(axis, self.members[axis].index(label)) for axis in axes if label in self.members[axis]]
        found = found or [
            (axis, known[axis][each]) for axis in axes for each in members_meant(plain(label), known[axis])
        ]
        if len({axis for axis, _ in found}) > 1:
            first, second = self.names[found[0][0]], self.names[found[-1][0]]
            fix = f"Say which, as `in: {{{first}: {label}}}` or I[{first}: {label}]."
            raise StudyError(f"{quoted(label)} is a member of both {first} and {second}.", fix)
        if len(found) != 1:
            owners = " and ".join(self.names[axis] for axis in axes)
            problem = f"{owners} {'has' if len(axes) == 1 else 'have'} no member {quoted(label)}."
            raise StudyError(problem, suggest(label, [each for axis in axes for each in self.members[axis]]))
        return found[0]

    def subscript(self, text: str) -> dict[int, int]:
        """What stands in the brackets of I[child, north] or I[age: child]: a member's position for each axis."""
        labels = {plain(label) for members in self.members for label in members} if "," in text or ":" in text else ()
        chosen: dict[int, int] = {}
        for part in [text] if text in labels else text.split(",") if text else []:
            grouping, _, label = ("", "", part) if part.strip() in labels else part.rpartition(":")
            axis, position = self.find(label, grouping.strip())
            if chosen.setdefault(axis, position) != position:
                problem = f"[{text}] names two members of {self.names[axis]}."
                raise StudyError(problem, "Name one of each grouping, and add such terms up.")
        return chosen

    def selection(self, members: Iterable[tuple[int, int]]) -> Selection:
        chosen = sorted(set(members))
        return Selection(
            tuple(
                (self.names[axis], tuple(self.members[axis][index] for other, index in chosen if other == axis))
                for axis in dict(chosen)
            )
        )

    def positions(self, selection: Selection) -> dict[int, list[int]]:
        axes = {self.axis(name): labels for name, labels in selection.members}
        return {axis: list(map(self.members[axis].index, labels)) for axis, labels in axes.items()}

    def mask(self, positions: Mapping[int, Any]) -> NDArray[np.float64]:
        """1 in the groups that have one of these positions along each of these axes, and else 0."""
        mask = np.ones(self.shape_of(NO_GROUPINGS))
        for axis, chosen in positions.items():
            mask = mask * np.isin(np.arange(self.shape[axis]), chosen).reshape(self.shape_of(Groupings([axis])))
        return mask

    def summed(self, expression: Expression, groupings: Iterable[int]) -> Expression:
        for axis in sorted(groupings, reverse=True):
            expression = applied("sum_over", expression, constant(axis), constant(self.shape[axis]))
        return expression

    def selected(self, expression: Expression, members: Mapping[int, int]) -> Expression:
        for axis, position in members.items():
            expression = applied("member", expression, constant(axis), constant(position))
        return expression

    def with_axes(self, values: Any) -> Any:
        """Add an axis of length 1 for each grouping, so that the value broadcasts against grouped ones."""
        return np.reshape(values, np.shape(values) + (1,) * len(self.names)) if self else values

    def to_rows(self, values: Any, groupings: Groupings, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Rearrange (*shape, *groups) as (combination, *shape), the layout of kernels and states."""
        whole = np.broadcast_to(values, shape + self.shape_of(groupings))
        return np.moveaxis(whole.reshape(*shape, self.count(groupings)), -1, 0) if self else whole[None]

    def from_rows(self, rows: Any, groupings: Groupings) -> Any:
        return np.moveaxis(rows, 0, -1).reshape(rows.shape[1:] + self.shape_of(groupings)) if self else rows[0]

    def in_results(self, rows: Any, groupings: Groupings) -> Any:
        """From (combination, run, ...) to (run, *members, ...), as a view."""
        return np.moveaxis(rows.reshape(self.lengths(groupings) + rows.shape[1:]), len(groupings), 0)
