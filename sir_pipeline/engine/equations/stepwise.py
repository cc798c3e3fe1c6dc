"""Fixed steps for a system that must be looked at after each one: it has tests, moves or measures.

Within a step, all is read from cubics through the values and slopes at its ends. A step that holds a switch ends there,
and the next one goes on to where it would have ended.
"""

import math
from typing import Any

from sir_pipeline.engine.algebra.tape import Evaluator, Series
from sir_pipeline.engine.equations import yardstick
from sir_pipeline.engine.equations.course import Budget, Course, Step
from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.saving import Saver
from sir_pipeline.engine.equations.steps import SNAP
from sir_pipeline.engine.equations.tableaux import Tableau
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Batch, Outcome, Tile, tiles
from sir_pipeline.engine.lanes.control import Cell, loop, while_any
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.styles import Store, Style
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, higher, is_finite, lanes, lower, rounded, where

_CUBIC = 3
_STEEPEST = 1e3
"""A starting slope per step says nothing of the step if it is this many times the heights and the last slope."""


def write_stepwise(formulas: Formulas, style: Style, tableau: Tableau, measured: bool, batch: Batch[Array]) -> None:
    first = Evaluator(formulas.tape(*formulas.tracked.values()), style, matrices=batch.agenda.matrices)
    second = Evaluator(formulas.tape(), style, matrices=batch.agenda.matrices) if measured else None
    for tile in tiles(formulas.system, batch, first):
        companion = None
        if second:
            companion = _Companion(formulas, Tile(formulas.system, batch, tile.first, second), tableau.order)
        _run(_RungeKutta(formulas, tile, tableau), companion)


def _run(course: "_RungeKutta", companion: "_Companion | None") -> None:
    tile, events, saver, longest = course.tile, Events(course), Saver(course, _CUBIC), Cell(0.0)
    budget = Budget(course, events.count)
    for going in while_any(lambda: events.is_free() & budget.has_further_to_go()):
        step = course.attempt(going)
        course.take(step)
        longest.raise_to(tile.step.value, step.taken)
        course.note_signs(step)
        course.find_peak(step, 0.0)
        events.gauges.follow(step)
        saver.save(step)
        events.after(step)
        if companion:
            companion.measure(step, events, course.attempts.value)
    saver.finish()
    events.gauges.finish()
    error, own_error = companion.errors(course, events) if companion else (math.nan, math.nan)
    outcome = Outcome[Number](
        peak_size=course.peak.size.value,
        peak_time=course.peak.time.value,
        total_infected=where(course.broken.value > 0.0, math.nan, course.state[tile.compartments]),
        error=error / tile.population,
        own_error=own_error,
        lowest=course.signs.depth(tile.span) / tile.population,
        step=longest.value,
        steps=course.attempts.value,
        switches=where(course.time.value < tile.end, math.inf, events.switches()),
        reached=lower(course.time.value, companion.taylor.time.value) if companion else course.time.value,
        growth=course.peak.growth.value,
        trough=companion.taylor.trough.deepest.value if companion else math.inf,
    )
    tile.report(course.state, outcome, events.gauges.values)


