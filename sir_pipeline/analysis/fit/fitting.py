"""Fitting a study's axes to data: the best values in their box, with intervals and draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sir_pipeline.analysis.factors import Factor, factors
from sir_pipeline.analysis.fit import doubts, search
from sir_pipeline.analysis.fit.descent import Descent
from sir_pipeline.analysis.fit.likelihoods import Likelihood, Normal
from sir_pipeline.analysis.fit.mcmc import Draws
from sir_pipeline.analysis.fit.objective import Objective
from sir_pipeline.analysis.fit.observed import Observations
from sir_pipeline.analysis.fit.posterior import Prior, sample
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.analysis.fit.profiles import intervals
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.engine.equations.kind import ADAPTIVE
from sir_pipeline.engine.kind import Settings
from sir_pipeline.errors import StudyError
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import batches
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

if TYPE_CHECKING:
    import xarray as xr

MOST_RUNS_COMPARED = 500_000
_SEARCH_TOLERANCE, _MCMC_TOLERANCE, _OPTIMISER_TOLERANCE = 1e-6, 1e-8, 1e-11
"""The solver's tolerance in each stage. Finite differences need far more accurate runs than a sweep does."""
_MIN_STEP_LIMIT, _STEP_LIMIT_FACTOR = 8192, 32
"""A run that takes far more steps than the best of the grid has absurd rates, and is given up."""
_MOST_NAMED = 12
_COLUMNS = ["name", "value", "standard_error", "low", "high"]


@dataclass(frozen=True)
class Fit:
    table: pd.DataFrame
    objective: Objective
    best: Floats
    """In unit coordinates."""
    warnings: list[str]
    compared: dict[str, Integers]
    """The indices of the runs that were compared with the data."""
    losses: Floats
    """For those runs: the sum of squares, or how far the log-likelihood is below the best. NaN if flagged."""
    residuals: dict[str, Floats]
    """In standard deviations."""
    draws: Draws | None

    @property
    def is_least_squares(self) -> bool:
        return bool(self.objective.likelihood.least_squares)

    @property
    def draws_table(self) -> pd.DataFrame:
        assert self.draws
        return pd.DataFrame(self.objective.points(self.draws.units))

    @property
    def chains(self) -> "xr.Dataset":
        """With the dimensions that ArviZ expects."""
        import xarray as xr

        assert self.draws
        pairs = zip(self.objective.factors, self.draws.chains.T, strict=True)
        dimensions = "chain", "draw"
        found = xr.Dataset(
            {
                f"{each.name}_" if each.name in dimensions else each.name: (dimensions, each.value(units))
                for each, units in pairs
            }
        )
        return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()})

    @property
    def in_words(self) -> str:
        best = [
            f"{name} = {show(value, 5)}" + ("" if np.isnan(low) else f" ({show(low, 4)} to {show(high, 4)})")
            for name, value, _, low, high in self.table.itertuples(index=False)
        ]
        if len(best) > _MOST_NAMED:
            best[_MOST_NAMED - 2 : -1] = [f"{len(best) - _MOST_NAMED + 1} more in fit.csv"]
        text = f"Best fit, with 95% intervals: {', '.join(best)}."
        if draws := self.draws:
            text += f" The MCMC chains are worth {draws.effective:,.0f} independent draws; R-hat is {draws.r_hat:.3f}"
            text += f", and {draws.acceptance:.0%} of proposals were accepted."
        return text


