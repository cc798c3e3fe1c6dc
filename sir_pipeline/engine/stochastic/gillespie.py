"""Exact events, by Gillespie's direct method.

Where rates vary in time, candidates come at a bound on the rates over a window, and each is kept with the chance that
the true rates give it: the thinning of Lewis and Shedler. Windows also close in on the times at which conditions
switch.
"""

import math

from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.elementary import log_of_normal
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, is_finite, lanes, lower, rounded, where
from sir_pipeline.engine.stochastic.choice import FEW_CHANNELS, FewChannels, ManyChannels
from sir_pipeline.engine.stochastic.simulator import Simulator
from sir_pipeline.model.rows import allocate, count_rows
from sir_pipeline.model.schedule import SAME_TIME

_FIRST_SHARE, _LEAST_SHARE = 1 / 64, 1e-20
"""Of the span: the first window, and the shortest near time 0, where rounding sets no limit."""
_CANDIDATES_IN_A_WINDOW = 4.0
"""Longer windows have looser bounds, and shorter ones need more of them."""
_MOST_CANDIDATES, _AFTER_A_FAILURE = 64.0, 0.25
"""A window with more candidates, or in which a condition may switch, is tried again at this share of its length."""


class Gillespie:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._span = simulator, simulator.timeline.end - simulator.timeline.start
        self._watched = allocate(simulator.chain.graph.shape(high) for _, high, _ in simulator.chain.watched)
        self._window, self._sizes = Variable(0.0), Rows(count_rows(self._watched))
        self._choice = ManyChannels(simulator) if len(simulator.chain.flows) > FEW_CHANNELS else FewChannels(simulator)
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
            total = self._choice.add_up_rates(simulator.time.value, going)
            until = simulator.constant_until.value
        waiting, choosing = simulator.stream.uniforms(2, going)
        candidate = simulator.time.value - log_of_normal(waiting) / total
        time = lower(until, candidate)
        simulator.pass_time(time, time - SAME_TIME * abs(time), going)
        if simulator.chain.is_timed:
            self._choice.add_up_rates(time, going)
        self._choice.fire(where(going & (candidate < until), choosing * total, math.inf))

    def _open_window(self, going: Mask) -> tuple[Lanes, Lanes, Mask]:
        """Its end, the bound on the total rate, and the lanes in which it will do."""
        simulator = self._simulator
        chain, slots, time = simulator.chain, simulator.slots, simulator.time.value
        shortest = 4 * SAME_TIME * abs(time) + _LEAST_SHARE * self._span
        window = higher(self._window.value, shortest)
        until = simulator.state[chain.until] = lower(time + window, simulator.constant_until.value)
        ends = (end for each in chain.watched for end in each[:2])
        values = simulator.values([*chain.bounds, *ends], time, self._choice.multiplier(going))
        total, check, varies_too_much = Variable(0.0), Variable(0.0), Variable(0.0)
        in_every_group = [(slots[each], chain.rows[0]) for each in chain.bounds]
        for slot, _ in simulator.style.rows_of(in_every_group):
            total.set(total.value + higher(0.0, values[slot]))
            check.set(check.value + values[slot])
        share = simulator.style.numbers([each for *_, each in chain.watched])
        table = [(n, self._watched[n], slots[low], slots[high]) for n, (low, high, _) in enumerate(chain.watched)]
        for which, row, low, high in simulator.style.rows_of(table):
            self._sizes.cell(row).raise_to(higher(lanes(values[low]), -lanes(values[high])), going)
            varies_too_much.set(1.0, lanes(values[high]) - values[low] > share(which) * self._sizes[row])
        fitting = _CANDIDATES_IN_A_WINDOW / total.value
        is_bounded, forced = is_finite(check.value), window <= shortest
        holds = forced | (is_bounded & varies_too_much.value.equals(0.0) & (until - time < _MOST_CANDIDATES * fitting))
        with rarely(unbounded := going & forced & ~is_bounded):
            simulator.channel_rates(time, unbounded)  # This flags the runs whose rates have no value.
        self._window.set(
            where(
                holds,
                lower(2.0 * window, higher(fitting, _AFTER_A_FAILURE * window)),
                _AFTER_A_FAILURE * (until - time),
            ),
            going,
        )
        return until, where(forced, 0.0, rounded(total.value)), going & holds
