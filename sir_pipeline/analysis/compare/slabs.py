"""Reading a cube as some scenarios at a time, each with all its uncertain runs."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.model.system import Floats

VALUES_IN_A_SLAB = 2**21
"""Bounds the memory: 16 MB for each array."""


def slabs(
    cube: xr.Dataset,
    over: tuple[str, ...],
    read: Callable[[xr.Dataset], Floats],
    width: int,
    baseline: Mapping[str, int] | None = None,
) -> Iterator[tuple[int, Floats, Floats | None]]:
    """Yield each slab's first scenario number, its values as (scenario, row, uncertain run), and their baselines.

    `read` gives (*grid, row) for a part of the cube, and takes memory for `width` values of each run.
    """
    sizes = {str(name): size for name, size in cube.status.sizes.items()}
    scenarios = [name for name in sizes if name not in over]
    uncertain = math.prod(sizes[name] for name in over)
    parts = Blocks.of(tuple(sizes[name] for name in scenarios), VALUES_IN_A_SLAB // (uncertain * width))
    order = [*map(list(sizes).index, scenarios), len(sizes), *map(list(sizes).index, over)]

    def direct(region: tuple[slice, ...]) -> Floats:
        return read(cube.isel(dict(zip(sizes, region, strict=True))))

    with ExitStack() as stack:
        get: Callable[[Any], Any] = direct
        # Where an uncertain dimension comes first, each slab would read every chunk of the cube.
        if len(parts) > 2 and list(sizes)[: len(scenarios)] != scenarios:
            slab = (sizes | dict(zip(scenarios, parts.chunk, strict=True))).values()
            get = _rechunked(direct, tuple(sizes.values()), tuple(slab), width, stack).__getitem__
        for index in range(len(parts)):
            region = dict.fromkeys(sizes, slice(None)) | dict(zip(scenarios, parts.region(index), strict=True))
            values = get(tuple(region.values()))
            others = None
            if baseline:
                region |= {name: slice(place, place + 1) for name, place in baseline.items()}
                others = np.broadcast_to(get(tuple(region.values())), values.shape)
                others = others.transpose(order).reshape(-1, values.shape[-1], uncertain)
            yield parts.span(index)[0], values.transpose(order).reshape(-1, values.shape[-1], uncertain), others


def _rechunked(
    get: Callable[[Any], Floats], shape: tuple[int, ...], slab: tuple[int, ...], width: int, stack: ExitStack
) -> Any:
    """A scratch copy in tiles, which can be written in the cube's order and read in slabs, each tile once."""
    import zarr

    folder = stack.enter_context(tempfile.TemporaryDirectory())
    blocks, copy = Blocks.of(shape, VALUES_IN_A_SLAB // width), None
    for region in map(blocks.region, range(len(blocks))):
        values = get(region)
        if copy is None:
            tile = (*map(min, blocks.chunk, slab), values.shape[-1])
            copy = zarr.create_array(folder, shape=(*shape, tile[-1]), chunks=tile, dtype=float, compressors=None)
        copy[region] = values
    return copy
