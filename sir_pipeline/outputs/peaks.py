from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from sir_pipeline.analysis.selection import View, evenly, positions
from sir_pipeline.model.fields import Number
from sir_pipeline.outputs.base import Output, Request, ViewOptions, has_groups
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted

if TYPE_CHECKING:
    import pandas as pd

    from sir_pipeline.figures.sheet import Sheet

_MOST_VALUES, _MOST_CASES, _MOST_REPLICATES = 120, 16, 100
"""Enough for a smooth line, few enough to label, and enough for a steady median."""


class PeaksOptions(ViewOptions):
    major_outbreak: Number | None = Field(None, gt=0)
    """For stochastic runs: an outbreak that ends with fewer infections than this has died out early."""


def check(request: Request) -> None:
    if request.options.major_outbreak and not _is_random(request):
        raise request.node["major_outbreak"].error("only stochastic runs can die out early.", "Remove the option.")


def make(request: Request) -> Product:
    from sir_pipeline.analysis.tables import MAX_ROWS, group_table, peak_table, replicate_table
    from sir_pipeline.figures import replicates
    from sir_pipeline.figures.peaks import peaks_figure

    section, runs = Section("Peaks"), request.study.grid.size
    product = Product(section)
    table = peak_table(request.study, request.cube)
    product.add_table("peaks.csv", table)
    section.set_table(table, "peaks.csv", _shape(table, request.view.grid.names))
    if len(table) < runs:
        section.warnings.append(
            f"peaks.csv holds an even subgrid of {len(table):,} of the {runs:,} runs, since spreadsheets open no more "
            f"than {MAX_ROWS:,} rows. The cube holds them all."
        )
    if _is_random(request):
        summary, interval_ends = replicate_table(request.view, request.cube, request.options.major_outbreak)
        product.add_table("replicates.csv", summary)
        section.warnings += _thinning_of_replicates(request.study, len(summary))
        medians = summary.drop(columns=interval_ends)
        section.set_table(medians, "replicates.csv", _shape(summary, request.view.grid.names))
        product.pictures["peaks.png"] = replicates.peaks_figure(
            request.view, request.cube, request.options.major_outbreak
        )
        product.pictures["final_sizes.png"] = replicates.final_sizes_figure(request.view, request.cube)
    else:
        product.pictures["peaks.png"] = peaks_figure(request.view, request.cube)
    if has_groups(request):
        product.add_table("groups.csv", group_table(request.study, request.cube))
        product.pictures["attack_rates.png"] = _attack_rates(request.view.whole)
    return product


def _thinning_of_replicates(study: Study, rows: int) -> Iterator[str]:
    from sir_pipeline.analysis.replicates import most_replicates

    replicates = len(study.grid["replicate"])
    if rows < (points := study.grid.size // replicates):
        yield f"replicates.csv holds an even subgrid of {rows:,} of the {points:,} points. The cube holds them all."
    if (used := most_replicates(study, rows)) < replicates:
        yield f"replicates.csv is from the first {used:,} of the {replicates:,} replicates. The cube holds them all."


def _shape(table: "pd.DataFrame", dimensions: tuple[str, ...]) -> list[int]:
    return [table[name].nunique() for name in dimensions if name in table]


def _is_random(request: Request) -> bool:
    return request.study.kind.is_random


def _attack_rates(view: View) -> "Sheet":
    from sir_pipeline.analysis.by_group import group_totals
    from sir_pipeline.figures.groups import attack_rates
    from sir_pipeline.figures.maps import in_order

    choices = [each for each in [*view.asked, *sorted(view.free, key=len, reverse=True)] if each.name != "sample"]
    shown = {}
    if choices and (along := choices[0]).is_numeric_axis:
        shown = {along.name: in_order(along, evenly(len(along), _MOST_VALUES))}
    elif choices:
        shown = {along.name: evenly(len(along), _MOST_CASES)}
    fixed, count, caption = view.fixed(shown), 1, view.caption(shown)
    if view.study.kind.is_random and "replicate" not in view.at:
        fixed["replicate"], count = 0, min(len(view.grid["replicate"]), _MOST_REPLICATES)
        caption = f"Means of {counted(count, 'replicate')}. {caption}"
    runs = np.array([view.run_at(fixed | position) for position in positions(shown)])
    return attack_rates(view, shown, group_totals(view.study, runs, count), caption)


_BY_GROUP = dict.fromkeys(["groups.csv", "attack_rates.png"], has_groups)
_IF_STOCHASTIC = dict.fromkeys(["replicates.csv", "final_sizes.png"], _is_random)
OUTPUT = Output(
    ("peaks.csv", "peaks.png"), PeaksOptions, make, check, needs=None, optional_files=_BY_GROUP | _IF_STOCHASTIC
)
