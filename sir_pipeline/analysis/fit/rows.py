"""Optimising the continuous values for each row of those that are not: cases, a sample's table, and axes of words.

The grid cannot choose the row, since a wrong row often makes up for a coarse grid.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit import search
from sir_pipeline.analysis.fit.descent import Descent
from sir_pipeline.analysis.fit.objective import MOST_WORK, Objective
from sir_pipeline.engine.equations.steps import explicit_step_budget
from sir_pipeline.errors import StudyError, shorten
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import Dimension, Grid, Points
from sir_pipeline.words import counted, listed, show

SEARCH_TOLERANCE, OPTIMISER_TOLERANCE = 1e-6, 1e-11
"""The solver's tolerance in each stage. Finite differences need far more accurate runs than a sweep does."""
_MIN_STEP_LIMIT, _STEP_LIMIT_FACTOR = 8192, 32
"""A run that takes far more steps than the best of the grid has absurd rates, and is given up."""
_MOST_ROWS, _MOST_WORK_ON_ROWS = 100, 8 * MOST_WORK
"""Each row costs a whole search. These keep a table of thousands of draws to a few minutes."""
_NO_EFFECT = 1e-9
"""A relative change in a prediction that is within the error of the optimiser's runs."""
_TIE = 1e-4
"""In log-likelihood. Of scenarios that part only after the data end, the first is taken, whatever the rounding."""


@dataclass(frozen=True)
class FittedRow:
    run: int
    """The row's best run of the grid."""
    objective: Objective
    """It holds the row's values."""
    optima: Descent | None
    """None if no run could be compared with the data."""
    search_losses: Floats
    work: float

    @property
    def loss(self) -> float:
        return float(self.optima.losses[0]) if self.optima else np.inf


def _discrete(grid: Grid) -> list[Dimension]:
    return [each for each in grid.dimensions if each.is_table or (each.is_axis and not each.is_numeric_axis)]


def _best_run_of_each_row(grid: Grid, runs: Integers, losses: Floats) -> Integers:
    """As positions in `runs`, best first."""
    order, rows = np.argsort(losses, kind="stable"), np.zeros(len(runs), np.int64)
    indices = dict(zip(grid.names, grid.indices(runs[order]), strict=True))
    for dimension in _discrete(grid):
        rows = rows * len(dimension) + indices[dimension.name]
    return order[np.sort(np.unique(rows, return_index=True)[1])]


def _step_limit(stated: Objective, point: Points) -> float:
    """A moderately stiff run is not handed to the implicit method, and must have room to end by explicit steps."""
    predictor = replace(stated.solved_to(SEARCH_TOLERANCE).predictor, to_the_end=True)
    before_handover = np.nan_to_num(explicit_step_budget(predictor.system), posinf=0)
    return float(max(_MIN_STEP_LIMIT, _STEP_LIMIT_FACTOR * predictor.steps_of(point), 2 * before_handover))


def _restore_idle_knots(objective: Objective, best: Floats, stated: Floats, columns: list[int]) -> None:
    """A knot after the data gets its table's value back, and not whatever the search began with."""
    trials = np.where(np.eye(len(best), dtype=bool)[columns], stated, best)
    fitted, *others = objective.means(np.vstack([best, trials]))
    for column, means in zip(columns, others, strict=True):
        if np.allclose(means, fitted, rtol=_NO_EFFECT, atol=0):
            best[column] = stated[column]


def _fit_row(stated: Objective, run: int, loss: float, knots: Mapping[Factor, float]) -> FittedRow:
    points, fitted = stated.predictor.study.grid.points(np.array([run])), stated.study_factors
    held = {name: value for name, value in points.items() if all(name != each.name for each in fitted)}
    first = np.full(len(stated.factors), search.FIRST_DISPERSION)
    first[: len(fitted)] = [each.unit(knots[each] if each in knots else points[each.name][0]) for each in fitted]
    limited = replace(stated, held=held, most_steps=_step_limit(stated, points))
    coarse, fine = limited.solved_to(SEARCH_TOLERANCE), limited.solved_to(OPTIMISER_TOLERANCE)
    unit_points, losses = search.global_search(coarse)
    starts, start_losses = np.vstack([first.clip(0, 1), unit_points]), np.append(loss, losses)
    optima = search.optima(fine, starts, start_losses) if np.isfinite(start_losses).any() else None
    if optima and knots:
        _restore_idle_knots(fine, optima.unit_points[0], first, [fitted.index(each) for each in knots])
    return FittedRow(run, fine, optima, losses, coarse.predictor.work + fine.predictor.work)


def fit_rows(stated: Objective, runs: Integers, losses: Floats, knots: Mapping[Factor, float]) -> list[FittedRow]:
    """The best comes first. `losses` are those of these runs of the grid, and say which rows to try first."""
    rows: list[FittedRow] = []
    for index in _best_run_of_each_row(stated.predictor.study.grid, runs, losses)[:_MOST_ROWS]:
        rows.append(_fit_row(stated, int(runs[index]), losses[index], knots))
        if sum(each.work for each in rows) > _MOST_WORK_ON_ROWS:
            break
    if not any(each.optima for each in rows):
        fix = "Narrow the ranges, or fix what makes the runs flagged."
        if any(each.trials is not None for each in stated.predictor.columns.values()):
            fix += " A binomial series must be a probability, such as R/N, and never above 1."
        raise StudyError("no run can be compared with the data: each is flagged or undefined.", fix)
    if not np.isfinite(least := min(each.loss for each in rows)):
        problem = "the runs that come near the data cannot be computed closely enough to fit."
        raise StudyError(problem, "Narrow the ranges.")
    return sorted(rows, key=lambda each: (max(each.loss, least + _TIE), *_position(each).values()))


def _position(row: FittedRow) -> dict[str, int]:
    grid = row.objective.predictor.study.grid
    return {each.name: grid.position(row.run)[each.name] for each in _discrete(grid)}


def _label(row: FittedRow) -> str:
    grid = row.objective.predictor.study.grid
    return " with ".join(f"{name} {show(grid[name].labels[index])}" for name, index in _position(row).items())


def warnings_of_rows(rows: list[FittedRow], threshold: float) -> Iterator[str]:
    """`threshold` is the rise in the loss that the data cannot rule out."""
    best, *others = rows
    if not (discrete := _discrete(best.objective.predictor.study.grid)):
        return
    yield f"The best fit is in {_label(best)}, whose values were kept as they are. The intervals assume them."
    if close := [_label(each) for each in others if each.loss < best.loss + threshold]:
        yield f"The data are fitted about as well in {shorten(listed(close), 200)}."
    if failed := [_label(each) for each in others if not np.isfinite(each.loss)]:
        yield f"No run could be compared with the data in {shorten(listed(failed), 200)}: each is flagged or undefined."
    if len(rows) < (count := math.prod(map(len, discrete))):
        yield (
            f"Only {len(rows)} of {counted(count, 'row')} were fitted, those whose runs of the grid came nearest, so "
            "a better one may be missed. To estimate a value, give it a range."
        )
