"""The files of a zarr store, worked out from its metadata alone: zarr is slow to import, and hides what is missing."""

import itertools
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

METADATA = "zarr.json"


def _metadata(folder: Path) -> dict[str, Any]:
    try:
        content = json.loads((folder / METADATA).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def own_attributes(store: Path) -> dict[str, Any]:
    """The attributes of a store that this package wrote. Anything else gives none."""
    attributes = _metadata(store).get("attributes", {})
    return attributes if {"sir_pipeline_version", "fingerprint", "arrays"} <= attributes.keys() else {}


def array_names(store: Path) -> list[str]:
    return own_attributes(store).get("arrays", "").split()


def geometry(array: Path) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """An array's shape and the shape of its chunks."""
    metadata = _metadata(array)
    return tuple(metadata["shape"]), tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_positions(array: Path, leading: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    """The positions of all chunks, or of those that start with `leading`."""
    counts = [math.ceil(length / size) for length, size in zip(*geometry(array), strict=True)]
    return (leading + rest for rest in itertools.product(*map(range, counts[len(leading) :])))


def chunk_name(position: tuple[int, ...]) -> str:
    return ".".join(["c", *map(str, position)])


def remove_own_files(store: Path) -> bool:
    """Delete what this package wrote in a store, and nothing else. Tells whether the folder is gone."""
    if store.is_symlink():
        return False
    names = array_names(store)
    for array in (store / name for name in names):
        if array.is_dir() and not array.is_symlink():
            for file in [*array.glob("c"), *array.glob("c.*"), array / METADATA]:
                file.unlink(missing_ok=True)
            with suppress(OSError):
                array.rmdir()
    if names:
        (store / METADATA).unlink()
    with suppress(OSError):
        store.rmdir()
    return not store.exists()
