from typing import TYPE_CHECKING

import numpy as np

from sir_pipeline.analysis.selection import View
from sir_pipeline.outputs.base import Output, Request, ViewOptions, has_groups
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section
from sir_pipeline.study.grid import Grid

if TYPE_CHECKING:
    from sir_pipeline.figures.sheet import Sheet

_MOST_PANELS, _MOST_ROWS, _MOST_LINES, _MOST_IN_BANDS = 8, 4, 11, 1000
"""What fits one page legibly, and enough runs for steady percentiles."""
_REPLICATES_TO_CHOOSE_FROM = 32
"""They are computed again, and a vector or two of runs costs little more than one."""


class CurvesOptions(ViewOptions):
    log: bool | None = None
    """Whether to add the infected on a log scale. By default, only if they would be too few to see."""


def check(request: Request) -> object:
    if request.study.kind.is_random and request.options.log:
        raise request.node["log"].error("curves over replicates have no log scale.", "Remove the option.")
    return request.study.outputs["peaks"]["major_outbreak"].value


def make(request: Request) -> Product:
    product = Product(Section("Curves"))
    if request.study.kind.is_random:
        from sir_pipeline.outputs.ensembles import curves_over_replicates

        sheet = curves_over_replicates(request)
    else:
        sheet = _deterministic(request.view, request.options.log)
    product.pictures["curves.png"] = sheet
    if has_groups(request):
        product.pictures["curves_by_group.png"] = _by_group(request.view.whole)
    return product


def _by_group(view: View) -> "Sheet":
    from sir_pipeline.analysis.traces import Traces
    from sir_pipeline.cube.compute import evaluate
    from sir_pipeline.figures.groups import curves_by_group

    study, arrangement = view.study, view.arrange([], 1, 1)
    runs, which = arrangement.runs[0], ""
    if study.kind.is_random and "replicate" in view.at:
        which = f"Replicate {view.at['replicate']}. "
    elif study.kind.is_random:  # The first may be one of the few that die out.
        some = runs[0] + np.arange(min(len(study.grid["replicate"]), _REPLICATES_TO_CHOOSE_FROM))
        middle = evaluate(study, study.grid.points(some), len(some)).total_infected.argsort(kind="stable")[
            len(some) // 2
        ]
        runs, which = some[[middle]], f"Replicate {middle}, the median in infections of the first {len(some)}. "
    return curves_by_group(Traces.of(study, runs, {}), which + arrangement.caption)


def _deterministic(view: View, log: bool | None) -> "Sheet":
    from sir_pipeline.analysis.traces import Traces
    from sir_pipeline.figures import curves

    study, free = view.study, Grid(tuple(view.free))
    along = [each for each in view.asked if each.name != "sample"][:1]
    if not along and 1 < free.size <= _MOST_PANELS and any(each.is_curve for each in study.measures.values()):
        arrangement = view.arrange(view.free, _MOST_PANELS, 1)
        return curves.overlaid(Traces.of(study, arrangement.runs.ravel(), view.members), arrangement, log)
    if not along and free.size <= _MOST_PANELS:
        arrangement = view.arrange([], 1, _MOST_PANELS)
        traces = Traces.of(study, arrangement.runs.ravel(), view.members)
        return curves.panel_per_run(traces, arrangement, log)
    longest = along[0] if along else max(view.free, key=len)
    if along or (free.size <= _MOST_ROWS * len(longest) and longest.name != "sample"):
        rows = (
            _MOST_ROWS if len(study.model.compartments) + len(study.curve_measures) <= 4 or len(view.asked) > 1 else 1
        )
        arrangement = view.arrange([longest], _MOST_LINES, rows)
        traces = Traces.of(study, arrangement.runs.ravel(), view.members)
        return curves.overlaid(traces, arrangement, log)
    drawn = np.random.default_rng(0).choice(free.size, min(free.size, _MOST_IN_BANDS), replace=False)
    position = view.fixed(free.names) | dict(zip(free.names, free.indices(np.sort(drawn)), strict=True))
    traces = Traces.of(study, np.asarray(view.run_at(position)), view.members)  # type: ignore[arg-type]
    which = "all" if len(drawn) == free.size else f"a random {len(drawn):,} of the"
    caption = view.caption({each.name: np.arange(len(each)) for each in free.dimensions})
    return curves.bands(traces, f"Over {which} {free.size:,} runs along {', '.join(free.names)}. {caption}")


OUTPUT = Output(
    ("curves.png",), CurvesOptions, make, check, needs=None, optional_files={"curves_by_group.png": has_groups}
)
