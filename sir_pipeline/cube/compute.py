"""Sending a study's runs to its engine. Sweeps, figures, fits and sensitivity designs all come through here."""

import numpy as np

from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.model.system import Floats
from sir_pipeline.study.checks import check_points
from sir_pipeline.study.grid import Points, batches
from sir_pipeline.study.study import Study


def new_results(study: Study, count: int) -> Results:
    sizes = len(study.model.compartments), len(study.trajectories), len(study.time.saved)
    return Results.empty(count, *sizes, precision=study.precision)


def compute_span(study: Study, start: int, stop: int, out: Results) -> None:
    """Fill `out` with consecutive runs of the grid, as the cube stores them."""
    saved = tuple(map(study.model.compartments.index, study.trajectories))
    for runs in batches(start, stop, study.batch_size):
        part = out.part(runs[0] - start, runs[-1] + 1 - start)
        _compute(study, study.grid.points(runs), Wanted(study.time.saved, saved), part)


def evaluate(study: Study, points: Points, count: int, times: Floats | None = None) -> Results:
    """Runs at any points, on the grid or off it. With `times`, from the start to the end, all their curves too.

    Saved times do not affect the steps, so a run of the grid comes out exactly as in the cube.
    """
    compartments = len(study.model.compartments)
    saved = () if times is None else tuple(range(compartments))
    times = np.array([study.time.start, study.time.end]) if times is None else times
    out = Results.empty(count, compartments, len(saved), len(times))
    for runs in batches(0, count, study.batch_size):
        part = out.part(runs[0], runs[-1] + 1)
        _compute(study, {name: values[runs] for name, values in points.items()}, Wanted(times, saved), part)
    return out


def _compute(study: Study, points: Points, wanted: Wanted, out: Results) -> None:
    check_points(study, points)
    study.kind.compute(study.system, study.runs(points, len(out.status)), study.settings, wanted, out)
