"""Scalar results, shown over the axes: as maps, lines, bars or scattered points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sir_pipeline.analysis.selection import View, evenly, positions, thinned
from sir_pipeline.figures.lines import from_zero
from sir_pipeline.figures.maps import MOST_CELLS, Plane, colour_scale, in_order, set_axis
from sir_pipeline.figures.sheet import Sheet, wrapped
from sir_pipeline.figures.style import BLUE, FAINT, MAP_COLOURS, line_colours, number
from sir_pipeline.model.system import Integers

_MOST_LINES, _MOST_BARS, _MOST_POINTS = 8, 24, 4000
"""More lines would share colours, more bars lose their labels, and more points merge."""


@dataclass(frozen=True)
class Region:
    """Runs whose value is set apart, because it does not mean what the others do."""

    label: str
    colour: str
    marker: str
    where: xr.DataArray
    off_scale: bool = False
    """Whether the values may be anything at all, and so must not set the scale."""


@dataclass(frozen=True)
class Quantity:
    label: str
    values: xr.DataArray
    apart: list[Region] = field(default_factory=list)
    band: tuple[xr.DataArray, xr.DataArray] | None = None
    log_from: float = np.inf
    """The ratio of highest to lowest value above which colours follow the logarithm."""

    @property
    def plain(self) -> xr.DataArray:
        return self._without(self.apart)

    @property
    def drawable(self) -> xr.DataArray:
        """The values, with off-scale and missing ones at 0, so that they are drawn without distorting the scale."""
        return self._without([region for region in self.apart if region.off_scale]).fillna(0)

    def _without(self, regions: list[Region]) -> xr.DataArray:
        values = self.values
        for region in regions:
            values = values.where(~region.where)
        return values.where(np.isfinite(values))


@dataclass(frozen=True)
class Layout:
    kind: str
    """`map`, `lines`, `bars` or `scatter`."""
    view: View
    shown: dict[str, Integers]
    """The dimension across the page comes first."""

    @classmethod
    def choose(cls, view: View, shortest_map_side: int) -> "Layout":
        axes = view.numeric_axes(shortest=3)
        asked = [dimension.name for dimension in view.asked]
        if any(each.name == "sample" for each in view.free) and (not asked or "sample" in asked):
            return cls("scatter", view, {"sample": np.arange(min(len(view.grid["sample"]), _MOST_POINTS))})
        if not axes or view.x == "case" or (view.x in view.grid.names and not view.grid[view.x].is_numeric_axis):
            return cls("bars", view, thinned(view.fitting(_MOST_BARS), _MOST_BARS))
        if len(axes) == 2 and len(asked) < 2 and min(map(len, axes)) < shortest_map_side:
            axes = [axes[0] if view.x else max(axes, key=len)]
        if len(axes) == 2 and (not view.y or view.y == axes[1].name):
            shown = thinned(axes, MOST_CELLS)
            return cls("map", view, {each.name: in_order(each, shown[each.name]) for each in axes})
        across = {axes[0].name: in_order(axes[0], evenly(len(axes[0]), _MOST_POINTS))}
        return cls("lines", view, across | thinned(view.fitting(_MOST_LINES, besides=across), _MOST_LINES))

    def select(self, data: xr.Dataset) -> xr.Dataset:
        """Read what is shown, and no more."""
        fixed = self.view.fixed([*self.shown, "replicate"])
        if "replicate" in self.view.at:
            fixed["replicate"] = [self.view.at["replicate"]]  # type: ignore[assignment]
        return self.view.of_group(data.isel(fixed | self.shown)).transpose(*self.shown, ...).load()

    @property
    def has_room_for_bands(self) -> bool:
        series = math.prod(map(len, list(self.shown.values())[1:]))
        return self.kind == "bars" or (self.kind == "lines" and series <= 4)

    @property
    def caption(self) -> str:
        caption = self.view.caption(self.shown)
        if self.kind != "scatter":
            return caption
        return f"Each point is a run of the sample over {', '.join(self.view.grid['sample'].values)}. {caption}"


def overview(layout: Layout, title: str, quantities: list[Quantity]) -> Sheet:
    """The sheet is not finished, so that more can be drawn on it."""
    count, study = len(quantities), layout.view.study
    columns = 2 if count == 4 else 3
    if layout.kind == "bars":
        rows = len(positions(layout.shown))
        sheet = Sheet(
            study,
            title,
            count,
            3 if count in (5, 6, 9) else 4,
            (3.0 + 2.2 / min(count, 4), 0.5 + 0.3 * rows),
            sharey=True,
        )
    else:
        sheet = Sheet(study, title, count, columns, (4.1, 3.1) if count != 4 else (4.6, 3.3))
    draw: Callable[..., None] = {"map": _map, "lines": _lines, "bars": _bars, "scatter": _scatter}[layout.kind]
    for axes, quantity in zip(sheet.axes, quantities, strict=True):
        draw(sheet, axes, layout, quantity)
    return sheet


def _map(sheet: Sheet, axes: Any, layout: Layout, quantity: Quantity) -> None:
    plane, values = Plane(sheet.study, layout.shown), quantity.plain.values
    plane.paint(sheet, axes, values, quantity.label, colour_scale(values, quantity.log_from))
    for region in quantity.apart:
        plane.mask_region(sheet, axes, region.where.values, region.label, region.colour)


def _set_apart(sheet: Sheet, axes: Any, region: Region, across: Any, up: Any, where: Any, series: Any = None) -> None:
    if where.any():
        style = {"marker": region.marker, "linestyle": "", "markersize": 5, "markeredgewidth": 0.6}
        style |= {"markerfacecolor": region.colour, "markeredgecolor": region.colour if region.off_scale else FAINT}
        own = {} if series is None else {"markeredgecolor": series, "markeredgewidth": 1.3}
        axes.plot(across[where], up[where], **style | own)
        sheet.legend_line(region.label, **style)


def _lines(sheet: Sheet, axes: Any, layout: Layout, quantity: Quantity) -> None:
    view, (name, *others) = layout.view, layout.shown
    across = view.grid[name].labels[layout.shown[name]]
    series = positions({other: layout.shown[other] for other in others})
    colours = line_colours(len(series), len(others) == 1 and view.grid[others[0]].is_numeric_axis and len(series) > 2)
    sheet.key_lines(map(view.label, series), colours)

    def columns(array: xr.DataArray) -> Any:
        return array.values.reshape(len(across), -1).T

    for index, (values, colour) in enumerate(zip(columns(quantity.plain), colours, strict=True)):
        alone = np.isfinite(values) & np.isnan(np.r_[np.nan, values[:-1]]) & np.isnan(np.r_[values[1:], np.nan])
        axes.plot(across, values, color=colour, marker="o", markersize=3.5, markevery=list(alone | (len(across) <= 20)))
        if quantity.band and layout.has_room_for_bands:
            axes.fill_between(
                across, *(columns(edge)[index] for edge in quantity.band), color=colour, alpha=0.15, linewidth=0
            )
    from_zero(axes)
    set_axis(axes, "x", sheet.study, name)
    axes.update_datalim([(across[0], 0), (across[-1], 0)], updatey=False)  # Panels with gaps line up with the others.
    axes.autoscale_view()
    for region in quantity.apart:
        for values, where, colour in zip(columns(quantity.drawable), columns(region.where), colours, strict=True):
            # On a long axis only some points get a marker, so that markers do not overlap.
            sparse = where & (np.cumsum(where) % max(1, len(across) // 40) == min(1, len(across) // 80))
            _set_apart(sheet, axes, region, across, values, sparse, colour if len(series) > 1 else None)
    sheet.set_panel_title(axes, quantity.label)


def _bars(sheet: Sheet, axes: Any, layout: Layout, quantity: Quantity) -> None:
    labels = [wrapped(layout.view.label(position), 44, 1) for position in positions(layout.shown)]
    values, rows = quantity.values.values.ravel(), np.arange(len(labels))
    colours = np.full(len(labels), BLUE, object)
    for region in quantity.apart:
        if (where := region.where.values.ravel()).any():
            colours[where] = region.colour
            sheet.legend_patch(region.label, facecolor=region.colour)
    ends = quantity.drawable.values.ravel().clip(0)
    axes.barh(rows, ends, 0.62, color=list(colours), edgecolor=list(colours), linewidth=1.5)
    if quantity.band:
        low, high = (edge.values.ravel() for edge in quantity.band)
        axes.hlines(rows, low, high, color="black", linewidth=1)
        ends = np.fmax(ends, high)
    for row, end, value in zip(rows, ends, values, strict=True):
        axes.annotate(number(value, 4), (end, row), (4, 0), textcoords="offset points", va="center", size=8.5)
    axes.set_yticks(rows, labels)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, 1.4 * ends.max() or 1), xticks=[])
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(left=False)
    sheet.set_panel_title(axes, quantity.label)


def _scatter(sheet: Sheet, axes: Any, layout: Layout, quantity: Quantity) -> None:
    view, sample = layout.view, layout.view.grid["sample"]
    spare = (name for name in sample.values if name not in (view.x, view.y))
    x, y = (name if name in sample.values else next(spare, None) for name in (view.x, view.y))
    x, y = (x, y) if x else (y, None)
    assert x
    across, values = sample.values[x][layout.shown["sample"]], quantity.plain.values
    size = float(np.clip(9000 / len(across), 4, 30))
    if y is None:
        up = quantity.drawable.values
        axes.scatter(across, values, size, color=BLUE, linewidths=0)
    else:
        up = sample.values[y][layout.shown["sample"]]
        dots = axes.scatter(
            across, up, size, values, cmap=MAP_COLOURS, norm=colour_scale(values, quantity.log_from), linewidths=0
        )
        sheet.colour_bar(dots, axes)
        set_axis(axes, "y", sheet.study, y)
    for region in quantity.apart:
        _set_apart(sheet, axes, region, across, up, region.where.values)
    set_axis(axes, "x", sheet.study, x)
    sheet.set_panel_title(axes, quantity.label)
