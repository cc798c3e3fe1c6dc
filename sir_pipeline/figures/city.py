"""The city's people, where they start and as they move."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle, Rectangle

from sir_pipeline.engine.city.model import SHAPES
from sir_pipeline.engine.city.simulate import INFECTED, RECOVERED, SUSCEPTIBLE, Outbreak
from sir_pipeline.figures.animation import Animation
from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT, compartment_colours
from sir_pipeline.study.study import Study

_LAYERS = (SUSCEPTIBLE, RECOVERED, INFECTED)  # The infected go on top.


def _draw_city(sheet: Sheet, axes: Any, parameters: dict[str, float], people: int, width: float) -> list[Any]:
    """The wall, and an empty layer of dots for each state."""
    half = parameters["size"] / 2
    wall = (
        Circle((0, 0), half)
        if SHAPES[int(parameters["shape"])] == "circle"
        else Rectangle((-half, -half), 2 * half, 2 * half)
    )
    wall.set(fill=False, edgecolor=FAINT, linewidth=0.8)
    axes.add_patch(wall)
    axes.set(xlim=(-1.04 * half, 1.04 * half), ylim=(-1.04 * half, 1.04 * half), aspect=1)
    axes.spines[:].set_visible(False)
    colours, size = list(compartment_colours(sheet.study.model).items()), float(np.clip(28 * width / people**0.5, 1, 6))
    for name, colour in colours:
        sheet.legend_line(name, color=colour, marker="o", linestyle="")
    dots: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgewidth": 0}
    return [
        axes.plot([], [], color=colours[state][1], markersize=size * (1.35 if state == INFECTED else 1), **dots)[0]
        for state in _LAYERS
    ]


def _show(layers: list[Any], outbreak: Outbreak, frame: int) -> None:
    for layer, state in zip(layers, _LAYERS, strict=True):
        layer.set_data(*outbreak.places[frame, outbreak.states[frame] == state].T)


def _drawn(outbreak: Outbreak) -> str:
    drawn, people = outbreak.states.shape[1], outbreak.counts[0].sum()
    return f"{drawn:,} of the {people:,} people are drawn." if drawn < people else ""


def layouts_figure(study: Study, starts: list[tuple[str, dict[str, float], Outbreak]], caption: str) -> Sheet:
    sheet = Sheet(study, "Where people start", len(starts), 2 if len(starts) == 4 else 3, (3.6, 3.4))
    for axes, (label, parameters, outbreak) in zip(sheet.axes, starts, strict=True):
        layers = _draw_city(sheet, axes, parameters, outbreak.states.shape[1], 3.6)
        _show(layers, outbreak, 0)
        if outbreak.counts[0, INFECTED] <= 50:
            layers[-1].set(markersize=7, markeredgewidth=1, markeredgecolor="white")
        sheet.set_panel_title(axes, label)
    sheet.label_outer("x (length)", "y (length)")
    return sheet.finish(caption, _drawn(starts[0][2]))


def city_animation(
    study: Study, parameters: dict[str, float], outbreak: Outbreak, steps: Any, caption: str
) -> Animation:
    sheet = Sheet(study, "An outbreak in the city", 2, 2, (4.7, 4.1))
    town, chart = sheet.axes
    layers = _draw_city(sheet, town, parameters, outbreak.states.shape[1], 4.7)
    town.set(xlabel="x (length)", ylabel="y (length)")
    times, colours = study.time.start + np.arange(len(outbreak.counts)), compartment_colours(study.model)
    lines = [
        chart.plot([], [], color=colour, marker="o", markersize=4.5, markevery=[-1])[0] for colour in colours.values()
    ]
    people = outbreak.counts[0].sum()
    chart.set(xlabel=time_label(study.time), ylabel="people", ylim=(-0.02 * people, 1.03 * people))
    show_dates(chart, study.time.calendar)
    chart.set_xlim(times[0] - 0.015 * study.time.span, times[-1] + 0.015 * study.time.span)
    tally = chart.text(0.5, 1.02, "", transform=chart.transAxes, ha="center", size=10)
    chart.set_title(" ")

    def draw(frame: int) -> list[Any]:
        _show(layers, outbreak, frame)
        so_far = outbreak.counts[: steps[frame] + 1]
        for line, counts in zip(lines, so_far.T, strict=True):
            line.set_data(times[: len(counts)], counts)
        tally.set_text("     ".join(f"{name} {count:,}" for name, count in zip(colours, so_far[-1], strict=True)))
        return [*layers, *lines, tally]

    sheet.finish(caption, _drawn(outbreak))
    return Animation(sheet, times[steps], draw, still_frame=int(outbreak.counts[steps, INFECTED].argmax()))
