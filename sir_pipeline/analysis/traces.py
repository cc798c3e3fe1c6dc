"""Finely sampled curves of a few runs, for figures.

The runs are computed again, with the same steps and so the same values as in the cube. That makes curves smooth
however seldom the cube saves, and works for a cube without trajectories.
"""

from dataclasses import dataclass

import numpy as np

from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.results import Results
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
            corners = np.append(first.peak_time, study.runs(points, len(runs)).edges)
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

    def slopes(self) -> Floats:
        """(compartment, run, time): the model's own derivatives along the curves."""
        runs = self.study.runs(self.study.grid.points(self.runs), len(self.runs))
        return self.study.system.derivatives(runs.inputs_at(self.times), self.times, self.results.curves)
