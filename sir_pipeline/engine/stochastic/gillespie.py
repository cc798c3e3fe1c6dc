"""Exact events, by Gillespie's direct method.

Where rates vary in time, candidates come at a bound on the rates over a window, and each is kept with the chance that
the true rates give it: the thinning of Lewis and Shedler. Windows also close in on the times at which tests switch.
"""

import math

from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.elementary import log_of_normal
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, is_finite, lanes, lower, rounded, where
from sir_pipeline.engine.stochastic.simulator import Simulator
from sir_pipeline.model.rows import allocate, count_rows
from sir_pipeline.model.schedule import SAME_TIME

_FIRST_SHARE = 1 / 64  # Of the span.
_CANDIDATES_IN_A_WINDOW = 4.0
"""Longer windows have looser bounds, and shorter ones need more of them."""

_MOST_FLOWS_MASKED = 16
"""Up to so many, every flow moves 0 or 1 people in all lanes at once. With more, it is faster to go lane by lane."""


class Gillespie:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._span = simulator, simulator.timeline.end - simulator.timeline.start
        self._watched = allocate(simulator.chain.graph.shape(high) for _, high, _ in simulator.chain.watched)
        self._window, self._sizes = Variable(0.0), Rows(count_rows(self._watched))
        if simulator.chain.is_timed:
            simulator.on_start(self._reset)

    def _reset(self, only: Mask) -> None:
        self._window.set(_FIRST_SHARE * self._span, only)
        for row in self._simulator.style.range(0, count_rows(self._watched)):
            self._sizes.cell(row).set(0.0, only)

    def step(self, going: Mask) -> None:
        simulator = self._simulator
        if simulator.chain.is_timed:
            until, total, going = self._open_window(going)
        else:
            rates = simulator.rates(simulator.time.value, going)
            until, total = simulator.constant_until.value, self._sum(rates)
        waiting, choosing = simulator.stream.uniforms(2, going)
        candidate = simulator.time.value - log_of_normal(waiting) / total
        time = lower(until, candidate)
        simulator.pass_time(time, time - SAME_TIME * abs(time), going)
        if simulator.chain.is_timed:
            rates = simulator.rates(time, going)
        self._fire(rates, where(going & (candidate < until), choosing * total, math.inf))

    def _sum(self, rates: Store) -> Lanes:
        total = Variable(0.0)
        for index in self._simulator.style.range(0, len(self._simulator.chain.flows)):
            total.set(total.value + rates[index])
        return total.value

    def _fire(self, rates: Store, share: Lanes) -> None:
        """The flow within whose part of the total rate `share` falls, if any."""
        simulator, flows = self._simulator, self._simulator.chain.flows
        below, passed = Variable(0.0), Variable(0.0)
        if len(flows) <= _MOST_FLOWS_MASKED:
            people = simulator.style.values(len(flows))
            for index in simulator.style.range(0, len(flows)):
                below.set(below.value + rates[index])
                reached = where(share < below.value, 1.0, 0.0)
                people[index] = reached - passed.value
                passed.set(reached)
            simulator.transfer(flows, people, simulator.state)
            return
        for index in simulator.style.range(0, len(flows)):
            below.set(below.value + rates[index])
            passed.set(passed.value + where(share < below.value, 0.0, 1.0))
        simulator.move_one_person(passed.value, passed.value < float(len(flows)))

    def _open_window(self, going: Mask) -> tuple[Lanes, Lanes, Mask]:
        """Its end, the bound on the total rate, and the lanes in which it will do."""
        simulator = self._simulator
        chain, slots, time = simulator.chain, simulator.slots, simulator.time.value
        shortest = 4 * SAME_TIME * abs(time) + 1e-20 * self._span
        window = higher(self._window.value, shortest)
        until = simulator.state[chain.until] = lower(time + window, simulator.constant_until.value)
        values = simulator.values([*chain.bounds, *(end for each in chain.watched for end in each[:2])], time)
        total, check, varies_too_much = Variable(0.0), Variable(0.0), Variable(0.0)
        in_every_group = [(slots[each], chain.rows[0]) for each in chain.bounds]
        for slot, _ in simulator.style.rows_of(in_every_group):
            total.set(total.value + higher(0.0, values[slot]))
            check.set(check.value + values[slot])
        share = simulator.style.numbers([each for *_, each in chain.watched])
        table = [(n, self._watched[n], slots[low], slots[high]) for n, (low, high, _) in enumerate(chain.watched)]
        for which, row, low, high in simulator.style.rows_of(table):
            self._sizes.cell(row).raise_to(lower(abs(values[low]), abs(values[high])), going)
            varies_too_much.set(1.0, lanes(values[high]) - values[low] > share(which) * self._sizes[row])
        fitting = _CANDIDATES_IN_A_WINDOW / total.value
        is_bounded, forced = is_finite(check.value), window <= shortest
        holds = forced | (is_bounded & varies_too_much.value.equals(0.0) & (until - time < 64.0 * fitting))
        simulator.rates(time, going & forced & ~is_bounded)
        self._window.set(
            where(holds, lower(2.0 * window, higher(fitting, 0.25 * window)), 0.25 * (until - time)), going
        )
        return until, where(forced, 0.0, rounded(total.value)), going & holds
