"""What is compared: a result, or an expression in results and constant values, for each run of part of a cube."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sir_pipeline.cube.contents import cube_variables
from sir_pipeline.engine.codes import Status
from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import OPERATIONS, Expression, Label, Leaf
from sir_pipeline.model.functions import COMPARISONS
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.model.symbols import groupings_of, is_stated, stated_name
from sir_pipeline.model.system import Flags, Floats
from sir_pipeline.study.labels import adds_over_groups
from sir_pipeline.study.study import Study
from sir_pipeline.study.variation import acted_on

if TYPE_CHECKING:
    import xarray as xr

ALL = "all"
"""In place of a member, for the sum over all groups."""


@dataclass(frozen=True)
class Quantities:
    study: Study

    @cached_property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """Each result's dimensions other than the grid's: its groupings, and time."""
        skipped = len(self.study.grid.names)
        return {
            name: each.dimensions[skipped:]
            for name, each in cube_variables(self.study).items()
            if each.values is None and name not in ("status", "peak_kind", "error", "step")
        }

    @cached_property
    def constants(self) -> dict[str, str]:
        """The study's names that do not vary in time, each with the name of its value in each group."""
        keys = sorted(filter(is_stated, self.study.values(self.study.grid.points(np.zeros(1, int)))), key=len)
        found = {stated_name(key): key for key in keys if not self.adds_up(stated_name(key)) or not groupings_of(key)}
        return {name: key for name, key in found.items() if name not in self.dimensions and name != "replicate"}

    def adds_up(self, name: str) -> bool:
        """Whether a quantity can be summed over groups. Counts can, but maxima and times cannot."""
        if measure := self.study.measures.get(name):
            return adds_over_groups(self.study, measure)
        return name in self.dimensions or name in (self.study.population_name, *self.study.initial_names)

    def groupings(self, name: str) -> Groupings:
        if name in self.dimensions:
            return self.study.strata.groupings(each for each in self.dimensions[name] if each != "time")
        return groupings_of(self.constants[name])

    def result(self, part: "xr.Dataset", name: str) -> Floats:
        """NaN for flagged runs. A time that never comes is infinite."""
        values, measure = part[name].values.astype(float), self.study.measures.get(name)
        if measure and measure.kind == "first":
            values[np.isnan(values)] = np.inf
        values[part.status.values != Status.OK] = np.nan
        return values

    def rows(self, part: "xr.Dataset", name: str) -> Floats:
        """(*grid, row): each group and time, after the sum over all groups if that means something."""
        values, shape = self.result(part, name), part.status.shape
        values = values.reshape(*shape, self.study.strata.count(self.groupings(name)), -1)
        if self.groupings(name) and self.adds_up(name):
            values = np.concatenate([values.sum(axis=-2, keepdims=True), values], axis=-2)
        return values.reshape(*shape, -1)

    def row_labels(self, name: str) -> dict[str, np.ndarray]:
        """The member of each grouping, and for a curve the time, in each of its rows."""
        strata, by = self.study.strata, self.groupings(name)
        found, count = {}, strata.count(by)
        has_sum = bool(by) and self.adds_up(name)
        indices = dict(
            zip(sorted(by), np.unravel_index(np.arange(count), strata.lengths(by)) if by else (), strict=True)
        )
        for axis in strata.axes:
            members = [strata.members[axis][each] for each in indices[axis]] if axis in by else [ALL] * count
            found[strata.names[axis]] = np.array([ALL] * has_sum + members, object)
        times = self.study.time.saved if "time" in self.dimensions[name] else np.array([np.nan])
        return {key: each.repeat(len(times)) for key, each in found.items()} | {"time": np.tile(times, count + has_sum)}

    def level(self, expression: Expression) -> Groupings:
        """The groupings by which an expression differs. Numbers of people are added up over the others."""

        def apply(symbol: str, operands: list[Any]) -> Groupings:
            found = NO_GROUPINGS.union(*(each for each in operands if not isinstance(each, Label)))
            if symbol in ("past", "contacts"):
                raise StudyError(f"{symbol}( ) cannot stand here.", "Put it in a measure, and name that.")
            if symbol in ("total", "subscript"):
                return found - acted_on(
                    symbol, [each for each in operands if isinstance(each, Label)], self.study.strata
                )
            return found

        def leaf(token: Leaf) -> Any:
            is_own = isinstance(token, str) and token != "pi" and not self.adds_up(token)
            return token if isinstance(token, Label) else self.groupings(token) if is_own else NO_GROUPINGS  # type: ignore[arg-type]

        return expression.fold(leaf, apply)

    def check_members(self, expression: Expression) -> None:
        """Raise StudyError if a subscript, as in x[young], is applied to something without that grouping."""

        def apply(symbol: str, operands: list[Any]) -> Groupings:
            found = NO_GROUPINGS.union(*(each for each in operands if not isinstance(each, Label)))
            for axis in acted_on(symbol, operands[1:], self.study.strata) - found if symbol == "subscript" else ():
                grouping = self.study.strata.names[axis]
                problem = f"what stands before [{operands[1].text}] has no value for each {grouping}."
                raise StudyError(problem, f"Use a measure with `by: {grouping}`.")
            return found

        def leaf(token: Leaf) -> Any:
            if isinstance(token, Label):
                return token
            return self.groupings(token) if token in expression.names else NO_GROUPINGS

        expression.fold(leaf, apply)

    def read_by(self, expression: Expression) -> set[str]:
        """The results that `evaluate` reads."""
        names = self.dimensions.keys() & expression.names
        return names.union(self.study.final_names if self._by_group(expression) else ())

    def _by_group(self, expression: Expression) -> list[str]:
        """The results that must meet a condition in each group."""
        names = () if expression.uses("total", "subscript") else expression.names
        return [name for name in names if name in self.dimensions and self.groupings(name) and not self.adds_up(name)]

    def _empty_groups(self, part: "xr.Dataset", expression: Expression) -> Flags:
        """(run, *groups): the groups that end with nobody in them, and had nothing to measure before that."""
        strata = self.study.strata
        found = np.zeros((1, *strata.shape_of(NO_GROUPINGS)), bool)
        if not (names := self._by_group(expression)):
            return found
        finals = [part[name].values for name in self.study.final_names]
        people = np.sum(finals, axis=0).reshape(-1, *strata.shape_of(strata.all))
        for name in names:
            by = self.groupings(name)
            values = self.result(part, name).reshape(-1, *strata.shape_of(by))
            is_empty = people.sum(axis=tuple(strata.all - by), keepdims=True) == 0
            found = found | (is_empty & (~np.isfinite(values) | (values == 0)))
        return found & ~found.all(axis=tuple(strata.all), keepdims=True)

    def evaluate(self, part: "xr.Dataset", expression: Expression, as_margin: bool = False) -> Floats:
        """(*grid), with NaN for flagged runs. A condition must hold in every group that is not empty.

        `as_margin` gives how far a condition is from holding, relative to the sizes that it compares.
        """
        study, strata, shape = self.study, self.study.strata, part.status.shape
        values = {}
        if set(expression.names) - self.dimensions.keys():
            needed = study.needs(expression.names)
            points = {
                name: part[name].variable.set_dims(dict(part.status.sizes)).values.ravel()
                if name in needed
                else each.values[name][:1]
                for name, each in study.grid.swept.items()
                if not study.bounds(name).words
            }
            values = study.values({name: each.values[name][:1] for name, each in study.grid.swept.items()} | points)
        level = self.level(expression)

        def leaf(token: Leaf) -> Any:
            """A number of people keeps its groups until it is known whether a member is chosen."""
            if not isinstance(token, str) or token == "pi":
                return np.pi if token == "pi" else token
            if token not in self.dimensions:
                return values[self.constants[token]]
            found = self.result(part, token).reshape(-1, *strata.shape_of(self.groupings(token)))
            return _Additive(found) if self.adds_up(token) else found

        def summed(value: Any) -> Any:
            return (
                value.values.sum(axis=tuple(strata.all - level), keepdims=True)
                if isinstance(value, _Additive)
                else value
            )

        def apply(symbol: str, operands: list[Any]) -> Any:
            first, labels = operands[0], [each for each in operands if isinstance(each, Label)]
            if symbol in ("total", "subscript"):
                found = np.array(first.values if isinstance(first, _Additive) else first, ndmin=1 + len(strata.names))
                if symbol == "total":
                    found = found.sum(axis=tuple(acted_on(symbol, labels, strata)), keepdims=True)
                for axis, member in strata.subscript(labels[0].text).items() if symbol == "subscript" else ():
                    found = found.take([member], axis)
                return _Additive(found) if isinstance(first, _Additive) else found
            one, *others = map(summed, operands)
            if as_margin and symbol in COMPARISONS:
                return (one - others[0]) * (1 if "<" in symbol else -1) / (abs(one) + abs(others[0]) + 1e-300)
            if as_margin and symbol in ("and", "or"):
                return (np.maximum if symbol == "and" else np.minimum)(one, others[0])
            return OPERATIONS[symbol](one, *others)

        with np.errstate(all="ignore"):
            found = np.array(summed(expression.fold(leaf, apply)), float, ndmin=1 + len(strata.names))
        found = np.where(self._empty_groups(part, expression), -np.inf if as_margin else np.inf, found)
        found = (np.max if as_margin else np.min)(found.reshape(len(found), -1), axis=1)
        return np.where(part.status.values == Status.OK, found.reshape(shape) if len(found) > 1 else found[0], np.nan)


@dataclass(frozen=True)
class _Additive:
    """Values by group that may be summed over groups, such as numbers of people."""

    values: Floats
