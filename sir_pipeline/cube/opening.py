"""Opening a stored cube so that it behaves like one in memory."""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import xarray as xr

from sir_pipeline.cube import chunks


def open_without_dask(path: Path) -> xr.Dataset:
    """Open a cube lazily and without dask, so that a selection reads only its own chunks."""
    store = xr.open_zarr(path, chunks=None)
    return store.assign_attrs(chunks.own_attributes(path) | store.attrs)


def open_cube(path: Path) -> xr.Dataset:
    """Open a cube lazily. Chunks are read by path, so each read checks that the cube has not been replaced."""
    record = chunks.own_attributes(path)
    cube = xr.open_zarr(path)
    cube.attrs = record | cube.attrs  # Adding a variable with xarray replaces the attributes.
    still_there = partial(_still_there, path, record["fingerprint"])
    for variable in cube.variables.values():
        if variable.chunks is not None:
            variable.data = variable.data.map_blocks(still_there, meta=variable.data._meta)
    # xarray's idxmax fails on numpy's own type for strings, which is how zarr gives labels of any length.
    return cube.assign_coords(
        {name: each.variable.astype(object) for name, each in cube.coords.items() if each.dtype.kind == "T"}
    )


@lru_cache(maxsize=64)
def _fingerprint(path: Path, *_identity: int) -> str | None:
    """Cached by the metadata file's inode and change time, since that file is large if there are many cases."""
    return chunks.own_attributes(path).get("fingerprint")


def _still_there(path: Path, fingerprint: str, values: Any) -> Any:
    try:
        seen = (path / chunks.METADATA).stat()
        current = _fingerprint(path, seen.st_ino, seen.st_ctime_ns)
    except FileNotFoundError:
        current = None
    if current != fingerprint:
        raise OSError(
            f"the cube at {path} has been replaced or removed since this Dataset was opened. "
            "Give each study a store of its own, or call .load() before sweeping into the same one."
        )
    return values
