"""What a cube holds: its coordinates, variables and attributes. This is the stored format."""

import json
import re
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from sir_pipeline.engine.codes import PeakKind, Status, words
from sir_pipeline.engine.results import Results
from sir_pipeline.files import digest
from sir_pipeline.model.notation import as_text
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.labels import amount_unit, meaning_of, measure_meaning, measure_unit, peak_unit, unit_of
from sir_pipeline.study.schema import WITH_EXPRESSIONS
from sir_pipeline.study.study import Study
from sir_pipeline.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class CubeVariable:
    dimensions: tuple[str, ...]
    dtype: str
    attributes: dict[str, Any]
    values: NDArray[Any] | None = field(default=None, compare=False)
    """The values of a coordinate. A result has None."""
    chunk: tuple[int, ...] = ()
    """The shape of a result's chunks on disk."""


def described(long_name: str, units: str = "") -> dict[str, Any]:
    # xarray before 2026 would turn whatever is in "days" into a timedelta. It leaves "day" alone.
    units = re.sub(r"^(day|hour|minute|(milli|micro|nano)?second)s$", r"\1", units)
    return {"long_name": long_name} | ({"units": units} if units else {})


def coded(long_name: str, codes: type[IntEnum]) -> dict[str, Any]:
    return described(long_name) | {
        "flag_values": [int(code) for code in codes],
        "flag_meanings": " ".join(words(codes)),
    }


def fingerprint(study: Study) -> str:
    """A hash of everything that determines a cube's numbers."""
    return digest([FORMAT_VERSION, study.kind.revision, study.as_mapping(described=False)])


def _as_json(content: dict[str, Any]) -> str:
    """pydantic writes a large matrix ten times as fast as `json` does, but refuses text that is not valid Unicode."""
    try:
        return to_json(content).decode()
    except ValueError:
        return json.dumps(content)


def attributes(study: Study) -> dict[str, Any]:
    stated = study.as_mapping()
    if outputs := {name: study.outputs[name].value for name in WITH_EXPRESSIONS if study.outputs[name].value}:
        stated["outputs"] = outputs
    return {
        "format_version": FORMAT_VERSION,
        "sir_pipeline_version": __version__,
        "revision": study.kind.revision,
        "model": study.model.name,
        "study": _as_json(stated),
    }


def grid_coordinates(study: Study) -> dict[str, CubeVariable]:
    coordinates = {}
    for dimension in study.grid.dimensions:
        for name, values in (dimension.values | {dimension.name: dimension.labels}).items():
            choices = bounds_of(name, study.model).words
            if choices and values.dtype != object:
                values = np.array(choices, object)[values.astype(int)]
            about = described(meaning_of(study, name) or name, unit_of(study, name))
            coordinates[name] = CubeVariable(
                (dimension.name,), "str" if values.dtype == object else values.dtype.name, about, values
            )
    return coordinates


def group_coordinates(study: Study) -> dict[str, CubeVariable]:
    pairs = zip(study.strata.names, study.strata.members, strict=True)
    return {name: CubeVariable((name,), "str", described(name), np.array(labels, object)) for name, labels in pairs}


def cube_variables(study: Study) -> dict[str, CubeVariable]:
    """The coordinates, then the results."""
    axes, amount, time = study.grid.names, amount_unit(study), study.time.unit
    peak = as_text(study.model.peak_of)
    summaries = {f"final_{name}": described(f"{name} at the end", amount) for name in study.model.compartments} | {
        "peak_size": described(f"highest {peak}", peak_unit(study)),
        "peak_time": described(f"time of highest {peak}", time),
        "total_infected": described("infections over the span", amount),
    }
    diagnostics = {
        "error": described("estimated largest error over the starting population", "1"),
        "step": described("longest step", time),
    }
    summaries |= {name: diagnostics[name] for name in study.kind.diagnostics}
    curves = {name: described(name, amount) for name in study.trajectories}
    for name, measure in study.measures.items():
        about = described(measure_meaning(study, measure), measure_unit(study, measure))
        (curves if measure.is_curve else summaries)[name] = about
    times = {"time": CubeVariable(("time",), "float64", described("time", time), study.time.saved)}
    if calendar := study.time.calendar:
        times["date"] = CubeVariable(("time",), "datetime64[s]", described("date"), calendar.dates(study.time.saved))
    groups = group_coordinates(study)
    by = dict.fromkeys([*study.trajectories, *study.final_names], study.strata.names)
    by |= {name: each.by for name, each in study.measures.items()}
    dimensions = {name: (*axes, *by.get(name, ())) for name in curves | summaries}
    return (
        grid_coordinates(study)
        | groups
        | times
        | {name: CubeVariable((*dimensions[name], "time"), study.precision, about) for name, about in curves.items()}
        | {name: CubeVariable(dimensions[name], "float64", about) for name, about in summaries.items()}
        | {"peak_kind": CubeVariable(axes, "int8", coded("where the peak lies", PeakKind))}
        | {"status": CubeVariable(axes, "int8", coded("status of the run", Status))}
    )


def summary_names(study: Study) -> list[str]:
    """The results that are one measured number per run. With groups, a final value is their sum."""
    return ["peak_size", "peak_time", "total_infected", *study.scalar_measures, *study.final_names]


def summaries(study: Study, results: Results) -> dict[str, NDArray[Any]]:
    finals = dict(zip(study.final_names, study.by_group(results.final).sum(axis=1), strict=True))
    found = vars(results) | results.measured | finals
    return {name: found[name] for name in summary_names(study)}


def shaped(study: Study, results: Results, shape: tuple[int, ...]) -> dict[str, NDArray[Any]]:
    """Views of all results under their names, in the shape of a block or of the grid."""
    names = ["peak_size", "peak_time", "peak_kind", "total_infected", "status", *study.kind.diagnostics]
    arrays = {name: getattr(results, name) for name in names} | {
        name: results.measured[name] for name in study.measures
    }
    for keys, values in ((study.final_names, results.final), (study.trajectories, results.own_curves)):
        parts = (study.strata.in_results(rows, study.strata.all) for rows in (study.by_group(values) if keys else ()))
        arrays |= zip(keys, parts, strict=True)
    return {name: values.reshape((*shape, *values.shape[1:])) for name, values in arrays.items()}
