"""A study that has been read, and the way from its swept values to the engine's arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings
from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression, applied, constant, name, needed_by
from sir_pipeline.model.groups import NOBODY, NOBODYS_SHARE, own, stem, with_nonzero_divisors
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.model import Model, Parameter
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Tabulated, Timetable
from sir_pipeline.model.system import Floats, Runs, System
from sir_pipeline.reading.document import Node
from sir_pipeline.study import tables
from sir_pipeline.study.bounds import ROUNDING, bounds_of
from sir_pipeline.study.changes import Change
from sir_pipeline.study.grid import Grid, Points
from sir_pipeline.study.groups import Groups
from sir_pipeline.study.splitting import Parts, Splitting
from sir_pipeline.study.timing import Timing
from sir_pipeline.study.wiring import Wiring

_IF_EMPTY = applied("if", name("population"), constant(0), constant(NOBODYS_SHARE))


@dataclass(frozen=True)
class Study:
    name: str
    description: str
    model: Model
    grid: Grid
    formulas: dict[str, Expression]
    """Every value that is not swept, `population` and `initial_X` too, each after those that it uses."""
    places: dict[str, Place]
    """Where the user gives each name. Those that are missing here were filled in."""
    tables: dict[str, Tabulated]
    changes: tuple[Change, ...]
    measures: dict[str, Measure]
    groups: Groups | None
    time: Timing
    kind: Kind
    settings: Settings
    trajectories: tuple[str, ...]
    precision: str
    outputs: Node
    figures: tuple[str, ...]
    """The forms of still figures besides PNG."""
    cautions: tuple[str, ...]
    """What may have been misread."""

    @cached_property
    def starts(self) -> list[str]:
        return [f"initial_{compartment}" for compartment in self.model.compartments]

    @property
    def total(self) -> str:
        """The name of the starting population."""
        return self.kind.total

    def _split(self, moves_by_pairs: bool) -> "Study":
        assert self.groups
        stated = Parts(self.model, self.formulas, self.places, self.tables, self.changes, self.measures)
        parts = Splitting(stated, self.groups, self.kind.whole_people).parts(moves_by_pairs)
        trajectories = tuple(own(key, group) for key in self.trajectories for group in self.groups.labels)
        return replace(self, **vars(parts), groups=None, trajectories=trajectories)

    @cached_property
    def flat(self) -> "Study":
        """The same study with its groups written out, which is what is computed."""
        return self._split(self.kind.whole_people) if self.groups else self

    @cached_property
    def flat_by_pairs(self) -> "Study":
        """The same, with a flow for each pair of groups between which people move."""
        return self._split(True) if self.groups and self.groups.moves else self.flat

    def by_group(self, values: Floats) -> Floats:
        """(compartment, group, ...) from the flat study's (compartment, ...)."""
        return values.reshape(-1, len(self.groups) if self.groups else 1, *values.shape[1:])

    def using(self, settings: Settings) -> "Study":
        """With other settings of the same kind, and without working out the system again."""
        other = replace(self, settings=settings)
        vars(other).update({"flat": self.flat.using(settings)} if self.groups else {"wiring": self.wiring})
        return other

    @cached_property
    def populations(self) -> dict[str, list[str]]:
        """The name of each group's size, or of the one total, with those of its initial values."""
        groups = self.model.groups
        by_group = {own(self.total, group): self.starts[index :: len(groups)] for index, group in enumerate(groups)}
        return by_group or {self.total: self.starts}

    @cached_property
    def timed(self) -> set[str]:
        """The names whose own values depend on time, by a formula or a table."""
        timed = set(self.tables)
        for key, formula in self.formulas.items():
            if any(used == "t" or used in timed for used in formula.names):
                timed.add(key)
        return timed

    @cached_property
    def varying_in_time(self) -> set[str]:
        """All names whose values can change within a run: by the state, by time, by a table or by a change."""
        model, changed = self.model, (key for change in self.changes for key in [*change.targets, change.name])
        found = {"t", *model.compartments, *map(stem, self.flat.timed), *changed}
        for key, formula in (self.formulas | model.definitions).items():
            if not found.isdisjoint(formula.names):
                found.add(key)
        return found

    @property
    def expressions(self) -> list[Expression]:
        """All that the study and its model state."""
        model, groups = self.model, self.groups
        found = [*self.formulas.values(), *model.definitions.values(), *(flow.rate for flow in model.flows)]
        for change in self.changes:
            found += [*change.expressions, *change.tests.values(), *(move.rate for move in change.moves)]
        others: list[object] = [model.peak_of, *(measure.subject for measure in self.measures.values())]
        if groups:
            others += [layer.weight for layer in (*groups.contacts, *groups.moves)]
            others += [value for values in groups.values.values() for value in values.values()]
        return found + [each for each in others if isinstance(each, Expression)]

    @property
    def scalar_measures(self) -> list[str]:
        """Of the whole population, like the next."""
        return [key for key, measure in self.measures.items() if not measure.is_curve and not measure.by]

    @property
    def curve_measures(self) -> list[str]:
        return [key for key, measure in self.measures.items() if measure.is_curve and not measure.by]

    def bounds(self, key: str) -> Parameter:
        """A computed number of people is rounded, and only one that is stated must be whole."""
        bounds, formula = bounds_of(key, self.model, self.kind.whole_people), self.formulas.get(key)
        is_computed = formula and (formula.names or len(formula.code) > 1) and key not in self.model.parameters
        return replace(bounds, whole=False) if is_computed else bounds

    @property
    def has_arrivals(self) -> bool:
        """Whether people can come from outside, so that a population may start at 0."""
        moves = (move for change in self.changes for move in change.moves)
        return any(not flow.source for flow in [*self.model.flows, *moves])

    def needs(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their values are computed from."""
        if not self.groups:
            return needed_by(names, self.formulas)
        names = set(names)
        return names | set(map(stem, self.flat.needs(key for key in self.flat.formulas if stem(key) in names)))

    @cached_property
    def names_in_changes(self) -> set[str]:
        parts = (each for change in self.changes for each in change.expressions)
        return {used for part in parts for used in part.names} | self._values_in(
            each for change in self.changes for each in [*change.tests.values(), *(move.rate for move in change.moves)]
        )

    @property
    def names_in_measures(self) -> set[str]:
        return self._values_in(self.measures.values())

    def _values_in(self, of_state: Iterable[Expression | Measure]) -> set[str]:
        return {used for each in of_state for used in each.names} - {*self.model.compartments, *self.model.definitions}

    @cached_property
    def wiring(self) -> Wiring:
        unset = self.model.parameters.keys() - self.places.keys() if "changes" in self.kind.keys else ()
        model, formulas = self.model, self.formulas
        if self.has_arrivals and not model.groups and self._may_start_empty:
            model = with_nonzero_divisors(model)
            formulas = formulas | {NOBODY: _IF_EMPTY}
        return Wiring(model, formulas, self.grid.swept, self.tables, self.changes, self.measures, unset)

    @property
    def _may_start_empty(self) -> bool:
        grid = self.grid.varying(self.needs([self.total]))
        idle = {key: each.values[key][:1] for key, each in self.grid.swept.items()}
        return bool(np.any(self.values(idle | grid.points(grid.spread(4096))).get(self.total, 1) == 0))

    @property
    def system(self) -> System:
        return self.flat.wiring.system

    def with_given(self, key: str) -> "Study":
        """A study in which `key` has no formula or table, and so takes its value from the points."""
        if key in self.grid.swept:
            return self
        others = {other: table for other, table in self.tables.items() if other != key}
        return replace(
            self,
            formulas={key: constant(0)} | {other: each for other, each in self.formulas.items() if other != key},
            tables=others,
            places={key: self.outputs.place} | self.places,
        )

    def values(self, points: Mapping[str, Any]) -> dict[str, Any]:
        """Every value that is constant in time. A name in `points` overrides its formula."""
        if self.groups:
            return self.flat.values(points)
        values, firsts = dict(points), {starts[0]: total for total, starts in self.populations.items()}
        for key, formula in self.formulas.items():
            if key in values or key in self.timed:
                continue
            value = values[key] = formula.evaluate(values)
            if self.kind.whole_people and formula.names and bounds_of(key, self.model, True).whole:  # 0.07*100 is 7.
                value = values[key] = np.where(
                    abs(value - np.round(value)) <= ROUNDING * abs(value), np.round(value), value
                )
            if key in firsts and firsts[key] in formula.names:
                values[key] = np.where(value >= -ROUNDING * values[firsts[key]], np.maximum(value, 0), value)
        return values

    def runs(self, points: Points, count: int) -> Runs:
        """The engine's view of `count` runs."""
        if self.groups:
            return self.flat.runs(points, count)
        values = self.values(points)

        def stack(rows: Iterable[Any]) -> Floats:
            return np.array([np.broadcast_to(row, count) for row in rows], float).reshape(-1, count)

        wiring, time = self.wiring, self.time
        timings = stack(row for change in self.changes for row in change.timings(values, time.end))
        amounts = stack(amount.evaluate(values) for amount in wiring.amounts)
        initial = stack(values[key] for key in self.starts)
        if NOBODY in self.system.inputs:
            values.setdefault(NOBODY, _IF_EMPTY.evaluate(values))
        inputs = {key: np.broadcast_to(wiring.inputs[key].evaluate(values), count) for key in self.system.inputs}
        return Runs(
            initial=_rounded(initial, len(self.populations)) if self.kind.whole_people else initial,
            inputs=inputs,
            timetable=Timetable(
                time.start, time.end, timings.reshape(-1, 4, count).swapaxes(0, 1), amounts, self.tables
            ),
            replicates=np.broadcast_to(points.get("replicate", 0.0), count),
        )

    @property
    def batch_size(self) -> int:
        """As many runs as fill the lanes well when they are sorted by their steps, in a few tens of megabytes."""
        system = self.system
        width = len(system.inputs) + len(system.model.flows) + 4 * len(self.changes) + len(system.effects) + 4
        return int(np.clip(2**21 // width, 256, 2**16))

    def stated_value(self, key: str) -> Any:
        """What a study file would say for one name that is not part of the cases or the sample."""
        if key in self.tables:
            return tables.as_mapping(key, self.tables[key])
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
        initial = {key.removeprefix("initial_"): given.pop(key) for key in list(given) if key in self.starts}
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
            mapping["measures"] = {key: each.as_mapping() for key, each in self.measures.items()}
        if self.groups:
            mapping["groups"] = self.groups.as_mapping()
        return mapping


def _rounded(initial: Floats, groups: int) -> Floats:
    """To whole people. The running sum of the fractions is rounded, so every total that was whole is kept."""
    by_group = initial.reshape(-1, groups, initial.shape[1])[::-1].swapaxes(0, 1)  # The susceptible take what remains.
    whole = np.floor(by_group)
    fractions = (by_group - whole).reshape(initial.shape)
    whole += np.diff(np.floor(fractions.cumsum(axis=0) + 0.5 + ROUNDING), axis=0, prepend=0).reshape(whole.shape)
    return whole.swapaxes(0, 1)[::-1].reshape(initial.shape)
