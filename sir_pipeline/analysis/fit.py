"""Fitting a study's axes to data: the best run of the sweep, polished by bounded least squares."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from sir_pipeline.analysis.factors import Factor, factors
from sir_pipeline.analysis.observations import NEW_INFECTIONS, Observations
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.equations.kind import ADAPTIVE
from sir_pipeline.engine.kind import Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.sampling import compute_measured
from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import name as named
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import Points, batches
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

MOST_RUNS_COMPARED = 500_000
_POLISH_TOLERANCE = 1e-11
_DIFFERENCE = 1e-5
_ENTANGLED = 0.99


@dataclass(frozen=True)
class Fit:
    table: pd.DataFrame
    best: Points
    warnings: list[str]
    compared: dict[str, Integers]
    """The indices of the runs that were compared with the data."""
    losses: Floats
    """Their sums of squares, NaN for marked runs."""
    curves: dict[str, tuple[Floats, Floats]]
    """For each observed column, times and the best fit's values at them."""

    @property
    def in_words(self) -> str:
        best = [
            f"{name} = {show(value)}" + (f" ± {show(error, 2)}" if not np.isnan(error) else "")
            for name, value, error in self.table.itertuples(index=False)
        ]
        return f"Best fit, with standard errors: {', '.join(best)}."


@dataclass(frozen=True)
class _Predictor:
    study: Study
    observations: Observations

    @cached_property
    def _measured(self) -> Study:
        """The study with a curve for each name that is observed, and no other measure."""
        used = dict.fromkeys(key for each in self.observations.expressions.values() for key in each.names)
        curves = {
            key: Measure("new", Count()) if key == NEW_INFECTIONS else Measure("curve", named(key)) for key in used
        }
        return replace(self.study, measures={key: self.study.measures.get(key, each) for key, each in curves.items()})

    def __call__(self, points: Points, count: int, times: Floats) -> dict[str, Floats]:
        """(run, time) for each observed column, NaN for marked runs."""
        study, system = self._measured, self._measured.system
        saved = np.union1d(times, [study.time.start, study.time.end])
        results = Results.empty(count, len(study.flat.starts), 0, len(saved), measures=system.measures)
        runs = study.runs(points, count)
        compute_measured(study.kind, system, runs, study.settings, Wanted(saved, ()), system.measures, results)
        values = {key: curve[:, saved.searchsorted(times)] for key, curve in results.measured.items()}
        ok = np.broadcast_to((results.status == Status.OK)[:, None], (count, len(times)))
        return {key: np.where(ok, each.evaluate(values), np.nan) for key, each in self.observations.expressions.items()}

    def residuals(self, points: Points, count: int) -> Floats:
        """(run, observation)"""
        predicted = self(points, count, self.observations.times)
        return np.hstack(
            [(predicted[name] - seen)[:, np.isfinite(seen)] for name, seen in self.observations.values.items()]
        )


def fit_study(study: Study, observations: Observations) -> Fit:
    compared = thinned(study.grid.dimensions, MOST_RUNS_COMPARED)
    runs = np.ravel_multi_index(np.ix_(*compared.values()), study.grid.shape)
    losses = _losses(_Predictor(study, observations), runs.ravel()).reshape(runs.shape)
    if np.isnan(losses).all():
        raise StudyError(
            "no run can be compared with the data: each is marked or undefined.", "Mend the marked runs first."
        )
    best_run = runs.ravel()[[np.nanargmin(losses)]]
    warnings = list(observations.notes)
    if left_out := int(np.isnan(losses).sum()):
        warnings.append(
            f"{left_out:,} of {losses.size:,} runs are marked or undefined, and were not compared with the data."
        )

    # Differences of nearby runs need far less error than a sweep does.
    precise = study.using(Settings(ADAPTIVE, tolerance=_POLISH_TOLERANCE))
    predictor, fitted, start = _Predictor(precise, observations), factors(study), study.grid.points(best_run)
    if not np.isfinite(predictor.residuals(start, 1)).all():
        predictor = _Predictor(study, observations)
    best, residuals, jacobian = _polish(predictor, fitted, start)
    sse = float(residuals @ residuals)
    errors, doubts = _standard_errors(fitted, best, jacobian, sse / (len(residuals) - len(fitted)))
    rows = [(factor.name, best[factor.name][0], error) for factor, error in zip(fitted, errors, strict=True)]
    rows += [(name, value[0], np.nan) for name, value in best.items() if all(name != factor.name for factor in fitted)]
    table = pd.DataFrame([*rows, ("sse", sse, np.nan)], columns=["name", "value", "standard_error"])
    if "case" in study.grid.names:
        case = study.grid["case"].labels[study.grid.position(best_run[0])["case"]]
        warnings.append(f"The best run is in case {show(case)}, whose values were kept as they are.")
    return Fit(table, best, warnings + doubts, compared, losses, _curves(predictor, best))


