"""The interface of a method of integration, and what all methods keep of a run under way."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.delays import Delays
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.records import Peak, Signs, Trough
from sir_pipeline.engine.equations.steps import MAX_STEPS
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.equations.underflow import Underflow
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, Whole, half, higher, lanes, lower, where
from sir_pipeline.model.rows import row_range

ROUNDING = 1e-15
"""A relative error of a few units in the last place."""
_SHORTEST_SHARE = 1e-24
"""Of the span: the shortest step near time 0, where rounding sets no limit."""
_LEAST_OVERSHOOT, _MOST_PAST_A_JUMP = 2.0**-44, 2.0**-24
"""Shares of a step by which it passes a switch: just clear of rounding, and at most far below any tolerance."""
_SWITCH_PRECISION = 2.0**-50
"""The share of a step to which a switch is located. It is well below the least overshoot."""
_REVIEW_EVERY = 2.0**15
"""Steps between two checks of a run's progress. Ordinary runs end before the first."""
_FAR_BEYOND_THE_LIMIT = 64.0
"""A run is given up early if it would pass the limit on steps this many times over, since its pace may change."""


@dataclass(frozen=True)
class Step:
    """One attempted step. Its polynomials are in x = (t - start)/unit, and `per_time` is 1/unit."""

    taken: Mask
    start: Lanes
    end: Lanes
    unit: Lanes
    per_time: Lanes
    x: Lanes
    """The x at which the step ends."""
    series: Series
    state: Store
    """The state at the end."""
    values: Store
    """The nodes' values at the end, with every condition as it was at the start."""
    lowest: Lanes
    """The lowest compartment at the end, or 0."""

    def polynomial(self, slot: Whole) -> list[Any]:
        return [half(coefficient) for coefficient in self.series.polynomial(slot)]


class Overshoot:
    """A step ends a little past a switch, as the next one reads its side from the sign. Where rounding hides that, it
    goes further past each time."""

    def __init__(self, most: float) -> None:
        self._share, self._most = Variable(_LEAST_OVERSHOOT), most

    def past(self, x: Lanes, end: Lanes, only: Mask) -> Lanes:
        """The point just past x, or infinity unless x is before `end`.

        A switch within a few overshoots of the step's start is the last one again, so the overshoot was too small.
        """
        share = self._share.value
        stuck = (x < end) & (x <= 4.0 * share * end)
        self._share.set(where(stuck, lower(16.0 * share, self._most), higher(share / 16.0, _LEAST_OVERSHOOT)), only)
        return where(x < end, x + share * end, math.inf)


