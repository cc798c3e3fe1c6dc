"""One output for a program or a notebook, made by the same code as in the workflow."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sir_pipeline.cube.tally import Tally
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.outputs.base import Request
from sir_pipeline.outputs.product import Product, in_formats
from sir_pipeline.outputs.table import OUTPUTS, make, named, request_for
from sir_pipeline.reading.document import Node, from_mapping
from sir_pipeline.report.pages import html
from sir_pipeline.report.section import Section
from sir_pipeline.report.stills import embedded
from sir_pipeline.study.study import Study
from sir_pipeline.study.study_warnings import study_warnings


def _with_resolved_path(node: Node) -> Any:
    """The node's value with its `data` path resolved, since that is written relative to the study's file."""
    return node.value | {"data": node["data"].path()} if isinstance(node["data"].value, str) else copy(node.value)


def _options(study: Study, output: str, given: Mapping[str, Any]) -> Node:
    """The study's options for this output, overridden by those that are `given`."""
    stated = dict(named(study.outputs)).get(output)
    if stated and not given:
        return stated
    inherited = dict(stated.value) if stated and isinstance(stated.value, dict) else {}
    if stated and output == "fit":
        inherited = _with_resolved_path(stated) or {}
        if isinstance(inherited.get("observe"), dict):
            inherited["observe"] = {name: _with_resolved_path(each) for name, each in stated["observe"].items()}
    return from_mapping({output: inherited | dict(given)}, "analyse")[output]


class Result:
    """What `analyse` returns. It shows itself in Jupyter."""

    data: xr.Dataset | pd.DataFrame | None
    """The output's store or main table. None if it only draws."""
    tables: dict[str, pd.DataFrame]
    """All its tables, by the names of their files, as "forecast" for forecast.csv."""
    chains: xr.Dataset | None
    """Of a fit with `draws`: the MCMC chains, by chain and draw, as ArviZ takes them."""
    figure: Figure | None
    """Its first figure. None for an animation or a page."""
    warnings: list[str]

    def __init__(
        self, study: Study, get_cube: Callable[[], xr.Dataset], output: str, options: Mapping[str, Any]
    ) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="sir-pipeline-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._output, self._study = output, study
        self._parts: dict[str, Product] = {}
        cubes: list[xr.Dataset] = []

        def cube() -> xr.Dataset:
            """Computed once, and only if it is read."""
            if not cubes:
                cubes.append(get_cube())
            return cubes[0]

        sections: dict[str, Section] = {}
        for name, request in self._checked_requests(options).items():
            earlier = {other: each for other, each in sections.items() if OUTPUTS[name].reads(other)}
            self._parts[name] = make(name, replace(request, sections=earlier, get_cube=cube))
            if name != output:
                sections[name] = self._parts[name].save(self._folder)
        product = self._parts[output]
        self.data = product.data.load() if isinstance(product.data, xr.Dataset) else product.data
        self.tables, self.chains = product.tables, product.chains
        first = next(iter(product.pictures.values()), None)
        self.figure = first.figure if isinstance(first, Sheet) and not self._page else None
        of_runs = Tally.from_json(cubes[0].attrs["tally"]).warnings(study) if cubes else study_warnings(study)
        self.warnings = [*of_runs, *(warning for part in self._parts.values() for warning in part.section.warnings)]

    def _checked_requests(self, options: Mapping[str, Any]) -> dict[str, Request]:
        """The requests for the study's outputs that this one builds on, and then its own."""
        study, output = self._study, self._output
        last = request_for(study, output, _options(study, output, options), self._folder)
        nodes = {name: node for name, node in named(study.outputs) if OUTPUTS[output].reads(name)}
        earlier = {name: request_for(study, name, node, self._folder) for name, node in nodes.items()}
        requests = {name: earlier[name] for name in OUTPUTS if name in earlier} | {output: last}
        for name, request in requests.items():
            OUTPUTS[name].check(request)
        return requests

    @property
    def _page(self) -> str | None:
        return next((file for file in self._parts[self._output].writers if file.endswith(".html")), None)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the files that the workflow would, with those of any output that this one builds on."""
        path, files = Path(folder).expanduser(), []
        path.mkdir(parents=True, exist_ok=True)
        for part in self._parts.values():
            part.save(path)
            files += [*in_formats(list(part.pictures), self._study.figures), *part.writers]
        return [path / file for file in files]

    def __repr__(self) -> str:
        finding = self._parts[self._output].section.finding
        lines = [f"<{self._output} of {self._study.name}>", finding, "" if self.data is None else repr(self.data)]
        return "\n".join([*filter(None, lines), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        product = self._parts[self._output]
        section = (product if self._page else replace(product, writers={})).save(self._folder)
        page = (self._folder / self._page).read_text("utf-8") if self._page else ""
        warnings = [] if page else self.warnings
        return html(
            "notebook.html", section=section, warnings=warnings, page=page, embedded=partial(embedded, self._folder)
        )
