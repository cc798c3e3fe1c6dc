"""The measures that follow from saved states, for any kind of simulation: curves, and reproduction numbers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.rows import Row, row_range
from sir_pipeline.model.system import Floats, Runs, System

_VALUES_AT_ONCE = 2**20


def compute_measured(
    kind: Kind,
    system: System,
    runs: Runs,
    settings: Settings,
    wanted: Wanted,
    measures: Mapping[str, Measure],
    out: Results,
) -> None:
    """Like `kind.compute`, with `measures` too. A curve that the system does not know of needs no other kernel."""
    sampled = {name: measure for name, measure in measures.items() if measure.is_sampled}
    if not sampled:
        kind.compute(system, runs, settings, wanted, out)
        return
    all_times = wanted.channels or any(measure.is_curve for measure in sampled.values())
    times = wanted.times if all_times else wanted.times[[0, -1]]
    channels = tuple(dict.fromkeys([*wanted.channels, *_channels(system, list(sampled.values()))]))
    width = len(channels) + len(system.definitions) * system.strata.size // 4
    size = max(8, _VALUES_AT_ONCE // (len(times) * width))
    for first in range(0, len(runs), size):
        some, part = runs.take(slice(first, first + size)), out.part(first, first + size)
        saved = np.empty((len(channels), len(some), len(times)))
        kind.compute(system, some, settings, Wanted(times, channels), replace(part, curves=saved, offset=0))
        if wanted.channels:
            part.own_curves[...] = saved[: len(wanted.channels)]
        with np.errstate(all="ignore"):
            for name, values in _sample(system, some, times, channels, saved, sampled).items():
                part.measured[name][...] = values


def seconds_to_sample(system: System, times: int) -> float:
    """Roughly, for a run. Only reproduction numbers cost much."""
    count = sum(times if each.is_curve else 2 for each in system.measures.values() if each.subject is None)
    size = len(system.model.infected) * system.strata.size
    return count * 2e-8 * size**2 * (1 + size / 100)


def _channels(system: System, measures: list[Measure]) -> list[int]:
    compartments = system.compartment_rows
    curves = [each.subject for each in measures if each.kind != "new"]
    used = system.needs(each for each in curves if each) if all(curves) else compartments  # type: ignore[misc]
    parts = [rows for name, rows in compartments.items() if name in used]
    parts += [system.integral_row(each) for each in measures if each.kind == "new"]
    # Some of the state is always there, to show where a run broke down.
    parts = [*(parts or list(compartments.values())[:1]), *(system.trigger_rows.values() if curves else [])]
    return [channel for rows in parts for channel in row_range(rows)]


def _sample(
    system: System, runs: Runs, times: Floats, channels: tuple[int, ...], saved: Floats, measures: Mapping[str, Measure]
) -> dict[str, Floats]:
    found, strata, places = {}, system.strata, {channel: place for place, channel in enumerate(channels)}

    def read(rows: Row) -> Floats:
        return saved[places[row_range(rows).start] :][: len(row_range(rows))]

    for name, measure in measures.items():
        if measure.kind == "new":
            so_far = read(system.integral_row(measure))
            so_far[..., 0] = 0  # A move at the very start counts in the first interval.
            found[name] = strata.in_results(np.diff(so_far, prepend=0), system.by(measure))
    if not (others := {name: measure for name, measure in measures.items() if name not in found}):
        return found
    inputs = system.inputs_at(runs, times, {change: read(rows) for change, rows in system.trigger_rows.items()})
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
