"""Sending a study's runs to its engine. Sweeps, figures, fits and sensitivity designs all come through here."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.sampling import compute_measured
from sir_pipeline.model.groups import own
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.system import Floats
from sir_pipeline.study.checks import check_points
from sir_pipeline.study.grid import Points, batches
from sir_pipeline.study.study import Study

_NONE: Mapping[str, Measure] = MappingProxyType({})


def new_results(study: Study, count: int) -> Results:
    flat = study.flat
    sizes = len(flat.model.compartments), len(flat.trajectories), len(study.time.saved)
    return _with_group_arrays(study, Results.empty(count, *sizes, study.precision, flat.measures))


def _with_group_arrays(study: Study, results: Results) -> Results:
    """A measure that is by group gets one array, (run, group, ...), of which its groups' copies are views."""
    for key, measure in study.measures.items():
        copies = [own(key, group) for group in study.groups.labels] if study.groups and measure.by else []
        if copies and all(copy in results.measured for copy in copies):
            like = results.measured[copies[0]]
            whole = np.empty((len(like), len(copies), *like.shape[1:]), like.dtype)
            results.measured.update(zip(copies, whole.swapaxes(0, 1), strict=True), **{key: whole})
    return results


def compute_span(study: Study, start: int, stop: int, out: Results) -> None:
    """Fill `out` with consecutive runs of the grid, as the cube stores them."""
    wanted = Wanted(study.time.saved, tuple(study.flat.model.positions[key] for key in study.flat.trajectories))
    for runs in batches(start, stop, study.batch_size):
        part = out.part(runs[0] - start, runs[-1] + 1 - start)
        check_points(study, points := study.grid.points(runs))
        _compute(study, points, wanted, study.system.measures, part)


def evaluate(
    study: Study, points: Points, count: int, times: Floats | None = None, curves: Mapping[str, Measure] = _NONE
) -> Results:
    """Runs at any points, on the grid or off it. Of the study's measures it has the summaries.

    At `times`, from the start to the end, it has `curves`, which are in the system's names, or else all compartments.
    Saved times do not affect the steps, so a run of the grid comes out exactly as in the cube.
    """
    compartments = len(study.flat.model.compartments)
    saved = () if times is None or curves else tuple(range(compartments))
    times = np.array([study.time.start, study.time.end]) if times is None else times
    measures = {name: each for name, each in study.system.measures.items() if not each.is_curve} | dict(curves)
    out = _with_group_arrays(study, Results.empty(count, compartments, len(saved), len(times), measures=measures))
    for runs in batches(0, count, study.batch_size):
        check_points(study, some := {name: values[runs] for name, values in points.items()})
        _compute(study, some, Wanted(times, saved), measures, out.part(runs[0], runs[-1] + 1))
    return out


def _compute(study: Study, points: Points, wanted: Wanted, measures: Mapping[str, Measure], out: Results) -> None:
    compute_measured(
        study.kind, study.system, study.runs(points, len(out.status)), study.settings, wanted, measures, out
    )
