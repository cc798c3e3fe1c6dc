"""What a study says the data should be, at any points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sir_pipeline.analysis.fit.observables import observable
from sir_pipeline.analysis.fit.observations import Observed, counters
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.sampling import compute_measured
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.system import Floats
from sir_pipeline.study.grid import Points
from sir_pipeline.study.study import Study

_VALUES_AT_ONCE, _LANES = 2**20, 8


@dataclass
class Predictor:
    study: Study
    columns: Mapping[str, Observed]
    near_enough: float = 0.0
    """The error within which a run will do, though it has missed a far tighter tolerance."""
    work: float = 0.0
    """Steps so far, times the size of the system."""

    @cached_property
    def _parts(self) -> tuple[Study, dict[str, Expression]]:
        """The study with just the measures that are observed, and each column in terms of those."""
        measures, formulas = dict[str, Measure](), {}
        for column, observed in self.columns.items():
            parts, names = observable(self.study, observed.expression), {}
            for key, measure in parts.measures.items():
                same = (other for other, each in measures.items() if each == measure)
                measures[label := next(same, f"observed {len(measures)}")] = measure
                names[key] = label
            formulas[column] = parts.formula.renamed(names.__getitem__)
        return replace(self.study, measures=measures), formulas

    @cached_property
    def _times(self) -> Floats:
        ends = (each for column in self.columns.values() for each in (column.times, column.since) if each is not None)
        return np.unique(np.concatenate([[self.study.time.start, self.study.time.end], *ends]))

    def __call__(self, points: Points, count: int) -> Floats:
        """(run, observation), with the columns one after another. NaN for marked runs."""
        size = int(np.clip(_VALUES_AT_ONCE // len(self._times), 8, self.study.batch_size))
        parts = []
        for first in range(0, count, size):
            some = {key: values[first : first + size] for key, values in points.items()}
            parts.append(self._predict(some, min(size, count - first)))
        return np.concatenate(parts)

    def _predict(self, points: Points, count: int) -> Floats:
        (study, formulas), times = self._parts, self._times
        system, counting = study.system, counters(study)
        results = Results.empty(
            count, study.compartment_count, 0, len(times), measures=system.measures, strata=study.strata
        )
        runs = study.runs(points, count)
        compute_measured(study.kind, system, runs, study.settings, Wanted(times, ()), system.measures, results)
        slowest = np.fmax.reduceat(results.steps, np.arange(0, count, _LANES))
        self.work += float(np.nansum(slowest)) * _LANES * system.operations
        curves = {}
        for key, values in results.measured.items():
            measure = system.measures[key]
            values = np.moveaxis(values, -1, 1) if measure.is_curve else values[:, None].repeat(len(times), axis=1)
            curves[key] = values.reshape(count, len(times), *study.strata.shape_of(system.by(measure)))
            if key in counting:
                curves[key] = curves[key].cumsum(axis=1)
        parts = []
        for column, observed in self.columns.items():
            formula = formulas[column]
            now = {key: curves[key][:, times.searchsorted(observed.times)] for key in formula.names}
            if observed.since is None:
                parts.append(formula.evaluate(now))
                continue
            before = {key: curves[key][:, times.searchsorted(observed.since)] for key in formula.names}
            if counted := counting.intersection(formula.names):
                parts.append(formula.evaluate(now | {key: now[key] - before[key] for key in counted}))
            else:
                parts.append(formula.evaluate(now) - formula.evaluate(before))
        usable = (results.status == Status.OK) | (
            (results.status == Status.INACCURATE) & (results.error < self.near_enough)
        )
        usable &= (runs.initial >= 0).all(axis=0)
        return np.where(usable[:, None], np.hstack([each.reshape(count, -1) for each in parts]), np.nan)
