"""What a study says the data should be, at any points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.analysis.fit import reporting_delays
from sir_pipeline.analysis.fit.observables import observable
from sir_pipeline.analysis.fit.observations import counters
from sir_pipeline.analysis.fit.observed import Observed
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.sampling import compute_measured
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.system import Floats, Integers, System
from sir_pipeline.study.grid import Points
from sir_pipeline.study.study import Study

_VALUES_AT_ONCE = 2**17
"""A batch of this size stays in the processor's cache."""
_LANES = 8
"""Work is counted for this many runs at a time, since runs that share vector lanes wait for the slowest."""
_FEWEST_CELLS, _MOST_CELLS, _MOST_FORECAST_CELLS = 128, 4096, 2**15
"""Limits on the grid on which reporting delays are applied. Within them, it is as fine as the data."""
_PAST_THE_DATA = 1e-6
"""A run goes on for this share of the span, so that a change at the time of the last row begins."""


@dataclass
class Predictor:
    study: Study
    columns: Mapping[str, Observed]
    refinement: int = 1
    """How many times finer than usual the grid for reporting delays is."""
    to_the_end: bool = False
    """Runs otherwise stop with the data, so that what flags a run later has no say in the fit."""
    cell_width: float | None = None
    """Of the grid for reporting delays, where it is not to follow the columns' times."""
    work: float = 0.0
    """Steps so far, times the size of the system."""

    @cached_property
    def _parts(self) -> tuple[dict[str, Measure], dict[str, Expression]]:
        """The measures that are observed, and each column in terms of those and of constants."""
        measures, formulas = dict[str, Measure](), {}
        for column, observed in self.columns.items():
            parts, names = observable(self.study, observed.expression), {}
            for key, measure in parts.measures.items():
                same = (other for other, each in measures.items() if each == measure)
                measures[label := next(same, f"observed {len(measures)}")] = measure
                names[key] = label
            formulas[column] = parts.formula.renamed(lambda key, names=names: names.get(key, key))  # type: ignore[misc]
        return measures, formulas

    @cached_property
    def _observed_study(self) -> Study:
        return replace(self.study, measures=self._parts[0], time=replace(self.study.time, end=float(self._times[-1])))

    @property
    def system(self) -> System:
        return self._observed_study.system

    def forecasting(self, name: str, column: Observed) -> "Predictor":
        """For one column at other times. Its delay is applied as finely as in the fit."""
        return Predictor(self.study, {name: column}, cell_width=float(self._grid[1] - self._grid[0]))

    @cached_property
    def _grid(self) -> Floats:
        """The times that reporting delays need."""
        start, delayed_columns = self.study.time.start, [each for each in self.columns.values() if each.delay]
        last = max((each.times.max() for each in delayed_columns), default=start)
        if last == start:
            return np.linspace(start, start + _PAST_THE_DATA * self.study.time.span, 4)  # A cubic needs four.
        if self.cell_width:
            cells = int(np.clip(round((last - start) / self.cell_width), _FEWEST_CELLS, _MOST_FORECAST_CELLS))
        else:
            gaps = (np.diff(np.unique([start, *each.times, last])) for each in delayed_columns)
            rows = round((last - start) / min(map(np.median, gaps)))
            cells = min(rows * math.ceil(_FEWEST_CELLS / rows), _MOST_CELLS)  # Even rows then lie on the grid.
        return np.linspace(start, last, cells * self.refinement + 1)

    @cached_property
    def _observation_times(self) -> dict[str, Floats]:
        """For each column, its times and then, for counts, those at which they began."""
        return {
            name: each.times if each.since is None else np.append(each.times, each.since)
            for name, each in self.columns.items()
        }

    @cached_property
    def _times(self) -> Floats:
        undelayed = [times for name, times in self._observation_times.items() if not self.columns[name].delay]
        times, time = np.unique(np.concatenate([self._grid, *undelayed])), self.study.time
        needs_all = any(not each.is_curve and each.kind != "start" for each in self._parts[0].values())
        end = time.end if self.to_the_end or needs_all else min(times[-1] + _PAST_THE_DATA * time.span, time.end)
        return np.union1d(times, [end])

    @cached_property
    def _time_indices(self) -> dict[str, Integers]:
        return {
            name: self._times.searchsorted(self._grid if each.delay else self._observation_times[name])
            for name, each in self.columns.items()
        }

    @cached_property
    def _constant_kernels(self) -> dict[str, Floats]:
        """The convolution kernels of delays that are plain numbers, and so are the same in every run."""
        return {
            name: self._kernel(each, {}) for name, each in self.columns.items() if each.delay and not each.delay.names
        }

    def _kernel(self, observed: Observed, values: Mapping[str, Any]) -> Floats:
        assert observed.delay
        (mean, deviation), step = observed.delay.moments(values), self._grid[1] - self._grid[0]
        # A gradient's runs mostly share their delay.
        distinct, which = np.unique([mean / step, deviation / step], axis=1, return_inverse=True)
        return reporting_delays.kernel(distinct[0], distinct[1], len(self._grid))[which.ravel()]

    def __call__(self, points: Points, count: int) -> Floats:
        """(run, observation), with the columns one after another. NaN for flagged runs."""
        size = int(np.clip(_VALUES_AT_ONCE // len(self._times), 64, self.study.batch_size))
        if count <= size:
            return self._predict(points, count)
        parts = []
        for first in range(0, count, size):
            some = {key: values[first : first + size] for key, values in points.items()}
            parts.append(self._predict(some, min(size, count - first)))
        return np.concatenate(parts)

    def steps_of(self, point: Points) -> float:
        """The number of solver steps that the run at this point takes."""
        before = self.work
        self(point, 1)
        return (self.work - before) / _LANES / self.system.operations

    def _predict(self, points: Points, count: int) -> Floats:
        study, times = self._observed_study, self._times
        system, counting = study.system, counters(study)
        results = Results.empty(
            count, study.compartment_count, 0, len(times), measures=system.measures, strata=study.strata
        )
        values = study.values(points)
        runs = study.runs(points, count, values)
        compute_measured(
            study.kind, system, runs, study.settings, Wanted(times, ()), system.measures, results, running=True
        )
        slowest = np.fmax.reduceat(results.steps, np.arange(0, count, _LANES))
        self.work += float(np.nansum(slowest)) * _LANES * system.operations
        curves = {}
        for key, found in results.measured.items():
            measure = system.measures[key]
            found = np.moveaxis(found, -1, 1) if measure.is_curve else found[:, None].repeat(len(times), axis=1)
            curves[key] = found.reshape(count, len(times), *study.strata.shape_of(system.by(measure)))
        means = np.hstack([self._means(name, curves, counting, values).reshape(count, -1) for name in self.columns])
        means[(results.status != Status.OK) | ~(runs.initial >= 0).all(axis=0)] = np.nan
        return means

    def _means(self, name: str, curves: dict[str, Floats], counting: set[str], values: Mapping[str, Any]) -> Floats:
        observed, formula = self.columns[name], self._parts[1][name]
        rows, strata = len(observed.times), self.study.strata
        found = {key: curves[key].take(self._time_indices[name], axis=1) for key in formula.names if key in curves}
        shape = (-1, 1, *(1 for _ in strata.names))
        constants = {key: np.reshape(values[key], shape) for key in formula.names if key not in curves}
        if observed.delay:
            weights = self._constant_kernels.get(name)
            weights = self._kernel(observed, values) if weights is None else weights
            positions = (self._observation_times[name] - self._grid[0]) / (self._grid[1] - self._grid[0])
            found = {key: reporting_delays.delayed(each, weights, positions) for key, each in found.items()}
        now, before = (
            constants | {key: each[:, part] for key, each in found.items()} for part in (slice(rows), slice(rows, None))
        )
        if observed.since is None:
            means = formula.evaluate(now)
        elif counted := counting.intersection(formula.names):
            means = formula.evaluate(now | {key: now[key] - before[key] for key in counted})
        else:
            means = formula.evaluate(now) - formula.evaluate(before)
        if observed.delay and observed.likelihood != "normal":
            means = np.maximum(means, 0)  # The cubics undershoot where the first reports arrive.
        return means if observed.trials is None else means.reshape(-1, rows) * observed.trials
