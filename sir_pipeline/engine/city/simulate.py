"""The city: an individual-based SIR model in space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.city.geometry import anywhere, moved
from sir_pipeline.engine.city.model import LAYOUTS, MAX_PEOPLE, SHAPES
from sir_pipeline.engine.city.neighbours import Cells, count_within_reach, fill, is_near, new_cells
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.kind import Wanted
from sir_pipeline.engine.lanes.compiling import Compiled, helper
from sir_pipeline.engine.results import Results
from sir_pipeline.model.system import Floats, Integers, Runs

SUSCEPTIBLE, INFECTED, RECOVERED = range(3)


class _Rules(NamedTuple):
    half: float
    circle: bool
    clusters: int
    """0 for a uniform layout."""
    cluster_sd: float
    p_infect: float
    p_recover: float
    move_sd: float


@dataclass(frozen=True)
class Outbreak:
    counts: Integers
    """(step, state)"""
    places: Floats
    """(frame, person, coordinate)"""
    states: NDArray[np.int8]
    """(frame, person)"""


def simulate(
    parameters: Mapping[str, Any],
    initial: Any,
    steps: int,
    seed: int,
    replicate: int,
    frames: Any = (),
    most_recorded: int = MAX_PEOPLE,
) -> Outbreak:
    """One run. People's places and states are recorded at the steps in `frames`, which does not alter the run."""
    people, size = int(sum(initial)), float(parameters["size"])
    rules = _Rules(
        size / 2,
        SHAPES[int(parameters["shape"])] == "circle",
        int(parameters["clusters"]) if LAYOUTS[int(parameters["layout"])] == "clusters" else 0,
        *(float(parameters[name]) for name in ("cluster_sd", "p_infect", "p_recover", "move_sd")),
    )
    random = np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(replicate,))))
    recorded = len(frames), min(people, most_recorded)
    outbreak = Outbreak(np.empty((steps + 1, 3), np.int64), np.empty((*recorded, 2)), np.empty(recorded, np.int8))
    outbreak.counts[0] = initial
    places, states = np.empty((people, 2)), np.repeat(np.arange(3, dtype=np.int8), outbreak.counts[0])
    _place_people(random, rules, places, np.empty((rules.clusters, 2)))
    # Numbered from south to north, neighbours in memory look up nearby cells, which keeps a large city in the cache.
    order = np.argsort((places[:, 1] / size * 2**15).astype(np.int16), kind="stable")
    infected = np.empty(people, np.int64)
    infected[: outbreak.counts[0, INFECTED]] = np.flatnonzero(states[order] == INFECTED)
    _simulate(
        random,
        rules,
        new_cells(people, size, float(parameters["radius"])),
        (places[order], states[order], infected),
        (outbreak.counts, np.array([*frames, -1], np.int64), outbreak.places, outbreak.states),
    )
    return outbreak


def solve_city(runs: Runs, seed: int, wanted: Wanted, out: Results) -> None:
    times = wanted.times
    saved_steps = (times - times[0]).astype(np.int64)
    for run in range(len(runs)):
        parameters = {name: values[run] for name, values in runs.inputs.items()}
        counts = simulate(parameters, runs.initial[:, run], saved_steps[-1], seed, int(runs.replicates[run])).counts
        peak = counts[:, INFECTED].argmax()
        out.peak_size[run], out.peak_time[run] = counts[peak, INFECTED], times[0] + peak
        out.total_infected[run] = counts[0, SUSCEPTIBLE] - counts[-1, SUSCEPTIBLE]
        out.final[:, run] = counts[-1]
        out.own_curves[:, run] = counts[saved_steps].T[list(wanted.channels)]
    out.status[:], out.error[:], out.own_error[:], out.step[:] = Status.OK, np.nan, np.nan, 1
    out.steps[:], out.trough[:] = saved_steps[-1], np.inf
    out.classify_peaks(times[0], times[-1])


@Compiled
def _simulate(random: np.random.Generator, rules: _Rules, cells: Cells, crowd: Any, record: Any) -> None:
    places, states, infected = crowd
    counts, frames, frame_places, frame_states = record
    infected_count, recovered, frame = counts[0, INFECTED], counts[0, RECOVERED], 0
    for step in range(len(counts)):
        counts[step, SUSCEPTIBLE], counts[step, INFECTED] = len(states) - infected_count - recovered, infected_count
        counts[step, RECOVERED] = recovered
        if step == frames[frame]:
            for slot in range(frame_states.shape[1]):
                person = slot * len(states) // frame_states.shape[1]
                frame_places[frame, slot, 0], frame_places[frame, slot, 1] = places[person, 0], places[person, 1]
                frame_states[frame, slot] = states[person]
            frame += 1
        if step == len(counts) - 1 or (infected_count == 0 and frames[frame] < 0):
            continue
        with_new = _infect(random, rules.p_infect, cells, places, states, infected, infected_count)
        infected_count = _recover(random, rules.p_recover, states, infected[:with_new], infected_count)
        recovered += with_new - infected_count
        if rules.move_sd:
            _move(random, rules, places)


@Compiled
def _place_people(random: np.random.Generator, rules: _Rules, places: Floats, centres: Floats) -> None:
    for centre in range(rules.clusters):
        centres[centre, 0], centres[centre, 1] = anywhere(random, rules.half, rules.circle)
    for person in range(len(places)):
        if rules.clusters:
            home = centres[int(random.random() * rules.clusters)]
            dx, dy = rules.cluster_sd * random.standard_normal(), rules.cluster_sd * random.standard_normal()
            places[person, 0], places[person, 1] = moved(home[0], home[1], dx, dy, rules.half, rules.circle)
        else:
            places[person, 0], places[person, 1] = anywhere(random, rules.half, rules.circle)


@helper
def _infect(
    random: np.random.Generator,
    chance: float,
    cells: Cells,
    places: Floats,
    states: Any,
    infected: Integers,
    infected_count: int,
) -> int:
    """Append the newly infected to the first `infected_count` of `infected`, and return the list's new length."""
    if chance <= 0 or infected_count == 0:
        return infected_count
    fill(cells, places, infected[:infected_count])
    log_escape = math.log1p(-min(chance, 1.0))
    # With this many neighbours, the chance of escape is below 2^-53.
    certain = int(min(1 - 38 / log_escape, infected_count))
    for person in range(len(states)):
        x, y = places[person, 0], places[person, 1]
        if (states[person] == SUSCEPTIBLE) & is_near(cells, x, y):
            neighbours = count_within_reach(cells, x, y, certain)
            if neighbours and random.random() < -math.expm1(neighbours * log_escape):
                states[person], infected[infected_count] = INFECTED, person
                infected_count += 1
    return infected_count


@helper
def _recover(random: np.random.Generator, chance: float, states: Any, infected: Integers, old: int) -> int:
    """Drop from `infected` those of its first `old` who recover, and return how many are left."""
    left = 0
    for index in range(len(infected)):
        if index < old and random.random() < chance:
            states[infected[index]] = RECOVERED
        else:
            infected[left] = infected[index]
            left += 1
    return left


@helper
def _move(random: np.random.Generator, rules: _Rules, places: Floats) -> None:
    for person in range(len(places)):
        dx, dy = rules.move_sd * random.standard_normal(), rules.move_sd * random.standard_normal()
        x, y = places[person, 0], places[person, 1]
        places[person, 0], places[person, 1] = moved(x, y, dx, dy, rules.half, rules.circle)
