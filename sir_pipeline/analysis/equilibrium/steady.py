"""The disease-free state, the reproduction number, the endemic state and its stability, for a batch of points."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.analysis.equilibrium.core import without_sinks
from sir_pipeline.analysis.equilibrium.endemic import above_threshold, below_threshold
from sir_pipeline.analysis.equilibrium.field import Structure, VectorField, structures
from sir_pipeline.analysis.equilibrium.periodic import periodic_numbers
from sir_pipeline.analysis.equilibrium.roots import SOLVER_NOISE, Search, find_root
from sir_pipeline.analysis.equilibrium.stability import stability
from sir_pipeline.engine.matrices import eigenvalues
from sir_pipeline.engine.reproduction import next_generation, states_at_infection
from sir_pipeline.model.model import Model
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import Flags, Floats, Runs, System
from sir_pipeline.study.bounds import ROUNDING, within
from sir_pipeline.study.grid import Points
from sir_pipeline.study.study import Study

_AT_THRESHOLD = 1e-12
"""A reproduction number this close to 1 differs from it by rounding."""
AT_THE_END = "The parameters have the values that are in force at the end of the span."


class SearchStatus(IntEnum):
    """Why values are missing, if they are. The numbers are stored, so they never change."""

    FOUND = 0
    DEPENDS_ON_TIME = 1
    POPULATION_DOES_NOT_SETTLE = 2
    INFECTION_IS_IMPORTED = 3
    ENDEMIC_STATE_NOT_FOUND = 4


REASONS = {
    SearchStatus.DEPENDS_ON_TIME: "the rates depend on time, so there is no steady state",
    SearchStatus.POPULATION_DOES_NOT_SETTLE: "without infection the population grows, dies out or goes negative",
    SearchStatus.INFECTION_IS_IMPORTED: "a flow infects when nobody is infected "
    "(for relapse, list its source as infected)",
    SearchStatus.ENDEMIC_STATE_NOT_FOUND: "infection spreads, but no steady state with it was found "
    "(its deaths may shrink the population for ever, at a steady prevalence)",
}


@dataclass(frozen=True)
class Steady:
    answer: NDArray[np.int8]
    reproduction_number: Floats
    state: Floats
    endemic: Floats
    stable: Floats
    period: Floats
    damping_time: Floats
    dwindling: Flags
    """Whether infection would persist but for the people that it removes for good."""

    @classmethod
    def unknown(cls, compartments: int, count: int, answer: SearchStatus) -> "Steady":
        number, endemic, stable, period, damping_time = np.full((5, count), np.nan)
        return cls(
            np.full(count, answer, np.int8),
            number,
            np.full((compartments, count), np.nan),
            endemic,
            stable,
            period,
            damping_time,
            np.zeros(count, bool),
        )


def _has_repeating_rates(study: Study) -> bool:
    return any("every" in change.times and change.targets and not change.conditions for change in study.changes)


def never_settles(study: Study) -> bool:
    """Whether the rates go on varying. A table's do not: its value at the end is taken to last."""
    return study.system.with_tables_held.depends_on_time or _has_repeating_rates(study)


def reproduction_numbers(study: Study, points: Points, count: int) -> Floats:
    with np.errstate(all="ignore"):
        field, start = _set_up(study, study.runs(points, count))
        free, _ = _disease_free(field, start)
        if _has_repeating_rates(study):
            return np.full(count, np.nan)
        if never_settles(study):
            return periodic_numbers(field, free)
        return _next_generation(field, free)[0]


def initial_reproduction_numbers(study: Study, points: Points, count: int) -> Floats:
    """Of the initial state without its infected, with the rates at the start."""
    runs = study.runs(points, count)
    field = _field_at(study.system, runs, study.time.start)
    state = runs.initial
    state[field.infected] = 0
    with np.errstate(all="ignore"):
        return _next_generation(field, state)[0]


