"""Filling in the templates. Each escapes every value unless it is marked as markup."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from sir_pipeline.cube.plan import readable_seconds
from sir_pipeline.cube.tally import Tally
from sir_pipeline.files import write_text
from sir_pipeline.report import facts
from sir_pipeline.report.equations import equations, symbols_in_words
from sir_pipeline.report.section import Section
from sir_pipeline.report.typeset import Latex, MathML, latex_text
from sir_pipeline.study.study import Study
from sir_pipeline.words import show


class _Source(str):
    """LaTeX that is to be written as it is."""


def _environment(**options: Any) -> jinja2.Environment:
    loader = jinja2.PackageLoader("sir_pipeline.report")
    return jinja2.Environment(
        loader=loader, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined, **options
    )


def _html(template: str, **values: Any) -> str:
    return _environment(autoescape=True).get_template(template).render(**values)


def _latex(template: str, **values: Any) -> str:
    delimiters = {"block_start_string": "<%", "block_end_string": "%>", "comment_start_string": "<#"}
    delimiters |= {"variable_start_string": "<<", "variable_end_string": ">>", "comment_end_string": "#>"}
    environment = _environment(
        finalize=lambda value: value if isinstance(value, _Source) else latex_text(value), **delimiters
    )
    environment.filters["source"] = _Source
    return environment.get_template(template).render(**values)


def _opening_lines(study: Study) -> list[str]:
    first = {each.name: each.labels[:1].tolist()[0] for each in study.grid.dimensions}
    first |= {study.groups.name: study.groups.labels[0]} if study.groups else {}
    lines = ["import xarray as xr", f"cube = xr.open_zarr({f'results/{study.name}/cube.zarr'!r})"]
    if study.trajectories:
        name = next(
            (name for name in reversed(study.model.infected) if name in study.trajectories), study.trajectories[0]
        )
        lines.append(f"cube[{name!r}]{f'.sel({first!r})' * bool(first)}.plot()")
    return [*lines, 'cube["peak_size"].where(cube["status"] == 1).max().compute()']


def write_report(study: Study, attributes: Mapping[str, Any], sections: list[Section], folder: Path) -> None:
    from sir_pipeline.figures.animation import save_frame

    tally, settings = Tally.from_json(attributes["tally"]), facts.settings(study)
    if "step" in study.kind.diagnostics:
        settings["Steps used"] = (
            " to ".join(dict.fromkeys(show(step, 3) for step in tally.steps)) + f" ({study.time.unit})"
        )
    settings["Run time"] = f"{readable_seconds(attributes['core_seconds'])} on one core"
    common = {
        "study": study,
        "version": attributes["sir_pipeline_version"],
        "settings": settings,
        "headline": " ".join([tally.headline(study), *tally.remarks(study)]),
        "warnings": [*tally.warnings(study), *(warning for section in sections for warning in section.warnings)],
        "values": {"Parameters": facts.parameter_values(study), "Initial values": facts.initial_values(study)},
        "symbols": symbols_in_words(study),
        "lists": {
            "Groups": facts.groups(study),
            "Changes": list(map(str, study.changes)),
            "Measures": facts.measures(study),
        },
        "sections": sections,
        "opening": _opening_lines(study),
    }

    def embedded(file: str) -> str:
        return f"data:image/{Path(file).suffix[1:]};base64,{base64.b64encode((folder / file).read_bytes()).decode()}"

    def on_paper(picture: dict[str, Any]) -> str:
        if picture["frame"] is None:
            return str(Path(picture["file"]).with_suffix(".pdf" if "pdf" in study.figures else ".png"))
        still = still_of(picture["file"])
        save_frame(folder / picture["file"], picture["frame"], folder / still)
        return still

    write_text(
        folder / "report.html", _html("report.html", equations=equations(study, MathML()), embedded=embedded, **common)
    )
    write_text(
        folder / "report.tex", _latex("report.tex", equations=equations(study, Latex()), on_paper=on_paper, **common)
    )


def still_of(animation: str) -> str:
    return f"{Path(animation).stem}_frame.png"


def write_gallery(cards: list[dict[str, Any]], path: Path) -> None:
    """A card has a study's `name`, `description`, `headline`, `marked`, `picture` and `files`."""
    write_text(path, _html("gallery.html", cards=cards, link=lambda *parts: "/".join(map(quote, parts))))
