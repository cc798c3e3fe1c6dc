"""Sobol indices: scipy's estimators over a Saltelli design that this engine runs."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.stats import qmc, sobol_indices

from sir_pipeline.analysis.factors import Factor, factors, switches
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.cube.contents import summaries
from sir_pipeline.engine.codes import PeakKind, Status
from sir_pipeline.engine.results import Results
from sir_pipeline.model.system import Floats
from sir_pipeline.study.grid import Dimension, Points
from sir_pipeline.study.study import Study

CONFIDENCE = 0.95
_RESAMPLES = 200
"""Five then lie beyond each end of an interval, which is enough for an error bar."""
_FEWEST_ROWS = 16
"""Indices from fewer usable samples would be noise."""


@dataclass(frozen=True)
class Sensitivity:
    table: pd.DataFrame
    runs: int
    flagged: int
    unfinished: int
    rows_used: int
    unvarying: list[str]
    """The summaries that vary by no more than their error, and so have no indices."""
    undefined: list[str]
    """The summaries that have no indices because some runs give them no value."""


def _tables(study: Study) -> list[Dimension]:
    return [each for each in study.grid.dimensions if each.is_table and len(each) > 1]


def inputs_of(study: Study) -> list[str]:
    """A table of cases or of draws counts as one input, with all its rows equally likely."""
    return [*(factor.name for factor in factors(study)), *(each.name for each in _tables(study))]


def sampled_factors(study: Study, discrete: list[str] | None) -> list[Factor]:
    return factors(study, switches(study) if discrete is None else discrete)


def study_sensitivity(
    study: Study, outputs: list[str], n: int, seed: int, discrete: list[str] | None = None
) -> Sensitivity:
    # A run has one relative error for all its summaries, which a measure that is not asked for would only raise.
    study = replace(study, measures={name: each for name, each in study.measures.items() if name in outputs})
    names = inputs_of(study)
    first, second = np.split(qmc.Sobol(2 * len(names), rng=seed).random(n).T, 2)
    mixed = [np.where(np.arange(len(names))[:, None] == column, second, first) for column in range(len(names))]
    design = np.concatenate([first, second, *mixed], axis=1)
    points = _points(study, sampled_factors(study, discrete), design)
    results = evaluate(study.using(replace(study.settings, estimate_error=True)), points, design.shape[1])
    ok = results.status == Status.OK
    flagged, unfinished = int((~ok).sum()), int((ok & (results.peak_kind == PeakKind.AT_END)).sum())
    # The estimators compare the runs of a row, so one flagged run spoils its row. scipy wants a power of 2 of them.
    rows = np.flatnonzero(ok.reshape(-1, n).all(axis=0))
    rows = rows[: 2 ** int(np.log2(len(rows)))] if len(rows) >= _FEWEST_ROWS else rows[:0]
    found = summaries(study, results)
    values = np.array([found[name].reshape(-1, n)[:, rows] for name in outputs])

    best = low = high = np.full((2, len(outputs), len(names)), np.nan)
    unvarying, undefined = [], ~np.isfinite(values).all(axis=(1, 2))
    values[undefined] = 0
    if len(rows):
        errors = np.array([_error_of(name, study, points, results).reshape(-1, n)[:, rows] for name in outputs])
        noise = np.maximum(np.sqrt((errors**2).mean(axis=(1, 2))), 1e-13 * abs(values).max(axis=(1, 2)))
        is_within_error = (values.std(axis=(1, 2)) <= noise) & ~undefined
        values[is_within_error], unvarying = 0, list(compress(outputs, is_within_error))
        generator = np.random.default_rng(seed)
        resampled = [_indices(values[..., generator.integers(len(rows), size=len(rows))]) for _ in range(_RESAMPLES)]
        best = _indices(values)
        low, high = np.quantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    columns = {"output": np.repeat(outputs, len(names)), "parameter": np.tile(names, len(outputs))}
    columns |= {"first": best[0].ravel(), "total": best[1].ravel()}
    for order, kind in enumerate(["first", "total"]):
        columns |= {f"{kind}_low": low[order].ravel(), f"{kind}_high": high[order].ravel()}
    table = pd.DataFrame(columns).assign(marked_runs=flagged, unfinished_peaks=unfinished)
    return Sensitivity(
        table, design.shape[1], flagged, unfinished, len(rows), unvarying, list(compress(outputs, undefined))
    )


def _error_of(summary: str, study: Study, points: Points, results: Results) -> Floats:
    measures = study.measures
    if summary == "peak_time" or (summary in measures and measures[summary].kind == "time_of_max"):
        # An error in a growing curve's size shifts it in time, by at most that share of the span.
        return results.own_error * study.time.span
    if summary in ("peak_size", "total_infected", *measures):
        return results.own_error * abs(summaries(study, results)[summary])
    return results.error * np.ravel(study.values(points)[study.population_name])


def _points(study: Study, inputs: list[Factor], unit: Floats) -> Points:
    points = {name: np.full(unit.shape[1], each.values[name][0]) for name, each in study.grid.swept.items()}
    for table, row in zip(_tables(study), unit[len(inputs) :], strict=True):
        points |= {name: values[(row * len(table)).astype(int)] for name, values in table.values.items()}
    return points | {factor.name: factor.value(row) for factor, row in zip(inputs, unit, strict=False)}


def _indices(values: Floats) -> Floats:
    """(order, output, input) from (output, matrix, row). An output that does not vary has none."""
    outputs, matrices, rows = values.shape
    constant = np.ptp(values, axis=(1, 2)) <= 1e-12 * abs(values).max(axis=(1, 2))
    values = values.transpose(1, 0, 2).copy()
    # scipy squeezes away a lone input or output, and then fails; doubling both avoids that.
    doubled = np.tile(values, (1, 2, 1))
    with np.errstate(all="ignore"):
        found = sobol_indices(
            func={"f_A": doubled[0], "f_B": doubled[1], "f_AB": np.tile(doubled[2:], (2, 1, 1))}, n=rows
        )
    indices = np.array([found.first_order, found.total_order])[:, :outputs, : matrices - 2]
    return np.where(constant[:, None], np.nan, indices)
