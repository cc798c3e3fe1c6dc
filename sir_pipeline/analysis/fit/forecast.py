"""What a fit says will be observed, out to the end of the span."""

from dataclasses import dataclass, replace

import numpy as np

from sir_pipeline.analysis.fit.fitting import Fit
from sir_pipeline.analysis.fit.observations import Observed
from sir_pipeline.model.system import Floats

_SMOOTH_TIMES, _MOST_TIMES, _MOST_DRAWS, _SIMULATIONS = 150, 1000, 1000, 12_000
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Forecast:
    times: Floats
    best: Floats
    bands: Floats
    """(4, time): the 2.5th, 25th, 75th and 97.5th percentiles of an observation."""


def forecast(fit: Fit, name: str) -> Forecast:
    """Without draws, the bands hold the scatter about the best fit alone."""
    objective, predictor = fit.objective, fit.objective.predictor
    column = _to_the_end(predictor.columns[name], predictor.study.time.start, predictor.study.time.end)
    units = np.vstack([fit.best, fit.draws.units[:_MOST_DRAWS] if fit.draws else fit.best])
    with np.errstate(all="ignore"):
        means = replace(objective, predictor=replace(predictor, columns={name: column})).means(units)
        usable = 1 + np.flatnonzero(np.isfinite(means[1:]).all(axis=1))
        if not len(usable):
            return Forecast(column.times, means[0], np.full((4, len(column.times)), np.nan))
        rows = np.resize(usable, min(_SIMULATIONS, max(200, _MOST_VALUES // len(column.times))))
        seen = objective.likelihood.draw(
            np.random.default_rng(0), means[rows], objective.means(units)[rows], objective.spread(units)[rows]
        )
    return Forecast(column.times, means[0], np.quantile(seen, [0.025, 0.25, 0.75, 0.975], axis=0))


def _to_the_end(column: Observed, start: float, end: float) -> Observed:
    """Counts keep to the data's own intervals, and go on at the usual one."""
    if column.since is None:
        return replace(column, times=np.linspace(start, end, _SMOOTH_TIMES + 1))
    length, last = float(np.median(column.times - column.since)), column.times[-1]
    spacing = max(length, (end - last) / _MOST_TIMES)
    later = (last + spacing * np.arange(1, (end - last) / spacing + 1e-9)).clip(max=end)
    return replace(column, times=np.append(column.times, later), since=np.append(column.since, later - length))
