"""Sobol indices as bars."""

import numpy as np
import pandas as pd

from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import BLUE, INK, ORANGE
from sir_pipeline.study.study import Study

_KINDS = {"first": ("first order: alone", BLUE, -0.19), "total": ("total: with all interactions", ORANGE, 0.19)}
_WIDEST = 1.25
"""An index is at most 1. A poor estimate far above that would squeeze the bars of the sound ones."""


def sensitivity_figure(study: Study, table: pd.DataFrame, caption: str) -> Sheet:
    outputs, names = list(table.groupby("output", sort=False)), table.parameter.unique()
    sheet = Sheet(
        study, "Which parameters matter", len(outputs), 3, (3.6, 0.9 + 0.4 * len(names)), sharey=True, sharex=True
    )
    places = np.arange(len(names))
    for axes, (output, rows) in zip(sheet.axes, outputs, strict=True):
        for kind, (label, colour, shift) in _KINDS.items():
            axes.barh(places + shift, rows[kind], 0.36, color=colour)
            axes.hlines(places + shift, rows[f"{kind}_low"], rows[f"{kind}_high"], color=INK, linewidth=1)
            sheet.legend_patch(label, facecolor=colour)
        if rows["first"].isna().all():
            axes.text(0.5, 0.5, "no indices", transform=axes.transAxes, ha="center")
        axes.set_yticks(places, names)
        axes.set(ylim=(len(names) - 0.5, -0.5), xlim=(0, np.clip(table.total_high.fillna(0).max(), 1, _WIDEST)))
        sheet.set_panel_title(axes, str(output))
    sheet.label_outer("share of the variance")
    return sheet.finish(caption)
