import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sir_pipeline.analysis.equilibrium import INITIAL_NUMBER
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.cube.staging import copy_store
from sir_pipeline.errors import quoted, shorten, suggest
from sir_pipeline.model.fields import Name
from sir_pipeline.outputs.base import Output, Request, ViewOptions
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section
from sir_pipeline.study.delays import history_dependence
from sir_pipeline.study.grid import Grid
from sir_pipeline.study.names import check_stored_names
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted, show

if TYPE_CHECKING:
    import xarray as xr

STORE = "equilibrium.zarr"
_ROWS_TO_CHOOSE_FROM = 4096
"""The report shows a few rows, and need not read the whole store for them."""
_LEVELS_COMPARED, _MOST_GROUPS_COMPARED = 3, 500_000
"""A dimension is idle only if its ends and its middle agree. The second bounds the memory, over all points."""
MAX_COMPARTMENTS, MAX_GROUPED_COMPARTMENTS = 60, 2_000
"""A point costs the cube of its compartments: at these limits, up to some seconds."""
_RESULTS = ["reproduction_number", "endemic", "stable", "period", "damping_time", "answer"]
_WARNINGS = {
    "spreading_at_first": "the reproduction number is below 1 in the long run, but above 1 at the start, so an "
    f"outbreak can come first. See {INITIAL_NUMBER}.",
    "spreading_later": "the reproduction number is above 1 in the long run, but below 1 at the start, so an outbreak "
    f"may come late. See {INITIAL_NUMBER}.",
    "endemic_below_threshold": "there is an endemic state though the reproduction number is below 1: a backward "
    "bifurcation. Small outbreaks die out, but a large one lasts, and its state is the one that is given.",
    "aperiodic": "the reproduction number is NaN. With rates that go on varying, it is found only if they are sines "
    "and cosines with a common period, the disease-free state is constant, and no infected stage lasts under 1/8000 of "
    f"the period. See {INITIAL_NUMBER}, or measure Rt with `{{curve: reproduction_number}}`.",
    "dwindling": "the disease-free state is given because infection removes people for good, and nobody replaces them. "
    "If that is slow, it stays close to an endemic state for a long time first: set its deaths to 0 to see that state.",
}


class EquilibriumOptions(ViewOptions):
    threshold: Name | None = None
    """A parameter or helper. Adds `critical_NAME`, its value at which the reproduction number is 1."""


def _critical(threshold: str | None) -> list[str]:
    return [f"critical_{threshold}"] if threshold else []


def check(request: Request) -> None:
    study, threshold, node = request.study, request.options.threshold, request.node
    model = study.model
    if (
        len(study.system.model.compartments) > MAX_COMPARTMENTS
        or study.system.compartment_count > MAX_GROUPED_COMPARTMENTS
    ):
        limits = f"{MAX_COMPARTMENTS} compartments and stages, and {MAX_GROUPED_COMPARTMENTS:,} over all groups"
        raise node.error(f"equilibria are found for up to {limits}.", "Remove this output.")
    if not any(map(model.is_infection, model.flows)):
        raise node.error("no flow of the model is an infection.", "One must go from outside `infected` to inside it.")
    if remembered := history_dependence(study):
        fix = "Remove this output. With x in place of past(x, lag), a model has the same steady states."
        problem = f"{remembered}, so the steady states and their stability cannot be found from one state."
        raise node.error(problem, fix if study.system.lags else "Remove this output, or count in a compartment.")
    choices = [
        name
        for name in dict.fromkeys([*model.parameters, *study.places])
        if name not in (*study.initial_names, study.population_name)
    ]
    if threshold in study.groups.places.keys() - study.places.keys():
        fix = "Multiply the members' values by a helper, and find that one's threshold."
        raise node["threshold"].error(f"{threshold} has a value for each group.", fix)
    if threshold and threshold not in choices:
        raise node["threshold"].error(f"{quoted(threshold)} is no parameter or helper.", suggest(threshold, choices))
    check_stored_names(study, [*_RESULTS, INITIAL_NUMBER, *model.compartments, *_critical(threshold)], node.place)


