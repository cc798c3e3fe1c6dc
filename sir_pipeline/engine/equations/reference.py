"""The error of fixed steps between events, as their distance from a far more accurate run."""

from sir_pipeline.engine.equations import yardstick
from sir_pipeline.engine.equations.driver import ErrorEstimate
from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Cell, loop, while_any
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, lanes, rounded, where


class ReferenceSolution(ErrorEstimate):
    """An adaptive run of its own, with its own switches, that keeps just ahead of the fixed steps."""

    def __init__(self, stepper: Stepper, tile: Tile, order: int) -> None:
        """`tile` is a second one of the same runs, and `order` that of the stepper's method."""
        super().__init__(stepper)
        self._stepper, self.taylor = stepper, Taylor(stepper.formulas, tile, yardstick.ORDER, copies=1)
        self.reached, self.trough = self.taylor.time, self.taylor.trough
        self._events, self._pace = Events(self.taylor), yardstick.Pace(self.taylor, order, sharp=True)
        self._polynomials = Rows(tile.compartments * (yardstick.ORDER + 1))
        self._start, self._per_time, self._moves_made, self._gap = (Cell(0.0) for _ in range(4))
        self._next_saved, self._time_apart, self._excused = (Cell(0.0) for _ in range(3))
        self._longest_apart = tile.batch.allowed.get(tile.run) * tile.span

    def _is_behind(self, time: Lanes) -> Mask:
        return self._events.is_free() & (self.taylor.time.value < time) & self.taylor.broken.value.equals(0.0)

    def _catch_up(self, time: Lanes, steps: Lanes, only: Mask) -> None:
        taylor, terms = self.taylor, yardstick.ORDER + 1
        for going in while_any(lambda: only & self._is_behind(time)):
            step = self._pace.step(taylor.tile.stop.value, steps, going)
            self._events.accumulators.follow(step)
            for index in taylor.style.range(0, taylor.tile.compartments):
                for k, coefficient in enumerate(step.polynomial(index)):
                    self._polynomials.cell(index * terms + k).set(coefficient, step.taken)
            self._start.set(step.start, step.taken)
            self._per_time.set(step.per_time, step.taken)
            self._moves_made.set(self._events.moves_made.value, step.taken)
            self._events.after(step)
            taylor.rescale(step)

    def _holds_a_saved_time(self, step: Step) -> Mask:
        times, position = self.taylor.tile.batch.times, self._next_saved
        holds = step.taken & (times.get(position.value) <= step.end)
        for passed in while_any(lambda: step.taken & (times.get(position.value) < step.end)):
            position.set(position.value + 1.0, passed)
        return holds

    def after_events(self, step: Step, events: Events) -> None:
        """Compare them in the middle of a step, and at its end.

        The two set off a triggered move a little apart, and in between they differ by all of it, however short the
        step. That is excused for the tolerance's share of the span, but never in or just before a step that is saved.
        """
        terms, is_saved = yardstick.ORDER + 1, self._holds_a_saved_time(step)
        self._gap.raise_to(self._excused.value, is_saved)
        self._excused.set(0.0, step.taken)
        for turn in loop(0, 2):
            at_end = lanes(turn) > 0.0
            time = where(at_end, step.end, 0.5 * (step.start + step.end))
            self._catch_up(time, self._stepper.attempts.value, step.taken)
            # A move that is due may have been made a moment ago in the one, and not yet in the other.
            apart = ~events.moves_made.value.equals(self._moves_made.value)
            astride = at_end & (events.due.value > 0.0) & apart
            self._time_apart.set(where(apart, self._time_apart.value + 0.5 * (step.end - step.start), 0.0), step.taken)
            excused = apart & ~is_saved & (self._time_apart.value <= self._longest_apart)
            comparing = step.taken & ~astride & (self.taylor.time.value >= time)
            x, own_x = rounded((time - self._start.value) * self._per_time.value), where(at_end, step.x, 0.5 * step.x)
            for index in self.taylor.style.range(0, self.taylor.tile.compartments):
                true = horner([self._polynomials[index * terms + k] for k in range(terms)], x)
                gap = abs(horner(step.polynomial(index), own_x) - true)
                self._gap.raise_to(gap, comparing & ~excused)
                self._excused.raise_to(gap, comparing & excused)

    def errors(self, events: Events) -> tuple[Lanes, Lanes]:
        stepper = self._stepper
        self._events.accumulators.finish()
        events.accumulators.compare(self._events.accumulators)
        for index in stepper.style.range(0, stepper.tile.compartments):
            self._gap.raise_to(abs(stepper.state[index] - self.taylor.state[index]))
        own = self._pace.own_error(stepper.peak.size.value, stepper.state[stepper.tile.compartments])
        error = yardstick.SAFETY * self._gap.value / stepper.tile.population
        return error, yardstick.SAFETY * higher(own, events.accumulators.own_error())
