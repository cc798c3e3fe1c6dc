"""Peak size, peak time and total infected over the axes."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from sir_pipeline.analysis.selection import View
from sir_pipeline.engine.codes import PeakKind, Status
from sir_pipeline.errors import shorten
from sir_pipeline.figures.overview import Layout, Quantity, Region, overview
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import ABSENT, FAILED, MARKED, ORANGE, SET_APART
from sir_pipeline.study.labels import measure_meaning, short_measure_label, with_unit

EARLY_SHARE = 0.1
"""An outbreak in the city has died out early if it ended before reaching this share of the susceptible."""
_MEASURES = ["peak_size", "peak_time", "total_infected"]
_MOST_MEASURES = 9
_MOST_REPLICATED_VALUES = 20_000_000


def peaks_figure(view: View, cube: xr.Dataset) -> Sheet:
    layout = Layout.choose(view, shortest_map_side=7)
    if view.study.kind.is_random:
        return _over_replicates(layout, cube)
    measures = _scalars(view)[:_MOST_MEASURES]
    data = layout.select(cube[[*_MEASURES, *measures, "peak_kind", "status"]])
    ok = data.status == Status.OK
    regions = [
        Region("no outbreak", SET_APART, "s", ok & (data.peak_kind == PeakKind.AT_START)),
        Region("still rising at the end", ORANGE, "^", ok & (data.peak_kind == PeakKind.AT_END)),
        Region("marked inaccurate", MARKED, "X", data.status == Status.INACCURATE),
        Region("marked negative or diverged", FAILED, "x", data.status > Status.INACCURATE, wild=True),
    ]
    quantities = [Quantity(_label(data[name]), data[name], regions) for name in _MEASURES]
    for name in measures:  # These mean what they say, wherever the peak lies.
        never = Region("never, or no value", ABSENT, "o", ok & ~np.isfinite(data[name]))
        quantities.append(Quantity(short_measure_label(view.study, name), data[name], [never, *regions[2:]]))
    return overview(layout, "Peaks and totals", quantities).finish(layout.caption, _measures_in_words(view))


def _scalars(view: View) -> list[str]:
    measures = view.study.measures.items()
    return [name for name, each in measures if not each.is_curve and (not each.by or view.group is not None)]


def _measures_in_words(view: View) -> str:
    study, names = view.study, _scalars(view)
    meanings = [f"{name}: {shorten(measure_meaning(study, study.measures[name]))}." for name in names[:_MOST_MEASURES]]
    return " ".join([*meanings, "peaks.csv has the other measures." if len(names) > _MOST_MEASURES else ""]).strip()


def _label(values: xr.DataArray) -> str:
    return with_unit(values.long_name, values.attrs.get("units", ""))


def _over_replicates(layout: Layout, cube: xr.Dataset) -> Sheet:
    points = math.prod(map(len, layout.shown.values()))
    cube = cube.isel(replicate=slice(None if "replicate" in layout.view.at else _MOST_REPLICATED_VALUES // points))
    data = layout.select(cube[[*_MEASURES, "peak_kind", "final_S", "final_I"]])
    quantities = []
    for name in _MEASURES:
        low, median, high = data[name].quantile([0.25, 0.5, 0.75], "replicate", skipna=False)
        quantities.append(Quantity(_label(data[name]), median, band=(low, high)))
    rising = (data.peak_kind == PeakKind.AT_END).mean("replicate") >= 0.5
    quantities = [
        replace(each, apart=[Region("most still rising at the end", ORANGE, "^", rising)]) for each in quantities
    ]
    early = (data.final_I == 0) & (data.total_infected < EARLY_SHARE * (data.total_infected + data.final_S))
    quantities.append(Quantity("chance of dying out early", early.mean("replicate")))
    spread = ", with the middle 50%" * layout.has_room_for_bands
    return overview(layout, "Peaks and totals", quantities).finish(
        f"Medians of {data.sizes['replicate']:,} replicates{spread}.",
        f"Dying out early is ending before {EARLY_SHARE:.0%} of the susceptible are infected.",
        layout.caption,
    )