class _RungeKutta(Course):
    def __init__(self, formulas: Formulas, tile: Tile, tableau: Tableau) -> None:
        super().__init__(formulas, tile, copies=1)
        self._tableau, self._origin, self._done, self._length = tableau, Cell(tile.start), Cell(0.0), Cell(0.0)

    def attempt(self, going: Mask) -> Step:
        formulas, tile, style, slots = self.formulas, self.tile, self.style, self.slots
        start, stop = self.time.value, tile.stop.value
        self._length.set(tile.step.value, start.equals(self._origin.value))
        goal = self._origin.value + (self._done.value + 1.0) * self._length.value
        goal = where(goal + SNAP * self._length.value + 1e-14 * abs(stop) < stop, goal, stop)
        unit = where(going, goal - start, 1.0)
        targets = [*formulas.slopes, *formulas.tracked, *formulas.tracked.values()]
        first = tile.evaluator.values([*targets, *formulas.levels], start, self.state)
        levels = formulas.levels, first

        def slopes(share: float, stage: Store) -> Store:
            values = (
                first
                if stage is self.state
                else tile.evaluator.values(formulas.slopes, start + share * unit, stage, levels)
            )
            return formulas.slopes_in(values, tile.evaluator)

        state = self._tableau.step(style, slopes, self.state, formulas.size, unit)
        last = tile.evaluator.values(targets, goal, state, levels)
        series = Series(style, tile.evaluator.tape.varying_size, _CUBIC, 1)
        pairs = {slots[node]: slots[slope] for node, slope in formulas.tracked.items()}
        pairs |= dict(formulas.slope_slots(tile.evaluator.tape))
        for slot, slope in style.rows_of(list(pairs.items())):
            for k, coefficient in enumerate(_cubic(first[slot], last[slot], first[slope] * unit, last[slope] * unit)):
                series[slot, k] = coefficient
        end, x, per_time = goal, lanes(1.0), 1.0 / unit
        if formulas.jumps:
            end = lower(goal, start + higher(self.first_jump(series, x, going) * unit, self.shortest_step(start)))
            x = where(end < goal, rounded((end - start) * per_time), 1.0)
            for index in style.range(0, formulas.size):
                state[index] = where(end < goal, horner(series.polynomial(index), x), state[index])
        for index in style.range(0, formulas.size):
            self.broken.set(1.0, going & ~is_finite(lanes(state[index])))
        taken = going & self.broken.value.equals(0.0)
        self.attempts.set(self.attempts.value + 1.0, going)
        self._done.set(where(end < stop, self._done.value + 1.0, 0.0), taken & end.equals(goal))
        self._origin.set(stop, taken & end.equals(stop))
        values = tile.evaluator.values([*formulas.infections, *formulas.jumps], end, state, levels)
        return Step(taken, start, end, unit, per_time, x, series, state, values)


def _cubic(start: Number, end: Number, rising: Number, falling: Number) -> list[Any]:
    """From the heights and the slopes per step at its ends. Without a slope, as sqrt has none at 0, it is a line.

    So it is after a leap, such as I/N makes when the first people reach an empty group.
    """
    gain = lanes(end) - start
    defined = is_finite(lanes(rising) + falling)
    defined = defined & (abs(lanes(rising)) <= _STEEPEST * (abs(lanes(start)) + abs(lanes(end)) + abs(lanes(falling))))
    rising, falling = where(defined, rising, gain), where(defined, falling, gain)
    return [lanes(start), rising, 3.0 * gain - 2.0 * rising - falling, rising + falling - 2.0 * gain]


class _Companion:
    """An adaptive run of its own, with its own switches, that keeps just ahead of the fixed steps."""

    def __init__(self, formulas: Formulas, tile: Tile, order: int) -> None:
        self.taylor = Taylor(formulas, tile, yardstick.ORDER, copies=1)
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
            self._events.gauges.follow(step)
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

    def measure(self, step: Step, events: Events, steps: Lanes) -> None:
        """In the middle of a step, and at its end.

        The two set off a triggered move a little apart, and in between they differ by all of it, however short the
        step. That is excused for the tolerance's share of the span, but never in or just before a step that is saved.
        """
        terms, is_saved = yardstick.ORDER + 1, self._holds_a_saved_time(step)
        self._gap.raise_to(self._excused.value, is_saved)
        self._excused.set(0.0, step.taken)
        for turn in loop(0, 2):
            at_end = lanes(turn) > 0.0
            time = where(at_end, step.end, 0.5 * (step.start + step.end))
            self._catch_up(time, steps, step.taken)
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

    def errors(self, course: Course, events: Events) -> tuple[Lanes, Lanes]:
        self._events.gauges.finish()
        events.gauges.compare(self._events.gauges)
        for index in course.style.range(0, course.tile.compartments):
            self._gap.raise_to(abs(course.state[index] - self.taylor.state[index]))
        own = self._pace.own_error(course.peak.size.value, course.state[course.tile.compartments])
        return yardstick.SAFETY * self._gap.value, yardstick.SAFETY * higher(own, events.gauges.own_error())
