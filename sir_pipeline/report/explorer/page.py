"""Thinning a cube until its page is small enough to send to someone."""

import json
import math
from importlib.resources import files

import numpy as np
import xarray as xr

from sir_pipeline.analysis.selection import Position, View, evenly, thinned
from sir_pipeline.cube.tally import Tally
from sir_pipeline.figures.maps import in_order
from sir_pipeline.model.system import Integers
from sir_pipeline.report.explorer.contents import Excerpt, curve_names
from sir_pipeline.report.pages import html
from sir_pipeline.study.study import Study

MOST_BYTES = 15_000_000
"""A page of this size can still be sent by e-mail."""
_MOST_VALUES = 40_000_000
"""The number of unpacked values that a phone's browser can hold."""
_MOST_ALONG_AN_AXIS, _MOST_POINTS, _FEWEST_TIMES, _MOST_TIMES = 1000, 5000, 400, 4000
"""About what a screen can resolve."""


def _subgrid(study: Study, most: int, baseline: Position) -> dict[str, Integers]:
    chosen = {}
    for dimension, indices in zip(study.grid.dimensions, thinned(study.grid.dimensions, most).values(), strict=True):
        indices = evenly(len(dimension), min(len(indices), _MOST_ALONG_AN_AXIS if dimension.is_axis else _MOST_POINTS))
        indices = np.union1d(indices, baseline.get(dimension.name, indices[0]))
        chosen[dimension.name] = in_order(dimension, indices) if dimension.is_numeric_axis else indices
    return chosen


def _count(runs: dict[str, Integers]) -> int:
    return math.prod(map(len, runs.values()))


def _thinning_in_words(study: Study, runs: dict[str, Integers], times: Integers) -> str:
    lengths = {f"values of {name}": (len(indices), len(study.grid[name])) for name, indices in runs.items()}
    if curve_names(study):
        lengths["saved times"] = len(times), len(study.time.saved)
    parts = [f"{kept:,} of the {whole:,} {what}" for what, (kept, whole) in lengths.items() if kept < whole]
    if not parts:
        return ""
    return f"To stay small, this page is thinned evenly to {', '.join(parts)}. The cube has them all."


def explorer_page(view: View, cube: xr.Dataset, equilibria: xr.Dataset | None, baseline: Position) -> str:
    study, tally = view.study, Tally.from_json(cube.attrs["tally"])
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    groups = math.prod(length + 1 for length in study.strata.shape)
    curves = groups * len(curve_names(study))
    affordable, saved = _MOST_VALUES // 4 // max(curves * study.grid.size, 1), len(study.time.saved)
    stride = math.ceil(saved / min(max(affordable, _FEWEST_TIMES), _MOST_TIMES))
    times = np.union1d(np.arange(0, saved, stride), saved - 1)

    def page_of(runs: dict[str, Integers]) -> str:
        contents = json.dumps(Excerpt(view, cube, equilibria, runs, times, baseline).contents(), separators=(",", ":"))
        thinning = _thinning_in_words(study, runs, times)
        words = {"headline": tally.headline(study), "warnings": tally.warnings(study), "thinning": thinning}
        # With no "<" in it, no text of the user's can end the element that holds it.
        return html(
            "explore/page.html", study=study, library=library, contents=contents.replace("<", "\\u003c"), **words
        )

    summaries = 2 * groups * (len(study.model.compartments) + len(study.measures)) + 16
    most, fixed = max(1, _MOST_VALUES // (curves * len(times) + summaries)), len(library) + 50_000
    runs = _subgrid(study, most, baseline)
    while (
        (size := len((page := page_of(runs)).encode())) > MOST_BYTES and _count(runs) > 2 ** len(baseline) and most > 0
    ):
        # The baseline adds runs to those asked for, so `most` itself must fall, or the page might never shrink.
        most = int(0.97 * min(most, _count(runs)) * (MOST_BYTES - fixed) / (size - fixed))
        runs = _subgrid(study, max(1, most), baseline)
    return page
