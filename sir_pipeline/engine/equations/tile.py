"""The arrays that a kernel is given, and its view of the runs that share its lanes."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

from sir_pipeline.engine.algebra.tape import Evaluator
from sir_pipeline.engine.lanes.control import Cell, loop, rarely, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows, lane_numbers
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import TRACE, Index, Lanes, Mask, Number, Whole, half, lanes, lower

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What is known of each run when it ends."""

    peak_size: T
    peak_time: T
    total_infected: T
    error: T
    """The largest in any compartment, over the population."""
    own_error: T
    """The largest of the errors that count against a value's own size, such as the peak's."""
    lowest: T
    """The lowest value of a compartment, or of an infection flow times the span, over the population."""
    step: T
    """The longest."""
    steps: T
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
    edges: T
    """(segment + 1, run)"""
    inputs: T
    """(input, segment, run)"""
    steps: T
    """(segment, run): the step to take, or the longest that may be."""
    allowed: T
    """(run): the error allowed in one adaptive step, or in all the fixed steps together."""
    attempt: T
    """One number: how many came before."""
    times: T
    """The times to save, followed by a vector's worth of infinities."""
    saved: T
    """The compartments to save."""
    rows: T
    """(run): its place in `curves`."""
    curves: T
    """(saved compartment, row, time)"""
    final: T
    """(compartment, run)"""
    outcome: Outcome[T]


class Tile:
    """A run for each lane. Spare lanes repeat the last run."""

    def __init__(self, batch: Batch[Array], first: Index, evaluator: Evaluator) -> None:
        self.batch, self.first, self.evaluator = batch, first, evaluator
        self.compartments = evaluator.tape.compartments - 1
        place, count = lanes(first) + lane_numbers(), lanes(batch.initial.shape[1])
        self.run, self.is_real = lower(place, count - 1.0), place < count
        self.start, self.end = batch.edges.get(0, self.run), batch.edges.get(batch.edges.shape[0] - 1, self.run)
        self.span = self.end - self.start
        self.initial, total = evaluator.style.values(self.compartments + 1), Cell(0.0)
        for index in evaluator.style.range(0, self.compartments):
            self.initial[index] = batch.initial.get(index, self.run)
            total.set(total.value + self.initial[index])
        self.initial[self.compartments] = lanes(0.0)
        self.population = total.value
        self.segment, self.opened, self.stop, self.step = Cell(-1.0), Cell(self.start), Cell(self.start), Cell(0.0)

    def new_state(self, copies: int = 1) -> Store:
        """The compartments, and then the infections so far."""
        style = self.evaluator.style
        state = Rows(self.compartments + 1, copies)
        for index in style.range(0, self.compartments + 1):
            state[index] = self.initial[index]
        return state

    def enter_segments(self, time: Lanes) -> Mask:
        """Lanes that have reached a change take up its values. Returns those lanes."""
        batch = self.batch

        def due() -> Mask:
            return (time >= self.stop.value) & (time < self.end)

        entering = due()
        with rarely(entering):
            for moving in while_any(due):
                self.segment.set(self.segment.value + 1.0, moving)
                self.stop.set(batch.edges.get(self.segment.value + 1.0, self.run))
            self.opened.set(time, entering)
            self.step.set(batch.steps.get(self.segment.value, self.run))
            self.evaluator.set_constants(
                input=lambda index: batch.inputs.get(index, self.segment.value, self.run),
                start=self.initial.__getitem__,
                span=lambda _: self.span,
            )
        return entering

    def _put(self, array: Array, value: Number, *row: Whole) -> None:
        array.put_stretch(half(value), *row, self.first, only=self.is_real)

    def report(self, final: Store, outcome: Outcome[Number]) -> None:
        for index in self.evaluator.style.range(0, self.compartments):
            self._put(self.batch.final, final[index], index)
        for field in fields(outcome):
            self._put(getattr(self.batch.outcome, field.name), getattr(outcome, field.name))


def tiles(batch: Batch[Array], evaluator: Evaluator) -> Iterator[Tile]:
    for first in loop(0, batch.initial.shape[1], TRACE.get().width):
        yield Tile(batch, first, evaluator)
