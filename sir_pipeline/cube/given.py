"""A cube that a program hands back. xarray keeps attributes through selections, so they do not prove it whole."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from sir_pipeline.cube.contents import cube_variables
from sir_pipeline.cube.opening import open_without_dask
from sir_pipeline.errors import StudyError
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study import Study

_FIX = "Give it as `sweep` returned it. To show a part of it, use the option `at`."


def _not_whole(what: str) -> StudyError:
    return StudyError(f"this is not the whole cube of its study: {what}.", _FIX)


def study_of(given: xr.Dataset | Path, observed: object = None) -> tuple[Study, xr.Dataset]:
    """The cube's study, and the cube with its dimensions in their order."""
    try:
        cube = open_without_dask(given) if isinstance(given, Path) else given
    except (OSError, ValueError) as error:
        raise StudyError(
            f"there is no cube at {given}: {error}", "Give the path of a cube.zarr, or of a study."
        ) from None
    if not {"study", "tally"} <= cube.attrs.keys():
        raise StudyError("this is not a cube of sir-pipeline's: it lacks the attributes.", _FIX)
    study = read_study(json.loads(cube.attrs["study"]), observed)
    if source := cube.encoding.get("source") or (given if isinstance(given, Path) else None):
        path = Path(source).absolute()
        study = replace(study, name=path.parent.name if path.name == "cube.zarr" else path.stem)
    variables = cube_variables(study)
    for name, variable in variables.items():
        if name not in cube.variables or set(cube[name].dims) != set(variable.dimensions):
            raise _not_whole(f"{name} is missing, or has lost a dimension")
        if variable.values is None and cube[name].dtype != variable.dtype:
            raise _not_whole(f"{name} has been masked or converted")
        if variable.values is not None and not _same(cube[name].values, variable.values):
            raise _not_whole(f"it has other values of {name}")
    order = dict.fromkeys([*study.grid.names, *study.strata.names, "time"])
    results = [name for name, variable in variables.items() if variable.values is None]
    return study, cube[results].assign_coords(cube.coords).transpose(*order, ...)


def _same(found: np.ndarray, expected: np.ndarray) -> bool:
    """Floats are compared with a tolerance, since their last bit can differ between processors."""
    if found.shape != expected.shape:
        return False
    return (
        np.allclose(found, expected, rtol=1e-12, atol=0)
        if expected.dtype.kind == "f"
        else bool((found == expected).all())
    )
