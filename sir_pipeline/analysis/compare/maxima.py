"""Whether a maximum that is being compared has been reached within the span."""

from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status

_MOST_RUNS = 128
"""They are computed again, from all over the grid, and as many for each scenario that the answer names."""
_SAME_HEIGHT = 1e-9
"""A maximum and the last value of its curve come by different roundings."""


def still_rising(question: Question, featured: list[int]) -> list[str]:
    """A warning for each `max` measure that takes its highest value at the end, in any of the runs that are tried."""
    study = question.study
    used = {*question.results, *(name for each in question.expressions for name in each.names)}
    measures = {name: each for name, each in study.system.measures.items() if name in used and each.kind == "max"}
    if not measures:
        return []
    named = [question.runs_at(question.scenarios.position(each), _MOST_RUNS) for each in featured]
    runs = np.unique(np.hstack([study.grid.subsample(_MOST_RUNS), *named]))
    curves = {f"{name} over time": replace(each, kind="curve") for name, each in measures.items()}
    found = evaluate(study, study.grid.points(runs), len(runs), np.array([study.time.start, study.time.end]), curves)
    warnings = []
    for name, key in zip(measures, curves, strict=True):
        highest, first, last = found.measured[name], found.measured[key][..., 0], found.measured[key][..., -1]
        is_rising = (last > first) & (last >= highest - _SAME_HEIGHT * abs(highest))
        if (is_rising.reshape(len(runs), -1).any(axis=1) & (found.status == Status.OK)).any():
            warnings.append(
                f"In some runs {name} is at its highest at {study.time.at(study.time.end)}, the end, and may go "
                "higher afterwards. Raise time.end to compare the true peaks."
            )
    return warnings
