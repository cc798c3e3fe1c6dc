"""Which scenarios meet the requirement, and which of those are best."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.analysis.compare.slabs import slabs
from sir_pipeline.analysis.compare.statistics import pareto_front, quantiles
from sir_pipeline.engine.codes import Status
from sir_pipeline.model.system import Floats, Integers

_MOST_SHOWN = 6000
"""More points would only hide each other in a figure."""
_BITS_COMPARED = 32
"""Costs are rounded to this many significant bits, so that those which differ only by rounding error are tied."""


@dataclass(frozen=True)
class Candidates:
    scenarios: Integers
    chances: Floats
    costs: Floats
    """(scenario, cost): medians."""

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, rows: np.ndarray) -> "Candidates":
        return Candidates(self.scenarios[rows], self.chances[rows], self.costs[rows])

    @classmethod
    def joined(cls, parts: list["Candidates"]) -> "Candidates":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))


@dataclass(frozen=True)
class Choice:
    best: Candidates
    """In order of circumstance, and then of the first cost."""
    some: Candidates
    """A sample of all scenarios, for a figure."""
    feasible: int
    nearest: tuple[int, float]
    """The scenario most likely to meet the requirement, and that probability. Ties go to the smallest miss."""
    flagged: int
    """The number of flagged runs."""
    without_a_cost: int
    """The number of scenarios that meet the requirement, but are left out because a cost is undefined."""


def circumstances(question: Question, scenarios: Integers) -> Integers:
    """For each scenario, a number that identifies its combination of the `given` dimensions."""
    grid, found = question.scenarios, np.zeros(len(scenarios), int)
    for dimension, indices in zip(grid.dimensions, grid.indices(scenarios), strict=True):
        found = found * len(dimension) + indices if dimension.name in question.given else found
    return found


def _best(question: Question, candidates: Candidates) -> Candidates:
    if not question.costs or not len(candidates):
        return candidates[np.arange(0)]
    circumstance_ids = circumstances(question, candidates.scenarios)
    mantissas, exponents = np.frexp(candidates.costs)
    rounded = np.ldexp(np.round(mantissas * 2**_BITS_COMPARED), exponents - _BITS_COMPARED)
    order = np.lexsort([*rounded.T[::-1], circumstance_ids])
    by_circumstance = np.split(order, np.flatnonzero(np.diff(circumstance_ids[order])) + 1)
    return candidates[np.concatenate([rows[pareto_front(rounded[rows])] for rows in by_circumstance])]


def choose(question: Question, cube: xr.Dataset) -> Choice:
    quantities, requirement = question.quantities, question.requirement

    def read(part: xr.Dataset) -> Floats:
        part = part.load()
        holds = margin = np.where(part.status.values == Status.OK, 1.0, np.nan)
        if requirement:
            holds, margin = (quantities.evaluate(part, requirement, as_margin) for as_margin in (False, True))
        return np.stack(
            [holds, margin, *(quantities.evaluate(part, each) for each in question.costs.values())], axis=-1
        )

    names = set[str]().union(*map(quantities.read_by, question.expressions))
    width = 2 + len(question.costs) + sum(quantities.study.strata.count(quantities.groupings(each)) for each in names)
    best, some, nearest, feasible, flagged, without_a_cost = [], [], [], 0, 0, 0
    generator, share = np.random.default_rng(0), _MOST_SHOWN / question.scenarios.size
    for first, values, _ in slabs(cube[["status", *sorted(names)]], question.over, read, width):
        [medians] = quantiles(values[:, 1:], (0.5,))
        found = Candidates(first + np.arange(len(values)), (values[:, 0] > 0).mean(axis=1), medians[:, 1:])
        meets = found.chances >= question.least_chance
        is_feasible = meets & ~np.isnan(found.costs).any(axis=1)
        without_a_cost += int((meets & ~is_feasible).sum())
        feasible, flagged = feasible + int(is_feasible.sum()), flagged + int(np.isnan(values[:, 0]).sum())
        best.append(_best(question, found[is_feasible]))
        some.append(found[generator.random(len(found)) < share])
        margins = np.nan_to_num(medians[:, 0], nan=np.inf)
        row = np.where(found.chances == found.chances.max(), margins, np.inf).argmin() if margins.min() < np.inf else 0
        nearest.append((-found.chances[row], margins[row], first + row))
    chance, _, scenario = min(nearest)
    front = _best(question, Candidates.joined(best))
    return Choice(front, Candidates.joined(some), feasible, (int(scenario), -float(chance)), flagged, without_a_cost)
