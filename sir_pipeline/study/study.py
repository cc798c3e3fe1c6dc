"""A study that has been read, and the way from its swept values to the engine's arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings
from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression, name
from sir_pipeline.model.model import Model, Parameter
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.system import Floats, Runs, System, selector, unchanged
from sir_pipeline.reading.document import Node
from sir_pipeline.study.bounds import ROUNDING, bounds_of
from sir_pipeline.study.grid import Grid, Points
from sir_pipeline.study.timing import Timing


@dataclass(frozen=True)
class Change:
    at: Expression
    values: dict[str, Expression]
    node: Node

    def __str__(self) -> str:
        new = ", ".join(
            f"{key} is restored" if value.lone_name == key else f"{key} becomes {as_text(value)}"
            for key, value in self.values.items()
        )
        return f"at {as_text(self.at)}: {new}"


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
    changes: tuple[Change, ...]
    time: Timing
    kind: Kind
    settings: Settings
    trajectories: tuple[str, ...]
    precision: str
    outputs: Node
    cautions: tuple[str, ...]
    """What may have been misread."""

    @property
    def starts(self) -> list[str]:
        return [f"initial_{compartment}" for compartment in self.model.compartments]

    @property
    def total(self) -> str:
        """The name of the starting population."""
        return self.kind.total

    @cached_property
    def timed(self) -> dict[str, Expression]:
        """The formulas that depend on t, with those of them that they use written out."""
        timed: dict[str, Expression] = {}
        for key, formula in self.formulas.items():
            if any(used == "t" or used in timed for used in formula.names):
                timed[key] = formula.substitute(timed)
        return timed

    def bounds(self, key: str) -> Parameter:
        return bounds_of(key, self.model, self.kind.whole_people)

    def needs(self, names: Iterable[str]) -> set[str]:
        """These names, and all that their values are computed from."""
        needed = set(names)
        for key, formula in reversed(self.formulas.items()):
            if key in needed:
                needed.update(formula.names)
        return needed

    @property
    def names_in_changes(self) -> set[str]:
        return {used for change in self.changes for part in (change.at, *change.values.values()) for used in part.names}

    @cached_property
    def system(self) -> System:
        forced = {}
        changed = {key for change in self.changes for key in change.values}
        for key in self.model.parameters:
            given = [name(key), *(change.values[key] for change in self.changes if key in change.values)]
            formulas = [formula.substitute(self.timed) for formula in given]
            if any("t" in formula.names for formula in formulas):
                forced[key] = tuple(
                    formula.substitute({used: name(unchanged(used)) for used in formula.names if used != "t"})
                    for formula in formulas
                )
        aliases: dict[str, str] = {}
        for key, formula in self.formulas.items():
            original = formula.lone_name
            if original and {key, original} <= self.model.parameters.keys() - changed:
                aliases[key] = aliases.get(original, original)
                forced.pop(key, None)
        return System(self.model, forced, dict(sorted(aliases.items())))

    def values(self, points: Mapping[str, Any]) -> dict[str, Any]:
        """Every value that is constant in time. A name in `points` overrides its formula."""
        values = dict(points)
        for key, formula in self.formulas.items():
            if key in values or key in self.timed:
                continue
            value = values[key] = formula.evaluate(values)
            if key == self.starts[0] and self.total in formula.names:
                values[key] = np.where(value >= -ROUNDING * values[self.total], np.maximum(value, 0), value)
        return values

    def runs(self, points: Points, count: int) -> Runs:
        """The engine's view of `count` runs."""
        values = self.values(points)

        def stack(rows: Iterable[Any]) -> Floats:
            return np.array([np.broadcast_to(row, count) for row in rows], float).reshape(-1, count)

        times = stack(change.at.evaluate(values) for change in self.changes)
        order = np.argsort(times, axis=0, kind="stable")
        inner = np.take_along_axis(times, order, axis=0).clip(self.time.start, self.time.end)

        def by_segment(first: Any, later: dict[int, Any]) -> Floats:
            rows = [first]
            if not later:
                return np.broadcast_to(first, (len(self.changes) + 1, count))
            new = stack(later.get(index, 0.0) for index in range(len(self.changes)))
            for applied, value in zip(order, np.take_along_axis(new, order, axis=0), strict=True):
                rows.append(np.where(np.isin(applied, list(later)), value, rows[-1]))
            return stack(rows)

        sources: dict[str, tuple[Any, dict[int, Any]]] = {unchanged(key): (value, {}) for key, value in values.items()}
        for key in self.model.parameters:
            setters = {index: change.values[key] for index, change in enumerate(self.changes) if key in change.values}
            if key in self.system.forced:
                sources[selector(key)] = 0.0, {index: float(rank) for rank, index in enumerate(setters, 1)}
            elif key not in self.system.aliases:
                sources[key] = values[key], {index: formula.evaluate(values) for index, formula in setters.items()}
        return Runs(
            initial=stack(values[key] for key in self.starts),
            edges=stack([self.time.start, *inner, self.time.end]),
            inputs={key: by_segment(*sources[key]) for key in self.system.inputs},
            replicates=np.broadcast_to(points.get("replicate", 0.0), count),
        )

    @property
    def batch_size(self) -> int:
        """As many runs as fill the lanes well when they are sorted by their steps, in a few tens of megabytes."""
        width = (len(self.changes) + 1) * (len(self.system.inputs) + len(self.model.flows) + 4)
        return int(np.clip(2**21 // width, 256, 2**16))

    def stated_value(self, key: str) -> Any:
        """What a study file would say for one name that is not part of the cases or the sample."""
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
        given = {key: self.stated_value(key) for key in [*axes, *sorted(self.formulas.keys() & self.places.keys())]}
        initial = {key.removeprefix("initial_"): given.pop(key) for key in list(given) if key in self.starts}
        mapping: dict[str, Any] = {
            "model": self.model.name if self.model in self.kind.models else self.model.as_mapping(described),
            "population": given.pop("population", None),
            "parameters": given,
            "initial": initial,
            "time": asdict(self.time),
            "trajectories": list(self.trajectories),
            "precision": self.precision,
        }
        for dimension, key in {"case": "cases", "sample": "sample", "replicate": "replicates"}.items():
            if dimension in self.grid.names:
                mapping[key] = self.grid[dimension].stated
        mapping |= self.kind.stated(self.settings)
        changes = [
            {"at": as_text(change.at), "set": {key: as_text(value) for key, value in change.values.items()}}
            for change in self.changes
        ]
        return mapping | {"changes": changes} if "changes" in self.kind.keys else mapping
