from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.model.fields import Number
from sir_pipeline.outputs.base import Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

if TYPE_CHECKING:
    from sir_pipeline.analysis.convergence import Convergence

_FIXED_STEP = tuple(TABLEAUX)
_MOST_STEPS = 100_000_000
"""Beyond this a run takes many seconds, and rounding outgrows the method's error."""
_STIFF = " The model is stiff, so fixed steps must be very short. `adaptive` solves it implicitly, and is not drawn."


class ConvergenceOptions(Form):
    methods: list[Literal[_FIXED_STEP]] = Field(["euler", "heun", "rk4"], min_length=1)  # type: ignore[valid-type]
    """The fixed-step methods to compare. The figure shows the adaptive method beside them."""
    steps: list[Annotated[Number, Field(gt=0)]] | None = Field(None, min_length=1, max_length=100)
    """The steps to try. By default twelve powers of 2, from about where the methods turn unstable."""


def check(request: Request) -> None:
    for index, step in enumerate(request.options.steps or []):
        if request.study.time.span / step > _MOST_STEPS:
            raise request.node["steps"][index].error(f"this takes more than {_MOST_STEPS:,} steps a run.", "Raise it.")


def make(request: Request) -> Product:
    from sir_pipeline.analysis.convergence import study_convergence
    from sir_pipeline.figures.convergence import convergence_figure

    study, section = request.study, Section("Convergence")
    product = Product(section)
    found = study_convergence(study, list(dict.fromkeys(request.options.methods)), request.options.steps)
    product.add_table("convergence.csv", found.table)
    section.set_table(found.table, "convergence.csv", most_rows=60)
    if found.without_reference:
        section.warnings.append(f"There is no reference for {found.without_reference} of the runs, which are left out.")
    caption = " ".join([_describe(study, found), *section.warnings])
    place = study.grid.position(found.example_run)
    product.pictures["convergence.png"] = convergence_figure(study, found, request.view.label(place), caption)
    return product


def _describe(study: Study, found: "Convergence") -> str:
    runs = "the one run" if study.grid.size == 1 else f"all {len(found.runs)} runs"
    if len(found.runs) < study.grid.size:
        runs = f"{len(found.runs)} of the {study.grid.size:,} runs (corners of the grid, and a seeded draw)"
    advice = []
    for method in found.table.method.unique():
        step, extrapolated = found.recommended.get(method, (None, False))
        words = "none within reach" if step is None else f"{show(step)} (extrapolated)" if extrapolated else show(step)
        advice.append(f"{TABLEAUX[method].title} {words}")
    return (
        f"Each error is the largest over time, compartments and {runs}, against {found.reference_method}. "
        f"Recommended steps for an error of {show(found.target)}: {', '.join(advice)}."
    ) + ("" if len(found.adaptive) else _STIFF)


OUTPUT = Output(("convergence.csv", "convergence.png"), ConvergenceOptions, make, check)
