"""The table of peaks, and writing any table as CSV."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sir_pipeline.analysis import replicates
from sir_pipeline.analysis.selection import View, thinned
from sir_pipeline.engine.codes import PeakKind, Status, words
from sir_pipeline.files import replacing
from sir_pipeline.study.grid import Grid
from sir_pipeline.study.study import Study

MAX_ROWS = 1_000_000
"""About what a spreadsheet can open."""
ROWS_WHEN_THINNED = 100_000
"""A spreadsheet opens so many rows quickly."""


def as_rows(grid: Grid, data: xr.Dataset, names: list[str], *further: str) -> pd.DataFrame:
    """A row per run: the axes and any further dimensions, then these variables."""
    coordinates = [name for each in grid.dimensions for name in dict.fromkeys([each.name, *each.values])]
    sizes = dict(data[names[0]].sizes)
    columns = {name: data[name].variable.set_dims(sizes).values.ravel() for name in [*coordinates, *further, *names]}
    return pd.DataFrame(
        {name: each.astype(object) if each.dtype.kind == "T" else each for name, each in columns.items()}
    )


def peak_table(study: Study, cube: xr.Dataset) -> pd.DataFrame:
    """Every run, or an evenly thinned grid where that would be too long to be of use."""
    names = ["peak_size", "peak_time", "peak_kind", "total_infected", *study.scalar_measures, "error", "status"]
    names = [name for name in names if name in cube]
    data = cube.drop_dims("time")
    if study.grid.size > MAX_ROWS:
        data = data.isel(thinned(study.grid.dimensions, ROWS_WHEN_THINNED))
    table = as_rows(study.grid, data, names)
    for name, codes in {"peak_kind": PeakKind, "status": Status}.items():
        table[name] = np.array(words(codes), object)[table[name].to_numpy()]
    return table


def replicate_table(view: View, cube: xr.Dataset, major_outbreak: float | None) -> tuple[pd.DataFrame, list[str]]:
    """A row for each point, with the chance of dying out early and medians. Also the columns of their intervals."""
    study, points = view.study, Grid(tuple(each for each in view.grid.dimensions if each.name != "replicate"))
    names = ["peak_size", "peak_time", "total_infected", *study.scalar_measures]
    most = replicates.MOST_VALUES // (len(view.grid["replicate"]) * study.strata.size)
    shown = thinned(points.dimensions, max(16, most))
    data = replicates.read_replicates(View(study, None, None, {}), shown, cube, names, major_outbreak)
    columns = {"runs_ok": data["is ok"].sum("replicate")}
    found = {"dying_out_early": replicates.chance_of_dying_out(data)}
    for name in names:
        found[name] = replicates.quartiles(data, name, name in study.measures and study.measures[name].kind == "first")
    for name, (low, middle, high) in found.items():
        columns |= {name: middle, f"{name}_low": low, f"{name}_high": high}
    columns["major_outbreak_size"] = data["major size"]
    ends = [f"{name}_{end}" for name in found for end in ("low", "high")]
    return as_rows(points, xr.Dataset(columns), list(columns)), ends


def group_table(study: Study, cube: xr.Dataset) -> pd.DataFrame:
    """A row for each group of each run, thinned in the same way."""
    names = study.final_names
    names += [name for name, measure in study.measures.items() if measure.by and not measure.is_curve]
    data = cube.drop_dims("time")
    if study.grid.size * study.strata.size > MAX_ROWS:
        data = data.isel(thinned(study.grid.dimensions, max(ROWS_WHEN_THINNED // study.strata.size, 1)))
    table = as_rows(study.grid, data, [*names, "status"], *study.strata.names)
    return table.assign(status=np.array(words(Status), object)[table.status.to_numpy()])


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    table = table.copy()
    for name in table.select_dtypes(exclude="number"):
        safe = {
            text: f"'{text}" if str(text).startswith(("=", "+", "-", "@")) else text for text in table[name].unique()
        }
        table[name] = table[name].map(safe)
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False, lineterminator="\n", encoding="utf-8")
