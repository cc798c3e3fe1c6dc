"""Fitting a study's axes to data: the best values in their box, with intervals and draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import pandas as pd

from sir_pipeline.analysis.factors import factors
from sir_pipeline.analysis.fit import doubts, search
from sir_pipeline.analysis.fit.likelihoods import LIKELIHOODS, Normal
from sir_pipeline.analysis.fit.objective import Objective
from sir_pipeline.analysis.fit.observations import Observations
from sir_pipeline.analysis.fit.posterior import Draws, Prior, sample
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.analysis.fit.profiles import intervals
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.equations.kind import ADAPTIVE
from sir_pipeline.engine.kind import Settings
from sir_pipeline.errors import StudyError
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import batches
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

MOST_RUNS_COMPARED = 500_000
_SEARCHING, _DRAWING, _POLISHING = 1e-6, 1e-8, 1e-11
"""Tolerances. Differences of nearby runs need far less error than a sweep does."""
_FEWEST_STEPS_ALLOWED, _OVER_THE_USUAL = 8192, 32
"""A run that takes far more steps than the best of the grid has absurd rates, and is given up."""
_COLUMNS = ["name", "value", "standard_error", "low", "high"]


@dataclass(frozen=True)
class Fit:
    table: pd.DataFrame
    objective: Objective
    best: Floats
    """In units."""
    warnings: list[str]
    compared: dict[str, Integers]
    """The indices of the runs that were compared with the data."""
    losses: Floats
    """Theirs, NaN for marked runs: sums of squares, or how far the log-likelihood is below the best."""
    residuals: dict[str, Floats]
    """In standard deviations."""
    draws: Draws | None

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.objective.likelihood, Normal)

    @property
    def draws_table(self) -> pd.DataFrame:
        assert self.draws
        return pd.DataFrame(self.objective.points(self.draws.units))

    @property
    def in_words(self) -> str:
        best = [
            f"{name} = {show(value, 5)}" + ("" if np.isnan(low) else f" ({show(low, 4)} to {show(high, 4)})")
            for name, value, _, low, high in self.table.itertuples(index=False)
        ]
        text = f"Best fit, with 95% intervals: {', '.join(best)}."
        if draws := self.draws:
            text += f" The chains are worth {draws.effective:,.0f} independent draws; R-hat is {draws.disagreement:.2f}"
            text += f", and {draws.acceptance:.0%} of proposals were accepted."
        return text


def fit_study(
    study: Study,
    observations: Observations,
    likelihood: str = "normal",
    draws: int = 0,
    seed: int = 0,
    priors: Mapping[str, Prior] = MappingProxyType({}),
) -> Fit:
    def at(tolerance: float) -> Objective:
        predictor = Predictor(
            study.using(Settings(ADAPTIVE, tolerance=tolerance, most_steps=most_steps)),
            observations.columns,
            _SEARCHING,
        )
        return replace(stated, predictor=predictor, held=held)

    with np.errstate(all="ignore"):
        stated = Objective(
            Predictor(study, observations.columns), LIKELIHOODS[likelihood](observations.values), factors(study), {}
        )
        compared = thinned(study.grid.dimensions, MOST_RUNS_COMPARED)
        runs = np.ravel_multi_index(np.ix_(*compared.values()), study.grid.shape)
        on_grid = _grid_losses(stated, runs, np.full((1, len(stated.factors)), search.FIRST_SPREAD))
        best_run = runs.ravel()[[on_grid.argmin()]]
        points = study.grid.points(best_run)
        usual = evaluate(study.using(Settings(ADAPTIVE, tolerance=_SEARCHING)), points, 1).steps[0]
        most_steps = max(_FEWEST_STEPS_ALLOWED, _OVER_THE_USUAL * usual)
        held = {name: value for name, value in points.items() if all(name != each.name for each in stated.own)}
        first = [each.unit(points[each.name][0]) for each in stated.own] + [search.FIRST_SPREAD] * len(
            stated.likelihood.spread
        )
        units, losses = search.look_around(at(_SEARCHING))
        if not np.isfinite([on_grid.min(), losses.min()]).any():
            raise StudyError(
                "no run can be compared with the data: each is marked or undefined.",
                "Narrow the ranges, or mend the marked runs.",
            )
        objective = at(_POLISHING)
        found = search.optima(objective, np.vstack([first, units]).clip(0, 1), np.append(on_grid.min(), losses))
        if not np.isfinite(found.losses[0]):
            raise StudyError(
                "the runs that come near the data cannot be computed closely enough to fit.", "Narrow the ranges."
            )
        best, threshold = found.units[0], objective.likelihood.threshold(len(stated.own))
        ends = intervals(objective, best, threshold)

        [means], [slopes] = objective.slopes(best[None])
        seen, [variance] = observations.values, objective.likelihood.variance(means[None], objective.spread(best[None]))
        is_normal = isinstance(objective.likelihood, Normal)
        variance = variance * len(seen) / (len(seen) - len(stated.own)) if is_normal else variance
        errors, warnings = doubts.standard_errors(stated.own, best, (slopes / np.sqrt(variance)).T)
        cuts = np.cumsum([len(each.values) for each in observations.columns.values()])[:-1]
        residuals = dict(zip(observations.columns, np.split((seen - means) / np.sqrt(variance), cuts), strict=True))
        warnings = [*observations.warnings, *doubts.of_ranges(stated.own, best, ends), *warnings]
        warnings += [
            *doubts.of_rivals(objective, found, ends, threshold),
            *doubts.of_residuals(objective, means, residuals),
            *doubts.of_the_search(found, losses),
        ]
        if "case" in study.grid.names:
            case = study.grid["case"].labels[study.grid.position(best_run[0])["case"]]
            warnings.append(f"The best run is in case {show(case)}, whose values were kept as they are.")
        drawn = sample(at(_DRAWING), best, priors, draws, seed) if draws else None
        if drawn and not (drawn.converged and drawn.effective > draws / 2):
            warnings.append("The sampler has not converged, so do not rely on the draws. Fix a value, or give priors.")

        rows = [
            (factor.name, float(factor.value(unit)), error, *factor.value(pair))
            for factor, unit, error, pair in zip(objective.factors, best, [*errors, np.nan], ends.T, strict=False)
        ]
        rows[len(stated.own) : len(stated.own)] = [(name, value[0]) for name, value in held.items()]
        rows.append(("sse", ((means - seen) ** 2).sum()) if is_normal else ("log_likelihood", -found.losses[0]))
        on_grid = _grid_losses(stated, runs, best[None]) if stated.likelihood.spread else on_grid
        shown = len(seen) * np.exp(2 * on_grid / len(seen)) if is_normal else on_grid - found.losses[0]
    shown = np.where(np.isfinite(shown), shown, np.nan)
    table = pd.DataFrame([dict(zip(_COLUMNS, row, strict=False)) for row in rows], columns=_COLUMNS)
    return Fit(table, objective, best, warnings, compared, shown, residuals, drawn)


def _grid_losses(objective: Objective, runs: Integers, units: Floats) -> Floats:
    """With the spread that `units` has."""
    grid, size = objective.predictor.study.grid, max(8, 2**21 // len(objective.likelihood.seen))
    parts = [
        objective.loss(units.repeat(len(some), axis=0), objective.predictor(grid.points(runs.ravel()[some]), len(some)))
        for some in batches(0, runs.size, size)
    ]
    return np.concatenate(parts).reshape(runs.shape)
