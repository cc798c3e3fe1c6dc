"""The files of a zarr store, worked out from its metadata alone: zarr is slow to import, and hides what is missing."""

import itertools
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sir_pipeline.files import write_text

METADATA = "zarr.json"
_RECORD, _SUPERSEDED, _SNAKEMAKE_TIMESTAMP = "sir-pipeline.json", "superseded", ".snakemake_timestamp"


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _metadata(folder: Path) -> dict[str, Any]:
    return _json(folder / METADATA)


def _record_folder(store: Path) -> Path:
    """The array folder that holds this package's own files. There zarr ignores them, and xarray does not copy them."""
    return store / ("status" if (store / "status").is_dir() else "answer")


def own_attributes(store: Path) -> dict[str, Any]:
    """The attributes of a store that this package wrote. Anything else gives none.

    The store's own attributes prove nothing: xarray copies them into whatever is derived from a cube, and replaces
    them when a variable is added. So a record of them is kept apart.
    """
    if not (metadata := _metadata(store)):
        return {}
    if record := _json(_record_folder(store) / _RECORD):
        return record
    # Version 1.0 kept no record. Its stores differ from xarray's in how they name their chunks.
    attributes = metadata.get("attributes", {})
    naming = _metadata(_record_folder(store)).get("chunk_key_encoding", {}).get("configuration", {}).get("separator")
    is_old = {"sir_pipeline_version", "fingerprint", "arrays"} <= attributes.keys() and "revision" not in attributes
    return attributes if is_old and naming == "." else {}


def keep_record(store: Path) -> None:
    write_text(_record_folder(store) / _RECORD, json.dumps(_metadata(store)["attributes"]))


def supersede(store: Path) -> None:
    """Mark a store to be computed again. It stays readable until it is replaced, which also removes the mark."""
    if own_attributes(store):
        (_record_folder(store) / _SUPERSEDED).touch()


def is_superseded(store: Path) -> bool:
    return (_record_folder(store) / _SUPERSEDED).exists()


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
            for file in [
                *array.glob("c"),
                *array.glob("c.*"),
                *(array / each for each in (METADATA, _RECORD, _SUPERSEDED)),
            ]:
                file.unlink(missing_ok=True)
            with suppress(OSError):
                array.rmdir()
    if names:
        (store / METADATA).unlink()
        (store / _SNAKEMAKE_TIMESTAMP).unlink(missing_ok=True)
    with suppress(OSError):
        store.rmdir()
    return not store.exists()
