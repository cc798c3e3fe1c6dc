"""Maps of a quantity over two axes, with regions set apart."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patheffects import withStroke

from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import MAP_COLOURS, number
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.labels import axis_label
from sir_pipeline.study.study import Study

MOST_CELLS = 250_000
"""A panel has about so many pixels."""


def in_order(dimension: Dimension, indices: Integers) -> Integers:
    """The indices sorted by value. An axis given as a list may come in any order."""
    return indices[np.argsort(dimension.labels[indices])]


def is_logarithmic(study: Study, name: str) -> bool:
    """Whether an axis has `scale: log`, or is a list that looks logarithmic, such as [1, 10, 100]."""
    dimension = study.grid.swept[name]
    if name in dimension.logarithmic or not isinstance(dimension.stated, list):
        return name in dimension.logarithmic
    values = np.sort(dimension.values[name])
    return bool(
        len(values) > 2 and values[0] > 0 and values[-1] >= 50 * values[0] and np.median(values) < values[-1] / 4
    )


def set_axis(axes: Any, which: str, study: Study, name: str) -> None:
    getattr(axes, f"set_{which}label")(wrapped(axis_label(study, name), 42, 2))
    if is_logarithmic(study, name):
        getattr(axes, f"set_{which}scale")("log")


def colour_scale(values: Floats, log_from: float = 1000) -> Normalize:
    """Logarithmic if the values are positive and span more than the ratio `log_from`."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    if low > 0 and high > log_from * low:
        return LogNorm(low, high)
    return Normalize(low, high if high - low > 1e-9 * abs(high) else high + (abs(high) * 0.01 or 1))


class Plane:
    """Two axes, and the cells round their values."""

    def __init__(self, study: Study, indices: dict[str, Integers]) -> None:
        self.study, self.names = study, list(indices)
        self.centres = [study.grid[name].labels[chosen] for name, chosen in indices.items()]
        self.edges = [
            cell_edges(values, is_logarithmic(study, name)) for name, values in zip(indices, self.centres, strict=True)
        ]

    def paint(
        self, sheet: Sheet, axes: Any, values: Floats, title: str, scale: Normalize | None = None, **bar: Any
    ) -> None:
        """`values` is (x, y)."""
        for which, name in zip("xy", self.names, strict=True):
            set_axis(axes, which, self.study, name)
        colours = bar.pop("cmap", MAP_COLOURS)
        mesh = axes.pcolormesh(*self.edges, values.T, cmap=colours, norm=scale or colour_scale(values, np.inf))
        finite = values[np.isfinite(values)]
        constant = len(finite) and np.ptp(finite) <= 1e-9 * abs(finite).max()
        sheet.set_panel_title(axes, f"{title}: {number(finite[0], 4)} throughout" if constant else title)
        if len(finite) and not constant:
            sheet.colour_bar(mesh, axes, **bar)

    def mask_region(self, sheet: Sheet, axes: Any, where: Any, label: str, colour: str) -> None:
        if where.any():
            axes.pcolormesh(*self.edges, np.where(where, 1.0, np.nan).T, cmap=ListedColormap([colour]))
            sheet.legend_patch(label, facecolor=colour)

    def outline(self, axes: Any, values: Floats, level: float, **style: Any) -> bool:
        finite = values[np.isfinite(values)]
        if crosses := bool(len(finite) and finite.min() < level < finite.max()):
            halo = [withStroke(linewidth=3, foreground="white")]
            axes.contour(*self.centres, np.minimum(values, 1e300).T, [level], **style).set_path_effects(halo)
        return crosses


def cell_edges(centres: Floats, logarithmic: bool) -> Floats:
    """Edges lie halfway between values. The outer ones stop at the ends, beyond which a rate could be negative."""
    middles = np.sqrt(centres[1:] * centres[:-1]) if logarithmic else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])
