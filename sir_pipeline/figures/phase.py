"""Phase diagrams."""

from typing import Any

import numpy as np

from sir_pipeline.analysis.equilibrium.steady import Steady
from sir_pipeline.analysis.selection import Arrangement
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures.lines import amount_label, infectious, left_out, main_compartments, run_style
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT, compartment_colours, line_colours
from sir_pipeline.model.system import Floats
from sir_pipeline.study.labels import amount_unit

_START: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}
_STEADY: dict[str, Any] = {"marker": "*", "markersize": 11, "linestyle": "", "markeredgecolor": "black", "zorder": 6}
_ARROWS = (0.15, 0.5, 0.8)
"""Where arrows stand, as shares of a trajectory's length."""


def _draw_path(sheet: Sheet, axes: Any, across: Floats, up: Floats, style: dict[str, Any]) -> None:
    axes.plot(across, up, linewidth=1.2, **style)
    axes.plot(across[0], up[0], color=style["color"], **_START)
    sheet.legend_line("start", color=FAINT, **_START)


def _add_arrows(axes: Any, paths: list[tuple[Floats, Floats, Any]]) -> None:
    """Arrowheads at set shares of each path's length on the page. The limits must be final."""
    width, height = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    for across, up, colour in paths:
        length = np.nancumsum(np.hypot(np.diff(across) / width, np.diff(up) / height))
        for index in length.searchsorted(np.multiply(_ARROWS, length[-1])) if length[-1] > 0.1 else ():
            tail = np.array([across[index], up[index]])
            direction = np.array([across[index + 1], up[index + 1]]) - tail
            arrow = {
                "arrowstyle": "-|>",
                "color": colour,
                "linewidth": 0,
                "shrinkA": 0,
                "shrinkB": 0,
                "mutation_scale": 15,
            }
            axes.annotate(
                "",
                tail + direction * 1e-3 / np.hypot(direction[0] / width, direction[1] / height),
                tail,
                arrowprops=arrow,
            )


def rates_figure(traces: Traces, arrangement: Arrangement) -> Sheet:
    """dX/dt against X."""
    study, (rows, lines) = traces.study, arrangement.runs.shape
    shown, derivatives = main_compartments(study.model, 4), traces.derivatives()
    sheet = Sheet(study, "Rate of change against size", rows * len(shown), len(shown), (3.6, 2.5))
    colours = line_colours(lines, arrangement.ordered)
    sheet.key_lines(arrangement.lines, colours)
    unit = f"{amount_unit(study).split()[0]} per {study.time.singular_unit}"
    for index, axes in enumerate(sheet.axes):
        row, name = index // len(shown), shown[index % len(shown)]
        paths = []
        for run, colour in enumerate(colours if lines > 1 else [compartment_colours(study.model)[name]], row * lines):
            paths.append((traces.curve(name)[run], derivatives[study.model.compartments.index(name), run], colour))
            _draw_path(sheet, axes, *paths[-1][:2], run_style(sheet, traces, run, colour))
        axes.axhline(0, color=FAINT, linewidth=0.5, zorder=0)
        axes.set(xlabel=amount_label(study, name), ylabel=f"d{name}/dt ({unit})")
        sheet.set_panel_title(axes, arrangement.panels[row] if name == shown[0] else "")
        _add_arrows(axes, paths)
    return sheet.finish(arrangement.caption, left_out(study.model, shown))


def plane_figure(traces: Traces, arrangement: Arrangement, steady: Steady | None) -> Sheet:
    """The infected against the susceptible."""
    study, (panels, lines) = traces.study, arrangement.runs.shape
    names = [study.model.compartments[0], infectious(study.model)]
    sheet = Sheet(study, "Phase plane", panels, 2 if panels == 4 else 3, (3.9, 3.3))
    colours = line_colours(lines, arrangement.ordered)
    sheet.key_lines(arrangement.lines, colours)
    for panel, axes in enumerate(sheet.axes):
        paths = []
        for run, colour in enumerate(colours, panel * lines):
            paths.append((traces.curve(names[0])[run], traces.curve(names[1])[run], colour))
            _draw_path(sheet, axes, *paths[-1][:2], run_style(sheet, traces, run, colour))
            if steady and np.isfinite(steady.stable[run]):
                fill, kind = ("black", "stable") if steady.stable[run] else ("white", "unstable")
                place = [traces.shown(steady.state)[study.model.compartments.index(name), run] for name in names]
                axes.plot(*place, markerfacecolor=fill, **_STEADY)
                sheet.legend_line(f"{kind} equilibrium", markerfacecolor=fill, **_STEADY)
        axes.margins(0.04)
        sheet.set_panel_title(axes, arrangement.panels[panel])
        _add_arrows(axes, paths)
    sheet.label_outer(*(amount_label(study, name) for name in names))
    return sheet.finish(arrangement.caption)
