"""Where each study stands, in words."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sir_pipeline.cube import chunks
from sir_pipeline.cube.staging import Staging
from sir_pipeline.cube.tally import Tally
from sir_pipeline.errors import StudyError
from sir_pipeline.outputs.base import CUBE
from sir_pipeline.outputs.table import OUTPUTS
from sir_pipeline.pipeline.target import Target, read_section, stamped
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study import Study


def published(results: Path) -> list[Path]:
    return [cube for cube in sorted(results.glob(f"*/{CUBE}")) if chunks.own_attributes(cube)]


def stored_study(attributes: Mapping[str, Any]) -> Study:
    return read_study(json.loads(attributes["study"]))


def _finished(folder: Path, study: Study) -> list[str]:
    tally, made = Tally.from_json(chunks.own_attributes(folder / CUBE)["tally"]), dict(stamped(folder))
    sections = list(map(read_section, made.values()))
    warnings = [*tally.warnings(study), *(warning for section in sections for warning in section.warnings)]
    files = [CUBE, *(file for name in made for file in OUTPUTS[name].possible_files if (folder / file).exists())]
    lines = [tally.headline(study), *(f"Warning: {warning}" for warning in warnings), *tally.remarks(study)]
    return [*lines, *(section.finding for section in sections if section.finding), f"In {folder}: {', '.join(files)}"]


def _unfinished(staging: Staging, study: Study) -> list[str]:
    done = staging.done()
    tally = sum((Tally.from_json(staging.record(block)["tally"]) for block in done), Tally())
    progress = f"{tally.runs / study.grid.size:.0%} done: {len(done):,} of {len(staging.blocks):,} blocks."
    so_far = [f"So far {tally.headline(study)}"] if done else []
    return [progress, *so_far, *(f"Warning: {warning}" for warning in tally.warnings(study))]


def _paragraph(name: str, lines: list[str]) -> str:
    return f"{name}: " + "\n  ".join(lines)


def of_target(target: Target) -> str:
    staging = target.staging
    if staging.is_published:
        lines = _finished(target.folder, target.study)
        if waiting := [name for name in target.requests if not target.stamp(name).exists()]:
            lines.append(f"Still to make: {', '.join(waiting)}.")
    else:
        lines = _unfinished(staging, target.study) if staging.is_begun else ["not started."]
        if chunks.own_attributes(staging.final):
            lines.append(f"The cube in {target.folder} is of an earlier version of the study.")
    return _paragraph(target.study.name, lines)


def of_folder(folder: Path) -> str:
    """From the stores alone, with no study file. Empty if the folder holds none."""
    lines = []
    for staging in Staging.unfinished(folder / CUBE):
        lines += _unfinished(staging, stored_study(chunks.own_attributes(staging.store)))
    if attributes := chunks.own_attributes(folder / CUBE):
        if lines:
            lines.append("The previous cube:")
        lines += _finished(folder, stored_study(attributes))
    return _paragraph(folder.name, lines) if lines else ""


def stores_in(place: Path) -> list[Path]:
    """The store at `place`, or those in a study's folder or in a folder of studies."""
    if place.is_dir() and (place.suffix == ".zarr" or (place / chunks.METADATA).exists()):
        return [place]
    if not (stores := sorted([*place.glob("[!.]*.zarr"), *place.glob("*/[!.]*.zarr")])):
        raise StudyError(
            f"there is no cube in {place}.", "Check the path; `sir-pipeline status` shows unfinished sweeps."
        )
    return stores
