"""Checking that a study's values, given or computed, are within their bounds."""

from collections import defaultdict
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.rows import row_slice
from sir_pipeline.model.schedule import Effect
from sir_pipeline.model.strata import Groupings
from sir_pipeline.model.symbols import Symbol, is_stated, stated_name
from sir_pipeline.model.system import Floats, Runs
from sir_pipeline.reading.document import Node
from sir_pipeline.study.amounts import Shares
from sir_pipeline.study.bounds import ROUNDING, check_bounds, within
from sir_pipeline.study.changes import Change
from sir_pipeline.study.grid import Points
from sir_pipeline.study.group_reader import in_words
from sir_pipeline.study.merging import SHARE
from sir_pipeline.study.study import Study
from sir_pipeline.words import show

_VALUES_CHECKED_AHEAD = 2_000_000
"""This bounds the time to read a study. Each run is checked again when its turn comes."""
_TIMES_CHECKED = 101
"""Values that vary in time are checked at each hundredth of the span, and more often with changes."""
_SHARE_SUM_TOLERANCE = 1e-6
"""Shares that were rounded to seven digits still pass."""
_POPULATION_SUM_TOLERANCE = 1e-9
"""The relative rounding error allowed when groups or initial values are added up to the population."""
MAX_REPEATS = 1_000_000
"""Each repeat ends a step, and a run's steps are limited."""


