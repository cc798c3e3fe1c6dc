"""How an outbreak falls on each group, in a few runs that are computed again with the counts that it takes."""

from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.model.groups import own
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.study import Study

_INFECTED = "infected in each"


@dataclass(frozen=True)
class GroupTotals:
    attack_rates: Floats
    """(run, group): infections over the starting population. NaN for an empty group, and for marked runs."""
    measures: dict[str, Floats]
    """(run, group), for the study's own that are by group."""


def group_sizes(study: Study, runs: Integers) -> Floats:
    """(run, group): at the start, and NaN for an empty one."""
    sizes = study.by_group(study.runs(study.grid.points(runs), len(runs)).initial).sum(axis=0).T
    return np.where(sizes > 0, sizes, np.nan)


def group_totals(study: Study, runs: Integers, replicates: int) -> GroupTotals:
    """Means over the replicates that start at each run."""
    assert study.groups
    scalars = {key: each for key, each in study.measures.items() if each.by and not each.is_curve}
    counting = replace(study, measures=scalars | {_INFECTED: Measure("total", Count(), study.groups.name)})
    every = np.add.outer(runs, np.arange(replicates)).ravel()
    results, found = evaluate(counting, study.grid.points(every), len(every)), {}
    for key in counting.measures:
        values = np.ma.masked_invalid(np.where((results.status == Status.OK)[:, None], results.measured[key], np.nan))
        found[key] = values.reshape(len(runs), replicates, -1).mean(axis=1).filled(np.nan)
    return GroupTotals(found.pop(_INFECTED) / group_sizes(study, runs), found)


def copies(study: Study, key: str) -> list[str]:
    assert study.groups
    return [own(key, group) for group in study.groups.labels]