class Stepper(ABC):
    """`degree` is that of a step's polynomials.

    With `copies` of 2, a second state follows the same steps. It has no say in them.
    """

    is_adaptive: ClassVar[bool] = False

    def __init__(self, formulas: Formulas, tile: Tile, degree: int, copies: int) -> None:
        self.formulas, self.tile, self.degree, self.copies = formulas, tile, degree, copies
        self.trough: Trough | None = None
        self.style, self.slots = tile.evaluator.style, tile.evaluator.tape.slots
        self.peak_slot = row_range(self.slots[formulas.peak]).start
        self.time, self.state, self.attempts = Variable(tile.start), tile.new_state(copies), Variable(0.0)
        self.peak, self.signs = Peak(tile.start), Signs()
        self.underflow = Underflow(
            self.style, [] if formulas.system.flows_use_history else formulas.strains, formulas.rows
        )
        self.delays = tile.evaluator.past = Delays(self) if formulas.lags else None
        self.broken = Variable(0.0)
        """1 once the state is undefined."""
        self.steps_ahead = Variable(0.0)
        """0, until the run is stopped for being stiff. Then it is how many more steps it would have taken."""
        self._past_jumps = Overshoot(_MOST_PAST_A_JUMP)

    @abstractmethod
    def attempt(self, going: Mask) -> Step:
        """Try a step that ends at the tile's next stop or before, and just past any jump. `take` makes it final."""

    def rescale(self, step: Step) -> None:  # noqa: B027  Only some follow the infected below the smallest float.
        """Rescale the state against underflow, once nothing more is to be read from the step."""

    def shortest_step(self, start: Lanes) -> Lanes:
        return ROUNDING * abs(start) + _SHORTEST_SHARE * self.tile.span

    def stop_at_switches(self, series: Series, switches: list[int], x: Variable, only: Mask) -> None:
        """Bring x back to where the first of these changes sign."""
        for slot in self.style.each([self.slots[node] for node in switches]):
            polynomial = [half(coefficient) for coefficient in series.polynomial(slot)]
            sign = where(polynomial[0] > 0.0, 1.0, -1.0)
            polynomials.stop_at_zero(polynomials.scaled(polynomial, sign), x, only, _SWITCH_PRECISION)

    def first_jump(self, series: Series, end: Lanes, only: Mask) -> Lanes:
        """The x just past the first jump, or infinity if there is none before `end`."""
        x = Variable(end)
        self.stop_at_switches(series, self.formulas.jumps, x, only)
        return self._past_jumps.past(x.value, end, only)

    def take(self, step: Step) -> None:
        self.time.set(step.end, step.taken)
        if self.delays:
            self.delays.record(step)
        for index in self.style.range(0, self.formulas.size):
            self.state[index] = where(step.taken, step.state[index], self.state[index])

    def lowest_in(self, state: Store) -> Lanes:
        lowest = Variable(0.0)
        for index in self.style.range(0, self.formulas.compartments):
            lowest.lower_to(half(state[index]))
        return lowest.value

    def note_signs(self, step: Step) -> None:
        self.signs.lowest.lower_to(step.lowest, step.taken)
        for slot in self.style.each([self.slots[each] for each in self.formulas.infections]):
            self.signs.lowest_flow.lower_to(step.values[slot], step.taken)

    def follow_peak(self, peak: Peak, slot: Whole, step: Step, noise: Number) -> None:
        """`noise` is how far off the height may be."""
        tile, unscaled, polynomial = self.tile, self.underflow.unscaled, step.polynomial(slot)
        with rarely(opening := step.taken & step.start.equals(tile.opened.value)):
            peak.open(unscaled(polynomial[0]), step.start, opening)
        height, slope = map(lanes, polynomials.with_slope(polynomial, step.x))
        with rarely(inside := step.taken & polynomials.may_peak_above(polynomial, step.x, peak.size.value)):
            x, top = polynomials.highest_point(polynomial, step.x)
            peak.offer(unscaled(top), lower(step.start + x * step.unit, step.end), inside)
        peak.offer(unscaled(height), step.end, step.taken)
        with rarely(closing := step.taken & step.end.equals(tile.stop.value)):
            peak.close(unscaled(height), unscaled(slope * step.per_time), tile.opened.value, step.end, noise, closing)

    def find_peak(self, step: Step, noise: Number) -> None:
        self.follow_peak(self.peak, self.peak_slot, step, noise)


class Budget:
    """A run is given up at the limit of a count, or as soon as its recent pace would take many times as many."""

    def __init__(self, stepper: Stepper, count: Variable) -> None:
        self._stepper, self._count, self._most = stepper, count, stepper.tile.batch.most_steps.get()
        self._allowed, self._reviewed = Variable(lower(self._most, _REVIEW_EVERY)), Variable(stepper.tile.start)

    def has_further_to_go(self) -> Mask:
        stepper = self._stepper
        time, count, end = stepper.time.value, self._count.value, stepper.tile.end
        with rarely(due := count.equals(self._allowed.value)):
            most_reviews = _FAR_BEYOND_THE_LIMIT * MAX_STEPS / _REVIEW_EVERY
            within_reach = (time - self._reviewed.value) * most_reviews > end - time
            self._allowed.set(lower(count + _REVIEW_EVERY, self._most), due & within_reach)
            self._reviewed.set(time, due)
        is_stopped = stepper.broken.value + stepper.steps_ahead.value > 0.0
        if stepper.delays:
            is_stopped |= stepper.delays.history.is_full.value > 0.0
        return (time < end) & (count < self._allowed.value) & ~is_stopped
