"""Finely sampled curves of a few runs, for figures.

The runs are computed again, with the same steps and so the same values as in the cube. That makes curves smooth
however seldom the cube saves, and works for a cube without trajectories.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sir_pipeline.analysis.by_group import is_in_force, is_shown, of_members
from sir_pipeline.analysis.selection import evenly
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.results import Results
from sir_pipeline.model.expression import applied, combine, name
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.study import Study

_FEWEST_TIMES, _MOST_TIMES, _MOST_VALUES = 600, 40_000, 12_000_000
"""A curve gets at least a time for each pixel or two. The others bound the time and the memory."""
_TIMES_IN_AN_UNEVEN_STEP = 20
"""An adaptive step can span a whole turn of the curve."""


def _subdivided(times: Floats, results: Results, most: int) -> Floats:
    """More times wherever a curve covers over 1% of its range between two, as it does in a sudden wave."""
    curves = results.curves[:, results.status == Status.OK]
    least_range = 1e-9 * curves.sum(axis=0).max(axis=1, keepdims=True) + 1e-300  # A population may start at 0.
    jumps = abs(np.diff(curves)) / np.maximum(np.ptp(curves, axis=2, keepdims=True), least_range)
    pieces = np.ceil(100 * jumps.max(axis=(0, 1), initial=0)).clip(1)
    if pieces.sum() > most:
        return times
    knots = np.append(0, pieces.cumsum())
    return np.unique(np.interp(np.arange(knots[-1] + 1), knots, times))


def _with_curves(study: Study, runs: Integers, times: Floats, members: Mapping[int, int]) -> Results:
    if not study.groups:
        return evaluate(study, study.grid.points(runs), len(runs), times)
    curves = {key: of_members(study, name(key), members) for key in study.model.compartments}
    results = evaluate(study, study.grid.points(runs), len(runs), times, curves)
    return replace(results, curves=np.array([results.measured[key] for key in curves]))


@dataclass(frozen=True)
class Traces:
    study: Study
    runs: Integers
    times: Floats
    results: Results
    """Its curves are of the study's own compartments: of these members, summed over the other groupings."""
    members: Mapping[int, int]

    @classmethod
    def of(cls, study: Study, runs: Integers, members: Mapping[int, int]) -> "Traces":
        points, time = study.grid.points(runs), study.time
        first = evaluate(study, points, len(runs))
        affordable = _MOST_VALUES // (len(runs) * len(study.initial_names) * (1 + study.strata.size // 8))
        # Adaptive steps are shortest during a wave, so evenly spaced times must be denser to resolve it.
        uneven = first.steps * first.step > 1.5 * time.span
        needed = np.where(uneven, _TIMES_IN_AN_UNEVEN_STEP * first.steps, first.steps).max()
        count = min(max(_FEWEST_TIMES, needed), _MOST_TIMES, max(affordable, 50))
        times = np.linspace(time.start, time.end, int(count) + 1)
        if len(runs) <= 100:
            timetable = study.runs(points, len(runs)).timetable
            changes = np.concatenate([timetable.change_times(run)[:_FEWEST_TIMES] for run in range(len(runs))])
            corners = np.append(first.peak_time, changes)
            times = np.union1d(times, corners[np.isfinite(corners)])
        results = _with_curves(study, runs, times, members)
        if len(finer := _subdivided(times, results, affordable)) > len(times):
            times, results = finer, _with_curves(study, runs, finer, members)
        # A run that has blown up would flatten every other curve in its panel.
        scale = 2 * study.runs(points, len(runs)).population[:, None]
        results.curves[(abs(results.curves) > scale) & (results.status >= Status.NEGATIVE)[:, None]] = np.nan
        return cls(study, runs, times, results, members)

    @property
    def ok(self) -> np.ndarray:
        return self.results.status == Status.OK

    def curve(self, compartment: str) -> Floats:
        """(run, time)"""
        return self.results.curves[self.study.model.compartments.index(compartment)]

    @property
    def infected(self) -> Floats:
        return np.sum([self.curve(name) for name in self.study.model.infected], axis=0)

    def sampled(self, measures: dict[str, Measure], times: Floats | None = None) -> dict[str, Floats]:
        """(run, time) for curves in the system's names, at these times or at the traces' own."""
        points, times = self.study.grid.points(self.runs), self.times if times is None else times
        measured = evaluate(self.study, points, len(self.runs), times, measures).measured
        return {key: measured[key] for key in measures}

    @cached_property
    def in_force(self) -> dict[str, Floats]:
        """(run, time): 1 or 0 for each named change."""
        names = dict.fromkeys(change.name for change in self.study.changes if change.name)
        return self.sampled({key: is_in_force(self.study, key, self.members) for key in names}) if names else {}

    @property
    def measures(self) -> list[str]:
        """The study's curve measures that have a single curve for these members."""
        measures = self.study.measures.items()
        return [key for key, each in measures if each.is_curve and is_shown(self.study, each, self.members)]

    def measure(self, key: str) -> tuple[Floats, Floats]:
        """Times, and (run, time)."""
        (times, values), by = self.measure_by_group(key), self.study.strata.groupings(self.study.measures[key].by)
        for axis in sorted(by):
            values = values[:, self.members[axis]]
        return times, values

    def measure_by_group(self, key: str) -> tuple[Floats, Floats]:
        """Times, and (run, *members, time)."""
        measure, times, shown = self.study.system.measures[key], self.times, slice(None)
        if measure.kind == "new":
            times, shown = self.study.time.saved, self.study.time.whole_intervals
        elif measure.subject is None:  # A reproduction number needs a matrix's eigenvalues at each time.
            affordable = _MOST_VALUES // (
                len(self.runs) * (len(self.study.model.infected) * self.study.strata.size) ** 2
            )
            times = times[evenly(len(times), max(affordable, 50))]
        return times[shown], self.sampled({key: measure}, times)[key][..., shown]

    def prevalence_terms(self) -> list[list[str]]:
        """The infected, and all among whom they are. Of hosts and vectors, only those whose peak is reported count."""
        model = self.study.model
        people = model.needs([name("N")]) & set(model.compartments) or set(model.compartments)
        infected, parts = set(model.infected), map(people.intersection, model.populations)
        species = [each for each in parts if each & infected and each - infected]
        if len(species) > 1:
            people = next((each for each in species if each & model.needs([model.peak_of])), species[0])
        return [[key for key in model.compartments if key in each] for each in (people & infected or infected, people)]

    def prevalences(self) -> dict[str, Floats]:
        """(run, member, time) for each grouping: the infected over all who are in the member then."""
        strata = self.study.strata
        sums = [combine("+", list(map(name, each))) for each in self.prevalence_terms()]
        shares = {
            key: Measure("curve", applied("/", *(strata.summed(each, strata.all - {axis}) for each in sums)), (key,))
            for axis, key in zip(strata.axes, strata.names, strict=True)
        }
        return self.sampled(shares)

    def derivatives(self) -> Floats:
        """(compartment, run, time): the model's own derivatives along the curves."""
        model = self.study.system.model
        equations = {
            key: combine("+", [model.equations[each] for each in stages])
            for key, stages in model.stated_compartments.items()
        }
        found = self.sampled({key: of_members(self.study, each, self.members) for key, each in equations.items()})
        return np.where(np.isnan(self.results.curves), np.nan, np.array(list(found.values())))

    def shown(self, state: Floats) -> Floats:
        """From (row, run) to (compartment, run), as in the curves."""
        strata = self.study.strata
        chosen = np.broadcast_to(strata.mask(self.members), strata.shape).ravel() > 0
        return self.study.by_group(state)[:, chosen].sum(axis=1)
