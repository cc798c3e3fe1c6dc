"""The work of the workflow's jobs. Each can be repeated, or run twice at once."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.config

from sir_pipeline.cube import chunks
from sir_pipeline.cube.cores import usable_cores
from sir_pipeline.errors import Place, StudyError
from sir_pipeline.files import write_text
from sir_pipeline.outputs.table import OUTPUTS, make
from sir_pipeline.pipeline.target import STAMPS, Target, read_section, stamped
from sir_pipeline.report.stills import still_of


def use_cores(cores: int) -> None:
    """A job that has the whole machine gets a spare thread, to compute while another waits for the disk."""
    usable = usable_cores()  # Snakemake's own `--cores all` takes no notice of a quota.
    dask.config.set(num_workers=usable + 1 if cores >= usable else cores)


def target_of(study: Path, stamp: Path) -> Target:
    return Target.read(study, results=stamp.parents[2])


def _check_stamp(target: Target, stamp: Path, expected: Path) -> None:
    if not stamp.name.startswith(expected.name):
        raise StudyError(
            "the study changed while the workflow was running.", "Run it again.", Place(str(target.source))
        )


def _write_stamp(stamp: Path, text: str) -> None:
    stamp.parent.mkdir(parents=True, exist_ok=True)
    write_text(stamp, text)


def sweep(target: Target, stamp: Path, part: tuple[int, int] | None, scheduler: str | None) -> None:
    from sir_pipeline.cube.on_disk import sweep_to_disk

    _check_stamp(target, stamp, target.stamp("cube"))
    target.claim_folder()
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        sweep_to_disk(target.study, target.staging.final, client, part)
    if part is None:
        _remove_outdated(target)
    _write_stamp(stamp, "")


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(
            f"no dask scheduler answers at {address}: {error}", "Check the address, such as tcp://host:8786."
        ) from None


def _remove_outdated(target: Target) -> None:
    """Figures of an earlier cube must not lie beside the new one as if they were its own."""
    current = target.staging.fingerprint
    for name, stamp in stamped(target.folder):
        if current in stamp.name:
            continue
        for file in OUTPUTS[name].possible_files:
            path = target.folder / file
            if file.endswith(".zarr"):
                chunks.remove_own_files(path)
            else:
                path.unlink(missing_ok=True)
            if file.endswith(".gif"):
                path.with_name(still_of(file)).unlink(missing_ok=True)
        stamp.unlink(missing_ok=True)
    for stamp in (target.folder / STAMPS).glob("cube-*"):
        if current not in stamp.name:
            stamp.unlink(missing_ok=True)


def make_output(target: Target, name: str, stamp: Path) -> None:
    _check_stamp(target, stamp, target.stamp(name) if name in target.requests else Path("none"))
    for earlier, old in stamped(target.folder):
        if earlier == name and old.name != stamp.name:
            old.unlink(missing_ok=True)
            for file in set(OUTPUTS[name].possible_files).difference(OUTPUTS[name].files):
                (target.folder / file).unlink(missing_ok=True)
    sections = {other: read_section(target.stamp(other)) for other in target.read_by(name)}
    section = make(name, replace(target.requests[name], sections=sections)).save(target.folder)
    _write_stamp(stamp, replace(section, description=target.study.description).to_json())
