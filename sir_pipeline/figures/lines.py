"""What the figures of single runs have in common."""

from typing import Any

import numpy as np

from sir_pipeline.analysis.traces import Traces
from sir_pipeline.engine.codes import Status
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT
from sir_pipeline.model.model import Model
from sir_pipeline.study.labels import amount_unit, with_unit
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted


def main_compartments(model: Model, most: int, among: tuple[str, ...] | None = None) -> list[str]:
    """The compartments to show where there is room for `most`: the first, the infected and the last come first."""
    names = among or model.compartments
    ranked = [model.compartments[0], infectious(model), "R", *model.infected, *reversed(names)]
    chosen = list(dict.fromkeys(name for name in ranked if name in names))[:most]
    return [name for name in names if name in chosen]


def left_out(model: Model, shown: list[str]) -> str:
    count = len(model.compartments)
    return f"{len(shown)} of the {count} compartments are shown." if len(shown) < count else ""


def flagged_left_out(count: int) -> str:
    return f"{counted(count, 'flagged run')} {'is' if count == 1 else 'are'} left out." if count else ""


def infectious(model: Model) -> str:
    """The one compartment that stands for the outbreak."""
    return model.peak_of.lone_name if model.peak_of.lone_name in model.compartments else model.infected[-1]


def amount_label(study: Study, name: str) -> str:
    return with_unit(name, amount_unit(study))


def run_style(sheet: Sheet, traces: Traces, run: int, colour: Any) -> dict[str, Any]:
    """Flagged runs are dotted, wherever they are drawn."""
    if traces.ok[run]:
        return {"color": colour}
    sheet.legend_line(f"flagged {Status(traces.results.status[run]).name.lower()}", color=FAINT, linestyle=":")
    return {"color": colour, "linestyle": ":"}


def from_zero(axes: Any) -> None:
    """Amounts are read against 0, unless they have gone below it."""
    if axes.get_yscale() == "linear":
        low, high = axes.dataLim.intervaly
        if np.isfinite(high) and low >= 0:
            axes.update_datalim([(axes.dataLim.x0, 0), (axes.dataLim.x0, high or 1)])
            axes.autoscale_view()
