"""Statistics over the replicates of each point. Flagged runs are left out."""

import warnings

import numpy as np
import xarray as xr

from sir_pipeline.analysis.selection import View
from sir_pipeline.engine.codes import PeakKind, Status
from sir_pipeline.engine.reproduction import current_numbers
from sir_pipeline.model.system import Floats, Integers, Runs
from sir_pipeline.study.study import Study

_MAJOR_SHARE, _MAJOR_SIZE, _CHAIN_LENGTH = 0.1, 100, 10
"""An outbreak is major once it has infected this share of the susceptible in the largest group, or so many people
beyond a chain of this length from each first case. Chains that die out by chance do not grow with the population."""
MOST_VALUES = 10_000_000
"""Bounds the memory: 80 MB for each result."""
_Z_95 = 1.959964
"""The 97.5th percentile of the standard normal distribution."""
Points = dict[str, Integers]


def _first_runs(view: View, shown: Points) -> Runs:
    """One run for each point, in the order of `shown`."""
    position = view.fixed(shown) | dict(zip(shown, np.ix_(*shown.values()), strict=True))
    runs = np.ravel(view.run_at(position))  # type: ignore[arg-type]
    return view.study.runs(view.grid.points(runs), len(runs))


def _major_sizes(study: Study, runs: Runs) -> Floats:
    initial, model = study.by_group(runs.initial), study.system.model
    first_cases = initial[[model.positions[name] for name in model.infected]].sum(axis=(0, 1))
    minor_limit, susceptible = _MAJOR_SIZE + _CHAIN_LENGTH * first_cases, initial[0].max(axis=0)
    return np.where(susceptible > 0, np.minimum(_MAJOR_SHARE * susceptible, minor_limit), minor_limit)


def most_replicates(study: Study, points: int) -> int:
    """How many of each point's fit in memory."""
    return max(1, MOST_VALUES // (points * study.strata.size))


def read_replicates(
    view: View, shown: Points, cube: xr.Dataset, names: list[str], major_outbreak: float | None = None
) -> xr.Dataset:
    """These results, with `is ok`, `is early`, `is rising` and `major size`, for as many replicates as fit."""
    study, shape = view.study, tuple(map(len, shown.values()))
    finals = [f"final_{name}" for name in study.model.infected]
    chosen = [view.at["replicate"]] if "replicate" in view.at else slice(most_replicates(study, int(np.prod(shape))))
    data = cube[list(dict.fromkeys([*names, *finals, "total_infected", "peak_kind", "status"]))]
    data = data.isel(view.fixed(shown) | shown | {"replicate": chosen}).transpose(*shown, ...).load()
    still_infected = sum(data[name].sum(study.strata.names) for name in finals)
    sizes = np.full(shape, major_outbreak) if major_outbreak else _major_sizes(study, _first_runs(view, shown))
    major = xr.Variable(list(shown), sizes.reshape(shape))
    ok, early = data.status == Status.OK, (still_infected == 0) & (data.total_infected < major)
    kept = view.of_group(data[list(dict.fromkeys([*names, "total_infected"]))]).where(ok)
    rising = data.peak_kind == PeakKind.AT_END
    # The names have spaces, so that they cannot clash with a measure's.
    return kept.assign({"is ok": ok, "is early": ok & early, "is rising": ok & rising, "major size": major})


def quartiles(data: xr.Dataset, name: str, never_is_late: bool = False) -> list[xr.DataArray]:
    """With `never_is_late`, an event that never happens ranks last, and a quartile that falls on one is NaN."""
    values = data[name].where(data[name].notnull() | ~data["is ok"], 1e300) if never_is_late else data[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        found = values.quantile([0.25, 0.5, 0.75], "replicate", skipna=bool(values.isnull().any()))
    return list(found.where(found < 1e200).drop_vars("quantile"))


def chance_of_dying_out(data: xr.Dataset) -> list[xr.DataArray]:
    """The share of replicates that die out early, as (low, estimate, high) with Wilson's 95% interval."""
    count = data["is ok"].sum("replicate").where(lambda each: each > 0)
    share = data["is early"].sum("replicate") / count
    middle = (share + _Z_95**2 / (2 * count)) / (1 + _Z_95**2 / count)
    half_width = _Z_95 * (share * (1 - share) / count + _Z_95**2 / (4 * count**2)) ** 0.5 / (1 + _Z_95**2 / count)
    return [(middle - half_width).clip(0), share, (middle + half_width).clip(max=1)]


def has_branching_chance(study: Study) -> bool:
    """Whether an outbreak starts as a simple birth-death process, whose extinction probability is known."""
    model = study.system.model
    arriving = [flow for flow in model.flows if flow.target in model.infected]
    is_plain = len(model.infected) == study.strata.size == 1 and arriving and all(map(model.is_infection, arriving))
    varies = study.changes or study.tables or study.system.depends_on_time or study.system.flows_use_history
    return bool(is_plain and not varies)


def branching_chance(view: View, shown: Points) -> Floats:
    """The extinction probability of the branching process, (1/R)^I, with R and I at the start."""
    study, runs, start = view.study, _first_runs(view, shown), np.array([view.study.time.start])
    with np.errstate(all="ignore"):
        state = runs.initial[..., None]
        number = current_numbers(study.system.as_at_the_start, study.system.inputs_at(runs, start), start, state)[:, 0]
        infected = runs.initial[study.system.model.positions[study.system.model.infected[0]]]
        return (np.maximum(number, 1) ** -infected).reshape(tuple(map(len, shown.values())))
