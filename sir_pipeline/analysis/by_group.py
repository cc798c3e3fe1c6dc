"""Results by group. The cube has no count of infections by group, so a few runs are recomputed with one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.model.expression import Expression, applied, constant, name
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.schedule import in_force
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.study import Study


@dataclass(frozen=True)
class GroupTotals:
    """Totals by group, which are NaN for flagged runs."""

    infections: dict[str, Floats]
    """(run, member), for each grouping."""
    sizes: dict[str, Floats]
    """(run, member), for each grouping: the initial population, or NaN for an empty member."""
    measures: dict[str, Floats]
    """(run, combination), for each of the study's scalar measures that is by group."""


def group_totals(study: Study, runs: Integers, replicates: int) -> GroupTotals:
    """Means over the replicates that start at each run."""
    strata = study.strata
    scalars = {key: each for key, each in study.measures.items() if each.by and not each.is_curve}
    # No measure can have a grouping's name.
    counting = replace(study, measures=scalars | {key: Measure("total", Count(), (key,)) for key in strata.names})
    every = np.add.outer(runs, np.arange(replicates)).ravel()
    results, found = evaluate(counting, study.grid.points(every), len(every)), {}
    for key in counting.measures:
        values = results.measured[key].reshape(len(every), -1)
        values = np.ma.masked_invalid(np.where((results.status == Status.OK)[:, None], values, np.nan))
        found[key] = values.reshape(len(runs), replicates, -1).mean(axis=1).filled(np.nan)
    people = strata.from_rows(
        study.by_group(study.runs(study.grid.points(runs), len(runs)).initial).sum(axis=0), strata.all
    )
    sizes = {strata.names[axis]: people.sum(axis=tuple(strata.all - {axis})) for axis in strata.axes}
    sizes = {key: np.where(each > 0, each, np.nan) for key, each in sizes.items()}
    return GroupTotals({key: found.pop(key) for key in strata.names}, sizes, found)


def is_shown(study: Study, measure: Measure, members: Mapping[int, int]) -> bool:
    """Whether the measure has a single value once these members are chosen."""
    return study.strata.groupings(measure.by) <= members.keys()


def of_members(study: Study, people: Expression, members: Mapping[int, int]) -> Measure:
    """A curve of these members, summed over the other groupings."""
    strata = study.strata
    return Measure("curve", strata.summed(strata.selected(people, members), strata.all - members.keys()))


def is_in_force(study: Study, change: str, members: Mapping[int, int]) -> Measure:
    """A curve that is 1 while a change of this name is in force, in any of these members."""
    strata, [flag] = study.strata, (key for key in study.system.inputs if key == in_force(change))
    count = strata.summed(strata.selected(name(flag), members), groupings_of(flag) - members.keys())
    return Measure("curve", applied(">", count, constant(0)))