def _varying(study: Study, equilibria: "xr.Dataset") -> Grid:
    """The dimensions along which anything changes, judged on a subgrid. The others are not worth drawing."""
    dimensions = study.grid.dimensions
    most = min(8 * _LEVELS_COMPARED ** len(dimensions), _MOST_GROUPS_COMPARED // study.strata.size)
    some = equilibria.drop_vars(INITIAL_NUMBER).isel(thinned(dimensions, most)).to_dataarray().fillna(-1)

    def is_idle(name: str, length: int) -> bool:
        if name in ("case", "sample") or some.sizes[name] < min(length, _LEVELS_COMPARED):
            return False
        return np.allclose(some, some.isel({name: [0]}), rtol=1e-9, atol=0)

    return Grid(tuple(each for each in dimensions if not is_idle(each.name, len(each))))


def warnings_in(attributes: Mapping[str, Any]) -> list[str]:
    from sir_pipeline.analysis.equilibrium.steady import REASONS

    def runs(name: str) -> str:
        return counted(attributes[f"runs_{name}"], "run") if attributes.get(f"runs_{name}") else ""

    missing = [(runs(answer.name.lower()), reason) for answer, reason in REASONS.items()]
    return [
        *(f"No equilibrium is given for {some}: {reason}." for some, reason in missing if some),
        *(f"In {runs(name)}, {text}" for name, text in _WARNINGS.items() if runs(name)),
    ]


def _finding(some: "xr.Dataset", threshold: str | None, is_thinned: bool) -> str:
    def span(name: str) -> str:
        values = some[name].values[~np.isnan(some[name].values)]
        return " to ".join(dict.fromkeys(show(end(values), 4) for end in (np.min, np.max))) if values.size else ""

    number, first = span("reproduction_number"), span(INITIAL_NUMBER)
    sentences = [f"The reproduction number at the disease-free state is {number}."] if number else []
    sentences += [f"At the start, it is {first}."] if number and first not in ("", number) else []
    sentences += [f"It is 1 where {threshold} is {span(each)}." for each in _critical(threshold) if span(each)]
    return " ".join(sentences + ["These ranges are of a subgrid."] * (is_thinned and bool(sentences)))


def make(request: Request) -> Product:
    from sir_pipeline.analysis.equilibrium.store import write_equilibria
    from sir_pipeline.analysis.tables import as_rows
    from sir_pipeline.figures.equilibrium import equilibrium_figure

    study, threshold, section = request.study, request.options.threshold, Section("Steady states")
    write_equilibria(study, threshold, request.folder / STORE)
    equilibria = request.open(STORE)
    product = Product(section, equilibria, writers={STORE: partial(copy_store, request.folder / STORE)})
    section.warnings += warnings_in(equilibria.attrs)
    if ignored := [str(change) for change in study.changes if change.conditions or change.moves]:
        section.warnings.append(
            f"Equilibria leave out triggered changes and all moves, as in: {shorten(ignored[0], 200)}."
        )
    names = [*_RESULTS[:2], *study.model.compartments[:6], *_RESULTS[2:5], *_critical(threshold)]
    grid, view = _varying(study, equilibria), request.view
    idle = {name: 0 for name in study.grid.names if name not in (*grid.names, *(each.name for each in view.asked))}
    some = {name: [0] for name in study.grid.names} | thinned(grid.dimensions, _ROWS_TO_CHOOSE_FROM)
    subgrid = thinned(study.grid.dimensions, _ROWS_TO_CHOOSE_FROM)
    is_thinned = math.prod(map(len, subgrid.values())) < study.grid.size
    section.finding = _finding(equilibria.isel(subgrid), threshold, is_thinned)
    rows = as_rows(grid, view.of_group(equilibria.isel(some)), names)
    for name in ("endemic", "stable"):
        rows[name] = rows[name].map({0: "no", 1: "yes"})
    section.set_table(rows, STORE, [len(some[name]) for name in grid.names], out_of=grid.size)
    product.pictures["equilibrium.png"] = equilibrium_figure(replace(view, at=idle | view.at), equilibria, threshold)
    return product


OUTPUT = Output((STORE, "equilibrium.png"), EquilibriumOptions, make, check)
