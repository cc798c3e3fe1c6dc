"""What happens between two steps: changes start and end, people move, and conditions take their new values."""

import math

from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.accumulators import Accumulators
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.event_loop import EventLoop
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Half, Store
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Whole,
    copysign,
    half,
    is_finite,
    lanes,
    lower,
    paired,
    where,
)
from sir_pipeline.model.rows import count_rows
from sir_pipeline.model.schedule import just_after

_RAPID_SWITCH, _MOST_RAPID_SWITCHES = 2.0**-16, 256.0
"""A run is chattering once this many steps in a row have ended at a switch within this share of their length."""
_ALL_MOVED = 1e-13
"""What is left below this share of a move is rounding, as after 0.3*I and 0.7*I. It could grow into an epidemic."""


class Events(EventLoop):
    """The event loop of the differential equations.

    The shadow takes its run's steps, but would by itself meet a switch a little later or earlier. That time is its
    `lateness`. The shadow is moved along its derivatives by the lateness before the switch, and back after it.
    """

    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper.formulas, stepper.tile.timeline, stepper.tile.evaluator, due=1.0)
        self._stepper, self._formulas = stepper, stepper.formulas
        self.accumulators = Accumulators(stepper)
        self.count, self.moves_made = Variable(0.0), Variable(0.0)
        self._has_moved = Variable(0.0)
        """1 if people have moved in this round, after its values were read."""
        self.chattering = Variable(0.0)
        """1 once the run switches without end."""
        self.near_tangency = Variable(0.0)
        """1 once the run has come so close to just touching a switch that its error leaves open whether it crosses."""
        self._rapid_switches, self._lateness = Variable(0.0), Variable(0.0)
        self._shadowed = stepper.copies == 2 and bool(self._formulas.state_jumps)
        self._late_starts = Rows(count_rows(self._formulas.system.change_rows))
        self._with_triggers = [change for change, *_ in self._formulas.triggers]
        for change in self.style.each(self._with_triggers):
            self._late_starts[change] = 0.0

    def after(self, step: Step) -> None:
        """Note which lanes have reached a switch or a time at which something is due."""
        formulas, tile = self._formulas, self._stepper.tile
        due = step.taken & (step.end >= tile.stop.value)
        if not (formulas.system.moves or formulas.system.tables or formulas.lags):
            due = due & (step.end < tile.end)
        if formulas.state_jumps:
            crossed = step.taken & self._flipped(step, formulas.state_jumps)
            self._rapid_switches.set(
                where(crossed, self._rapid_switches.value + where(step.x < _RAPID_SWITCH, 1.0, 0.0), 0.0), step.taken
            )
            self.chattering.set(1.0, self._rapid_switches.value > _MOST_RAPID_SWITCHES)
            due = due | crossed
        if clock := [node for node in formulas.jumps if node not in formulas.state_jumps]:
            due = due | (step.taken & self._flipped(step, clock))
        self.due.set(1.0, due)
        if self._shadowed:
            self._detect_near_tangency(step)
            with rarely(due):
                self._find_lateness(step, due)
                self._shift_shadow(step.values, self._lateness.value)

    def _flipped(self, step: Step, switches: list[int]) -> Mask:
        flipped = Variable(0.0)
        for slot in self.style.each([self.slots[node] for node in switches]):
            flipped.set(1.0, _has_flipped(step, slot))
        return flipped.value > 0.0

    def _detect_near_tangency(self, step: Step) -> None:
        for slot in self.style.each([self.slots[node] for node in self._formulas.state_jumps]):
            polynomial = step.polynomial(slot)
            sign = where(polynomial[0] > 0.0, -1.0, 1.0)
            _, slope = polynomials.with_slope(polynomial, step.x)
            with rarely(turning := step.taken & (lanes(sign * polynomial[1]) > 0.0) & (lanes(sign * slope) <= 0.0)):
                x, nearest = polynomials.highest_point(polynomials.scaled(polynomial, sign), step.x)
                both = polynomials.horner(step.series.polynomial(slot), x)
                self.near_tangency.set(1.0, turning & (abs(nearest) < abs(half(both, 1) - half(both))))

    def _find_lateness(self, step: Step, due: Mask) -> None:
        stepper, timeline, lateness = self._stepper, self._stepper.tile.timeline, self._lateness
        for change in self.style.each(self._with_triggers):
            lateness.set(self._late_starts[change], due & (timeline.next_time_of(change) <= just_after(step.end)))
        if stepper.delays:
            stepper.delays.find_lateness(step.end, lateness, due)
        for slot in self.style.each([stepper.slots[node] for node in self._formulas.state_jumps]):
            both = polynomials.horner(step.series.polynomial(slot), step.x)
            gap = lanes(half(both, 1) - half(both))
            slope, curvature = map(lanes, polynomials.with_slope(polynomials.derivative(step.polynomial(slot)), step.x))
            late, crossed = -gap / slope * step.unit, due & _has_flipped(step, slot)
            lateness.set(late, crossed & is_finite(late) & (abs(late) > abs(lateness.value)))
            self.near_tangency.set(1.0, crossed & (abs(slope) < 2.0 * abs(gap / slope * curvature)))

    def _shift_shadow(self, values: Store, time: Lanes) -> None:
        state = self._stepper.state
        for index, slope in self.style.rows_of(self._formulas.derivative_slots(self._stepper.tile.evaluator.tape)):
            own, other = half(state[index]), half(state[index], 1)
            state[index] = paired(own, where(time.equals(0.0), other, copysign(other + values[slope] * time, own)))

    def settle(self) -> None:
        stepper, time = self._stepper, self._stepper.time.value
        with rarely(due := self.due.value > 0.0):
            self.count.set(self.count.value + 1.0, due & stepper.delays.is_an_event(time) if stepper.delays else due)
            self.take_up_what_is_due(time)
            if self._shadowed:
                derivatives = stepper.tile.evaluator.values(self._formulas.derivatives, time, stepper.state)
                self._shift_shadow(derivatives, -self._lateness.value)
                self._lateness.set(0.0)

    def _enter(self, going: Mask) -> Store:
        stepper, targets = self._stepper, [*self._formulas.between_steps, *self.accumulators.read_between_steps]
        is_an_event = stepper.delays.is_an_event(stepper.time.value) if stepper.delays else going
        stepper.tile.enter(stepper.time.value, going)
        if stepper.delays:
            stepper.delays.enter(is_an_event, self._lateness.value, going)
        return stepper.tile.evaluator.values(targets, stepper.time.value, stepper.state)

    def _after_a_round(self, values: Store, going: Mask) -> None:
        # The state before a move at the very start, such as the first cases, is no part of the run.
        reading = going & ~((self._has_moved.value > 0.0) & self._stepper.time.value.equals(self._stepper.tile.start))
        self.accumulators.between_steps(values, self._lateness.value, reading, going & self.due.value.equals(0.0))
        self._has_moved.set(0.0)

    def _give_up(self, endless: Mask) -> None:
        self.chattering.set(1.0, endless)

    def _triggered(self, change: Whole, only: Mask) -> None:
        self._late_starts.cell(change).set(self._lateness.value, only)

    def _move(self, values: Store, moving: Mask) -> None:
        stepper, formulas, tile = self._stepper, self._formulas, self._stepper.tile
        fresh, slots, others = self.timeline.fresh, self.slots, values
        every_group = formulas.rows[0]  # An amount that is the same in all groups still counts in each.
        if stepper.copies == 2:
            others = tile.evaluator.values(formulas.between_steps, stepper.time.value, Half(stepper.state, 1))
        for sign, move_terms in formulas.move_terms.items():
            table = [(change, slots[node], rows, every_group) for change, node, rows in move_terms]
            for change, slot, index, _ in self.style.rows_of(table):
                both = paired(values[slot], others[slot]) if stepper.copies == 2 else values[slot]
                amount = where(moving & (fresh[change] > 0.0), sign * both, 0.0)
                after = stepper.state[index] + amount
                stepper.state[index] = where(abs(after) <= _ALL_MOVED * abs(amount), 0.0, after) if sign < 0 else after
                stepper.broken.set(1.0, ~is_finite(half(amount)))
        for change, slot in self.style.rows_of([(change, slots[node]) for change, node in formulas.infecting]):
            stepper.signs.lowest_flow.lower_to(lower(0.0, values[slot] / tile.span), moving & (fresh[change] > 0.0))
        for index in self.style.range(0, formulas.compartments):
            stepper.signs.lowest.lower_to(half(stepper.state[index]), moving)
            tile.base[index] = where(moving, half(stepper.state[index]), tile.base[index])
        self._has_moved.set(1.0, moving)
        self.moves_made.set(self.moves_made.value + 1.0, moving)

    def is_free(self) -> Mask:
        """Handle the events that are due, and return the lanes that are not chattering."""
        self.settle()
        return self.chattering.value.equals(0.0)

    def switches(self) -> Lanes:
        """How often the run stopped for an event. It is infinite for a run that is chattering."""
        return where(self.chattering.value > 0.0, math.inf, self.count.value)


def _has_flipped(step: Step, slot: Whole) -> Mask:
    before, after = lanes(half(step.series[slot, 0])) > 0.0, lanes(step.values[slot]) > 0.0
    return (before & ~after) | (after & ~before)
