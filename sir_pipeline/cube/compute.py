"""Sending a study's runs to its engine. Sweeps, figures, fits and sensitivity designs all come through here."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.sampling import compute_measured
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.system import Floats
from sir_pipeline.study.checks import check_points
from sir_pipeline.study.grid import Points, batches
from sir_pipeline.study.study import Study

_NONE: Mapping[str, Measure] = MappingProxyType({})


def new_results(study: Study, count: int) -> Results:
    system = study.system
    sizes = study.compartment_count, len(study.trajectories) * study.strata.size, len(study.time.saved)
    return Results.empty(count, *sizes, study.precision, system.measures, study.strata)


def compute_span(study: Study, start: int, stop: int, out: Results) -> None:
    """Fill `out` with consecutive runs of the grid, as the cube stores them."""
    wanted = Wanted(study.time.saved, tuple(study.rows_of(study.trajectories)))
    for runs in batches(start, stop, study.batch_size):
        part = out.part(runs[0] - start, runs[-1] + 1 - start)
        check_points(study, points := study.grid.points(runs))
        _compute(study, points, wanted, study.system.measures, part)


def evaluate(
    study: Study, points: Points, count: int, times: Floats | None = None, curves: Mapping[str, Measure] = _NONE
) -> Results:
    """Compute runs at any points, on the grid or off it. The result includes the measures that are not curves.

    At `times`, which span the run, it saves `curves` (written in the system's names), or else all compartments.
    Saved times do not affect the steps, so a run of the grid comes out exactly as in the cube.
    """
    compartments = study.compartment_count
    saved = () if times is None or curves else tuple(range(compartments))
    times = np.array([study.time.start, study.time.end]) if times is None else times
    measures = {name: each for name, each in study.system.measures.items() if not each.is_curve} | dict(curves)
    out = Results.empty(count, compartments, len(saved), len(times), measures=measures, strata=study.strata)
    for runs in batches(0, count, study.batch_size):
        check_points(study, some := {name: values[runs] for name, values in points.items()})
        _compute(study, some, Wanted(times, saved), measures, out.part(runs[0], runs[-1] + 1))
    return out


def _compute(study: Study, points: Points, wanted: Wanted, measures: Mapping[str, Measure], out: Results) -> None:
    compute_measured(
        study.kind, study.system, study.runs(points, len(out.status)), study.settings, wanted, measures, out
    )
