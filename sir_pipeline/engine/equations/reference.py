"""The error of fixed steps, as their distance from a far more accurate run.

A comparison with the same method at another step can be fooled: both may pass over a pulse, or lag behind a wave.
"""

from collections.abc import Callable

from sir_pipeline.engine.equations.adaptive import AdaptiveStep
from sir_pipeline.engine.equations.driver import ErrorEstimate
from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.reference_steps import ORDER, ReferenceStepControl
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Variable, loop, while_any
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, Whole, higher, lanes, lower, rounded, where

SAFETY = 1.2
"""Errors are multiplied by this, since run and reference are compared at only a few times in each wave."""
_PARTS_OF_A_STEP = 4
"""Where a model can turn sharply, errors peak briefly, so a reference step is compared at more points."""
_NEAR_THE_LIMIT = 1 / 16
"""Above this share of the error allowed, the middle of each step is compared as well as its end."""
_POINTS_AFTER_A_CHANGE, _FIRST_AFTER_A_CHANGE, _CLOSER = 7.0, 0.78, 0.53
"""A change excites the fast rates, whose error may rise and fall early in the next step. So further points in that
step are compared, from this share of it, each so much closer to its start."""


def _largest(stepper: Stepper, gap: Callable[[Whole], Number]) -> Lanes:
    """The largest absolute gap in any compartment."""
    largest = Variable(0.0)
    for each in stepper.formulas.by_compartment(stepper.style, gap):
        largest.raise_to(abs(each))
    return largest.value


class ReferenceSolution(ErrorEstimate):
    """An adaptive run of its own, with its own switches, that keeps just ahead of the fixed steps."""

    def __init__(self, stepper: Stepper, tile: Tile, order: int) -> None:
        """`tile` is a second one of the same runs, and `order` that of the stepper's method."""
        super().__init__(stepper)
        self._stepper, self.taylor = stepper, Taylor(stepper.formulas, tile, ORDER, copies=1)
        self.reached, self.trough = self.taylor.time, self.taylor.trough
        self._events, self._control = Events(self.taylor), ReferenceStepControl(self.taylor, order, sharp=True)
        self._polynomials = Rows(tile.compartments * (ORDER + 1))
        self._start, self._per_time, self._moves_made, self._gap = (Variable(0.0) for _ in range(4))
        self._next_saved, self._time_apart, self._excused = (Variable(0.0) for _ in range(3))
        self._longest_apart = tile.batch.allowed.get(tile.run) * tile.span

    def _is_behind(self, time: Lanes) -> Mask:
        is_behind = self._events.is_free() & (self.taylor.time.value < time) & self.taylor.broken.value.equals(0.0)
        return is_behind & self.taylor.delays.history.is_full.value.equals(0.0) if self.taylor.delays else is_behind

    def _catch_up(self, time: Lanes, steps: Lanes, only: Mask) -> None:
        taylor, terms = self.taylor, ORDER + 1
        for going in while_any(lambda: only & self._is_behind(time)):
            step = self._control.step(taylor.tile.stop.value, steps, going)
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
        is_saved = self._holds_a_saved_time(step)
        self._gap.raise_to(self._excused.value, is_saved)
        self._excused.set(0.0, step.taken)
        for turn in loop(0, 2):
            at_end = lanes(turn) > 0.0
            time = where(at_end, step.end, 0.5 * (step.start + step.end))
            self._catch_up(time, self._stepper.attempts.value, step.taken)
            # A move that is due may have been made a moment ago in the one, and not yet in the other.
            apart = ~events.moves_made.value.equals(self._moves_made.value)
            move_pending = at_end & (events.due.value > 0.0) & apart
            self._time_apart.set(where(apart, self._time_apart.value + 0.5 * (step.end - step.start), 0.0), step.taken)
            excused = apart & ~is_saved & (self._time_apart.value <= self._longest_apart)
            comparing = step.taken & ~move_pending & (self.taylor.time.value >= time)
            x, own_x = rounded((time - self._start.value) * self._per_time.value), where(at_end, step.x, 0.5 * step.x)
            gap = self._largest_gap(step, own_x, x)
            self._gap.raise_to(gap, comparing & ~excused)
            self._excused.raise_to(gap, comparing & excused)

    def _largest_gap(self, step: Step, own_x: Lanes, x: Lanes) -> Lanes:
        def gap(index: Whole) -> Number:
            true = horner([self._polynomials[index * (ORDER + 1) + k] for k in range(ORDER + 1)], x)
            return horner(step.polynomial(index), own_x) - true

        return _largest(self.taylor, gap)

    def errors(self, events: Events) -> tuple[Lanes, Lanes]:
        stepper = self._stepper
        self._events.accumulators.finish()
        events.accumulators.compare(self._events.accumulators)
        self._gap.raise_to(_largest(stepper, lambda index: stepper.state[index] - self.taylor.state[index]))
        own = self._control.own_error(stepper.peak.size.value, stepper.state[stepper.tile.compartments])
        error = SAFETY * self._gap.value / stepper.tile.population
        return error, SAFETY * higher(own, events.accumulators.own_error())


