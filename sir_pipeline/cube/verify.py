"""Reading every chunk of a store. zarr would pass a missing one off as fill values."""

from collections.abc import Iterator
from pathlib import Path

import zarr

from sir_pipeline.cube import chunks


def faults(store: Path) -> Iterator[str]:
    """A line for each file that is missing or damaged."""
    if not (names := chunks.array_names(store)):
        yield f"{chunks.METADATA} is missing or damaged, or sir-pipeline did not write this store"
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
                continue
            try:
                array.get_block_selection(position) if position else array[...]
            except (OSError, ValueError, RuntimeError):
                yield f"{file} is damaged"
