"""The outputs that exist, and reading which of them a study wants."""

from pathlib import Path

from sir_pipeline.engine.kinds import KINDS
from sir_pipeline.errors import quoted, shorten, suggest
from sir_pipeline.outputs import (
    city,
    compare,
    convergence,
    curves,
    equilibrium,
    evolution,
    explore,
    fit,
    peaks,
    phase,
    report,
    sensitivity,
    surface,
)
from sir_pipeline.outputs.base import Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.document import Node
from sir_pipeline.study.study import Study

# In the order of a report.
OUTPUTS: dict[str, Output] = {
    "compare": compare.OUTPUT,
    "fit": fit.OUTPUT,
    "city": city.OUTPUT,
    "surface": surface.OUTPUT,
    "curves": curves.OUTPUT,
    "peaks": peaks.OUTPUT,
    "phase": phase.OUTPUT,
    "evolution": evolution.OUTPUT,
    "equilibrium": equilibrium.OUTPUT,
    "sensitivity": sensitivity.OUTPUT,
    "convergence": convergence.OUTPUT,
    "explore": explore.OUTPUT,
    "report": report.OUTPUT,
}
DEFAULT_OUTPUTS = ("peaks", "curves", "report")


def requests(study: Study, folder: Path) -> dict[str, Request]:
    """The study's outputs, each with its options checked against the study."""
    wanted = {}
    for name, node in named(study.outputs):
        if name in wanted:
            raise node.error(f"the output {name} is repeated.", "Keep one.")
        wanted[name] = request_for(study, name, node, folder)
    return {name: wanted[name] for name in OUTPUTS if name in wanted}


_MEASURES = {
    "incidence": "cases: {new: infections}",
    "prevalence": "prevalence: {curve: I/N}",
    "rt": "Rt: {curve: reproduction_number}",
}
"""What is often taken for an output, with the measure that gives it."""


def request_for(study: Study, name: str, node: Node, folder: Path) -> Request:
    if name not in OUTPUTS:
        fix = _MEASURES.get(name.casefold())
        fix = (
            f"That is a measure, which `curves` draws: write `measures: {{{fix}}}`." if fix else suggest(name, OUTPUTS)
        )
        raise node.error(f"there is no output {quoted(name)}.", fix)
    if not OUTPUTS[name].serves(study.kind):
        usable = ", ".join(key for key, output in OUTPUTS.items() if output.serves(study.kind))
        is_for_the_method = not study.kind.models and OUTPUTS[name].serves(KINDS[0])
        what = study.kind.title if is_for_the_method else f"the model {study.model.name}"
        raise node.error(f"{name} does not apply to {what}.", f"Choose from: {usable}.")
    request = Request(study, node, node.parse(OUTPUTS[name].options), folder)
    request.view  # noqa: B018  Reading it checks x, y and at.
    return request


def make(name: str, request: Request) -> Product:
    from sir_pipeline.figures.style import drawing

    with drawing():
        return OUTPUTS[name].make(request)


def named(node: Node) -> list[tuple[str, Node]]:
    """Each output's name, and the node of its options."""
    if node.value is None:
        return [(name, node[name]) for name in DEFAULT_OUTPUTS]
    if isinstance(node.value, dict):
        return node.items()
    found = []
    for item in node.elements() if isinstance(node.value, list) else [node]:
        if not isinstance(item.value, str):
            fix = "To give options, make `outputs` a mapping: {peaks: {x: b}, report: {}}."
            raise item.error(f"{quoted(item.value)} is not the name of an output.", fix)
        if "," in item.value:
            raise item.error(
                f"{quoted(item.value)} is read as one name.", f"Put a list in brackets: [{shorten(item.value)}]."
            )
        found.append((item.value.strip(), Node(None, item.source, item.keys)))
    return found
