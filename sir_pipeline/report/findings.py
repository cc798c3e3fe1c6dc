"""What a report leads with: the range of each summary, and where its ends lie."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sir_pipeline.analysis.extremes import Extreme, extremes
from sir_pipeline.analysis.selection import View
from sir_pipeline.cube.contents import summary_names
from sir_pipeline.errors import shorten
from sir_pipeline.study.labels import result_label
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted, show

if TYPE_CHECKING:
    import xarray as xr

_MOST_SUMMARIES = 24
"""About a page of them."""
_LEAST_SHOWN = {"people": 0.01, "fraction of population": 1e-12}


@dataclass(frozen=True)
class Findings:
    header: list[str]
    rows: list[list[str]]
    note: str


def _where(study: Study, extreme: Extreme) -> str:
    position = {name: index for name, index in study.grid.position(extreme.run).items() if len(study.grid[name]) > 1}
    label = View(study).label(position)
    if "sample" in position:
        sampled = {name: values[position["sample"]] for name, values in study.grid["sample"].values.items()}
        label += f" ({', '.join(f'{name} = {show(value, 4)}' for name, value in sampled.items())})"
    if extreme.count == study.grid.size:
        return "every run"
    return shorten(label, 200) + (f"; and {counted(extreme.count - 1, 'other run')}" if extreme.count > 1 else "")


def _amount(value: float, unit: str) -> str:
    """Tiny amounts are shown as "under ...", since a deterministic model never quite empties a compartment."""
    least = _LEAST_SHOWN.get(unit, 0)
    return f"under {show(least)}" if 0 < abs(value) < least else show(value, 4)


def findings(study: Study, cube: "xr.Dataset") -> Findings:
    names = [name for name in summary_names(study) if name in cube]
    found, size = extremes(study, cube, names[:_MOST_SUMMARIES]), study.grid.size
    if not found.ranges:
        return Findings([], [], "No run is ok, so there is nothing to tell.")
    header, rows = ["result", "value"] if size == 1 else ["result", "lowest", "at", "highest", "at"], []
    for name, ends in found.ranges.items():
        cells = [
            text for end in ends for text in (_amount(end.value, cube[name].attrs.get("units", "")), _where(study, end))
        ]
        rows.append([result_label(study, name, cube[name].attrs), *cells][: len(header)])
    notes = ["Flagged runs are left out, and so are the times of peaks at the start or the end."]
    if found.runs_read < size:
        notes.append(f"Only {found.runs_read:,} of the {size:,} runs were looked at, in evenly spaced stretches.")
    if len(names) > _MOST_SUMMARIES:
        notes.append(f"These are the first {_MOST_SUMMARIES} of the {len(names)} summaries.")
    return Findings(header, rows, " ".join(notes))