def steady_states(study: Study, points: Points, count: int) -> Steady:
    steady = _in_all_stages(study, points, count)
    return replace(steady, state=study.system.summed_over_stages(steady.state))


def _in_all_stages(study: Study, points: Points, count: int) -> Steady:
    size = study.system.compartment_count
    if never_settles(study):
        unknown = Steady.unknown(size, count, SearchStatus.DEPENDS_ON_TIME)
        return replace(unknown, reproduction_number=reproduction_numbers(study, points, count))
    runs = study.runs(points, count)
    with np.errstate(all="ignore"):
        field, start = _set_up(study, runs)
        out = _steady_states(field, start)
        if field.size == size:
            return out
        # What was set aside keeps its initial value if nothing flows into it, and else has none.
        whole, state = _field_at(study.system, runs, study.time.end), runs.initial
        kept = whole.rows_of(field.model.compartments)
        state[kept] = out.state
        aside = sorted(set(range(size)).difference(kept))
        for _ in range(len(aside) // study.strata.size):  # One may count another.
            state[aside] = np.where(
                (whole.balance(state)[0][aside] == 0) & ~np.isnan(out.state[0]), state[aside], np.nan
            )
    return replace(out, state=state)


def _steady_states(field: VectorField, start: Floats) -> Steady:
    free, answer = _disease_free(field, start)
    number, distribution = _next_generation(field, free)
    out = replace(
        Steady.unknown(field.size, len(answer), SearchStatus.FOUND), answer=answer, reproduction_number=number
    )
    known, everyone = np.flatnonzero(answer == SearchStatus.FOUND.value), list(range(field.size))
    for part, structure in structures(field.take(known), everyone, free.take(known, axis=1)):
        chosen = known[part]
        some, state = field.take(chosen), free.take(chosen, axis=1)
        persists = _persists(some, structure, state, number[chosen])
        spreads = np.flatnonzero(persists)
        state[:, spreads] = above_threshold(
            some.take(spreads), structure, state[:, spreads], distribution[:, chosen[spreads]]
        )
        if not field.gradients.has_plain_threshold and not all(map(structure.drains, field.infected)):
            below = np.flatnonzero(number[chosen] <= 1 + _AT_THRESHOLD)
            state[:, below] = below_threshold(
                some.take(below), structure, state[:, below], distribution[:, chosen[below]]
            )
        if any(structure.drains(each) and structure.returns(each, field.uninfected) for each in field.infected):
            out.dwindling[chosen] = ~persists & (number[chosen] > 1 + _AT_THRESHOLD)
        out.state[:, chosen] = state
        out.endemic[chosen] = state[field.infected].sum(axis=0) > 0
        out.stable[chosen], out.period[chosen], out.damping_time[chosen] = stability(
            some, structure, state, start[:, chosen]
        )
    # At the threshold the slowest eigenvalue is 0, and the approach is slower than any exponential.
    out.damping_time[(abs(number - 1) <= _AT_THRESHOLD) & (out.endemic == 0)] = np.nan
    out.stable[(out.endemic == 0) & (number > 1 + _AT_THRESHOLD)] = 0  # even where the Jacobian is infinite
    lost = np.isnan(out.state[0]) & (answer == SearchStatus.FOUND.value)
    out.answer[lost] = SearchStatus.ENDEMIC_STATE_NOT_FOUND
    for values in (out.endemic, out.stable, out.period, out.damping_time):
        values[lost] = np.nan
    return out


def recovery_compartments(model: Model) -> dict[str, str | None]:
    """Where each infected compartment's members belong when well: the first uninfected one that flows connect it to.

    So mosquitoes stay mosquitoes. A reservoir that only the outside feeds has no home.
    """
    return {
        name: next((other for other in population if other not in model.infected), None)
        for population in model.populations
        for name in population
        if name in model.infected
    }


def _field_at(system: System, runs: Runs, time: float) -> VectorField:
    inputs = [
        np.broadcast_to(values, (len(runs), 1, *system.strata.shape_of(groupings_of(name))))[:, 0]
        for name, values in system.inputs_at(runs, np.array([time])).items()
    ]
    return VectorField.of(system.as_at_the_start.with_tables_held, inputs, time)


def _set_up(study: Study, runs: Runs) -> tuple[VectorField, Floats]:
    """The field under the values in force at the end, and the initial state with the infected made well."""
    model, start = study.system.model, study.by_group(runs.initial.copy())
    field, index = _field_at(without_sinks(study.system), runs, study.time.end), model.compartments.index
    for name, home in recovery_compartments(field.model).items():
        if home in field.model.positions:
            start[index(str(home))] += start[index(name)]
        start[index(name)] = 0
    # The search for a threshold tries values that a study could not have.
    possible = (start >= -ROUNDING * start.sum(axis=(0, 1))).all(axis=(0, 1))
    values = study.system.parameters_at(dict(zip(study.system.inputs, field.inputs, strict=True)), study.time.end)
    for name in model.parameters:
        fine = within(values[name], study.bounds(name), ROUNDING)
        possible &= study.strata.to_rows(fine, groupings_of(name), (len(runs),)).all(axis=0)
    kept = start[[index(name) for name in field.model.compartments]].reshape(-1, len(runs))
    return field, np.where(possible, kept.clip(0), np.nan)


def _disease_free(field: VectorField, start: Floats) -> tuple[Floats, NDArray[np.int8]]:
    members = field.uninfected
    free = np.full(start.shape, np.nan)
    answer = np.full(start.shape[1], SearchStatus.POPULATION_DOES_NOT_SETTLE, np.int8)
    for points, structure in structures(field, members, start):
        if structure.links[:, field.infected].any():
            answer[points] = SearchStatus.INFECTION_IS_IMPORTED
            continue
        # A linear model has one steady state for its totals, and Newton's method finds it in one step.
        is_linear = field.gradients.linear_without_infection
        for pseudo_transient in (False, True) if is_linear and structure.complete else (True,):
            some, begin = field.take(points), start.take(points, axis=1)
            search = Search(members, structure, is_linear=is_linear)
            if pseudo_transient:  # Without infection most compartments are empty, and their rounding would stall it.
                search = replace(search, pseudo_transient=True, noise=SOLVER_NOISE)
            root = find_root(some, search, begin, begin)
            jacobian = structure.reduce(some.jacobian(root), members)
            noise = 1e-13 * abs(jacobian).max(axis=(0, 1), initial=0)
            found = np.isfinite(root[0]) & (eigenvalues(jacobian)[0] <= (noise if pseudo_transient else -noise)).all(
                axis=0
            )
            free[:, points], answer[points[found]] = np.where(found, root, np.nan), SearchStatus.FOUND
            if not len(points := points[~found]):
                break
    return free, answer


def _persists(field: VectorField, structure: Structure, free: Floats, number: Floats) -> Flags:
    """Whether infection spreads without the compartments that must be empty in a steady state."""
    lasting = [compartment for compartment in field.infected if not structure.drains(compartment)]
    if not lasting:
        return np.zeros(len(number), bool)
    if lasting != field.infected:
        number = np.where(np.isinf(number), number, _next_generation(field, free, lasting)[0])
    return number > 1 + _AT_THRESHOLD


def _next_generation(field: VectorField, free: Floats, among: list[int] | None = None) -> tuple[Floats, Floats]:
    """`among` are some of the infected rows, by default all."""
    kept = np.isin(field.infected, among or field.infected)
    infections, transitions = (each[np.ix_(kept, kept)] for each in field.next_generation_matrices(free))
    radius, distribution = next_generation(infections, transitions, states_at_infection(field.system)[kept])
    return np.where(np.isnan(free[0]), np.nan, radius), distribution
