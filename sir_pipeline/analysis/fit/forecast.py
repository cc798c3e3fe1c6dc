"""What a fit says will be observed, out to the end of the span."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sir_pipeline.analysis.fit.fitting import Fit
from sir_pipeline.analysis.fit.likelihoods import usual_size
from sir_pipeline.analysis.fit.observed import Observed
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import Calendar
from sir_pipeline.words import counted

PERCENTILES = (2.5, 5, 10, 25, 50, 75, 90, 95, 97.5)
"""The median, and the ends of the central 50, 80, 90 and 95% intervals."""
_SMOOTH_TIMES, _MOST_TIMES, _MOST_DRAWS, _SIMULATIONS = 150, 1000, 1000, 12_000
"""Times that draw a smooth curve, and then limits on the work. 12,000 simulations put 300 beyond each end of a band."""
_MOST_VALUES = 4_000_000
"""Bounds the memory of the simulated observations, at 32 MB."""


@dataclass(frozen=True)
class Forecast:
    """For a binomial, in proportions of a sample of the usual size."""

    times: Floats
    best: Floats
    percentiles: dict[float, Floats]
    """Of the predictive distribution of an observation."""
    warnings: list[str]


def forecast(fit: Fit, name: str) -> Forecast:
    """Without draws, the percentiles hold the scatter about the best fit alone."""
    fitted = fit.objective.predictor.columns[name]
    found = _predicted(fit, name, _to_the_end(fitted, fit.objective.predictor.study.time.saved))
    if np.isnan(found.best).all():
        warning = "There is no forecast, since the best fit's run is flagged after the data end. Sweep it to see why."
        return replace(_predicted(fit, name, fitted), warnings=[warning])
    return found


def _predicted(fit: Fit, name: str, column: Observed) -> Forecast:
    objective, predictor = fit.objective, fit.objective.predictor
    size = 1 if column.trials is None else usual_size(column.trials)
    [part] = (each for each in objective.likelihood.parts if name in each.names)
    unit_points = np.vstack([fit.best, fit.draws.unit_points[:_MOST_DRAWS] if fit.draws else fit.best])
    extended = predictor.forecasting(name, replace(column, trials=None))
    with np.errstate(all="ignore"):
        means = replace(objective, predictor=extended).means(unit_points)
        seen = np.full((1, len(column.times)), np.nan)
        if len(usable := 1 + np.flatnonzero(np.isfinite(means[1:]).all(axis=1))):
            rows = np.resize(usable, min(_SIMULATIONS, max(200, _MOST_VALUES // len(column.times))))
            fitted, dispersion = (
                objective.means(unit_points)[:, part.rows],
                objective.dispersions(unit_points)[:, part.dispersion],
            )
            seen = part.noise.draw(np.random.default_rng(0), size * means[rows], fitted[rows], dispersion[rows]) / size
    percentiles = dict(zip(PERCENTILES, np.percentile(seen, PERCENTILES, axis=0), strict=True))
    flagged = len(means) - 1 - len(usable)
    warning = f"The forecast leaves out {counted(flagged, 'draw')} of {len(means) - 1:,}, flagged after the data end."
    return Forecast(column.times, means[0], percentiles, [warning] if flagged else [])


def _to_the_end(column: Observed, saved: Floats) -> Observed:
    """Extend a series to the end of the span. Counts go on, and fill gaps, at their median interval.

    Others get a fine grid.
    """
    end = saved[-1]
    if column.since is None:
        even = saved if _SMOOTH_TIMES / 3 < len(saved) <= _MOST_TIMES else np.linspace(saved[0], end, _SMOOTH_TIMES + 1)
        return replace(column, times=np.unique(np.concatenate([even, column.times, column.held_out[0]])))
    length = float(np.median(column.times - column.since))

    def times_between(start: float, stop: float) -> Floats:
        spacing = max(length, (stop - start) / _MOST_TIMES)
        return (start + spacing * np.arange(1, (stop - start) / spacing + 1e-9)).clip(max=stop)

    added = np.concatenate(list(map(times_between, column.times, [*column.since[1:], end])))
    order = np.argsort(times := np.append(column.times, added), kind="stable")
    return replace(column, times=times[order], since=np.append(column.since, added - length)[order])


def forecast_table(forecasts: dict[str, Forecast], calendar: Calendar | None) -> pd.DataFrame:
    parts = [
        {"series": name, "time": each.times}
        | ({"date": calendar.dates(each.times)} if calendar else {})
        | {"best": each.best}
        | {f"q{level:g}": values for level, values in each.percentiles.items()}
        for name, each in forecasts.items()
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
