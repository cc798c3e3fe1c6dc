"""The stochastic methods as a kind of simulation."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.stochastic.work import (
    BINOMIAL,
    GILLESPIE,
    MAX_EVENTS,
    count_channels,
    expected_events,
    rises_between_events,
    shortest_stay,
    updates_products,
    worst_midpoint_error,
)
from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import OPERATIONS
from sir_pipeline.model.functions import OVER_GROUPS
from sir_pipeline.model.system import Runs, System
from sir_pipeline.words import show

MAX_CHANNELS = 200_000
"""Each has a row in the kernel's tables, and with `binomial` a rate in every lane."""
# Rough costs on one core with AVX2, by `benchmarks/projections.py`.
_SECONDS_PER_EVENT, _SECONDS_PER_TERM, _SECONDS_PER_DRAW, _SECONDS_PER_RUN = 6e-9, 1.5e-10, 3e-8, 4e-7
_TYPICAL_STEPS, _SLOW = 1000, 60.0
"""`check` suggests `binomial`, at this many steps, if exact events would take over this many seconds."""
_SAMPLED = 16
"""Runs from which events are projected. A rough figure is enough."""
_LONGEST_STEP = 0.1
"""Of the shortest stay. It makes that stay 5% longer."""
_MOST_MISSED = 0.05
"""The same share, of a flow whose rate varies in time."""
_USE_BINOMIAL = "`method: binomial` with a time.step costs the same for any population."
_REMEDIES = {
    Cause.FLOWS: "A flow was negative, or did not vanish with its source, and counted as 0; or a move took more than "
    "there was. Write a flow each way in place of a negative one, and limit fixed amounts, as with min(doses, S).",
    Cause.UNDEFINED: "A rate overflowed or had no value: look for a division by 0, or the root or log of a negative.",
    Cause.OUT_OF_STEPS: f"A run is given up after {MAX_EVENTS:,} events, or once those within a lag of past( ) fill "
    f"32 MB. {_USE_BINOMIAL}",
    Cause.ENDLESS: "Changes start and end each other without end, at one moment. Give one of them `for`.",
}


def _check_delays(system: System) -> None:
    for flow in system.model.flows:
        if not system.needs([flow.rate]).isdisjoint(system.lags):
            arrow = next(iter(flow.arrows), flow.arrow)
            fix = "Remove `method`, or write the delay as a compartment with `stages`. Conditions may use past( )."
            raise StudyError(f"stochastic methods take no past( ) in a flow, as {arrow} has.", fix)
    for name in system.lags:
        value = system.definitions[name]
        is_lone = len(value.names) == 1 and not value.uses(*OPERATIONS.keys() - OVER_GROUPS.keys())
        is_a_total = is_lone and value.names[0] in system.running_totals
        if "t" in system.needs([value]) or (rises_between_events(system, name) and not is_a_total):
            fix = "Take past( ) of each compartment or running total by itself, as in 2*past(cases, 7)."
            raise StudyError("stochastic methods take no past( ) of a formula that varies between events.", fix)


