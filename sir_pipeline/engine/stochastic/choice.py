"""Which event happens next: a random share of the total rate falls within one channel's part of it."""

import math
from functools import partial

import numpy as np

from sir_pipeline.engine.algebra.evaluator import Multiply
from sir_pipeline.engine.lanes.control import Counter, Variable, each_lane, repeat
from sir_pipeline.engine.lanes.memory import Lookup, Rows
from sir_pipeline.engine.lanes.styles import PerGroup
from sir_pipeline.engine.lanes.values import Index, Lanes, Mask, lanes, where
from sir_pipeline.engine.stochastic.mixing import UpdatedProducts
from sir_pipeline.engine.stochastic.simulator import Simulator

FEW_CHANNELS = 16
"""With more, it is faster to move people lane by lane."""
_OUTFLOW, _SHARE = range(2)


class FewChannels:
    """Every channel moves 0 or 1 people, in all lanes at once."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._count = simulator, len(simulator.chain.flows)
        self._sums = simulator.style.values(self._count)

    def multiplier(self, only: Mask) -> Multiply | None:
        return None

    def add_up_rates(self, time: Lanes, only: Mask) -> Lanes:
        """Gives the total, and keeps the partial sums for `fire`."""
        rates, total = self._simulator.channel_rates(time, only), Variable(0.0)
        for index in self._simulator.style.range(0, self._count):
            total.set(total.value + rates[index])
            self._sums[index] = total.value
        return total.value

    def fire(self, share: Lanes) -> None:
        """Nothing happens where the share is beyond the total."""
        simulator = self._simulator
        people, earlier = simulator.style.values(self._count), Variable(0.0)
        for index in simulator.style.range(0, self._count):
            reached = where(share < self._sums[index], 1.0, 0.0)
            people[index] = reached - earlier.value
            earlier.set(reached)
        simulator.transfer(simulator.chain.flows, people, simulator.state)


class ManyChannels:
    """An outflow is chosen first, and then one of its channels. So travel costs as the places do, and not as pairs."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._chain = simulator, simulator.chain
        self._sums, self._chosen = Rows(self._chain.outflow_count + 1), Rows(2)
        """The rates of all outflows before each one, and what has been chosen in each lane."""
        self._sums[0] = 0.0
        self._products = UpdatedProducts(simulator.evaluator, simulator.batch.columns)
        simulator.on_start(self._products.forget)

    def multiplier(self, only: Mask) -> Multiply | None:
        return partial(self._products.multiply, only)

    def add_up_rates(self, time: Lanes, only: Mask) -> Lanes:
        total = Variable(0.0)
        for outflow, rate in self._simulator.outflow_rates(time, only, self.multiplier(only)):
            total.set(total.value + rate)
            self._sums[outflow + 1] = total.value
        return total.value

    def fire(self, share: Lanes) -> None:
        chain, count = self._chain, self._chain.outflow_count
        beyond = lanes(PerGroup().sum(count, lambda index: where(share < self._sums[index + 1], 1.0, 0.0), 1))
        self._chosen[_OUTFLOW], self._chosen[_SHARE] = float(count) - beyond, share
        # Lists of one length spare a branch that the processor could not predict. The outside world pads them.
        rows = [[each.source, each.target, *each.counts] for each in chain.flows]
        length = max(map(len, rows))
        table = Lookup([row for each in rows for row in [*each, *[chain.outside] * (length - len(each))]])
        for lane in each_lane(beyond > 0.0):
            first = self._channel(lane) * length
            for place in range(length):
                self._simulator.state.add_to_lane(table.index(first + place), lane, 1.0 if place else -1.0)

    def _channel(self, lane: Index) -> Index:
        chain, outflow = self._chain, self._chosen.index_of_lane(_OUTFLOW, lane)
        firsts = np.searchsorted(chain.outflow_of, range(chain.outflow_count + 1))
        channel = Counter(Lookup(firsts.tolist()).index(outflow))
        if np.diff(firsts).max() > 1:
            shares = np.split(np.array([each.share for each in chain.flows]), firsts[1:-1])
            ends = Lookup([end for each in shares if len(each) for end in [*each[:-1].cumsum().tolist(), math.inf]])
            low, high = (self._sums.of_lane(outflow + end, lane) for end in (0, 1))
            part = (self._chosen.of_lane(_SHARE, lane) - low) / (high - low)
            for _ in repeat(lambda: (ends.number(channel.value) < part).any()):
                channel.set(channel.value + 1)
        return channel.value
