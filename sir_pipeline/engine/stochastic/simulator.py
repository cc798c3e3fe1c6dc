"""Runs under way, whatever takes their steps. A lane whose run has ended takes up the next one at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from sir_pipeline.engine.algebra.evaluator import Evaluator, Multiply
from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.event_loop import EventLoop
from sir_pipeline.engine.lanes.control import Counter, Variable, each_lane, loop, rarely, repeat, when, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.random import Stream
from sir_pipeline.engine.lanes.styles import Store, Style
from sir_pipeline.engine.lanes.values import Lanes, Mask, Whole, floor, higher, is_finite, is_nan, lanes, lower, where
from sir_pipeline.engine.stochastic.chain import Chain, Channel
from sir_pipeline.engine.stochastic.delays import Delays
from sir_pipeline.engine.timeline import EventSchedule, Timeline
from sir_pipeline.model.rows import count_rows, row_range
from sir_pipeline.model.schedule import SAME_TIME, SNAP

T = TypeVar("T")
_ROUNDING = 1e-9
"""Of a person over the span. A flow that is less than that below 0 is 0."""
_RUN, _NEXT_SAVED, _SAVING_AT, _STREAM = range(4)
"""The rows that are read or written a lane at a time."""


class Summary(IntEnum):
    """What is kept of a run besides its state. Its measures follow."""

    PEAK_SIZE = 0
    PEAK_TIME = 1
    LAST_HEIGHT = 2
    STEPS = 3
    CAUSE = 4


@dataclass(frozen=True)
class Batch(Generic[T]):
    initial: T
    """(compartment, run)"""
    streams: T
    """(run)"""
    schedule: EventSchedule[T]
    limits: T
    """The step, and the most steps or events that a run may take."""
    columns: T
    """The matrices, if their products are updated from event to event."""
    times: T
    """The times to save, and then infinity."""
    saved: T
    """The channels to save."""
    curves: T
    """(saved channel, run, time)"""
    final: T
    """(row of the state, run)"""
    summaries: T
    """(note, run)"""
    history: T
    """Room for the past of the runs under way."""


class Simulator(EventLoop):
    def __init__(self, chain: Chain, style: Style, batch: Batch[Array]) -> None:
        self.chain, self.batch, system = chain, batch, chain.system
        self.evaluator = Evaluator(chain.tape(), style, matrices=batch.schedule.matrices)
        super().__init__(chain, Timeline(system, batch.schedule), self.evaluator, due=0.0)
        self.state, self._base = Rows(self.evaluator.tape.state_size), Rows(chain.until + 1)
        shown = chain.size + count_rows([*system.trigger_rows.values(), *system.history_rows])
        self._accumulated = count_rows(system.accumulated_rows)
        self._slopes, self._shown = Rows(shown), Rows(shown)
        self.summaries, self._heights = Rows(len(Summary) + self._accumulated), Rows(self._accumulated)
        self._lanes = Rows(4)
        self._run, self._next_saved, self._saving_at, random = map(self._lanes.cell, range(4))
        self.stream, self.time, self.stop = Stream(random), Variable(0.0), Variable(0.0)
        self._active, self._taken = Variable(0.0), Counter(0)
        self._turn, self._last_turn = Counter(0), Variable(0.0)
        self._on_start: list[Callable[[Mask], None]] = []
        self._delays = Delays(self) if chain.lags else None
        self.constant_until = Variable(0.0) if chain.lags else self.stop
        """Unless an event comes first: the next stop, or the time at which a past value changes its course."""
        for row in loop(0, shown):
            self._slopes[row] = 0.0

    def on_start(self, prepare: Callable[[Mask], None]) -> None:
        self._on_start.append(prepare)

    def values(self, targets: list[int], time: Lanes, multiply: Multiply | None = None) -> Store:
        if self.chain.system.history_names:
            self.state[self.chain.since] = self.time.value
        return self.evaluator.values(targets, time, self.state, multiply=multiply)

    def _recall(self, only: Mask) -> None:
        if self._delays:
            time = self.time.value
            self._delays.recall(time, SAME_TIME * abs(time) + SNAP * self.batch.limits.get(0), only)

    def flag(self, cause: Cause, only: Mask) -> None:
        self.summaries.cell(Summary.CAUSE).raise_to(float(cause), only)
        if cause >= Cause.UNDEFINED:
            self._last_turn.set(-1.0, only)

    def run(self, step: Callable[[Mask], None]) -> None:
        """`step` moves some lanes on, by `pass_time` and then by changing the state."""
        self._start(lanes(0.0) < 1.0, first_turn=0)
        for _ in repeat(lambda: (self._active.value > 0.0).any()):
            active = self._active.value > 0.0
            self._recall(active)
            self._settle(active)
            self._observe(active)
            if self._delays:
                self.constant_until.set(lower(self.stop.value, self._delays.record(self.time.value, active)))
            ended = active & (
                (self.time.value >= self.timeline.end) | (self._last_turn.value < lanes(self._turn.value))
            )
            with rarely(ended):
                self._report(ended)
                self._start(ended, first_turn=self._turn.value + 1)
            step(active & ~ended)
            self._turn.set(self._turn.value + 1)

    def _is_broken(self) -> Mask:
        return self.summaries[Summary.CAUSE] >= float(Cause.UNDEFINED)

    def _start(self, free: Mask, first_turn: Whole) -> None:
        batch, chain = self.batch, self.chain
        for lane in each_lane(free):
            self._lanes.set_lane(_RUN, lane, self._taken.value)
            self._taken.set(self._taken.value + 1)
        is_real = self._run.value < lanes(batch.initial.shape[1])
        self._active.set(where(is_real, 1.0, 0.0), free)
        self._run.set(0.0, ~is_real)
        for lane in each_lane(free):
            run = self._lanes.index_of_lane(_RUN, lane)
            batch.streams.take_one(self._lanes, _STREAM, lane, run)
            for index in self.style.range(0, chain.compartments):
                batch.initial.take_one(self.state, index, lane, index, run)
        for index in self.style.range(0, chain.compartments):
            self._base.cell(index).set(self.state[index], free)
        for index in self.style.range(chain.compartments, chain.until + 1):
            self.state.cell(index).set(0.0, free)
        start = self.timeline.start
        for note in Summary:
            self.summaries.cell(note).set(-math.inf if note == Summary.PEAK_SIZE else 0.0, free)
        for row in self.style.range(0, self._accumulated):
            self.summaries.cell(row + len(Summary)).set(math.nan, free)
            self._heights.cell(row).set(-math.inf, free)
        for cell, value in ((self.time, start), (self.stop, start), (self._next_saved, 0.0)):
            cell.set(value, free)
        self.summaries.cell(Summary.STEPS).set(-lanes(first_turn), free)
        self._last_turn.set(lanes(first_turn) + batch.limits.get(1), free)
        self._saving_at.set(where(lanes(batch.saved.shape[0]) > 0.0, start, math.inf), free)
        self.timeline.load(self._run.value, free)
        if self._delays:
            self._delays.history.reset(free)
        for prepare in self._on_start:
            prepare(free)

    def _settle(self, active: Mask) -> None:
        time = self.time.value
        due = active & (time >= self.stop.value)
        if self.chain.triggers:
            self.due.set(0.0)
            self.look_at_triggers(self.values(self.chain.between_steps, time), time, active & ~due)
            due = due | (self.due.value > 0.0)
        with rarely(due):
            if self.chain.triggers:  # What a trigger does may undo the state or the condition that set it off.
                self._observe(self.due.value > 0.0)
            self.due.set(where(due, 1.0, 0.0))
            self.take_up_what_is_due(time)

    def _enter(self, going: Mask) -> Store:
        chain, time = self.chain, self.time.value
        self.stop.set(self.timeline.advance(time, going), going)
        self.evaluator.set_constants(input=self.timeline.input_leaves, start=(chain.rows, self._base.__getitem__))
        if self._delays:
            self._delays.history.open(lambda nodes: self.values(nodes, time), going)
            self._recall(going)
        values = self.values([*chain.between_steps, *(node for _, node in chain.measured("start"))], time)
        for row, slot in self._measured("start"):
            self.summaries.cell(row + len(Summary)).set(values[slot], going & time.equals(self.timeline.start))
        return values

    def _give_up(self, endless: Mask) -> None:
        self.flag(Cause.ENDLESS, endless)

    def _move(self, values: Store, moving: Mask) -> None:
        """The running total of what leaves a compartment is rounded up or down at random, which is right on average
        and never takes more than there is. Its stages share one such total."""
        chain, fresh, system = self.chain, self.timeline.fresh, self.chain.system
        channels, changes = [], []
        for (rows, amount, move), (index, _) in zip(chain.moves, system.moves, strict=True):
            channels += (own := chain.channels(move, amount))
            owners = row_range(rows).start + system.strata.offsets(system.triggers[index].groupings)
            changes += [int(owners[each.group]) for each in own]
        carried, people, first = Rows(chain.outside + 1), Rows(len(channels)), chain.first_stage
        for source in self.style.each(sorted({first(channel.source) for channel in channels})):
            carried[source] = self.stream.uniform(moving)
        table = [
            (index, changes[index], self._slot(each), first(each.source), int(chain.compartments in each.counts))
            for index, each in sorted(enumerate(channels), key=lambda pair: pair[1].source)
        ]
        for place, change, slot, source, infects in self.style.rows_of(table):
            total = carried[source] + where(moving & (fresh[change] > 0.0), values[slot], 0.0)
            people[place], carried[source] = floor(total), total - floor(total)
            self.flag(Cause.UNDEFINED, ~is_finite(total))
            self.flag(Cause.FLOWS, people[place] * lanes(infects) < 0.0)
        for state in (self.state, self._base):
            self.transfer(channels, people, state)
        for row in self.style.range(0, chain.compartments):
            self.flag(Cause.FLOWS, moving & (self.state[row] < 0.0))

    def _slot(self, channel: Channel) -> int:
        return row_range(self.slots[channel.rate]).start + channel.offset

    def transfer(self, channels: list[Channel], people: Store, state: Store) -> None:
        outside = self.chain.outside
        for index, row in self.style.rows_of(
            [(n, each.source) for n, each in enumerate(channels) if each.source != outside]
        ):
            state[row] -= people[index]
        gains = [(n, row) for n, each in enumerate(channels) for row in (each.target, *each.counts) if row != outside]
        for index, row in self.style.rows_of(gains):
            state[row] += people[index]

    def outflow_rates(self, time: Lanes, only: Mask, multiply: Multiply | None = None) -> Iterator[tuple[Whole, Lanes]]:
        """Each outflow's number and rate, in order.

        One that is negative, or drains an empty compartment, flags its run and counts as 0.
        """
        chain, lowest, total = self.chain, Variable(0.0), Variable(0.0)
        values = self.values(chain.rates, time, multiply)
        for flows in chain.flow_lists:
            is_checked = any(each.checked_source is not None for each in flows)
            table = [
                (outflows, self.slots[rate], source or 0, int(source is not None)) for outflows, rate, source in flows
            ]
            for outflow, slot, source, checked in self.style.group_by_group(table):
                lowest.lower_to(values[slot])
                total.set(total.value + values[slot])
                rate = lanes(higher(0.0, values[slot]))
                if is_checked and not (isinstance(checked, int) and checked == 0):  # Else it is known to be proved.
                    empty = (self.state[source] <= 0.0) & (lanes(checked) > 0.0)
                    lowest.lower_to(-rate, empty)
                    rate = where(empty, 0.0, rate)
                yield outflow, rate
        negative = lowest.value < -_ROUNDING / (self.timeline.end - self.timeline.start)
        with rarely(only & (negative | ~is_finite(total.value))):
            self.flag(Cause.FLOWS, only & negative)
            self.flag(Cause.UNDEFINED, only & ~is_finite(total.value))

    def channel_rates(self, time: Lanes, only: Mask) -> Store:
        chain, style = self.chain, self.style
        of_outflows, rates = style.values(chain.outflow_count), style.values(len(chain.flows))
        for outflow, rate in self.outflow_rates(time, only):
            of_outflows[outflow] = rate
        share = style.numbers([each.share for each in chain.flows] or [1.0])
        for index, outflow in style.rows_of(list(enumerate(chain.outflow_of))):
            rates[index] = of_outflows[outflow] * share(index)
        return rates

    def _measured(self, *kinds: str) -> Iterator[Sequence[Whole]]:
        return self.style.rows_of([(row, self.slots[node]) for row, node in self.chain.measured(*kinds)])

    def _observe(self, only: Mask) -> None:
        time, summaries = self.time.value, self.summaries
        values = self.values(self.chain.observed, time)
        height = lanes(values[self.slots[self.chain.peak]])
        summaries.cell(Summary.PEAK_TIME).set(time, only & (height > summaries[Summary.PEAK_SIZE]))
        summaries.cell(Summary.PEAK_SIZE).raise_to(height, only)
        for kind in ("max", "time_of_max"):
            for row, slot in self._measured(kind):
                is_higher = only & (self._heights[row] < values[slot])
                self._heights.cell(row).set(values[slot], is_higher)
                summaries.cell(row + len(Summary)).set(values[slot] if kind == "max" else time, is_higher)
        for row, slot in self._measured("first"):
            so_far = summaries[row + len(Summary)]
            summaries.cell(row + len(Summary)).set(time, only & (lanes(values[slot]) > 0.0) & is_nan(so_far))

    def pass_time(self, until: Lanes, saving_before: Lanes, only: Mask) -> None:
        """With the state as it is."""
        chain, time = self.chain, self.time.value
        values = self.values([node for _, node in chain.integrands], 0.5 * (time + until))
        for row, slot in self.style.rows_of([(row, self.slots[node]) for row, node in chain.integrands]):
            self._slopes[row] = values[slot]
        self._save(saving_before, only)
        for row in self.style.each([row for row, _ in chain.integrands]):
            self.state.cell(row).set(self.state[row] + self._slopes[row] * (until - time), only)
        self.time.set(until, only)

    def _save(self, before: Lanes, only: Mask) -> None:
        batch, chain, shown = self.batch, self.chain, self._shown
        for due in while_any(lambda: only & (self._saving_at.value < before)):
            for row in self.style.range(0, chain.size):
                shown[row] = self.state[row]
            for row in self.style.each([row for row, _ in chain.integrands]):
                shown[row] += self._slopes[row] * (self._saving_at.value - self.time.value)
            for row, change in self.style.rows_of(chain.system.saved_triggers):
                shown[row] = self.timeline.began[change]
            if self._delays:
                values = self.values(chain.past_values, self._saving_at.value)
                slots = (self.slots[node] for node in chain.past_values)
                for row, slot in self.style.rows_of(list(zip(chain.system.past_rows.values(), slots, strict=True))):
                    shown[row] = values[slot]
            for lane in each_lane(due):
                run, index = (self._lanes.index_of_lane(row, lane) for row in (_RUN, _NEXT_SAVED))
                for place in loop(0, batch.saved.shape[0]):
                    batch.curves.put_one(shown, batch.saved.index(place), lane, place, run, index)
                self._lanes.set_lane(_NEXT_SAVED, lane, index + 1)
                batch.times.take_one(self._lanes, _SAVING_AT, lane, index + 1)

    def _report(self, ended: Mask) -> None:
        chain, batch = self.chain, self.batch
        self.flag(Cause.OUT_OF_STEPS, ended & (self.time.value < self.timeline.end) & ~self._is_broken())
        self._save(lanes(math.inf), ended & ~self._is_broken())
        values = self.values([chain.peak, *(node for _, node in chain.measured("final"))], self.time.value)
        self.summaries[Summary.LAST_HEIGHT] = values[self.slots[chain.peak]]
        self.summaries.cell(Summary.STEPS).set(self.summaries[Summary.STEPS] + lanes(self._turn.value), ended)
        for row, slot in self._measured("final"):
            self.summaries.cell(row + len(Summary)).set(values[slot], ended)
        with when((broken := ended & self._is_broken()).any()):
            for row in self.style.range(0, chain.size):
                self.state.cell(row).set(math.nan, broken)
            self._save(lanes(math.inf), broken)
        for lane in each_lane(ended):
            run = self._lanes.index_of_lane(_RUN, lane)
            for rows, array in ((self.state, batch.final), (self.summaries, batch.summaries)):
                for row in loop(0, array.shape[0]):
                    array.put_one(rows, row, lane, row, run)
