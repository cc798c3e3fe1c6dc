"""Fixed steps for a system that must be looked at after each one: it has conditions, moves or measures.

Within a step, all is read from cubics through the values and derivatives at its ends. A step that holds a switch ends
there, and the next one goes on to where it would have ended.
"""

from typing import Any

from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.equations.tableaux import Tableau
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Mask, Number, higher, is_finite, lanes, lower, rounded, where
from sir_pipeline.model.schedule import SNAP

_CUBIC = 3
"""The degree of the Hermite interpolant through both ends of a step."""
_STEEPEST = 1e3
"""A starting slope per step says nothing of the step if it is this many times the heights and the last slope."""


class RungeKutta(Stepper):
    def __init__(self, formulas: Formulas, tile: Tile, tableau: Tableau) -> None:
        super().__init__(formulas, tile, _CUBIC, copies=1)
        self._tableau = tableau
        self._origin, self._done, self._length = Variable(tile.start), Variable(0.0), Variable(0.0)

    def attempt(self, going: Mask) -> Step:
        formulas, tile, style, slots = self.formulas, self.tile, self.style, self.slots
        start, stop = self.time.value, tile.stop.value
        self._length.set(tile.step.value, start.equals(self._origin.value))
        goal = self._origin.value + (self._done.value + 1.0) * self._length.value
        goal = where(goal + SNAP * self._length.value + 1e-14 * abs(stop) < stop, goal, stop)
        unit = where(going, goal - start, 1.0)
        targets = [*formulas.state, *formulas.derivatives, *formulas.tracked, *formulas.tracked.values()]
        first = tile.evaluator.values([*targets, *formulas.levels], start, self.state)
        levels = formulas.levels, first

        def derivatives(share: float, stage: Store) -> Store:
            values = (
                first
                if stage is self.state
                else tile.evaluator.values(formulas.derivatives, start + share * unit, stage, levels)
            )
            return formulas.derivatives_in(values, tile.evaluator)

        state = self._tableau.step(style, derivatives, self.state, formulas.size, unit)
        last = tile.evaluator.values(targets, goal, state, levels)
        series = Series(style, tile.evaluator.tape.varying_size, _CUBIC, 1)
        pairs = {slots[node]: slots[slope] for node, slope in formulas.tracked.items()}
        pairs |= dict(formulas.derivative_slots(tile.evaluator.tape))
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
        return Step(taken, start, end, unit, per_time, x, series, state, values, self.lowest_in(state))


def _cubic(start: Number, end: Number, start_slope: Number, end_slope: Number) -> list[Any]:
    """The Hermite cubic through the values and the derivatives per step at a step's ends.

    It is a straight line where a slope is undefined, as that of sqrt is at 0, or after a leap, such as I/N makes when
    the first people reach an empty group.
    """
    gain = lanes(end) - start
    defined = is_finite(lanes(start_slope) + end_slope)
    defined = defined & (
        abs(lanes(start_slope)) <= _STEEPEST * (abs(lanes(start)) + abs(lanes(end)) + abs(lanes(end_slope)))
    )
    start_slope, end_slope = where(defined, start_slope, gain), where(defined, end_slope, gain)
    return [lanes(start), start_slope, 3.0 * gain - 2.0 * start_slope - end_slope, start_slope + end_slope - 2.0 * gain]
