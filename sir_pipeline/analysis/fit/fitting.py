"""Fitting a study's axes to data: the best values in their box, with intervals and draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sir_pipeline.analysis.factors import Factor, factors
from sir_pipeline.analysis.fit import reliability, search
from sir_pipeline.analysis.fit.descent import Descent
from sir_pipeline.analysis.fit.likelihoods import Likelihood, Normal
from sir_pipeline.analysis.fit.mcmc import Draws
from sir_pipeline.analysis.fit.objective import Objective
from sir_pipeline.analysis.fit.observed import Observations
from sir_pipeline.analysis.fit.posterior import Prior, sample
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.analysis.fit.profiles import intervals
from sir_pipeline.analysis.fit.rows import SEARCH_TOLERANCE, fit_rows, warnings_of_rows
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import batches
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

if TYPE_CHECKING:
    import xarray as xr

MOST_RUNS_COMPARED = 500_000
"""A larger grid is thinned, since each of its runs is computed again at the data's times."""
_MCMC_TOLERANCE = 1e-8
"""The solver's. A chain takes no finite differences, so it needs less than the optimiser does."""
_MOST_NAMED = 12
"""A longer list of names would not be read."""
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
    def sum_of_squares(self) -> float:
        return float(self.table.value[self.table.name == "sse"].iloc[-1])

    @property
    def draws_table(self) -> pd.DataFrame:
        assert self.draws
        return pd.DataFrame(self.objective.points(self.draws.unit_points))

    @property
    def chains(self) -> "xr.Dataset":
        """With the dimensions that ArviZ expects."""
        import xarray as xr

        assert self.draws
        pairs = zip(self.objective.factors, self.draws.chains.T, strict=True)
        dimensions = "chain", "draw"
        found = xr.Dataset(
            {
                f"{each.name}_" if each.name in dimensions else each.name: (dimensions, each.value(unit_points))
                for each, unit_points in pairs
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
            text += f" The effective sample size of the MCMC is {draws.effective:,.0f}; R-hat is {draws.r_hat:.3f}"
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
    likelihood, grid = Likelihood(observations.columns, study.grid.swept), study.grid
    stated = Objective(Predictor(study, observations.columns), likelihood, [*factors(study), *knots], {})
    stated = stated.solved_to(SEARCH_TOLERANCE, estimate_error=True) if stated.has_fixed_steps else stated
    with np.errstate(all="ignore"):
        compared = thinned(grid.dimensions, MOST_RUNS_COMPARED)
        runs = np.ravel_multi_index(np.ix_(*compared.values()), grid.shape) if compared else np.zeros((), int)
        first = np.full(len(stated.factors), search.FIRST_DISPERSION)
        on_grid = _grid_losses(stated, runs, first[None])
        rows = fit_rows(stated, runs.ravel(), on_grid.ravel(), knots)
        objective, found = rows[0].objective, rows[0].optima
        assert found
        best, threshold = found.unit_points[0], likelihood.threshold(len(stated.study_factors))
        ends, is_approximate = intervals(objective, best, threshold)

        *_, [means], [jacobian], [weights] = objective.expansion(best[None])
        seen, variance = likelihood.seen, 1 / weights
        variance = (
            variance * len(seen) / (len(seen) - len(stated.study_factors)) if likelihood.least_squares else variance
        )
        errors, warnings = reliability.standard_errors(
            objective, best, (jacobian[: len(stated.study_factors)] / np.sqrt(variance)).T
        )
        cuts = np.cumsum([len(each.values) for each in observations.columns.values()])[:-1]
        residuals = dict(zip(observations.columns, np.split((seen - means) / np.sqrt(variance), cuts), strict=True))
        drawn = sample(objective.solved_to(_MCMC_TOLERANCE), best, priors, draws, seed) if draws else None
        warnings = [
            *observations.warnings,
            *reliability.of_accuracy(objective.solved_to(SEARCH_TOLERANCE, estimate_error=True), objective, best),
            *reliability.of_fixed_steps(objective.using(study.settings), objective, best),
            *reliability.of_ranges(study, stated.study_factors, best, ends),
            *warnings,
            *reliability.of_other_optima(objective, found, ends, threshold),
            *reliability.of_residuals(objective, means, residuals),
            *reliability.of_the_search(found, rows[0].search_losses),
            *reliability.of_intervals(objective.factors, is_approximate),
            *(reliability.of_draws(drawn) if drawn else ()),
            *warnings_of_rows(rows, threshold),
        ]
        on_grid = _grid_losses(stated, runs, best[None]) if likelihood.dispersions else on_grid
        shown = (
            likelihood.least_squares.sum_of_squares(on_grid) if likelihood.least_squares else on_grid - found.losses[0]
        )
        table = _table(objective, found, errors, ends, means)
    return Fit(
        table, objective, best, warnings, compared, np.where(np.isfinite(shown), shown, np.nan), residuals, drawn
    )


def _table(objective: Objective, found: Descent, errors: Floats, ends: Floats, means: Floats) -> pd.DataFrame:
    likelihood, size = objective.likelihood, len(objective.study_factors)
    errors, squares = np.append(errors, [np.nan] * len(likelihood.dispersions)), (means - likelihood.seen) ** 2
    rows: list[tuple] = [
        (factor.name, float(factor.value(unit)), error, *factor.value(pair))
        for factor, unit, error, pair in zip(objective.factors, found.unit_points[0], errors, ends.T, strict=True)
    ]
    rows[size:size] = [(name, value[0]) for name, value in objective.held.items()]
    if likelihood.least_squares:
        rows.append(("sse", squares.sum()))
    else:
        normal = [part for part in likelihood.parts if isinstance(part.noise, Normal)]
        rows += [(f"variance{part.noise.suffix}", squares[part.rows].mean()) for part in normal]
        rows.append(("log_likelihood", -found.losses[0]))
    return pd.DataFrame([dict(zip(_COLUMNS, row, strict=False)) for row in rows], columns=_COLUMNS)


def _grid_losses(objective: Objective, runs: Integers, unit_points: Floats) -> Floats:
    """The loss of each of these runs of the grid, with the dispersions taken from `unit_points`."""
    grid, size = objective.predictor.study.grid, max(8, 2**21 // len(objective.likelihood.seen))
    parts = [
        objective.loss(
            unit_points.repeat(len(some), axis=0), objective.predictor(grid.points(runs.ravel()[some]), len(some))
        )
        for some in batches(0, runs.size, size)
    ]
    return np.concatenate(parts).reshape(runs.shape)
