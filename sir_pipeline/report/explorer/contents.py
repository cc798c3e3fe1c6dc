"""What the explorer is told about a subgrid of a cube."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.analysis.selection import Position, View
from sir_pipeline.cube.contents import summary_names
from sir_pipeline.engine.codes import Status
from sir_pipeline.figures import style
from sir_pipeline.figures.clock import time_label
from sir_pipeline.figures.lines import main_compartments
from sir_pipeline.figures.maps import is_logarithmic
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.report.explorer.packing import packed, packed_curves
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.labels import adds_over_groups, axis_label, result_label
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_COLOURS = {
    "pins": style.PALETTE[:8],
    "noOutbreak": style.MASKED,
    "rising": style.RISING,
    "inaccurate": style.FLAGGED,
    "failed": style.FAILED,
    "absent": style.ABSENT,
}


def curve_names(study: Study) -> list[str]:
    return [*study.trajectories, *(name for name, measure in study.measures.items() if measure.is_curve)]


@dataclass(frozen=True)
class Excerpt:
    view: View
    cube: xr.Dataset
    equilibria: xr.Dataset | None
    runs: dict[str, Integers]
    times: Integers
    baseline: Position

    def contents(self) -> dict[str, Any]:
        study, time = self.view.study, self.view.study.time
        scalars = [name for name, measure in study.measures.items() if not measure.is_curve]
        summaries = dict.fromkeys([*summary_names(study)[:3], *scalars, *summary_names(study), *study.kind.diagnostics])
        quantities = [self._variable(self.cube, name, "cube") for name in summaries if name in self.cube]
        compared = [name for name in summaries if name not in study.kind.diagnostics] if self.baseline else []
        quantities += [self._variable(self.cube, name, "baseline") for name in compared]
        if self.equilibria is not None:
            steady = [str(name) for name in self.equilibria if name != "answer"]
            steady.sort(key=lambda name: (name != "reproduction_number", name in study.model.compartments, name))
            quantities += [self._variable(self.equilibria, name, "equilibrium") for name in steady]
        saved, curves = time.saved[self.times], curve_names(study)
        first = [*main_compartments(study.model, 3, study.trajectories), *curves[len(study.trajectories) :][:3]]
        axes = [axis for each in study.grid.dimensions for axis in self._axes(each)] + self._group_axes()
        return {
            "dimensions": [*map(self._dimension, study.grid.dimensions), *self._group_dimensions()],
            "axes": axes,
            "mapped": self._first_mapped([axis["name"] for axis in axes]),
            "quantities": quantities,
            "curves": [self._variable(self.cube, name, "cube") | {"shown": name in first} for name in curves],
            "times": (time.calendar.dates(saved).astype(str) if time.calendar else saved).tolist(),
            "timeLabel": time_label(time),
            "status": packed(self._read(self.cube, "status")),
            "peakKind": packed(self._read(self.cube, "peak_kind")),
            "colours": _COLOURS,
        }

    def _read(self, store: xr.Dataset, name: str) -> Floats:
        return store[name].isel(self.runs | {"time": self.times}, missing_dims="ignore").values

    def _variable(self, store: xr.Dataset, name: str, source: str) -> dict[str, Any]:
        study, values = self.view.study, self._read(store, name)
        by = [key for key in study.strata.names if key in store[name].dims]
        adds_up = source == "equilibrium" or name not in study.measures or adds_over_groups(study, study.measures[name])
        for axis in range(len(self.runs), len(self.runs) + len(by)):
            # The sum of a grouping comes before its members. Highest values and times do not add up.
            whole = values.sum(axis=axis, keepdims=True)
            values = np.concatenate([whole if adds_up else whole * np.nan, values], axis=axis)
        label = result_label(study, name, store[name].attrs)
        meaning = store[name].attrs["long_name"]
        if source == "equilibrium" and name in study.model.compartments:
            label = f"steady {label}"
        if source == "baseline":
            label, meaning = f"averted {label}", f"{meaning}, at {self.view.label(self.baseline)} less in this run"
            values = self._averted(values)
        return {
            "name": name,
            "source": source,
            "label": f"{label}, of all" if study.groups and not by else label,
            "meaning": meaning,
            "groupings": [len(self.runs) + study.strata.names.index(key) for key in by],
            "values": packed_curves(values) if "time" in store[name].dims else packed(values),
        }

    def _averted(self, values: Floats) -> Floats:
        """The baseline's values minus these, or NaN where the baseline's run is flagged."""
        others = values.copy()
        others[self._read(self.cube, "status") != Status.OK] = np.nan
        for axis, (name, indices) in enumerate(self.runs.items()):
            others = (
                others.take(np.flatnonzero(indices == self.baseline[name]), axis) if name in self.baseline else others
            )
        return others - values

    def _dimension(self, dimension: Dimension) -> dict[str, Any]:
        name, indices = dimension.name, self.runs[dimension.name]
        start = int(abs(indices - self.view.fixed([])[name]).argmin())
        return {
            "name": name,
            "kind": "axis" if dimension.is_axis else name,
            "labels": [show(label) for label in dimension.labels[indices].tolist()],
            "start": -1 if name == "replicate" and name not in self.view.at and len(indices) > 1 else start,
        }

    def _axes(self, dimension: Dimension) -> list[dict[str, Any]]:
        """What can be mapped: the dimension itself, and each value that cases or a sample vary."""
        study, indices = self.view.study, self.runs[dimension.name]
        if len(indices) < 2:
            return []
        axes: list[dict[str, Any]] = []
        if not dimension.is_numeric_axis and dimension.name != "sample":
            axes.append({"name": dimension.name, "label": dimension.name, "values": None})
        if dimension.is_numeric_axis or dimension.name in ("case", "sample"):
            axes += [
                {
                    "name": name,
                    "label": axis_label(study, name),
                    "values": values[indices].tolist(),
                    "log": is_logarithmic(study, name) if dimension.name != "case" else False,
                }
                for name, values in dimension.values.items()
                if not study.bounds(name).words
            ]
        return [axis | {"dimension": study.grid.names.index(dimension.name)} for axis in axes]

    def _group_dimensions(self) -> list[dict[str, Any]]:
        strata = self.view.study.strata
        return [
            {"name": name, "kind": "group", "labels": ["all", *labels], "start": self.view.members.get(axis, -1) + 1}
            for axis, name, labels in zip(strata.axes, strata.names, strata.members, strict=True)
        ]

    def _group_axes(self) -> list[dict[str, Any]]:
        names = enumerate(self.view.study.strata.names, len(self.runs))
        return [{"name": name, "label": name, "values": None, "dimension": dimension} for dimension, name in names]

    def _first_mapped(self, offered: list[str]) -> list[str | None]:
        """Across and up: as asked, else a sample's values, the longest numeric axes, and then any other."""
        view = self.view
        sampled = view.grid["sample"].values if "sample" in view.grid.names else ()
        ranked = [*sampled, *(each.name for each in [*view.numeric_axes(), *view.free])]
        spare = (name for name in dict.fromkeys(ranked) if name in offered and name not in (view.x, view.y))
        across, up = (name if name in offered else next(spare, None) for name in (view.x, view.y))
        return [across, up] if across else [up or next(iter(offered), None), None]
