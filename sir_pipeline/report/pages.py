"""Filling in the templates. Each escapes every value unless it is marked as markup."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2

from sir_pipeline.cube.tally import Tally
from sir_pipeline.files import write_text
from sir_pipeline.report import facts
from sir_pipeline.report.equations import equations, symbols_in_words
from sir_pipeline.report.findings import findings
from sir_pipeline.report.section import COMPARISON, Section
from sir_pipeline.report.stills import embedded, save_still
from sir_pipeline.report.typeset import Latex, MathML, latex_text
from sir_pipeline.study.study import Study
from sir_pipeline.words import readable_seconds, show

if TYPE_CHECKING:
    import xarray as xr


class _Source(str):
    """LaTeX that is to be written as it is."""


def _environment(**options: Any) -> jinja2.Environment:
    loader = jinja2.PackageLoader("sir_pipeline.report")
    return jinja2.Environment(
        loader=loader, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined, **options
    )


def html(template: str, **values: Any) -> str:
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
    first |= {name: labels[0] for name, labels in zip(study.strata.names, study.strata.members, strict=True)}
    lines = ["import xarray as xr", f"cube = xr.open_zarr({f'results/{study.name}/cube.zarr'!r})"]
    if study.trajectories:
        name = next(
            (name for name in reversed(study.model.infected) if name in study.trajectories), study.trajectories[0]
        )
        lines.append(f"cube[{name!r}].sel({first!r}).plot()" if first else f"cube[{name!r}].plot()")
    return [*lines, 'cube["peak_size"].where(cube["status"] == 1).max().compute()']


@dataclass(frozen=True)
class Report:
    """It is written into the folder that holds its sections' pictures."""

    study: Study
    cube: "xr.Dataset"
    sections: list[Section]

    @cached_property
    def _contents(self) -> dict[str, Any]:
        study, attributes = self.study, self.cube.attrs
        tally, settings = Tally.from_json(attributes["tally"]), facts.settings(study)
        if "step" in study.kind.diagnostics:
            steps = " to ".join(dict.fromkeys(show(step, 3) for step in tally.steps))
            settings["Steps used"] = f"{steps} ({study.time.unit})"
        if "core_seconds" in attributes:
            settings["Run time"] = f"{readable_seconds(attributes['core_seconds'])} on one core"
        return {
            "study": study,
            "version": attributes["sir_pipeline_version"],
            "settings": settings,
            "headline": " ".join([tally.headline(study), *tally.remarks(study)]),
            "warnings": [*tally.warnings(study), *(warning for each in self.sections for warning in each.warnings)],
            "findings": findings(study, self.cube),
            "answer": next((each.finding for each in self.sections if each.title == COMPARISON), ""),
            "conclusions": [each.finding for each in self.sections if each.finding and each.title != COMPARISON],
            "values": {"Parameters": facts.parameter_values(study), "Initial values": facts.initial_values(study)},
            "symbols": symbols_in_words(study),
            "lists": {
                "Groups": facts.groups(study),
                "Changes": list(map(str, study.changes)),
                "Measures": facts.measures(study),
            },
            "sections": [section for section in self.sections if not section.page],
            "pages": [section for section in self.sections if section.page],
            "opening": _opening_lines(study),
        }

    def write_html(self, path: Path) -> None:
        more = {"equations": equations(self.study, MathML()), "embedded": partial(embedded, path.parent)}
        write_text(path, html("report.html", **self._contents, **more))

    def write_latex(self, path: Path) -> None:
        def on_paper(picture: dict[str, Any]) -> str:
            if picture["frame"] is not None:
                return save_still(path.parent, picture)
            return str(Path(picture["file"]).with_suffix(".pdf" if "pdf" in self.study.figures else ".png"))

        write_text(
            path, _latex("report.tex", **self._contents, equations=equations(self.study, Latex()), on_paper=on_paper)
        )


def write_gallery(cards: list[dict[str, Any]], path: Path) -> None:
    """A card has a study's `name`, `description`, `headline`, `flagged`, `picture`, `thumbnail` and `files`."""
    write_text(path, html("gallery.html", cards=cards, link=lambda *parts: "/".join(map(quote, parts))))
