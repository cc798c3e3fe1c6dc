"""Equilibria over a study's grid, computed by blocks and only along the dimensions that affect them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sir_pipeline.analysis.equilibrium import INITIAL_NUMBER
from sir_pipeline.analysis.equilibrium.steady import (
    AT_THE_END,
    SearchStatus,
    initial_reproduction_numbers,
    never_settles,
    recovery_compartments,
    reproduction_numbers,
    steady_states,
)
from sir_pipeline.analysis.equilibrium.threshold import critical_values, scans
from sir_pipeline.cube import contents
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.cube.contents import CubeVariable, coded, described
from sir_pipeline.cube.execute import for_each_block
from sir_pipeline.cube.staging import Staging
from sir_pipeline.cube.storage import create_store, finalise_store, write_region
from sir_pipeline.files import digest
from sir_pipeline.study.grid import Grid, Points, batches
from sir_pipeline.study.labels import amount_unit, unit_of
from sir_pipeline.study.study import Study
from sir_pipeline.version import __version__

_BLOCK_VALUES = 2**21
"""A block's results then take up to 16 MB."""
_BLOCK_WORK = 2**33
"""A point costs about the cube of its compartments, so this keeps a block to seconds."""
_CHUNK_VALUES = 2**20
"""A chunk of 8 MB is quick to read whole."""
_BATCH_VALUES = 2**19
"""A batch's Jacobians then take 4 MB, and stay in the processor's cache."""


