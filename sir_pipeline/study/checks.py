"""Checking the values that a whole study comes to."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from sir_pipeline.errors import Place, StudyError
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.groups import stem
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.schedule import Effect
from sir_pipeline.model.system import Floats, Runs
from sir_pipeline.reading.document import Node
from sir_pipeline.study.bounds import ROUNDING, check_bounds
from sir_pipeline.study.changes import Change
from sir_pipeline.study.grid import Points
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_VALUES_CHECKED_AHEAD = 2_000_000
_TIMES_CHECKED = 101
MAX_REPEATS = 1_000_000


def check_study(study: Study) -> None:
    """Check every run of a modest grid, and the corners and a spread of a large one. The sweep checks the rest."""
    for key, dimension in study.grid.swept.items():
        check_bounds(key, dimension.values[key], study.bounds(key), _locator(study, key, {}))
    study = study.flat
    cost = sum(len(formula.code) for formula in study.formulas.values()) // 10 + len(study.changes) + 8
    used = (
        {key for formula in study.formulas.values() for key in formula.names}
        | study.names_in_changes
        | {*study.starts, study.total}
    )
    grid = study.grid.varying(used)  # An axis that nothing is computed from has been checked already.
    idle = {key: each.values[key][:1] for key, each in study.grid.swept.items()}
    check_points(study, idle | grid.points(grid.spread(max(64, _VALUES_CHECKED_AHEAD // cost))))
    if study.timed or any(_needs_following(study, change) for change in study.changes):
        _check_over_time(study, cost)


def _needs_following(study: Study, change: Change) -> bool:
    """Whether the values that it leads to are more than those that it states."""
    plain = change.sets.keys() <= study.model.parameters.keys() and not change.scales
    return not plain or any("t" in formula.names for formula in change.sets.values())


def _locator(study: Study, key: str, points: Points, node: Node | None = None) -> Callable[[int], tuple[str, Place]]:
    def locate(index: int) -> tuple[str, Place]:
        causes = study.needs([key]) | (study.names_in_changes if node else set())
        where = ", ".join(
            f"{name} = {show(values[index % len(values)])}" for name, values in points.items() if name in causes - {key}
        )
        fallback = study.places.get(stem(key)) or next(iter(study.places.values()))
        return f" where {where}" if where else "", node.place if node else study.places.get(key, fallback)

    return locate


def check_points(study: Study, points: Points) -> None:
    """Refuse values that are computed from the swept ones and come out of bounds."""
    study = study.flat
    values, model = study.values(points), study.model
    left_over = {study.total, *study.populations, *(starts[0] for starts in study.populations.values())}
    left_over.add(stem(study.starts[0]))
    if model.groups:
        _check_population(study, points, values, study.total, list(study.populations))
    for key, formula in study.formulas.items():
        if key in values and key not in left_over:
            slack = ROUNDING if formula.names and key in model.parameters else 0.0
            check_bounds(key, values[key], study.bounds(key), _locator(study, key, points), slack)
    for total, starts in study.populations.items():
        _check_population(study, points, values, total, starts)
    for change in study.changes:
        _check_change(study, change, points, values)


def _check_change(study: Study, change: Change, points: Points, values: Points) -> None:
    def check(what: str, formula: Expression, bounds: Parameter, node: Node, slack: float = 0.0) -> None:
        if all(used in values for used in formula.names):
            locate = _locator(study, "", points, node)
            check_bounds(what, formula.evaluate(values), bounds, locate, slack if formula.names else 0.0)

    node, anything = change.node, Parameter(low=-np.inf)
    limits = {"for": Parameter(), "every": Parameter(low=study.time.span / MAX_REPEATS)}
    for key, time in change.times.items():
        check(f"`{key}`" if key in limits else "the time of the change", time, limits.get(key, anything), node[key])
    for key, formula in change.sets.items():
        check(key, formula, study.bounds(key), node["set"][key], ROUNDING)
    for key, formula in change.scales.items():
        bounds = Parameter() if study.bounds(key).low >= 0 else anything
        check(f"the factor of {key}", formula, bounds, node["scale"][key], ROUNDING)
    if {"at", "until"} <= change.times.keys():
        at, until = (change.times[key].evaluate(values) for key in ("at", "until"))
        if not (change.times["at"].names or change.times["until"].names) and until < at:
            raise node["until"].error("the change ends before it starts.", 'For its length, write "for".')
        if change.repeats_a_window and np.any(until - at > change.times["every"].evaluate(values)):
            fix = 'Give the length of each turn with "for". "until" is then the end of them all.'
            raise node["until"].error("the change would start again before it has ended.", fix)


def _check_population(study: Study, points: Points, values: Points, whole: str, names: list[str]) -> None:
    first = names[0]
    for key in names if stem(first) == study.total else (whole, first):
        if key in study.places:
            check_bounds(key, values[key], study.bounds(key), _locator(study, key, points))
    total, *parts = np.broadcast_arrays(*(np.atleast_1d(values[key]) for key in [whole, *names]))
    stated = sum(parts if first in study.places else parts[1:], np.zeros(total.shape))
    is_empty = total < (1e-100 if whole == study.total else 0)  # A group may be.
    is_empty &= (total != 0) | (not study.has_arrivals)
    wrong = (parts[0] < 0) | (abs(sum(parts) - total) > 1e-9 * total) | is_empty
    if not wrong.any():
        return
    index = int(np.argmax(wrong))
    where, place = _locator(study, first, points)(index)
    place = next((study.places[key] for key in reversed(names) if key in study.places), place)
    if is_empty[index] and total[index] == stated[index]:
        raise StudyError(
            f"the population is {total[index]:g}{where}.",
            "It must be above 0, unless people arrive by a flow or a move.",
            place,
        )
    what, fix = "initial values", f"Leave {stem(first).removeprefix('initial_')} out, and it gets what remains."
    if stem(first) == study.total:
        what, fix = "groups", "Leave the study's own `population` out, and it is their sum."
    problem = f"the {what} add up to {stated[index]:.10g}{where}, but `{whole}` is {total[index]:.10g}."
    raise StudyError(problem, f"Make them fit the population. {fix}", place)


def _check_over_time(study: Study, cost: int) -> None:
    """At even times, at tables' rows and where changes start and end. Each triggered change is tried by itself."""
    system, time = study.system, study.time
    even = np.linspace(time.start, time.end, _TIMES_CHECKED * min(len(study.changes) + 1, 10))
    rows = np.unique(
        np.concatenate([even, *(table.times for table in study.tables.values())]).clip(time.start, time.end)
    )
    count = _VALUES_CHECKED_AHEAD // (cost * len(rows) * (1 + len(system.triggered)))
    points = study.grid.points(chosen := study.grid.spread(max(8, count)))
    runs = study.runs(points, len(chosen))
    at, duration, last, _ = runs.timetable.timings
    edges = np.vstack([at, np.minimum(at + duration, last)]).T.clip(time.start, time.end)
    times = np.hstack([np.broadcast_to(rows, (len(runs), len(rows))), edges])
    by_the_clock = system.inputs_at(runs, times)
    effects: dict[int | None, list[tuple[Effect, Floats]]] = defaultdict(list)
    for effect, amount in zip(system.effects, runs.timetable.amounts[..., None], strict=True):
        effects[effect.change].append((effect, amount))
    for change in [None, *system.triggered]:
        changed = {
            effect.input: amount * by_the_clock[effect.input] if effect.multiplies else amount
            for effect, amount in effects.get(change, [])
        }
        values = system.parameters_at(by_the_clock | changed, times)
        for key in filter(system.formulas.__contains__, study.model.parameters):

            def locate(index: int, key: str = key, change: int | None = change) -> tuple[str, Place]:
                moment = times[index % len(runs), index // len(runs)]
                acting = (
                    [change] if change is not None else _in_force(study, runs.take([index % len(runs)]), moment, key)
                )
                where, place = _locator(study, key, points, study.changes[acting[-1]].node if acting else None)(index)
                return f" at t = {moment:g}{where}", place

            check_bounds(key, np.broadcast_to(values[key], times.shape).T.ravel(), study.bounds(key), locate, ROUNDING)


def _in_force(study: Study, run: Runs, time: float, key: str) -> list[int]:
    """The changes that bear on a value at that time."""
    return [
        index
        for index, change in enumerate(study.changes)
        if study.needs([key]).intersection(change.targets) and np.isfinite(run.timetable.began(index, np.array([time])))
    ]
