"""What a fit says will be observed, out to the end of the span."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sir_pipeline.analysis.fit.fitting import Fit
from sir_pipeline.analysis.fit.likelihoods import usual_size
from sir_pipeline.analysis.fit.observed import Observed
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.calendar import Calendar

PERCENTILES = (2.5, 5, 10, 25, 50, 75, 90, 95, 97.5)
_SMOOTH_TIMES, _MOST_TIMES, _MOST_DRAWS, _SIMULATIONS = 150, 1000, 1000, 12_000
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Forecast:
    """For a binomial, in proportions of a sample of the usual size."""

    times: Floats
    best: Floats
    percentiles: dict[float, Floats]
    """Of the predictive distribution of an observation."""


def forecast(fit: Fit, name: str) -> Forecast:
    """Without draws, the percentiles hold the scatter about the best fit alone."""
    objective, predictor = fit.objective, fit.objective.predictor
    column = _to_the_end(predictor.columns[name], predictor.study.time.saved)
    size = 1 if column.trials is None else usual_size(column.trials)
    [part] = (each for each in objective.likelihood.parts if name in each.names)
    units = np.vstack([fit.best, fit.draws.units[:_MOST_DRAWS] if fit.draws else fit.best])
    extended = replace(predictor, columns={name: replace(column, trials=None)})
    with np.errstate(all="ignore"):
        means = replace(objective, predictor=extended).means(units)
        seen = np.full((1, len(column.times)), np.nan)
        if len(usable := 1 + np.flatnonzero(np.isfinite(means[1:]).all(axis=1))):
            rows = np.resize(usable, min(_SIMULATIONS, max(200, _MOST_VALUES // len(column.times))))
            fitted, dispersion = objective.means(units)[:, part.rows], objective.dispersions(units)[:, part.dispersion]
            seen = part.noise.draw(np.random.default_rng(0), size * means[rows], fitted[rows], dispersion[rows]) / size
    return Forecast(
        column.times, means[0], dict(zip(PERCENTILES, np.percentile(seen, PERCENTILES, axis=0), strict=True))
    )


def _to_the_end(column: Observed, saved: Floats) -> Observed:
    """Extend a series to the end of the span. Counts go on at their median interval; others get a fine grid."""
    end = saved[-1]
    if column.since is None:
        even = saved if _SMOOTH_TIMES / 3 < len(saved) <= _MOST_TIMES else np.linspace(saved[0], end, _SMOOTH_TIMES + 1)
        return replace(column, times=np.unique(np.concatenate([even, column.times, column.held_out[0]])))
    length, last = float(np.median(column.times - column.since)), column.times[-1]
    spacing = max(length, (end - last) / _MOST_TIMES)
    later = (last + spacing * np.arange(1, (end - last) / spacing + 1e-9)).clip(max=end)
    return replace(column, times=np.append(column.times, later), since=np.append(column.since, later - length))


def forecast_table(forecasts: dict[str, Forecast], calendar: Calendar | None) -> pd.DataFrame:
    parts = [
        {"series": name, "time": each.times}
        | ({"date": calendar.dates(each.times)} if calendar else {})
        | {"best": each.best}
        | {f"q{level:g}": values for level, values in each.percentiles.items()}
        for name, each in forecasts.items()
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
