"""The curves of many replicates, from the cube where it has them, and else computed again."""

import math
from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.by_group import is_in_force, is_shown, of_members
from sir_pipeline.analysis.replicates import read_replicates
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.kind import Settings
from sir_pipeline.engine.kinds import KINDS
from sir_pipeline.figures.lines import main_compartments
from sir_pipeline.figures.replicates import Ensemble, curves_figure
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.model.expression import name as named
from sir_pipeline.model.parser import number
from sir_pipeline.outputs.base import Request

_MOST_POINTS, _MOST_REPLICATES, _MOST_TIMES, _MOST_VALUES = 6, 1000, 1000, 20_000_000
"""Panels that fit a page, replicates for steady percentiles, times for a panel's pixels, and 160 MB in all."""


def curves_over_replicates(request: Request) -> Sheet:
    study, view = request.study, request.view
    arrangement = view.arrange([], 1, _MOST_POINTS)
    if len(arrangement.panels) == 1 and view.free:
        arrangement = replace(view, x=max(view.free, key=len).name, y=None).arrange([], 1, _MOST_POINTS)
    most = 5 if len(arrangement.panels) > 1 else 12
    measures = [key for key, each in study.measures.items() if each.is_curve and is_shown(study, each, view.members)]
    triggered = (change.name for change in study.changes if change.name and change.conditions)
    flags = list(dict.fromkeys(triggered))[: most // 4]
    measures = measures[: most // 2]
    names = [*main_compartments(study.model, most - len(measures) - len(flags)), *measures]
    count = min(
        len(study.grid["replicate"]),
        _MOST_REPLICATES,
        _MOST_VALUES // len(study.time.saved) // study.system.compartment_count + 20,
    )
    count = 1 if "replicate" in view.at else count
    ensembles = [_ensemble(request, run, count, names, flags) for run in arrangement.runs[:, 0]]
    equations = None
    if "flows" in study.kind.traits:
        deterministic = replace(study, kind=KINDS[0], settings=KINDS[0].completed(Settings("")))
        equations = Traces.of(deterministic, arrangement.runs[:, 0], view.members)
    return curves_figure(view, arrangement, ensembles, equations, count)


def _major_outbreak(request: Request) -> float | None:
    """The `major_outbreak` option of the `peaks` output, so that both outputs use the same threshold."""
    given = request.study.outputs["peaks"]["major_outbreak"].value
    return number(given) if given else None


def _ensemble(request: Request, first: int, count: int, names: list[str], flags: list[str]) -> Ensemble:
    study, view, times = request.study, request.view, request.study.time.saved
    position = study.grid.position(first)
    stored = request.cube.isel(position | {"replicate": slice(position["replicate"], position["replicate"] + count)})
    found = {key: view.of_group(stored[[key]])[key].values for key in names if key in stored}
    curves = {key: of_members(study, named(key), view.members) for key in names if key not in found}
    if curves := curves | {key: is_in_force(study, key, view.members) for key in flags}:
        found |= evaluate(study, study.grid.points(first + np.arange(count)), count, times, curves).measured
    ok, shown = stored.status.values == Status.OK, slice(None, None, math.ceil(len(times) / _MOST_TIMES))
    point = {name: np.array([index]) for name, index in position.items() if name != "replicate"}
    replicates = read_replicates(view, point, request.cube, [], _major_outbreak(request))
    early = replicates["is early"].values.ravel()
    share = early.sum() / max(int(replicates["is ok"].sum()), 1)
    early = early[:count] if len(early) >= count and (ok & ~early[:count]).any() else np.zeros(count, bool)
    usable, ok = int(ok.sum()), ok & ~early

    def curve(key: str) -> tuple[np.ndarray, np.ndarray]:
        whole = (
            study.time.whole_intervals if key in study.measures and study.measures[key].kind == "new" else slice(None)
        )
        return times[whole][shown], found[key][ok][:, whole][:, shown]

    in_force = {key: curve(key) for key in flags}
    return Ensemble({key: curve(key) for key in names}, in_force, usable, int(early.sum()), float(share))