class Stochastic(Kind):
    title = "stochastic methods"
    revision = 2
    last_revision = "some reproduction numbers and mixing between groups were wrong, and have been corrected"
    methods = (GILLESPIE, BINOMIAL)
    keys = frozenset(
        {"population", "stages", "changes", "measures", "groups", "strata", "method", "replicates", "seed"}
    )
    traits = frozenset({"flows"})
    whole_people = True
    fewest_in_a_block = 32

    def instead_of(self, key: str) -> str:
        return "They have no error to estimate: remove the key."

    def completed(self, given: Settings) -> Settings:
        if given.method == GILLESPIE and given.step:
            raise StudyError("gillespie takes no steps.", "Remove time.step, or use `method: binomial`.")
        if given.method == BINOMIAL and not given.step:
            fix = "Set it to a tenth or less of the shortest mean time in a compartment, as in `step: 0.1`."
            raise StudyError("binomial needs time.step.", fix)
        return given

    def check(self, system: System, settings: Settings) -> None:
        if reason := system.model.deterministic_only:
            fix = "Remove `method`, or make each flow an event of one person and remove model.deterministic_only."
            raise StudyError(f"the model is deterministic only: {reason.rstrip('. ')}.", fix)
        _check_delays(system)
        if count_channels(system) > MAX_CHANNELS:
            problem = f"counting each group, and each move between two groups, there are over {MAX_CHANNELS:,} flows."
            raise StudyError(problem, "Set the smallest moves to 0, or use a deterministic method.")

    def stated(self, settings: Settings) -> dict[str, Any]:
        return {"method": settings.method, "seed": settings.seed}

    def describe(self, settings: Settings) -> str:
        how = f"binomial steps of {show(settings.step)}" if settings.step else "exact events (Gillespie)"
        return f"{how}, from seed {settings.seed}"

    def remedy(self, causes: Collection[Cause], settings: Settings) -> str:
        return " ".join(text for cause, text in _REMEDIES.items() if cause in causes)

    def _seconds(self, system: System, sample: Runs, step: float | None) -> float:
        if step:
            per_step = count_channels(system) * _SECONDS_PER_DRAW + system.operations * _SECONDS_PER_TERM
            return sample.timetable.span / step * per_step + _SECONDS_PER_RUN
        events = float(self._events(system, sample).clip(max=MAX_EVENTS).mean() + sample.timetable.segments.mean())
        terms = system.size * system.strata.size if updates_products(system) else system.operations
        return events * (_SECONDS_PER_EVENT + terms * _SECONDS_PER_TERM) + _SECONDS_PER_RUN

    def _events(self, system: System, sample: Runs) -> Any:
        return expected_events(system, sample.take(np.linspace(0, len(sample) - 1, _SAMPLED).astype(int)))

    def seconds_per_run(self, system: System, sample: Runs, settings: Settings) -> float:
        return self._seconds(system, sample, settings.step)

    def notes(self, system: System, sample: Runs, settings: Settings, count: int) -> list[str]:
        if settings.step:
            return []
        most, exact = self._events(system, sample).max(), self._seconds(system, sample, None)
        in_steps = self._seconds(system, sample, sample.timetable.span / _TYPICAL_STEPS)
        is_slow = most > MAX_EVENTS or (exact * count > _SLOW and exact > 10 * in_steps)
        found = f"A run that takes off has up to about {show(float(f'{most:.1g}'))} events."
        return [f"{found} That is slow: {_USE_BINOMIAL}" if is_slow else found]

    def warnings(self, system: System, sample: Runs, settings: Settings) -> list[str]:
        step = settings.step
        return [*_of_long_steps(system, sample, step), *_of_missed_pulses(system, sample, step)] if step else []

    def seconds_to_compile(self, system: System) -> float:
        return 3

    def compute(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        from sir_pipeline.engine.stochastic.solve import solve

        solve(system, runs, settings, wanted, out)


def _of_long_steps(system: System, sample: Runs, step: float) -> list[str]:
    name, stay = shortest_stay(system, sample)
    if step <= (longest := _LONGEST_STEP * stay * (1 + 1e-9)):
        return []
    in_steps = step / -math.expm1(-step / stay)
    digit = 10.0 ** math.floor(math.log10(longest))
    return [
        f"A binomial step of {show(step)} lengthens the mean stay in {name} from {show(stay, 3)} to "
        f"{show(in_steps, 3)}. Longer stays among the infected raise the reproduction number in proportion. Lower "
        f"time.step to {show(longest // digit * digit)}, or use `method: gillespie`."
    ]


def _of_missed_pulses(system: System, sample: Runs, step: float) -> list[str]:
    if not (system.model.flows and system.with_tables_held.depends_on_time):
        return []
    arrow, error = worst_midpoint_error(system, sample, step)
    if error <= _MOST_MISSED:
        return []
    return [
        f"The rate of {arrow} varies within a binomial step, and is read only in its middle. That puts the flow about "
        f"{error:.0%} off. Lower time.step, write the pulse as a change, or use `method: gillespie`."
    ]
