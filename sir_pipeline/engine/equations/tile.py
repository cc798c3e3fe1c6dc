"""The arrays that a kernel is given, and its view of the runs that share its lanes."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.lanes.control import Variable, loop
from sir_pipeline.engine.lanes.memory import Array, Rows, lane_numbers
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import (
    TRACE,
    Index,
    Lanes,
    Mask,
    Number,
    Whole,
    floor,
    half,
    higher,
    lanes,
    lower,
    where,
)
from sir_pipeline.engine.timeline import EventSchedule, Timeline
from sir_pipeline.model.rows import count_rows
from sir_pipeline.model.schedule import SNAP
from sir_pipeline.model.system import System

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What is known of each run when it ends."""

    peak_size: T
    peak_time: T
    total_infected: T
    error: T
    """The largest error in any compartment, over the population."""
    own_error: T
    """The largest of the errors that count against a value's own size, such as the peak's."""
    lowest: T
    """The lowest value of a compartment, or of an infection flow times the span, over the population."""
    step: T
    """The longest step."""
    steps: T
    steps_ahead: T
    """If it was stopped for being stiff, how many more it would have taken. Otherwise 0."""
    switches: T
    """How often it stopped for a condition or the clock. Infinity if it would have without end."""
    reached: T
    """The time up to which the error is known."""
    growth: T
    """The peak expression's rate of growth at the end."""
    trough: T
    """The fewest infected between two times at which there is at least one."""


@dataclass(frozen=True)
class Batch(Generic[T]):
    initial: T
    """(compartment, run)"""
    schedule: EventSchedule[T]
    steps: T
    """(run): the step to take, or the longest that may be."""
    fewest: T
    """(run): unless it is 0, the steps from one change to the next are equal, and at least so many."""
    allowed: T
    """(run): the error allowed in one adaptive step, or in all the fixed steps together."""
    attempt: T
    """One number: how many passes came before this one."""
    most_steps: T
    """One number."""
    step_budget: T
    """One number: the most explicit steps that a stiff run may have ahead of it."""
    times: T
    """The times to save, followed by a vector's worth of infinities."""
    saved: T
    """The channels to save."""
    rows: T
    """(run): its place in `curves`."""
    curves: T
    """(saved channel, row, time)"""
    final: T
    """(compartment, run)"""
    accumulated: T
    """(measure, run)"""
    histories: T
    """Room for the past of a tile's runs, and for that of their reference solution."""
    outcome: Outcome[T]


class Tile:
    """A run for each lane. Spare lanes repeat the last run."""

    def __init__(
        self, system: System, batch: Batch[Array], first: Index, evaluator: Evaluator, number: int = 0
    ) -> None:
        """`number` tells this tile from another of the same runs, such as the reference solution's."""
        self.number = number
        self.system, self.batch, self.first, self.evaluator = system, batch, first, evaluator
        self.compartments, self._size = system.compartment_count, evaluator.tape.state_size
        place, count = lanes(first) + lane_numbers(), lanes(batch.initial.shape[1])
        self.run, self.is_real = lower(place, count - 1.0), place < count
        self.timeline = Timeline(system, batch.schedule)
        self.timeline.load(self.run)
        self.start, self.end = self.timeline.start, self.timeline.end
        self.span = self.end - self.start
        self.initial, total = evaluator.style.values(self._size), Variable(0.0)
        for index in evaluator.style.range(0, self.compartments):
            self.initial[index] = batch.initial.get(index, self.run)
            total.set(total.value + self.initial[index])
        for index in evaluator.style.range(self.compartments, self._size):
            self.initial[index] = lanes(0.0)
        self.population = where(total.value > 0.0, total.value, 1.0)
        """The scale of errors. For a population that starts at 0, `solve` puts in its size at the end."""
        self.base = self.new_state() if system.moves else self.initial
        """The initial state plus all that has been moved. Sums that no flow changes are taken from it."""
        self.opened, self.stop, self.step = Variable(self.start), Variable(self.start), Variable(0.0)
        self._given_step, self._fewest = batch.steps.get(self.run), batch.fewest.get(self.run)

    def new_state(self, copies: int = 1) -> Store:
        """The compartments, and then the integrals."""
        style = self.evaluator.style
        state = Rows(self._size, copies)
        for index in style.range(0, self._size):
            state[index] = self.initial[index]
        return state

    def enter(self, time: Lanes, only: Mask) -> None:
        """Take up the values that hold from `time` until the next stop."""
        self.stop.set(self.timeline.advance(time, only), only)
        self.opened.set(time, only)
        length = self.stop.value - time
        count = higher(-floor(SNAP - length / self._given_step), self._fewest)
        self.step.set(where(self._fewest > 0.0, length / count, self._given_step), only)
        self.evaluator.set_constants(
            input=self.timeline.input_leaves,
            start=(list(self.system.compartment_rows.values()), self.base.__getitem__),
            span=([0], lambda _: self.span),
        )

    def _put(self, array: Array, value: Number, *row: Whole) -> None:
        array.put_consecutive(half(value), *row, self.first, only=self.is_real)

    def report(self, final: Store, outcome: Outcome[Number], accumulated: Rows | None = None) -> None:
        for row in self.evaluator.style.range(0, count_rows(self.system.accumulated_rows)) if accumulated else ():
            self._put(self.batch.accumulated, accumulated[row], row)  # type: ignore[index]
        for index in self.evaluator.style.range(0, self.compartments):
            self._put(self.batch.final, final[index], index)
        for field in fields(outcome):
            self._put(getattr(self.batch.outcome, field.name), getattr(outcome, field.name))


def tiles(system: System, batch: Batch[Array], evaluator: Evaluator) -> Iterator[Tile]:
    for first in loop(0, batch.initial.shape[1], TRACE.get().width):
        yield Tile(system, batch, first, evaluator)
