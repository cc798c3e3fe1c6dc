"""The functions that programs call."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from sir_pipeline.result import Result

_LOG = logging.getLogger("sir_pipeline")


def sweep(
    study: str | os.PathLike[str] | Mapping[str, Any],
    *,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
) -> "xr.Dataset":
    """Run a study and return its cube. The study's `outputs` are left to the workflow.

    Args:
        study: The path of a study file, or a dict with the same keys.
        store: Where to write the cube, which is then returned unread. An interrupted sweep carries on where it
            stopped, and a finished one is not repeated. Reading it raises OSError once another has taken its
            place. Without it, the cube is in memory.
        client: A dask cluster to compute on. Its workers need this package and, with `store`, the same disk.
            Without it, the sweep uses this process's cores, or as many as dask's `num_workers` setting says.

    Raises:
        StudyError: If the study cannot be used, or its cube cannot fit.
    """
    # Imported here, so that the workflow and the command line start quickly.
    from sir_pipeline.cube.contents import fingerprint
    from sir_pipeline.cube.in_memory import sweep_to_memory
    from sir_pipeline.cube.on_disk import sweep_to_disk
    from sir_pipeline.cube.opening import open_cube
    from sir_pipeline.cube.staging import Staging
    from sir_pipeline.cube.tally import Tally
    from sir_pipeline.cube.upgrades import upgrade_notice
    from sir_pipeline.errors import StudyError
    from sir_pipeline.study.reader import read_study

    checked = read_study(study)
    if store is None:
        cube = sweep_to_memory(checked, client)
    elif "://" in os.fspath(store):
        raise StudyError(f"cannot write to {store}: resuming relies on renaming folders.", "Give a path on a disk.")
    else:
        path = Path(store).expanduser().resolve()
        if notice := upgrade_notice(checked, Staging(path, fingerprint(checked))):
            _LOG.warning("%s: %s", path, notice)
        sweep_to_disk(checked, path, client)
        cube = open_cube(path)
    for warning in Tally.from_json(cube.attrs["tally"]).warnings(checked):
        _LOG.warning("%s: %s", checked.name, warning)
    return cube


def analyse(
    study: "str | os.PathLike[str] | Mapping[str, Any] | xr.Dataset", output: str, /, **options: Any
) -> "Result":
    """Make one output, such as "equilibrium" or "peaks", and return its `data`, `figure` and `warnings`.

    Args:
        study: The path of a study file, or a dict with the same keys; it is swept in memory if the output needs that.
            Or a whole cube: as `sweep` returned it, or the path of its store.
        output: Any name that a study's `outputs` can hold.
        options: That output's options. They take the place of those that the study gives it.

    Raises:
        StudyError: If the study, the cube or the options cannot be used.
    """
    import xarray as xr

    from sir_pipeline.cube.given import study_of
    from sir_pipeline.cube.in_memory import sweep_to_memory
    from sir_pipeline.errors import StudyError
    from sir_pipeline.reading.document import from_mapping
    from sir_pipeline.result import Result
    from sir_pipeline.study.reader import expressions_in, read_study
    from sir_pipeline.study.schema import WITH_EXPRESSIONS

    if not isinstance(study, str | os.PathLike | Mapping) or not isinstance(output, str):
        raise StudyError("analyse takes a study or a whole cube, and then a name.", 'Write analyse(cube, "peaks").')
    observed = expressions_in(from_mapping({output: options}, "analyse"))
    if isinstance(study, str | os.PathLike):
        study = Path(study).expanduser()
    if isinstance(study, xr.Dataset) or (isinstance(study, Path) and (study.is_dir() or study.suffix == ".zarr")):
        checked, cube = study_of(study, observed)
        # A cube stores the options of the outputs in WITH_EXPRESSIONS, but not those of its study's other outputs.
        if output not in WITH_EXPRESSIONS:
            checked = replace(checked, outputs=from_mapping({}, "study")["outputs"])
        return Result(checked, lambda: cube, output, options)
    checked = read_study(study, observed)
    return Result(checked, lambda: sweep_to_memory(checked), output, options)