def _losses(predictor: _Predictor, runs: Integers) -> Floats:
    study = predictor.study
    size = int(np.clip(2**21 // (len(predictor.observations.times) * len(study.starts)), 1, study.batch_size))
    parts = (predictor.residuals(study.grid.points(runs[batch]), len(batch)) for batch in batches(0, len(runs), size))
    losses = np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])
    return np.where(np.isfinite(losses), losses, np.nan)


def _polish(predictor: _Predictor, fitted: list[Factor], start: Points) -> tuple[Points, Floats, Floats]:
    """The best point, its residuals, and their derivatives by each factor's position in its span."""

    def points(units: Floats) -> Points:
        held = {name: np.repeat(value, len(units)) for name, value in start.items()}
        return held | {factor.name: factor.value(column) for factor, column in zip(fitted, units.T, strict=True)}

    def residuals(unit: Floats) -> Floats:
        return predictor.residuals(points(unit[None]), 1)[0] / scale

    def jacobian(unit: Floats) -> Floats:
        nudges = _DIFFERENCE * np.eye(len(unit))
        above, below = np.minimum(unit + nudges, 1), np.maximum(unit - nudges, 0)
        both = predictor.residuals(points(np.vstack([above, below])), 2 * len(unit)) / scale
        return np.nan_to_num((both[: len(unit)] - both[len(unit) :]).T / (above - below).diagonal())

    scale = max(np.nanmax(abs(values)) for values in predictor.observations.values.values()) or 1.0
    first = np.clip([factor.unit(start[factor.name][0]) for factor in fitted], 1e-4, 1 - 1e-4)
    found = least_squares(residuals, first, jacobian, bounds=(0, 1), xtol=1e-12, ftol=1e-12, gtol=1e-14, max_nfev=300)
    return points(found.x[None]), found.fun * scale, found.jac * scale


def _standard_errors(fitted: list[Factor], best: Points, jacobian: Floats, variance: float) -> tuple[Floats, list[str]]:
    doubts = []
    for factor in fitted:
        unit = factor.unit(best[factor.name][0])
        if min(unit, 1 - unit) < 1e-5:
            bound = f"lower bound, {show(factor.low)}" if unit < 0.5 else f"upper bound, {show(factor.high)}"
            doubts.append(
                f"The best {factor.name} is on its {bound}. Widen its range; the standard errors do not hold there."
            )
    sizes = np.linalg.norm(jacobian, axis=0)
    matters = sizes > 1e-6 * sizes.max()
    doubts += [
        f"The data say nothing about {factor.name}." for factor, used in zip(fitted, matters, strict=True) if not used
    ]
    errors = np.full(len(fitted), np.inf)
    if not matters.any():
        return errors, doubts
    _, singular, directions = np.linalg.svd(jacobian[:, matters] / sizes[matters], full_matrices=False)
    covariance = (directions.T / np.maximum(singular, 1e-12) ** 2) @ directions
    spread = np.sqrt(covariance.diagonal())
    # Past this inflation the Jacobian is singular to within its own accuracy.
    errors[matters] = np.where(spread < 1e5, spread * np.sqrt(variance) / sizes[matters], np.inf)
    names = [factor.name for factor, used in zip(fitted, matters, strict=True) if used]
    for first, second in combinations(range(len(names)), 2):
        if abs(correlation := covariance[first, second] / (spread[first] * spread[second])) > _ENTANGLED:
            pair = f"{names[first]} and {names[second]}"
            doubts.append(
                f"The data cannot tell {pair} apart (correlation {correlation:.3f}). Fix one from other evidence."
            )
    return errors * [factor.slope(best[factor.name][0]) for factor in fitted], doubts


def _curves(predictor: _Predictor, best: Points) -> dict[str, tuple[Floats, Floats]]:
    """Smooth curves, except of new infections, which belong to the data's own intervals."""
    observations, time = predictor.observations, predictor.study.time
    smooth = np.linspace(time.start, time.end, 801)
    curves = {}
    for column, expression in observations.expressions.items():
        times = observations.times if NEW_INFECTIONS in expression.names else smooth
        values = predictor(best, 1, times)[column][0]
        first = int(times is not smooth and np.isnan(observations.values[column][0]))
        curves[column] = times[first:], values[first:]
    return curves