def check_study(study: Study) -> None:
    """Check every run of a small grid, and the corners and a sample of a large one. The sweep checks the rest."""
    for key, dimension in study.grid.swept.items():
        place = study.places.get(key)
        check_bounds(key, dimension.values[key], study.bounds(key), lambda _, own=place: ("", own))  # type: ignore[misc]
    resolved = study.resolved
    cost = sum(len(formula.code) for formula in resolved.formulas.values()) // 10 + len(study.changes) + 8
    cost *= study.strata.size
    used = {key for formula in resolved.formulas.values() for key in formula.names}
    # An axis that nothing is computed from has been checked already.
    used |= resolved.model.needs(lag for lag, _ in resolved.lags)
    grid = study.grid.varying({*used, *study.names_in_changes, *study.initial_names, study.population_name})
    check_points(study, study.grid.first_point() | grid.points(grid.subsample(max(64, _VALUES_CHECKED_AHEAD // cost))))
    if resolved.timed or any(_needs_check_over_time(study, change) for change in resolved.changes):
        _check_over_time(study, cost)


def _needs_check_over_time(study: Study, change: Change) -> bool:
    """Whether a change can lead to parameter values other than the ones that it states."""
    plain = change.sets.keys() <= study.resolved.model.parameters.keys() and not change.scales
    return not plain or any("t" in formula.names for formula in change.sets.values())


class _Checker:
    """Checks bounds, and names the run, the group and the place of the first wrong value."""

    def __init__(self, study: Study, points: Points) -> None:
        self.study, self._points, self._strata = study, points, study.strata

    def locate(self, key: str, wrong: Any, node: Node | None = None) -> tuple[str, Place]:
        """`wrong` is (run, *groups), or broadcasts to that."""
        study, strata, own = self.study, self._strata, stated_name(key)
        wrong = np.array(wrong, ndmin=1 + len(strata.names))
        run, *group = np.unravel_index(int(wrong.argmax()), wrong.shape)
        causes = study.needs([key, *(study.names_in_changes if node else ())]) - {own}
        where = [f"{name} = {show(each[run % len(each)])}" for name, each in self._points.items() if name in causes]
        if groupings := Groupings(axis for axis in strata.axes if wrong.shape[axis] > 1):
            where.append(in_words(strata, groupings, self._position(group, groupings)))
        places = [
            source.places[own].get(self._position(group, source.groupings)) for source in study.groups.giving(own)
        ]
        known = study.resolved.places
        places = [known.get(key), known.get(own)] + (places if isinstance(key, Symbol) else [])
        place = next(
            filter(None, [node.place if node else None, *places[::-1], *known.values(), *study.groups.places.values()])
        )
        return f" where {', '.join(where)}" if where else "", place

    def _position(self, group: list[Any], groupings: Groupings) -> int:
        return int(np.ravel_multi_index([group[axis] for axis in sorted(groupings)], self._strata.lengths(groupings)))

    def check(
        self, what: str, key: str, values: Any, bounds: Parameter, slack: float = 0.0, node: Node | None = None
    ) -> None:
        check_bounds(what, values, bounds, lambda _: self.locate(key, ~within(values, bounds, slack), node), slack)


def check_points(study: Study, points: Points) -> None:
    """Refuse values that are computed from the swept ones and come out of bounds."""
    values, resolved, checker = study.values(points), study.resolved, _Checker(study, points)
    for shares in resolved.shares:
        _check_shares(checker, shares, values[shares.name])
    if study.groups:
        _check_groups(checker, values)
    for key, formula in resolved.formulas.items():
        is_checked = is_stated(key) or key in resolved.model.parameters
        if is_checked and key in values and stated_name(key) not in (study.population_name, study.initial_names[0]):
            slack = ROUNDING if formula.names and key in resolved.model.parameters else 0.0
            checker.check(stated_name(key), key, values[key], study.bounds(key), slack)
    _check_initial_values(checker, values)
    for change in resolved.changes:
        _check_change(checker, change, values)
    for lag, place in resolved.lags:
        _check_lag(checker, resolved.model.expand(lag), place, values)


def _check_lag(checker: _Checker, lag: Expression, place: Place, values: Points) -> None:
    found = np.atleast_1d(lag.evaluate({**values, **checker.study.resolved.model.matrices}))
    shortest = checker.study.time.span / MAX_REPEATS
    if (wrong := ~np.isfinite(found) | ((found < shortest) & (found != 0))).any():
        where = checker.locate(lag.names[0], wrong)[0] if lag.names else ""
        fix = f"It must be 0, or at least a millionth of the span, which is {show(shortest)}. No step is longer."
        raise StudyError(f"the lag of past( ) is {_first(wrong, found)}{where}.", fix, place)


def _check_shares(checker: _Checker, shares: Shares, values: Any) -> None:
    grouping = shares.grouping
    place = grouping.shares.place_of(SHARE)
    values = values + np.zeros(checker.study.strata.shape_of(grouping.given.groupings))
    bounds, total = Parameter(high=1), values.sum(axis=grouping.axis, keepdims=True)
    where = checker.locate(shares.name, ~within(values, bounds, ROUNDING))[0]
    check_bounds(SHARE, values, bounds, lambda _: (where, place), ROUNDING)
    if (wrong := abs(total - 1) > _SHARE_SUM_TOLERANCE).any():
        problem = (
            f"the shares of {grouping.name} add up to {total[wrong][0]:.7g}{checker.locate(shares.name, wrong)[0]}."
        )
        raise StudyError(problem, "They must add up to 1. For thirds, write 1/3.", place)


def _check_change(checker: _Checker, change: Change, values: Points) -> None:
    def check(what: str, formula: Expression, bounds: Parameter, node: Node, slack: float = 0.0) -> None:
        if all(used in values for used in formula.names):
            found, mask = formula.evaluate(values), change.group_mask
            found = np.where(mask.evaluate(values), found, max(bounds.low, 0)) if mask and np.ndim(found) else found
            checker.check(what, "", found, bounds, slack if formula.names else 0.0, node)

    study, node, anything = checker.study, change.node, Parameter(low=-np.inf)
    limits = {"for": Parameter(), "after": Parameter(), "every": Parameter(low=study.time.span / MAX_REPEATS)}
    for key, time in change.times.items():
        check(f"`{key}`" if key in limits else "the time of the change", time, limits.get(key, anything), node[key])
    for key, formula in change.sets.items():
        check(stated_name(key), formula, study.bounds(key), node["set"][stated_name(key)], ROUNDING)
    for key, formula in change.scales.items():
        bounds = Parameter() if study.bounds(key).low >= 0 else anything
        check(f"the factor of {stated_name(key)}", formula, bounds, node["scale"][stated_name(key)], ROUNDING)
    for key, formula in change.promotions.items():
        check("the share that is promoted", formula, Parameter(high=1), node["promote"][key], ROUNDING)
    if {"at", "until"} <= change.times.keys():
        at, until = (change.times[key].evaluate(values) for key in ("at", "until"))
        if not (change.times["at"].names or change.times["until"].names) and until < at:
            raise node["until"].error("the change ends before it starts.", 'For its length, write "for".')
        if change.repeats_a_window and np.any(until - at > change.times["every"].evaluate(values)):
            fix = 'Give the length of each repeat with "for". "until" then ends the repeats.'
            raise node["until"].error("the change would start again before it has ended.", fix)


def _first(wrong: Any, values: Any) -> str:
    return f"{np.broadcast_to(values, np.shape(wrong))[wrong].flat[0]:.10g}"


def _check_groups(checker: _Checker, values: Points) -> None:
    study, strata = checker.study, checker.study.strata
    key, total = study.resolved.population, values[study.population_name]
    checker.check(study.population_name, key, values[key], study.bounds(key))
    checker.check(study.population_name, study.population_name, total, study.bounds(study.population_name))
    stated = (values[key] + np.zeros(strata.shape)).sum(axis=tuple(strata.axes), keepdims=True)
    if np.any(wrong := abs(stated - total) > _POPULATION_SUM_TOLERANCE * total):
        where, place = checker.locate(study.population_name, wrong)
        problem = f"the groups add up to {_first(wrong, stated)}{where}, but `population` is {_first(wrong, total)}."
        fix = "Make them fit the population. Leave the study's own `population` out, and it is their sum."
        raise StudyError(problem, fix, place)


def _check_initial_values(checker: _Checker, values: Points) -> None:
    study, resolved = checker.study, checker.study.resolved
    first, given = study.initial_names[0], study.places | study.groups.places
    if study.population_name in study.places:
        checker.check(
            study.population_name,
            study.population_name,
            values[study.population_name],
            study.bounds(study.population_name),
        )
    if first in study.places:
        checker.check(first, first, values[first], study.bounds(first))
    total, *parts = np.broadcast_arrays(
        *(np.atleast_1d(values[key]) for key in [resolved.population, *resolved.initial_names])
    )
    if np.any(wrong := ~(parts[0] >= 0) | (abs(sum(parts) - total) > _POPULATION_SUM_TOLERANCE * total)):
        stated = sum(parts[1:], np.maximum(parts[0], 0) if first in given else 0 * total)
        where = checker.locate(resolved.initial_names[0], wrong)[0]
        last = next((key for key in reversed(resolved.initial_names) if stated_name(key) in given), resolved.population)
        problem = f"the initial values add up to {_first(wrong, stated)}{where},"
        problem += f" but `{study.population_name}` is {_first(wrong, total)}."
        fix = f"Make them fit the population. Leave {study.model.compartments[0]} out, and it gets what remains."
        raise StudyError(problem, fix, checker.locate(last, wrong)[1])
    whole = np.atleast_1d(values[study.population_name])
    if np.any(wrong := (whole < 1e-100) & ((whole != 0) | (not study.has_arrivals))):
        where, place = checker.locate(study.population_name, wrong)
        fix = "It must be above 0, unless people arrive by a flow or a move."
        raise StudyError(f"the population is {_first(wrong, whole)}{where}.", fix, place)


def _check_over_time(study: Study, cost: int) -> None:
    """Check the parameters at evenly spaced times, at tables' rows, and where changes start and end.

    The start of a triggered change is unknown, so each is checked separately as if it were always in force.
    """
    system, time, strata = study.system, study.time, study.strata
    even = np.linspace(time.start, time.end, _TIMES_CHECKED * min(len(study.changes) + 1, 10))
    tables = (table.times for each in study.resolved.tables.values() for table in each)
    rows = np.unique(np.concatenate([even, *tables]).clip(time.start, time.end))
    count = _VALUES_CHECKED_AHEAD // (cost * len(rows) * (1 + len(system.triggered)))
    points = study.grid.points(chosen := study.grid.subsample(max(8 if strata.size < 256 else 2, count)))
    runs, checker = study.runs(points, len(chosen)), _Checker(study, points)
    at, duration, last, *_ = runs.timetable.timings
    edges = np.vstack([at, np.minimum(at + duration, last)]).T.clip(time.start, time.end)
    times = np.hstack([np.broadcast_to(rows, (len(runs), len(rows))), edges])
    by_the_clock = system.inputs_at(runs, times)
    effects: dict[int | None, list[tuple[Effect, Floats]]] = defaultdict(list)
    for effect, amount in zip(system.effects, system.amounts(runs.timetable), strict=True):
        effects[effect.change].append((effect, amount))
    for change in [None, *system.triggered]:
        inputs = dict(by_the_clock)
        for effect, amount in effects.get(change, []):
            usual = inputs[effect.input]
            inputs[effect.input] = np.where(np.isnan(amount), usual, amount * usual if effect.multiplies else amount)
        values = system.parameters_at(inputs, times)
        for key in filter(system.formulas.__contains__, system.model.parameters):
            bounds = study.bounds(key)
            if not within(values[key], bounds, ROUNDING).all():
                found = values[key] + strata.with_axes(np.zeros(times.shape))
                wrong = ~within(found, bounds, ROUNDING)
                moment = int(wrong.swapaxes(0, 1).reshape(times.shape[1], -1).any(axis=1).argmax())
                run = int(wrong[:, moment].reshape(len(runs), -1).any(axis=1).argmax())
                acting = [change] if change is not None else _in_force(study, runs.take([run]), times[run, moment], key)
                where, place = checker.locate(key, wrong[:, moment], study.changes[acting[-1]].node if acting else None)
                located = f" at t = {times[run, moment]:g}{where}", place
                check_bounds(stated_name(key), found[:, moment], bounds, lambda _, own=located: own, ROUNDING)  # type: ignore[misc]


def _in_force(study: Study, run: Runs, time: float, key: str) -> list[int]:
    """The indices of the changes that affect `key` at that time."""
    return [
        index
        for index, (change, rows) in enumerate(zip(study.changes, study.system.change_rows, strict=True))
        if study.needs([key]).intersection(change.targets)
        and np.isfinite(run.timetable.began(row_slice(rows), np.array([time]))).any()
    ]
