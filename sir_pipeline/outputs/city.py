import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sir_pipeline.analysis.selection import positions, thinned
from sir_pipeline.model.fields import Formula
from sir_pipeline.outputs.base import Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section
from sir_pipeline.study.study import Study

if TYPE_CHECKING:
    from sir_pipeline.engine.city.simulate import Outbreak

_MOST_DRAWN = 20_000
"""More dots would merge."""
_LAYOUT_PARAMETERS = ["people", "size", "shape", "layout", "clusters", "cluster_sd"]


class CityOptions(Form):
    at: dict[str, Formula] = {}  # noqa: RUF012  pydantic copies defaults.
    """The run to animate, as `{layout: clusters, replicate: 3}`. By default the middle of each axis, and the
    replicate with the median total."""


def replay(study: Study, run: int, steps: int, frames: Any) -> tuple[dict[str, float], "Outbreak"]:
    from sir_pipeline.engine.city.simulate import simulate

    points = study.grid.points(np.array([run]))
    runs = study.runs(points, 1)
    parameters = {name: float(values[0]) for name, values in runs.inputs.items()}
    replicate = int(points["replicate"][0])
    return parameters, simulate(
        parameters, runs.initial[:, 0], steps, study.settings.seed, replicate, frames, _MOST_DRAWN
    )


def make(request: Request) -> Product:
    from sir_pipeline.figures.animation import MOST_FRAMES
    from sir_pipeline.figures.city import city_animation, layouts_figure

    study, view, product = request.study, request.view, Product(Section("The city"))
    position = view.fixed(["replicate"])
    totals = request.cube.total_infected.isel(position).values
    position["replicate"] = view.at.get("replicate", int(np.argsort(totals, kind="stable")[len(totals) // 2]))
    which = f"Replicate {position['replicate']}"
    if "replicate" not in view.at and len(totals) > 1:
        which += ", whose total is the median"
    span = int(study.time.span)
    steps = np.union1d(np.arange(0, span, math.ceil(span / (2 * MOST_FRAMES))), span)
    parameters, outbreak = replay(study, view.run_at(position), span, steps)
    product.pictures["city.gif"] = city_animation(study, parameters, outbreak, steps, f"{which}. {view.caption({})}")

    shown = thinned(study.grid.varying(study.needs(_LAYOUT_PARAMETERS)).dimensions, 6)
    starts = [(view.label(each), *replay(study, view.run_at(position | each), 0, [0])) for each in positions(shown)]
    product.pictures["city.png"] = layouts_figure(
        study, starts, f"Replicate {position['replicate']}. {view.caption(shown)}"
    )
    return product


OUTPUT = Output(("city.gif", "city.png"), CityOptions, make, needs="places")