@dataclass(frozen=True)
class _Pass:
    """Some variables, and the part of the grid over which they vary."""

    study: Study
    grid: Grid
    attributes: dict[str, dict[str, Any]]
    compute: Callable[[Points, int], dict[str, Any]]

    @property
    def blocks(self) -> Blocks:
        size = self.study.system.compartment_count
        return Blocks.of(self.grid.shape, max(1, min(_BLOCK_VALUES // (size + 6), _BLOCK_WORK // size**3)))

    def _interleave(self, varying: Any, others: Any) -> tuple[Any, ...]:
        varying, others = iter(varying), iter(others)
        return tuple(next(varying if name in self.grid.names else others) for name in self.study.grid.names)

    @property
    def _repeats(self) -> tuple[int, ...]:
        return tuple(
            len(dimension) for dimension in self.study.grid.dimensions if dimension.name not in self.grid.names
        )

    def variables(self, groups: dict[str, int]) -> dict[str, CubeVariable]:
        chunk = self._interleave(
            self.blocks.chunk,
            Blocks.of(self._repeats, max(1, _CHUNK_VALUES // self.blocks.runs // self.study.strata.size)).chunk,
        )
        variables, model = {}, self.study.model
        for name, about in self.attributes.items():
            further = groups if name in model.compartments else {}
            dimensions, dtype = (*self.study.grid.names, *further), "int8" if name == "answer" else "float64"
            variables[name] = CubeVariable(dimensions, dtype, about, chunk=(*chunk, *further.values()))
        return variables

    def write(self, store: Path, block: int) -> dict[str, int]:
        """Returns how many of the study's runs have each answer, or call for each warning."""
        matrix = (self.study.system.compartment_count + 1) ** 2
        size = max(_BATCH_VALUES // matrix, min(64, 8 * _BATCH_VALUES // matrix), 1)
        # Any value will do for a name that has no effect.
        idle = {
            name: each.values[name][:1] for name, each in self.study.grid.swept.items() if name not in self.grid.swept
        }
        parts = [
            self.compute(idle | self.grid.points(runs), len(runs)) for runs in batches(*self.blocks.span(block), size)
        ]
        shape = self._interleave(self.blocks.extent(block), [1] * len(self._repeats))
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in self.attributes}
        arrays = {name: values.reshape(shape + values.shape[1:]) for name, values in arrays.items()}
        write_region(store, self._interleave(self.blocks.region(block), [slice(0, n) for n in self._repeats]), arrays)
        repeats = self.study.grid.size // self.grid.size
        return {
            name: repeats * sum(int(part[name].sum()) for part in parts)
            for name in parts[0]
            if name.startswith("runs ")
        }


def _affecting(study: Study, without: str | None = None) -> Grid:
    """The dimensions that matter. In a given population, those who are moved to the first compartment do not."""
    model, starts = study.model, study.initial_names
    if study.population_name in study.places:
        merged = [
            model.compartments[0],
            *(name for name, home in recovery_compartments(model).items() if home == model.compartments[0]),
        ]
        starts = [study.population_name, *(f"initial_{name}" for name in model.compartments if name not in merged)]
    return study.grid.varying(
        study.needs([*study.system.model.parameters, *starts, *study.names_in_changes]) - {without}
    )


def _passes(study: Study, threshold: str | None) -> list[_Pass]:
    names, strata = study.model.compartments, study.strata

    def states(points: Points, count: int) -> dict[str, Any]:
        steady = steady_states(study, points, count)
        counts = {f"runs {answer.name.lower()}": steady.answer == answer for answer in SearchStatus}
        counts["runs endemic_below_threshold"] = (steady.endemic == 1) & (steady.reproduction_number < 1)
        counts["runs dwindling"] = steady.dwindling
        counts["runs aperiodic"] = (steady.answer == SearchStatus.DEPENDS_ON_TIME) & np.isnan(
            steady.reproduction_number
        )
        state = [strata.in_results(rows, strata.all) for rows in study.by_group(steady.state)]
        return vars(steady) | counts | dict(zip(names, state, strict=True))

    def at_first(points: Points, count: int, later: Any = None) -> dict[str, Any]:
        first = initial_reproduction_numbers(study, points, count)
        if never_settles(study):  # One moment of a season says nothing against the whole year's number.
            later = first
        elif later is None:
            later = reproduction_numbers(study, points, count)
        above, below = 1 + 1e-9, 1 - 1e-9
        counts = {"runs spreading_at_first": (first > above) & (later < below)}
        return counts | {
            "runs spreading_later": (first < below) & (later > above),
            INITIAL_NUMBER: first,
        }

    def both(points: Points, count: int) -> dict[str, Any]:
        found = states(points, count)
        return found | at_first(points, count, found["reproduction_number"])

    amount, time = amount_unit(study), study.time.unit
    attributes = {
        "reproduction_number": described("reproduction number at the disease-free state", "1"),
        "endemic": described("1 if the steady state has infection, 0 if not"),
        **{name: described(f"{name} in the steady state", amount) for name in names},
        "stable": described("1 if small disturbances do not grow, 0 if they do"),
        "period": described("period of the least damped oscillation", time),
        "damping_time": described("time for the slowest disturbance to shrink by a factor of e", time),
        "answer": coded("why values are missing", SearchStatus),
    }
    initial = {INITIAL_NUMBER: described("reproduction number of the initial state without its infected", "1")}
    grid = _affecting(study)
    wider = study.grid.varying(
        study.needs([*study.system.model.parameters, *study.initial_names, *study.names_in_changes])
    )
    if wider.names == grid.names:
        passes = [_Pass(study, grid, attributes | initial, both)]
    else:
        passes = [_Pass(study, grid, attributes, states), _Pass(study, wider, initial, at_first)]
    if threshold:
        name, free = f"critical_{threshold}", study.with_given(threshold)

        def critical(points: Points, count: int) -> dict[str, Any]:
            broadcast = {key: np.broadcast_to(values, count) for key, values in points.items()}
            return {name: critical_values(free, threshold, scans(study, threshold), broadcast, count)}

        about = described(f"{threshold} at which the reproduction number is 1", unit_of(study, threshold))
        passes.append(_Pass(study, _affecting(study, without=threshold), {name: about}, critical))
    return passes


def write_equilibria(study: Study, threshold: str | None, path: Path) -> None:
    staging = Staging(path.absolute(), digest([contents.fingerprint(study), threshold, __version__]))
    passes = _passes(study, threshold)
    tasks = [(each, block) for each in passes for block in range(len(each.blocks))]
    variables = contents.grid_coordinates(study) | contents.group_coordinates(study)
    for each in passes:
        variables |= each.variables(dict(zip(study.strata.names, study.strata.shape, strict=True)))
    attributes = contents.attributes(study) | {"fingerprint": staging.fingerprint}
    if study.changes or study.tables:
        attributes["comment"] = AT_THE_END

    def work(index: int) -> None:
        each, block = tasks[index]
        staging.mark_done(index, each.write(staging.store, block))

    def finalise(store: Path) -> None:
        answers: Counter[str] = sum((Counter(staging.record(index)) for index in range(len(tasks))), Counter())
        finalise_store(store, {name.replace(" ", "_"): count for name, count in answers.items()})

    staging.begin(lambda store: create_store(store, variables, attributes))
    if not staging.is_published:
        for_each_block(f"{study.name}, equilibria", work, sorted(set(range(len(tasks))) - staging.done()))
    staging.publish(finalise)
