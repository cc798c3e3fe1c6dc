"""The measures that follow from saved states, for any kind of simulation: curves, and reproduction numbers."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.rows import Row, row_range
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import Floats, Runs, System

_VALUES_AT_ONCE = 2**20
"""Bounds the memory of the states: 8 MB for each array."""


def compute_measured(
    kind: Kind,
    system: System,
    runs: Runs,
    settings: Settings,
    wanted: Wanted,
    measures: Mapping[str, Measure],
    out: Results,
    running: bool = False,
) -> None:
    """Like `kind.compute`, with `measures` too. A curve that the system does not know of needs no other kernel.

    The rows of `wanted` and `out` are those of the compartments as they are stated, summed over any stages. With
    `running`, a measure of the kind `new` is given as its total so far.
    """
    sampled = {name: measure for name, measure in measures.items() if measure.is_sampled}
    if not sampled and not system.has_stages:
        kind.compute(system, runs, settings, wanted, out)
        return
    all_times = wanted.channels or any(measure.is_curve for measure in sampled.values())
    times = wanted.times if all_times else wanted.times[[0, -1]]
    stated = _rows_of_stages(system)
    channels = [row for each in wanted.channels for row in stated[each]]
    channels = list(dict.fromkeys([*channels, *(_channels(system, list(sampled.values())) if sampled else [])]))
    width = len(channels) + len(system.definitions) * system.strata.size // 4
    size = max(8, _VALUES_AT_ONCE // (len(times) * width)) if channels else len(runs)
    for first in range(0, len(runs), size):
        some, part = runs.take(slice(first, first + size)), out.part(first, first + size)
        saved, final = np.empty((len(channels), len(some), len(times))), np.empty(some.initial.shape)
        own = replace(part, curves=saved, final=final, offset=0)
        kind.compute(system, some, settings, Wanted(times, tuple(channels)), own)
        part.final[...] = system.summed_over_stages(final)
        ends = np.cumsum([0, *(len(stated[each]) for each in wanted.channels)])
        for curve, (start, stop) in zip(part.own_curves, pairwise(ends), strict=True):
            curve[...] = saved[start] if stop == start + 1 else saved[start:stop].sum(axis=0)
        with np.errstate(all="ignore"):
            for name, values in _sample(system, some, times, channels, saved, sampled, running).items():
                part.measured[name][...] = values


def _rows_of_stages(system: System) -> list[tuple[int, ...]]:
    """The rows of the stages of each compartment as the study states it, in each group."""
    rows = (
        [row_range(system.compartment_rows[each]) for each in stages]
        for stages in system.model.stated_compartments.values()
    )
    return [each for stages in rows for each in zip(*stages, strict=True)]


def seconds_to_sample(system: System, times: int) -> float:
    """The rough cost for one run. Only reproduction numbers cost much."""
    count = sum(times if each.is_curve else 2 for each in system.measures.values() if each.subject is None)
    size = len(system.model.infected) * system.strata.size
    return count * 2e-8 * size**2 * (1 + size / 100)


def _channels(system: System, measures: list[Measure]) -> list[int]:
    compartments = system.compartment_rows
    curves = [each.subject for each in measures if each.kind != "new"]
    used = system.needs(each for each in curves if each) if all(curves) else compartments  # type: ignore[misc]
    parts = [rows for name, rows in compartments.items() if name in used]
    parts += [system.integral_row(each) for each in measures if each.kind == "new"]
    parts += _remembered_rows(system).values() if curves else []
    # Some of the state is always there, to show where a run broke down.
    parts = [*(parts or list(compartments.values())[:1]), *(system.trigger_rows.values() if curves else [])]
    return [channel for rows in parts for channel in row_range(rows)]


def _remembered_rows(system: System) -> dict[str, Row]:
    return {name: system.integral_row(each) for name, each in system.running_totals.items()} | system.past_rows


def _sample(
    system: System,
    runs: Runs,
    times: Floats,
    channels: list[int],
    saved: Floats,
    measures: Mapping[str, Measure],
    running: bool,
) -> dict[str, Floats]:
    found, strata, places = {}, system.strata, {channel: place for place, channel in enumerate(channels)}

    def read(rows: Row) -> Floats:
        return saved[[places[row] for row in row_range(rows)]]

    for name, measure in measures.items():
        if measure.kind == "new":
            so_far = read(system.integral_row(measure))
            so_far[..., 0] = 0  # A move at the very start counts in the first interval.
            found[name] = strata.in_results(so_far if running else np.diff(so_far, prepend=0), system.by(measure))
    if not (others := {name: measure for name, measure in measures.items() if name not in found}):
        return found
    inputs = system.inputs_at(runs, times, {change: read(rows) for change, rows in system.trigger_rows.items()})
    for name, rows in _remembered_rows(system).items():
        inputs[name] = strata.from_rows(read(rows), groupings_of(name))
    system = system.with_the_past_given
    state = {name: read(rows) for name, rows in system.compartment_rows.items() if row_range(rows).start in places}
    values = inputs | {"t": strata.with_axes(times)} | system.model.matrices
    values |= {name: strata.from_rows(rows, strata.all) for name, rows in state.items()}
    needed = system.needs(each.subject for each in others.values() if isinstance(each.subject, Expression))
    for name, definition in system.definitions.items():
        if name in needed:
            values[name] = definition.evaluate(values)
    broken = np.isnan(saved[0])
    for name, measure in others.items():
        if isinstance(measure.subject, Expression):
            curve = strata.to_rows(measure.subject.evaluate(values), system.by(measure), broken.shape)
        else:
            from sir_pipeline.engine.reproduction import current_numbers  # It imports numba.

            curve = current_numbers(system, inputs, times, np.concatenate(list(state.values())))[None]
        curve = strata.in_results(np.where(broken, np.nan, curve), system.by(measure))
        found[name] = curve if measure.is_curve else curve[..., 0 if measure.kind == "start" else -1]
    return found
