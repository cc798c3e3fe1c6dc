"""The 3D contour animation: a surface per compartment over two axes."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.ticker import MaxNLocator

from sir_pipeline.analysis.selection import View, evenly
from sir_pipeline.engine.codes import Status
from sir_pipeline.figures.animation import MOST_FRAMES, Animation
from sir_pipeline.figures.lines import amount_label, infectious, left_out, main_compartments
from sir_pipeline.figures.maps import in_order, is_logarithmic
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAILED, FAINT, compartment_colours, number
from sir_pipeline.model.system import Integers
from sir_pipeline.study.labels import unit_of, with_unit
from sir_pipeline.study.study import Study

_MOST_ALONG_AXIS = 64
"""A finer mesh looks the same, and matplotlib draws its facets one by one."""
_FLOOR = -0.85  # where the contours lie, as a share of the surface's height


def _shades(colour: str) -> LinearSegmentedColormap:
    full = np.array(to_rgb(colour))
    return LinearSegmentedColormap.from_list("", [0.8 + 0.2 * full, 0.4 + 0.6 * full, full, 0.62 * full], N=48)


def _parts(frames: Integers, study: Study) -> list[Integers]:
    """Split the frames into batches small enough that all their groups fit in memory."""
    return np.array_split(frames, min(len(frames), 1 + study.strata.size // 16))


def surface_animation(view: View, cube: xr.Dataset) -> Animation:
    study, dimensions = view.study, view.numeric_axes()
    shown = {each.name: in_order(each, evenly(len(each), _MOST_ALONG_AXIS)) for each in dimensions}
    names, count = main_compartments(study.model, 3, study.trajectories), cube.sizes["time"]
    stride = math.ceil((count - 1) / (MOST_FRAMES - 1))
    frames = np.union1d(np.arange(0, count, stride), count - 1)
    data = cube[[*names, "status"]].isel(view.fixed(shown) | shown)
    data = xr.concat([view.of_group(data.isel(time=part)) for part in _parts(frames, study)], "time", "minimal")
    data = data.transpose(..., *shown).load()
    flagged = data.status.values != Status.OK
    heights = {name: np.where(flagged, np.nan, data[name].values) for name in names}
    logs = [is_logarithmic(study, name) for name in shown]
    plane = np.meshgrid(
        *(np.log10(data[name]) if log else data[name] for name, log in zip(shown, logs, strict=True)), indexing="ij"
    )

    sheet = Sheet(
        study,
        "Compartments over two axes",
        len(names),
        3,
        (4.0, 3.9),
        subplot_kw={"projection": "3d", "computed_zorder": False},
    )
    tops = {name: float(np.nan_to_num(values).max()) or 1.0 for name, values in heights.items()}
    for name, axes in zip(names, sheet.axes, strict=True):
        for which, key, values, log in zip("xy", shown, plane, logs, strict=True):
            _label_axis(getattr(axes, f"{which}axis"), with_unit(key, unit_of(study, key)), values, log)
        ticks = np.array(MaxNLocator(4).tick_values(0, tops[name]))
        axes.set(xlim=(plane[0].min(), plane[0].max()), ylim=(plane[1].min(), plane[1].max()))
        axes.set_zticks(ticks[ticks <= 1.03 * tops[name]])
        axes.set_zlim(_FLOOR * tops[name], 1.03 * tops[name])
        axes.view_init(elev=24, azim=-58)
        axes.set_box_aspect((1, 1, 1.08), zoom=0.95)
        axes.tick_params(pad=0, labelsize=8)
        axes.zaxis.set_tick_params(pad=4)
        axes.set_title(amount_label(study, name), loc="center", size=10.5, y=1.01)
        if flagged.any():
            axes.plot(plane[0][flagged], plane[1][flagged], _FLOOR * tops[name], "x", color=FAILED, markersize=2.5)
            sheet.legend_line("flagged: left out", color=FAILED, marker="x", linestyle="")
    sheet.thumbnail_panel = dict(zip(names, sheet.axes, strict=True)).get(infectious(study.model), sheet.axes[0])
    colours, moving = compartment_colours(study.model), list[Any]()

    def draw(frame: int) -> list[Any]:
        while moving:
            moving.pop().remove()
        for name, axes in zip(names, sheet.axes, strict=True):
            values, top = heights[name][frame], tops[name]
            if np.isfinite(values).any():
                moving.extend(_surface(axes, plane, values, top, colours[name]))
        return list(moving)

    sheet.finish(view.caption(shown), "Scales and colours are the same in every frame.", left_out(study.model, names))
    variation = np.sum(
        [np.nan_to_num(values).std(axis=(1, 2)) / tops[name] for name, values in heights.items()], axis=0
    )
    return Animation(sheet, data.time.values, draw, still_frame=int(variation.argmax()))


def _label_axis(axis: Any, label: str, values: np.ndarray, logarithmic: bool) -> None:
    axis.set_label_text(label)
    axis.labelpad = 2
    axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=logarithmic and np.ptp(values) >= 2))
    if logarithmic:
        axis.set_major_formatter(lambda exponent, _: number(10**exponent, 2))


def _surface(axes: Any, plane: Any, values: np.ndarray, top: float, colour: str) -> list[Any]:
    shading = {"cmap": _shades(colour), "norm": Normalize(0, top)}
    levels, floor = np.linspace(-1e-6 * top, top * (1 + 1e-6), 11), _FLOOR * top
    artists = [axes.contourf(*plane, values, levels, offset=floor, **shading)]
    if np.nanmin(values) < levels[-2] and np.ptp(levels.searchsorted([np.nanmin(values), np.nanmax(values)])):
        artists.append(axes.contour(*plane, values, levels[1:-1], offset=floor, colors=FAINT, linewidths=0.4))
    artists.append(axes.plot_surface(*plane, values, rstride=1, cstride=1, linewidth=0, antialiased=False, **shading))
    mesh = {"rcount": 8, "ccount": 8, "color": "black", "alpha": 0.22, "linewidth": 0.4}
    artists.append(axes.plot_wireframe(*plane, values, **mesh))
    if axes.M is not None:  # Drawn alone, a 3D artist has to be projected by hand.
        for artist in artists:
            artist.do_3d_projection()
    return artists