class StepRangeReference:
    """The same for the ranges of steps in `fixed.py`, where only the clock interrupts a run."""

    def __init__(self, formulas: Formulas, tile: Tile, order: int) -> None:
        self._taylor, self._gap = Taylor(formulas, tile, ORDER, copies=1), Variable(0.0)
        self._control = ReferenceStepControl(self._taylor, order, sharp=bool(formulas.watched))
        self._near_the_limit = _NEAR_THE_LIMIT * tile.batch.allowed.get(tile.run) * tile.population

    @property
    def time(self) -> Lanes:
        """The reference stays behind if it needs far more steps than the run, which is then far too coarse."""
        return self._taylor.time.value

    @property
    def trough(self) -> Lanes:
        return self._taylor.trough.deepest.value

    def measure(self, state_at: Callable[[Lanes], Store], stop: Lanes, steps: Lanes, only: Mask) -> None:
        """Catch up with a run that has reached `stop` in so many `steps`."""
        taylor = self._taylor
        for going in while_any(lambda: only & (self.time < stop) & taylor.broken.value.equals(0.0)):
            step = self._control.step(stop, steps, going)
            self._compare(step, state_at)
            taylor.rescale(step)

    def _compare(self, step: AdaptiveStep, state_at: Callable[[Lanes], Store]) -> None:
        taylor, tile = self._taylor, self._taylor.tile

        def at(time: Lanes, only: Mask) -> None:
            state, x = state_at(time), rounded((time - step.start) * step.per_time)
            self._gap.raise_to(_largest(taylor, lambda index: state[index] - horner(step.polynomial(index), x)), only)

        # Just past a kink or a pulse, a part of a step can be much further off than the whole of it.
        done, parts = Variable(0.0), float(_PARTS_OF_A_STEP if taylor.formulas.watched else 1)
        inside: Number = 1.0
        if tile.system.triggers or tile.system.tables:
            follows_a_change = step.start.equals(tile.opened.value) & (step.start > tile.start)
            inside = where(follows_a_change, _POINTS_AFTER_A_CHANGE, 1.0)

        def wanted() -> Mask:
            return step.taken & (done.value < where(self._gap.value > self._near_the_limit, parts + inside, parts))

        share = Variable(0.5)
        for comparing in while_any(wanted):
            early = lower(step.start + done.value * (tile.step.value * (1 / parts)), step.end)
            later = step.start + share.value * (step.end - step.start)
            at(where(done.value < 1.0, step.end, where(done.value < parts, early, later)), comparing)
            share.set(where(share.value.equals(0.5), _FIRST_AFTER_A_CHANGE, _CLOSER * share.value), done.value >= parts)
            done.set(done.value + 1.0)

    def errors(self, peak_size: Lanes, total_infected: Lanes) -> tuple[Lanes, Lanes]:
        """The largest in a compartment, and the largest relative to a value's own size."""
        return SAFETY * self._gap.value, SAFETY * self._control.own_error(peak_size, total_infected)
