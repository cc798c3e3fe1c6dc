"""Sweeping a study into a zarr store."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sir_pipeline.cube import contents
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.cube.compute import compute_span, new_results
from sir_pipeline.cube.execute import for_each_block
from sir_pipeline.cube.plan import Plan
from sir_pipeline.cube.staging import Staging
from sir_pipeline.cube.storage import create_store, finalise_store, write_region
from sir_pipeline.cube.tally import Tally
from sir_pipeline.study.study import Study


def sweep_to_disk(study: Study, path: Path, client: Any = None, part: tuple[int, int] | None = None) -> None:
    """Compute the missing blocks and publish the cube. With `part`, such as (2, 5), just compute that share."""
    staging = Staging(path.absolute(), contents.fingerprint(study))
    try:
        if not staging.is_published:
            _compute_blocks(study, staging, client, part)
    except Exception:
        if not staging.is_published:  # Otherwise a duplicate job finished first and moved the work folder.
            raise
    if part is None:
        staging.publish(lambda store: finalise_store(store, _totals(staging)))


def _compute_blocks(study: Study, staging: Staging, client: Any, part: tuple[int, int] | None) -> None:
    staging.check_replaceable()
    plan = Plan(study)
    plan.check_room(staging.final, 1 - staging.share_done)
    chunk = dict(zip(study.grid.names, plan.blocks.chunk, strict=True)) | {"time": plan.time_chunk}
    chunk |= dict(zip(study.strata.names, study.strata.shape, strict=True))
    variables = {
        name: replace(variable, chunk=tuple(chunk[each] for each in variable.dimensions))
        for name, variable in contents.cube_variables(study).items()
    }
    attributes = contents.attributes(study) | {"fingerprint": staging.fingerprint}
    staging.begin(lambda store: create_store(store, variables, attributes))
    if part is None:
        staging.forget_incomplete([name for name, variable in variables.items() if variable.values is None])
    blocks, done = staging.blocks, staging.done()
    index, parts = part or (1, 1)
    # Every n-th block, not a stretch of them: cost varies along the axes, and jobs should last alike.
    waiting = [block for block in range(index - 1, len(blocks), parts) if block not in done]
    title = study.name + (f", job {index} of {parts}" if part else "")
    for_each_block(title, partial(_write_block, study, staging, blocks), waiting, client)


def _write_block(study: Study, staging: Staging, blocks: Blocks, block: int) -> None:
    began = time.perf_counter()
    start, stop = blocks.span(block)
    results = new_results(study, stop - start)
    compute_span(study, start, stop, results)
    write_region(staging.store, blocks.region(block), contents.shaped(study, results, blocks.extent(block)))
    staging.mark_done(
        block, {"tally": Tally.of(study, start, results).to_json(), "seconds": time.perf_counter() - began}
    )


def _totals(staging: Staging) -> dict[str, Any]:
    records = [staging.record(block) for block in range(len(staging.blocks))]
    tally = sum((Tally.from_json(record["tally"]) for record in records), Tally())
    return {"tally": tally.to_json(), "core_seconds": sum(record["seconds"] for record in records)}
