"""What an output is, and what it is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sir_pipeline.analysis.selection import View
from sir_pipeline.engine.kind import Kind, Trait
from sir_pipeline.errors import located, quoted, shorten, suggest
from sir_pipeline.model.fields import Formula, Name
from sir_pipeline.model.parser import number
from sir_pipeline.outputs.product import EXTRA_FORMATS, Product, in_formats
from sir_pipeline.reading.calendar import counting_dates
from sir_pipeline.reading.document import Form, Node
from sir_pipeline.report.section import Section
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

if TYPE_CHECKING:
    import xarray as xr

CUBE = "cube.zarr"


class AxesOptions(Form):
    x: Name | None = None
    """The first axis: across the page, or for curves against time, the one along which they are overlaid."""
    y: Name | None = None
    """The second axis: up a map, or for lines and curves, the one that tells lines or rows apart."""


class ViewOptions(AxesOptions):
    at: dict[str, Formula] = {}  # noqa: RUF012  pydantic copies defaults.
    """Values for the other axes, as `{mu: 0.01, case: measles}`. By default, the middle of each."""


@dataclass(frozen=True)
class Request:
    """One output of one study."""

    study: Study
    node: Node
    options: Any
    folder: Path
    """Where the study's stores are."""
    sections: Mapping[str, Section] = field(default_factory=dict)
    """The sections of the outputs that this one reads."""
    get_cube: Callable[[], "xr.Dataset"] | None = None
    """Supplies the cube, if it is not in the folder."""
    memory: dict[str, Any] = field(default_factory=dict)
    """A cache, so that what the output's check has read is not read again."""

    @cached_property
    def cube(self) -> "xr.Dataset":
        return self.get_cube() if self.get_cube else self.open(CUBE)

    def open(self, name: str) -> "xr.Dataset":
        from sir_pipeline.cube.opening import open_without_dask

        return open_without_dask(self.folder / name)

    @cached_property
    def view(self) -> View:
        grid, node = self.study.grid, self.node
        x, y = getattr(self.options, "x", None), getattr(self.options, "y", None)
        drawable = [name for name, each in grid.swept.items() if each.name == "sample"]
        drawable += [name for name in grid.names if name not in ("sample", "replicate")]
        for key, name in {"x": x, "y": y}.items():
            if name in self.study.strata.names:
                raise node[key].error(
                    "the groups have figures of their own.", f"To pick one, use `at: {{{name}: ...}}`."
                )
            if name and name not in drawable:
                raise node[key].error(f"the study has no axis {quoted(name)}.", suggest(name, drawable))
            if name in grid.names and len(grid[name]) == 1:
                raise node[key].error(
                    f"{name} has one value, so nothing can be drawn along it.", "Choose another axis."
                )
        if x and x == y:
            raise node["y"].error(f"x and y are both {x}.", "Choose two axes.")
        at, members, strata = {}, dict[int, int](), self.study.strata
        for name, where in node["at"].items():
            if name in strata.names and isinstance(where.value, str):
                with located(where.place):
                    members.update([strata.find(where.value, name)])
                continue
            if name not in grid.names:
                raise where.error(f"the study has no axis {quoted(name)}.", suggest(name, grid.names))
            if not isinstance(where.value, str):
                raise where.error(f"`at` takes one value of {name}.", "To draw along it, name it as x or y.")
            if name in (x, y):
                raise where.error(f"{name} cannot be both drawn along and fixed.", "Remove it from one of them.")
            with counting_dates(self.study.time.calendar):
                at[name] = index_of(grid[name], where)
        return View(self.study, x, y, at, members)


def index_of(dimension: Dimension, node: Node) -> int:
    if dimension.labels.dtype == object:
        labels = list(dimension.labels)
        if node.value not in labels:
            raise node.error(f"{dimension.name} has no value {quoted(node.value)}.", suggest(str(node.value), labels))
        return labels.index(node.value)
    with located(node.place):
        value = number(node.value)
    index = int(np.argmin(abs(dimension.labels - value)))
    if abs(dimension.labels[index] - value) > 1e-5 * abs(value):
        choices = shorten(", ".join(map(show, dimension.labels[:50])), 200)
        raise node.error(
            f"{dimension.name} has no value {node.value}.",
            f"The nearest is {show(dimension.labels[index])}, of {choices}.",
        )
    return index


@dataclass(frozen=True)
class Output:
    files: tuple[str, ...]
    options: type[Form]
    make: Callable[[Request], Product]
    check: Callable[[Request], object] = lambda request: None
    """Refuses a study that the output cannot serve. It returns whatever else the output reads, to detect edits by."""
    needs: Trait | None = "equations"
    optional_files: Mapping[str, Callable[[Request], object]] = field(default_factory=dict)
    """Further files, each with a function that tells whether a request gets it."""
    describe: Callable[[Request], dict[str, list[str]]] = lambda request: {}
    """Lines for `check`, by heading."""
    reads: Callable[[str], bool] = lambda name: False
    """Whether it builds on another output, if the study has that one."""

    @property
    def possible_files(self) -> list[str]:
        return in_formats([*self.files, *self.optional_files], list(EXTRA_FORMATS))

    def files_for(self, request: Request) -> list[str]:
        files = [*self.files, *(file for file, wanted in self.optional_files.items() if wanted(request))]
        return in_formats(files, request.study.figures)

    def serves(self, kind: Kind) -> bool:
        return self.needs is None or self.needs in kind.traits


def has_groups(request: Request) -> bool:
    return bool(request.study.groups)
