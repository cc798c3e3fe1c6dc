"""The lowest and the highest of each summary over a cube, read a slab at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sir_pipeline.analysis.selection import View, evenly
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.engine.codes import PeakKind, Status
from sir_pipeline.model.system import Floats
from sir_pipeline.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_VALUES_IN_A_SLAB, _MOST_SLABS = 2**21, 128
"""These bound the memory, at 16 MB for each array, and the time to read a huge cube."""


@dataclass(frozen=True)
class Extreme:
    value: float
    run: int
    """The first run with this value."""
    count: int


@dataclass(frozen=True)
class Extremes:
    ranges: dict[str, tuple[Extreme, Extreme]]
    """Among the runs that are ok. A summary that none of them has is left out."""
    runs_read: int


def _extreme(values: Floats, value: float, first_run: int) -> Extreme:
    found = values == value
    return Extreme(float(value), first_run + int(found.argmax()), int(found.sum()))


def _joined(candidates: list[Extreme], value: float) -> Extreme:
    equal = [each for each in candidates if each.value == value]
    return Extreme(value, equal[0].run, sum(each.count for each in equal))


def _summaries(study: Study, slab: "xr.Dataset", names: list[str]) -> Iterator[tuple[str, Floats]]:
    ok = slab.status.values.ravel() == Status.OK
    for name in names:
        values = View(study).of_group(slab[[name]])[name].values.ravel()
        counts = ok & (slab.peak_kind.values.ravel() == PeakKind.INSIDE) if name == "peak_time" else ok
        yield name, np.where(counts & np.isfinite(values), values, np.nan)


def extremes(study: Study, cube: "xr.Dataset", names: list[str]) -> Extremes:
    """Of a huge cube, only evenly spaced slabs are read."""
    slabs = Blocks.of(study.grid.shape, _VALUES_IN_A_SLAB // study.strata.size)
    lows: dict[str, list[Extreme]] = {}
    highs: dict[str, list[Extreme]] = {}
    runs_read = 0
    for index in evenly(len(slabs), _MOST_SLABS):
        start, stop = slabs.span(index)
        runs_read += stop - start
        for name, values in _summaries(
            study, cube.isel(dict(zip(study.grid.names, slabs.region(index), strict=True))), names
        ):
            if not np.isnan(values).all():
                lows.setdefault(name, []).append(_extreme(values, np.nanmin(values), start))
                highs.setdefault(name, []).append(_extreme(values, np.nanmax(values), start))
    ranges = {
        name: (
            _joined(lows[name], min(each.value for each in lows[name])),
            _joined(highs[name], max(each.value for each in highs[name])),
        )
        for name in names
        if name in lows
    }
    return Extremes(ranges, runs_read)
