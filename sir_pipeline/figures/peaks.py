"""Peak size, peak time and total infected over the axes."""

from dataclasses import replace

import numpy as np
import xarray as xr

from sir_pipeline.analysis.by_group import is_shown
from sir_pipeline.analysis.selection import View
from sir_pipeline.engine.codes import PeakKind, Status
from sir_pipeline.errors import shorten
from sir_pipeline.figures.overview import Layout, Quantity, Region, overview
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import ABSENT, FAILED, FLAGGED, MASKED, RISING
from sir_pipeline.study.labels import measure_meaning, short_measure_label, with_unit
from sir_pipeline.study.study import Study

SUMMARIES = ["peak_size", "peak_time", "total_infected"]
_MOST_MEASURES = 9
"""More panels would be too small to read."""


def peaks_figure(view: View, cube: xr.Dataset) -> Sheet:
    layout = Layout.choose(view, shortest_map_side=7)
    measures = scalars_of(view)[:_MOST_MEASURES]
    data = layout.select(cube[[*SUMMARIES, *measures, "peak_kind", "status"]])
    ok = data.status == Status.OK
    regions = [
        Region("no outbreak", MASKED, "s", ok & (data.peak_kind == PeakKind.AT_START)),
        Region("still rising at the end", RISING, "^", ok & (data.peak_kind == PeakKind.AT_END)),
        Region("flagged inaccurate", FLAGGED, "X", data.status == Status.INACCURATE),
        Region("flagged negative or diverged", FAILED, "x", data.status > Status.INACCURATE, off_scale=True),
    ]
    quantities = [Quantity(label_of(data[name]), data[name], regions) for name in SUMMARIES]
    quantities[-1] = replace(quantities[-1], apart=regions[2:])  # A total over the span holds wherever the peak lies.
    for name in measures:  # Measures are valid wherever the peak lies.
        never = Region("never, or no value", ABSENT, "o", ok & ~np.isfinite(data[name]))
        quantities.append(Quantity(short_measure_label(view.study, name), data[name], [never, *regions[2:]]))
    return overview(layout, "Peaks and totals", quantities).finish(
        layout.caption, measures_in_words(view.study, measures)
    )


def scalars_of(view: View) -> list[str]:
    measures = view.study.measures.items()
    return [name for name, each in measures if not each.is_curve and is_shown(view.study, each, view.members)]


def measures_in_words(study: Study, shown: list[str]) -> str:
    meanings = [f"{name}: {shorten(measure_meaning(study, study.measures[name]))}." for name in shown]
    return " ".join(
        [*meanings, "peaks.csv has the other measures." if len(study.scalar_measures) > len(shown) else ""]
    ).strip()


def label_of(values: xr.DataArray) -> str:
    return with_unit(values.long_name, values.attrs.get("units", ""))
