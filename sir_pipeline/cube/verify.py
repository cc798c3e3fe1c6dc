"""Reading every chunk of a store. zarr would pass a missing one off as fill values."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from sir_pipeline.cube import chunks


def faults(store: Path) -> Iterator[str]:
    """A line for each file that is missing or damaged."""
    if not (names := chunks.array_names(store)):
        yield from _faults_of_a_copy(store)
    for name in names:
        try:
            array = zarr.open_array(store / name, mode="r", zarr_format=3)
        except (OSError, ValueError, KeyError, TypeError):
            yield f"{name}/{chunks.METADATA} is missing or damaged"
            continue
        for position in chunks.chunk_positions(store / name):
            file = f"{name}/{chunks.chunk_name(position)}"
            if not (store / file).is_file():
                yield f"{file} is missing"
            elif not _reads(array, position):
                yield f"{file} is damaged"


def _faults_of_a_copy(store: Path) -> Iterator[str]:
    """Other writers omit chunks that hold only fill values, so only damaged chunks can be detected."""
    try:
        arrays = dict(zarr.open_group(store, mode="r").arrays())
    except (OSError, ValueError, KeyError, TypeError):
        yield f"{chunks.METADATA} is missing or damaged"
        return
    for name, array in arrays.items():
        for position in np.ndindex(array.cdata_shape):
            if not _reads(array, position):
                yield f"{name} is damaged in chunk {position}"


def _reads(array: Any, position: tuple[int, ...]) -> bool:
    try:
        array.get_block_selection(position) if position else array[...]
    except (OSError, ValueError, RuntimeError):
        return False
    return True
