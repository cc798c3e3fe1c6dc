"""Finely sampled curves of a few runs, for figures.

The runs are computed again, with the same steps and so the same values as in the cube. That makes curves smooth
however seldom the cube saves, and works for a cube without trajectories.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.results import Results
from sir_pipeline.model.expression import name
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.schedule import in_force
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.study import Study

_FEWEST_TIMES, _MOST_TIMES, _MOST_VALUES = 600, 40_000, 12_000_000
_TIMES_IN_AN_UNEVEN_STEP = 20


def _subdivided(times: Floats, results: Results, most: int) -> Floats:
    """More times wherever a curve covers over 1% of its range between two, as it does in a sudden wave."""
    curves = results.curves[:, results.status == Status.OK]
    jumps = abs(np.diff(curves)) / np.maximum(np.ptp(curves, axis=2, keepdims=True), 1e-9 * curves[..., :1].sum(axis=0))
    pieces = np.ceil(100 * jumps.max(axis=(0, 1), initial=0)).clip(1)
    if pieces.sum() > most:
        return times
    knots = np.append(0, pieces.cumsum())
    return np.unique(np.interp(np.arange(knots[-1] + 1), knots, times))


@dataclass(frozen=True)
class Traces:
    study: Study
    runs: Integers
    times: Floats
    results: Results

    @classmethod
    def of(cls, study: Study, runs: Integers) -> "Traces":
        points, time = study.grid.points(runs), study.time
        first = evaluate(study, points, len(runs))
        affordable = _MOST_VALUES // first.final.size
        # Steps that vary within a run crowd into its waves, which even times must not pass over.
        uneven = first.steps * first.step > 1.5 * time.span
        needed = np.where(uneven, _TIMES_IN_AN_UNEVEN_STEP * first.steps, first.steps).max()
        count = min(max(_FEWEST_TIMES, needed), _MOST_TIMES, max(affordable, 50))
        times = np.linspace(time.start, time.end, int(count) + 1)
        if len(runs) <= 100:
            timetable = study.runs(points, len(runs)).timetable
            changes = np.concatenate([timetable.change_times(run)[:_FEWEST_TIMES] for run in range(len(runs))])
            corners = np.append(first.peak_time, changes)
            times = np.union1d(times, corners[np.isfinite(corners)])
        results = evaluate(study, points, len(runs), times)
        if len(finer := _subdivided(times, results, affordable)) > len(times):
            times, results = finer, evaluate(study, points, len(runs), finer)
        # A run that has blown up would flatten every other curve in its panel.
        scale = 2 * results.curves[..., 0].sum(axis=0)[:, None]
        results.curves[(abs(results.curves) > scale) & (results.status >= Status.NEGATIVE)[:, None]] = np.nan
        return cls(study, runs, times, results)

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
        """(run, time): 1 or 0 for each name that changes bear."""
        names = dict.fromkeys(change.name for change in self.study.changes if change.name)
        return self.sampled({key: Measure("curve", name(in_force(key))) for key in names}) if names else {}

    def measure(self, key: str) -> tuple[Floats, Floats]:
        """Times, and (run, time) for one of the study's curves. What is new is counted between saved times."""
        measure = self.study.system.measures[key]
        if measure.kind != "new":
            return self.times, self.sampled({key: measure})[key]
        times = self.study.time.saved
        counts = self.sampled({key: measure}, times)[key]
        # A last interval that is cut short would look like a sudden fall.
        stop = -1 if len(times) > 2 and times[-1] - times[-2] < 0.999 * self.study.time.save_every else None
        return times[1:stop], counts[:, 1:stop]

    def slopes(self) -> Floats:
        """(compartment, run, time): the model's own derivatives along the curves."""
        equations = self.study.model.equations
        found = self.sampled({name: Measure("curve", equation) for name, equation in equations.items()})
        return np.where(np.isnan(self.results.curves), np.nan, [found[name] for name in equations])
