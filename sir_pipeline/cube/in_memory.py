"""Sweeping a study into memory."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.cube import contents
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.cube.compute import compute_span, new_results
from sir_pipeline.cube.execute import for_each_block
from sir_pipeline.cube.plan import Plan
from sir_pipeline.cube.tally import Tally
from sir_pipeline.engine.results import Results
from sir_pipeline.study.study import Study


def sweep_to_memory(study: Study, client: Any = None) -> xr.Dataset:
    plan = Plan(study)
    plan.check_fits_in_memory()
    blocks, results = plan.blocks, new_results(study, study.grid.size)
    arrays = contents.shaped(study, results, study.grid.shape)
    tallies: list[Tally] = []

    def in_place(block: int) -> Tally:
        start, stop = blocks.span(block)
        return _compute(study, start, stop, results.part(start, stop))

    def receive(outcome: tuple[int, Tally, dict[str, Any]]) -> None:
        block, tally, computed = outcome
        tallies.append(tally)
        for name, values in computed.items():
            arrays[name][blocks.region(block)] = values

    if client is None:
        for_each_block(study.name, in_place, range(len(blocks)), receive=tallies.append)
    else:
        for_each_block(study.name, partial(_remotely, study, blocks), range(len(blocks)), client, receive)
    variables = contents.cube_variables(study)
    data = {
        name: (each.dimensions, arrays[name], each.attributes) for name, each in variables.items() if name in arrays
    }
    coordinates = {
        name: (each.dimensions, np.array(each.values), each.attributes)
        for name, each in variables.items()
        if name not in arrays
    }
    return xr.Dataset(data, coordinates, contents.attributes(study) | {"tally": sum(tallies, Tally()).to_json()})


def _compute(study: Study, start: int, stop: int, results: Results) -> Tally:
    compute_span(study, start, stop, results)
    return Tally.of(study, start, results)


def _remotely(study: Study, blocks: Blocks, block: int) -> tuple[int, Tally, dict[str, Any]]:
    start, stop = blocks.span(block)
    results = new_results(study, stop - start)
    return block, _compute(study, start, stop, results), contents.shaped(study, results, blocks.extent(block))
