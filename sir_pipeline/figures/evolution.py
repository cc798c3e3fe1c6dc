"""The phase plane and the compartments' curves, drawn as time runs."""

from typing import Any

import numpy as np

from sir_pipeline.analysis.selection import Arrangement
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures.animation import MOST_FRAMES, Animation
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.lines import amount_label, from_zero, infectious, left_out, main_compartments, run_style
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import compartment_colours, line_colours


def evolution_animation(traces: Traces, arrangement: Arrangement) -> Animation:
    study, count = traces.study, len(traces.runs)
    shown, first, infectious_name = (
        main_compartments(study.model, 3),
        study.model.compartments[0],
        infectious(study.model),
    )
    sheet = Sheet(study, "The outbreak as it unfolds", len(shown) + 1, 2, (4.6, 2.7))
    colours = line_colours(count, arrangement.ordered)
    sheet.key_lines(arrangement.lines, colours)
    time_values = np.broadcast_to(traces.times, (count, len(traces.times)))
    panels = [
        (traces.curve(first), amount_label(study, first), infectious_name),
        *((time_values, time_label(study.time), name) for name in shown),
    ]
    moving = []
    for axes, (across, label, name) in zip(sheet.axes, panels, strict=True):
        for run, colour in enumerate(colours if count > 1 else [compartment_colours(study.model)[name]]):
            path = across[run], traces.curve(name)[run]
            # The whole path is plotted first, which fixes the limits for every frame.
            [line] = axes.plot(
                *path, marker="o", markersize=4.5, markevery=[-1], **run_style(sheet, traces, run, colour)
            )
            moving.append((line, *path))
        axes.set(xlabel=label, ylabel=amount_label(study, name))
        from_zero(axes)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    for axes in sheet.axes[1:]:
        show_dates(axes, study.time.calendar)
    times = np.linspace(study.time.start, study.time.end, MOST_FRAMES - 10)

    def draw(frame: int) -> list[Any]:
        known = traces.times.searchsorted(times[frame], "right")
        for line, *path in moving:
            line.set_data(
                *(np.append(values[:known], np.interp(times[frame], traces.times, values)) for values in path)
            )
        return [line for line, *_ in moving]

    sheet.finish(arrangement.caption, left_out(study.model, shown))
    return Animation(sheet, times, draw, still_frame=len(times) - 1)
