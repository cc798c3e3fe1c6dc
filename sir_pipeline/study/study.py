"""A study that has been read, and the way from its swept values to the engine's arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings
from sir_pipeline.model.expression import Expression, constant, needed_by
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Timed, Timetable
from sir_pipeline.model.strata import Groupings
from sir_pipeline.model.symbols import Symbol, groupings_of, stated_name
from sir_pipeline.model.system import Floats, Runs, System
from sir_pipeline.reading.document import Node
from sir_pipeline.study import tables
from sir_pipeline.study.bounds import ROUNDING, bounds_of
from sir_pipeline.study.grid import Grid, Points
from sir_pipeline.study.resolution import Resolved, resolve
from sir_pipeline.study.statement import Statement
from sir_pipeline.study.system_builder import SystemBuilder
from sir_pipeline.study.timing import Timing


@dataclass(frozen=True)
class Study(Statement):
    name: str
    description: str
    grid: Grid
    time: Timing
    kind: Kind
    settings: Settings
    trajectories: tuple[str, ...]
    precision: str
    outputs: Node
    figures: tuple[str, ...]
    """The forms of still figures besides PNG."""
    notes: tuple[str, ...]
    """How its files were read."""
    reading_warnings: tuple[str, ...]
    """What may have been misread."""

    @property
    def population_name(self) -> str:
        """The name of the starting population."""
        return self.kind.population_name

    @cached_property
    def resolved(self) -> Resolved:
        resolved = resolve(self, self.population_name, may_be_empty=False)
        if self.groups or not self.has_arrivals:
            return resolved
        needed = needed_by([self.population_name], resolved.formulas)
        grid = self.grid.varying(needed)
        points = self.grid.first_point() | grid.points(grid.subsample(4096))
        formulas = {key: formula for key, formula in resolved.formulas.items() if key in needed}
        is_ever_empty = np.any(
            self._values(replace(resolved, formulas=formulas), points).get(self.population_name) == 0
        )
        return resolve(self, self.population_name, may_be_empty=True) if is_ever_empty else resolved

    @property
    def compartment_count(self) -> int:
        """The rows of its results: each compartment in each group, summed over any stages."""
        return len(self.model.compartments) * self.strata.size

    def rows_of(self, compartments: Iterable[str]) -> list[int]:
        size = self.strata.size
        return [self.model.positions[key] * size + group for key in compartments for group in range(size)]

    def by_group(self, values: Floats) -> Floats:
        """(compartment, group, ...) from (row, ...)."""
        return values.reshape(-1, self.strata.size, *values.shape[1:])

    def using(self, settings: Settings) -> "Study":
        """A copy with other settings of the same kind. It shares the system, which is not built again."""
        other = replace(self, settings=settings)
        vars(other).update(resolved=self.resolved, builder=self.builder)
        return other

    @cached_property
    def varying_in_time(self) -> set[str]:
        """All names whose values can change within a run: by the state, by time, by a table or by a change."""
        changed = (key for change in self.resolved.changes for key in [*change.targets, change.name])
        found = {"t", *self.resolved.timed, *changed}
        for key, formula in self.resolved.formulas.items():
            if not found.isdisjoint(formula.names):
                found.add(key)
        found = {*map(stated_name, found), *self.model.compartments, *self.running_totals}
        for key, definition in self.model.definitions.items():
            if not found.isdisjoint(definition.names):
                found.add(key)
        return found

    @property
    def scalar_measures(self) -> list[str]:
        """The measures with one number per run. Like `curve_measures`, this omits those with `by`."""
        return [key for key, measure in self.measures.items() if not measure.is_curve and not measure.by]

    @property
    def curve_measures(self) -> list[str]:
        return [key for key, measure in self.measures.items() if measure.is_curve and not measure.by]

    def bounds(self, key: str) -> Parameter:
        """A computed number of people is rounded, and only one that is stated must be whole."""
        own = stated_name(key)
        bounds = self.resolved.model.parameters.get(key) or bounds_of(own, self.model, self.kind.whole_people)
        formula = self.resolved.formulas.get(key)
        is_computed = formula and (formula.names or len(formula.code) > 1) and own not in self.model.parameters
        return replace(bounds, whole=False) if is_computed else bounds

    def needs(self, names: Iterable[str]) -> set[str]:
        """These names and all that their values are computed from, in any group, as the study calls them."""
        formulas, names = self.resolved.formulas, set(names)
        names |= {key for key in formulas if isinstance(key, Symbol) and key.of in names}
        return set(map(stated_name, needed_by(names, formulas)))

    @cached_property
    def names_in_changes(self) -> set[str]:
        changes = self.resolved.changes
        parts = (each for change in changes for each in change.expressions)
        return {used for part in parts for used in part.names} | self._values_in(
            each for change in changes for each in change.state_expressions
        )

    @property
    def names_in_measures(self) -> set[str]:
        return self._values_in([*self.resolved.measures.values(), *self.resolved.running_totals.values()])

    def _values_in(self, of_state: Iterable[Expression | Measure]) -> set[str]:
        model = self.resolved.model
        return {used for each in of_state for used in each.names} - {
            *model.compartments,
            *model.definitions,
            *self.resolved.running_totals,
        }

    @cached_property
    def builder(self) -> SystemBuilder:
        unset = self.model.parameters.keys() - self.places.keys() if "changes" in self.kind.keys else ()
        return SystemBuilder(self.resolved, self.grid.swept, unset)

    @property
    def system(self) -> System:
        return self.builder.system

    def with_given(self, key: str) -> "Study":
        """A study in which `key` has no formula or table, and so takes its value from the points."""
        if key in self.grid.swept:
            return self
        others = {other: table for other, table in self.tables.items() if stated_name(other) != key}
        return replace(
            self,
            formulas={key: constant(0)} | {other: each for other, each in self.formulas.items() if other != key},
            tables=others,
            knots={other: each for other, each in self.knots.items() if other != key},
            places={key: self.outputs.place} | self.places,
        )

    def values(self, points: Mapping[str, Any]) -> dict[str, Any]:
        """Every value that is constant in time, as (run, *groups). A name in `points` overrides its formula."""
        return self._values(self.resolved, points)

    def _values(self, resolved: Resolved, points: Mapping[str, Any]) -> dict[str, Any]:
        values = resolved.data | {key: self.strata.with_axes(each) for key, each in points.items()}
        for key, formula in resolved.formulas.items():
            if key in values or key in resolved.timed:
                continue
            value = formula.evaluate(values)
            if self.kind.whole_people and formula.names and bounds_of(stated_name(key), self.model, True).whole:
                # A product such as 0.07*100 misses a whole number by rounding error alone.
                value = np.where(abs(value - np.round(value)) <= ROUNDING * abs(value), np.round(value), value)
            if key == resolved.initial_names[0] and resolved.population in formula.names:
                value = np.where(value >= -ROUNDING * values[resolved.population], np.maximum(value, 0), value)
            values[key] = value
        return values

    def runs(self, points: Points, count: int, values: dict[str, Any] | None = None) -> Runs:
        """The engine's view of `count` runs. Their `values` may be given, if they have been worked out."""
        values, resolved, strata = values or self.values(points), self.resolved, self.strata

        def stack(parts: Iterable[tuple[Any, Groupings]]) -> Floats:
            return np.concatenate([np.empty((0, count)), *(strata.to_rows(*part, (count,)) for part in parts)])

        builder, time, system = self.builder, self.time, self.system
        owners = [trigger.groupings for trigger in system.triggers]
        stated = [each.timings(values, time.end) for each in resolved.changes]
        timings = np.array([stack(zip((each[which] for each in stated), owners, strict=True)) for which in Timed])
        effects = zip(builder.amounts, system.effects, strict=True)
        amounts = stack((amount.evaluate(values), groupings_of(effect.input)) for amount, effect in effects)
        inputs = {
            key: np.broadcast_to(builder.inputs[key].evaluate(values), (count, *strata.shape_of(groupings_of(key))))
            for key in system.inputs
        }
        initial = stack((values[key], strata.all) for key in resolved.initial_names)
        if self.kind.whole_people:
            initial = _rounded(self.by_group(initial)).reshape(initial.shape)
        return Runs(
            initial=system.in_first_stages(initial),
            inputs=inputs,
            timetable=Timetable(time.start, time.end, timings, amounts, resolved.tables),
            replicates=np.broadcast_to(points.get("replicate", 0.0), count),
        )

    def sample_runs(self, count: int) -> Runs:
        """The engine's arrays for up to `count` runs of the grid, chosen by `Grid.subsample`."""
        chosen = self.grid.subsample(count)
        return self.runs(self.grid.points(chosen), len(chosen))

    @property
    def batch_size(self) -> int:
        """The runs in a batch: enough to fill vector lanes with runs of similar steps, within tens of megabytes."""
        system = self.system
        width = len(system.inputs) + len(system.model.flows) + 4 * len(self.changes) + len(system.effects) + 4
        return int(np.clip(2**21 // (width * self.strata.size), 256 if self.strata.size < 256 else 32, 2**16))

    def stated_value(self, key: str) -> Any:
        """What a study file would say for one name that is not part of the cases or the sample."""
        if table := self.tables.get(key) or self.knots.get(key):
            return tables.as_mapping(key, table)
        if key not in self.formulas:
            return self.grid[key].stated
        formula = self.formulas[key]
        if formula.names:
            return as_text(formula)
        words, value = self.bounds(key).words, float(formula.evaluate({}))
        return words[int(value)] if words else value

    def as_mapping(self, described: bool = True) -> dict[str, Any]:
        """All that decides the numbers, as a study that needs no other file."""
        axes = [dimension.name for dimension in self.grid.dimensions if dimension.is_axis]
        given = {
            key: self.stated_value(key) for key in [*axes, *sorted({*self.formulas, *self.tables} & self.places.keys())]
        }
        initial = {key.removeprefix("initial_"): given.pop(key) for key in list(given) if key in self.initial_names}
        mapping: dict[str, Any] = {
            "model": self.model.name if self.model in self.kind.models else self.model.as_mapping(described),
            "population": given.pop("population", None),
            "parameters": given,
            "initial": initial,
            "time": self.time.as_mapping(),
            "trajectories": list(self.trajectories),
            "precision": self.precision,
        }
        for dimension, key in {"case": "cases", "sample": "sample", "replicate": "replicates"}.items():
            if dimension in self.grid.names:
                mapping[key] = self.grid[dimension].stated
        mapping |= self.kind.stated(self.settings)
        if "changes" in self.kind.keys:
            mapping["changes"] = [change.as_mapping() for change in self.changes]
        if self.measures:
            mapping["measures"] = {key: each.as_mapping(described) for key, each in self.measures.items()}
        return mapping | self.groups.as_mapping() if self.groups else mapping


def _rounded(initial: Floats) -> Floats:
    """Round (compartment, group, run) to whole people. Every group keeps its size, and every compartment its total."""

    def round_cumulatively(values: Floats) -> Floats:
        """The running sum of the fractions is rounded, so a sum that was whole is kept."""
        whole = np.floor(values)
        return whole + np.diff(np.floor((values - whole).cumsum(axis=0) + 0.5 + ROUNDING), axis=0, prepend=0)

    people = np.empty(initial.shape)
    people[1:] = round_cumulatively(initial[1:].reshape(-1, initial.shape[2])).reshape(initial[1:].shape)
    people[0] = round_cumulatively(initial.sum(axis=0)) - people[1:].sum(axis=0)
    for group, run in np.argwhere((people[0] < 0) & (initial[0] >= 0)):  # Rounding up overdrew the first compartment.
        own = people[:, group, run]
        while own[0] < 0:
            own[[0, int(own.argmax())]] += [1, -1]
    return people