def fit_study(
    study: Study,
    observations: Observations,
    draws: int = 0,
    seed: int = 0,
    priors: Mapping[str, Prior] = MappingProxyType({}),
    knots: Mapping[Factor, float] = MappingProxyType({}),
) -> Fit:
    """`knots` are fitted besides the study's axes. In the grid's runs they have these values."""

    def objective_at(tolerance: float, estimate_error: bool = False) -> Objective:
        """The error is estimated for the best fit alone, which halves the work."""
        settings = Settings(ADAPTIVE, tolerance=tolerance, estimate_error=estimate_error, most_steps=most_steps)
        return replace(stated, predictor=Predictor(study.using(settings), observations.columns), held=held)

    likelihood, grid = Likelihood(observations.columns, study.grid.swept), study.grid
    stated = Objective(Predictor(study, observations.columns), likelihood, [*factors(study), *knots], {})
    with np.errstate(all="ignore"):
        compared = thinned(grid.dimensions, MOST_RUNS_COMPARED)
        runs = np.ravel_multi_index(np.ix_(*compared.values()), grid.shape) if compared else np.zeros((), int)
        first = np.full(len(stated.factors), search.FIRST_DISPERSION)
        on_grid = _grid_losses(stated, runs, first[None])
        best_run = runs.ravel()[[on_grid.argmin()]]
        points = grid.points(best_run)
        held = {name: value for name, value in points.items() if all(name != each.name for each in stated.own)}
        first[: len(stated.own)] = [
            each.unit(knots[each] if each in knots else points[each.name][0]) for each in stated.own
        ]
        most_steps, first = np.inf, first.clip(0, 1)
        most_steps = max(
            _MIN_STEP_LIMIT, _STEP_LIMIT_FACTOR * objective_at(_SEARCH_TOLERANCE).predictor.steps_of(points)
        )
        units, losses = search.global_search(objective_at(_SEARCH_TOLERANCE))
        found = _optima(
            objective := objective_at(_OPTIMISER_TOLERANCE), np.vstack([first, units]), np.append(on_grid.min(), losses)
        )
        best, threshold = found.units[0], likelihood.threshold(len(stated.own))
        ends, is_approximate = intervals(objective, best, threshold)

        *_, [means], [jacobian], [weights] = objective.expansion(best[None])
        seen, variance = likelihood.seen, 1 / weights
        variance = variance * len(seen) / (len(seen) - len(stated.own)) if likelihood.least_squares else variance
        errors, warnings = doubts.standard_errors(stated.own, best, (jacobian[: len(stated.own)] / np.sqrt(variance)).T)
        cuts = np.cumsum([len(each.values) for each in observations.columns.values()])[:-1]
        residuals = dict(zip(observations.columns, np.split((seen - means) / np.sqrt(variance), cuts), strict=True))
        drawn = sample(objective_at(_MCMC_TOLERANCE), best, priors, draws, seed) if draws else None
        warnings = [
            *observations.warnings,
            *doubts.of_accuracy(objective_at(_SEARCH_TOLERANCE, estimate_error=True), objective, best),
            *doubts.of_ranges(stated.own, best, ends),
            *warnings,
            *doubts.of_other_optima(objective, found, ends, threshold),
            *doubts.of_residuals(objective, means, residuals),
            *doubts.of_the_search(found, losses),
            *doubts.of_intervals(objective.factors, is_approximate),
            *(doubts.of_draws(drawn) if drawn else ()),
        ]
        if "case" in grid.names:
            case = grid["case"].labels[grid.position(best_run[0])["case"]]
            warnings.append(f"The best run is in case {show(case)}, whose values were kept as they are.")
        on_grid = _grid_losses(stated, runs, best[None]) if likelihood.dispersions else on_grid
        shown = (
            likelihood.least_squares.sum_of_squares(on_grid) if likelihood.least_squares else on_grid - found.losses[0]
        )
        table = _table(objective, found, errors, ends, means)
    return Fit(
        table, objective, best, warnings, compared, np.where(np.isfinite(shown), shown, np.nan), residuals, drawn
    )


def _optima(objective: Objective, units: Floats, losses: Floats) -> Descent:
    if not np.isfinite(losses).any():
        fix = "Narrow the ranges, or fix what makes the runs flagged."
        if any(each.trials is not None for each in objective.predictor.columns.values()):
            fix += " A binomial series must be a probability, such as R/N, and never above 1."
        raise StudyError("no run can be compared with the data: each is flagged or undefined.", fix)
    found = search.optima(objective, units, losses)
    if not np.isfinite(found.losses[0]):
        problem = "the runs that come near the data cannot be computed closely enough to fit."
        raise StudyError(problem, "Narrow the ranges.")
    return found


def _table(objective: Objective, found: Descent, errors: Floats, ends: Floats, means: Floats) -> pd.DataFrame:
    likelihood, size = objective.likelihood, len(objective.own)
    errors, squares = np.append(errors, [np.nan] * len(likelihood.dispersions)), (means - likelihood.seen) ** 2
    rows: list[tuple] = [
        (factor.name, float(factor.value(unit)), error, *factor.value(pair))
        for factor, unit, error, pair in zip(objective.factors, found.units[0], errors, ends.T, strict=True)
    ]
    rows[size:size] = [(name, value[0]) for name, value in objective.held.items()]
    if likelihood.least_squares:
        rows.append(("sse", squares.sum()))
    else:
        normal = [part for part in likelihood.parts if isinstance(part.noise, Normal)]
        rows += [(f"variance{part.noise.suffix}", squares[part.rows].mean()) for part in normal]
        rows.append(("log_likelihood", -found.losses[0]))
    return pd.DataFrame([dict(zip(_COLUMNS, row, strict=False)) for row in rows], columns=_COLUMNS)


def _grid_losses(objective: Objective, runs: Integers, units: Floats) -> Floats:
    """The loss of each of these runs of the grid, with the dispersions taken from `units`."""
    grid, size = objective.predictor.study.grid, max(8, 2**21 // len(objective.likelihood.seen))
    parts = [
        objective.loss(units.repeat(len(some), axis=0), objective.predictor(grid.points(runs.ravel()[some]), len(some)))
        for some in batches(0, runs.size, size)
    ]
    return np.concatenate(parts).reshape(runs.shape)
