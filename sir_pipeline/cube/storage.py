"""Writing arrays in the zarr layout that xarray reads."""

import operator
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from sir_pipeline.cube import chunks
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.cube.contents import CubeVariable
from sir_pipeline.files import sync

_COORDINATE_CHUNK = 2**20
"""8 MB of floats. Only the coordinates of a large sample need more than one chunk."""
# Every chunk is written, even if it is all fill values, so that a missing file always means damage.
_CONFIG: Any = {"write_empty_chunks": True}


def create_store(path: Path, variables: Mapping[str, CubeVariable], attributes: Mapping[str, Any]) -> None:
    """Write the coordinates, and leave the results empty."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data type .*UTF32")  # It is an extension, which xarray writes too.
        _create_arrays(path, variables, attributes)
    chunks.keep_record(path)


def _create_arrays(path: Path, variables: Mapping[str, CubeVariable], attributes: Mapping[str, Any]) -> None:
    sizes = {each.dimensions[0]: len(each.values) for each in variables.values() if each.values is not None}
    group = zarr.create_group(path, zarr_format=3, attributes={**attributes, "arrays": " ".join(variables)})
    labels = [name for name, variable in variables.items() if variable.values is not None and name not in sizes]
    for name, variable in variables.items():
        shape = tuple(sizes[dimension] for dimension in variable.dimensions)
        chunk, about = variable.chunk, dict(variable.attributes)
        if variable.values is not None:
            chunk = (min(shape[0], _COORDINATE_CHUNK),)
        elif own_labels := [label for label in labels if variables[label].dimensions[0] in variable.dimensions]:
            about["coordinates"] = " ".join(own_labels)
        array = group.create_array(
            name,
            shape=shape,
            chunks=chunk,
            dtype=_stored_type(variable),
            fill_value=np.nan if variable.dtype.startswith("float") else None,
            # Writing costs more than integrating, hence lz4. The checksum makes damage an error on reading.
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=variable.dimensions,
            attributes=about,
            config=_CONFIG,
        )
        if variable.values is not None:
            array[:] = variable.values


def _stored_type(variable: CubeVariable) -> Any:
    """Labels get a fixed length. xarray reads others as a type of string on which idxmax and its like fail."""
    return np.asarray(variable.values, str).dtype if variable.dtype == "str" else variable.dtype


def write_region(path: Path, region: tuple[slice, ...], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write whole chunks and wait until they are on the disk. Values broadcast to the region."""
    written = []
    for name, values in arrays.items():
        array = zarr.open_array(path / name, mode="r+", zarr_format=3).with_config(_CONFIG)
        sides = [*region, *(slice(0, length) for length in array.shape[len(region) :])]
        for side, size, length in zip(sides, array.chunks, array.shape, strict=True):
            if side.start % size or (side.stop % size and side.stop != length):
                raise ValueError(f"{region} shares a chunk of {name} with another writer")
        values = np.broadcast_to(values, [side.stop - side.start for side in sides])
        owned = Blocks(values.shape, array.chunks)
        corner = [side.start // size for side, size in zip(sides, array.chunks, strict=True)]
        for index in range(len(owned)):  # A chunk at a time, so that zarr's buffers stay in the CPU cache.
            position = tuple(map(operator.add, corner, owned.position(index)))
            part = owned.region(index)
            place = tuple(
                slice(side.start + each.start, side.start + each.stop) for side, each in zip(sides, part, strict=True)
            )
            array[place] = values[part]
            written.append(path / name / chunks.chunk_name(position))
        written.append(path / name)
    for file in written:
        sync(file)


def finalise_store(path: Path, attributes: Mapping[str, Any]) -> None:
    zarr.open_group(path, mode="r+", use_consolidated=False).update_attributes(dict(attributes))
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata and zarr with it; zarr also warns of files that a kill left.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at|The data type .*UTF32")
        zarr.consolidate_metadata(path)
    chunks.keep_record(path)
