"""Linearly implicit steps for stiff runs, by the Rosenbrock method Rodas5P, which is L-stable.

Saved times, peaks and switches are read from a step's interpolant, so its error is controlled as well as that at the
step's end. That error is the defect, filtered by the step's matrix so that fast rates do not inflate it.
"""

import math

from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.adaptive import FIRST_SHARE, AdaptiveStep, AdaptiveStepper, relative_norm
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.rosenbrock_stages import DEGREE, Derivatives, Stages
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Variable, loop, rarely
from sir_pipeline.engine.lanes.elementary import rough_exp2, rough_log2
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Half, Source, Store
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Number,
    Whole,
    half,
    higher,
    is_finite,
    lanes,
    lower,
    rounded,
    where,
)
from sir_pipeline.model.functions import Smoothness

_WATCHED_DEGREE = 10
"""The degree of the series of what is computed from the state, such as a peak expression or a condition."""
_LOCAL_SHARE, _LEAST_ERROR = 0.01, 1e-14
"""A step may have this share of the error allowed. Below the second number, rounding hides its error."""
_DEFECT_POINTS = {0.0: 0.25, 0.72: 1.0}
"""Where the defect is taken, with its weight. Near 0.72 the interpolant is furthest off, and 0 sees an early kink."""
# Factors from one step's length to the next, as logarithms to base 2.
_MOST_GROWTH, _MOST_SHRINKING, _SAFETY, _WITHOUT_AN_ESTIMATE = 3.3, -10.0, -0.25, -1.5
_CHANGE_AFTER_REJECTION, _LEAST_AFTER_REJECTION = 0.4, 1e-7
"""After a rejection, the next step is short enough for the state to change by this share at its present speed. What
fills from nothing has no such time scale, so the next step is at least the second share of the last."""
_MOST_ERROR_IN_A_SWITCH = 0.02
"""The relative error allowed in a switching function. A larger one could hide a kink or a sharp turn in a step."""


class Rosenbrock(AdaptiveStepper):
    def __init__(self, formulas: Formulas, tile: Tile, copies: int) -> None:
        super().__init__(formulas, tile, _WATCHED_DEGREE if formulas.watched else DEGREE, copies)
        self._unit, self._growth = Variable(tile.span * FIRST_SHARE), Variable(_MOST_GROWTH)
        self._limit = _LOCAL_SHARE * self.allowed + _LEAST_ERROR

    def attempt(self, going: Mask) -> AdaptiveStep:
        formulas, style, start = self.formulas, self.style, self.time.value
        shortest = self.shortest_step(start)
        goal = lower(start + higher(self._unit.value, shortest), self.furthest)
        unit = where(going, goal - start, 1.0)
        forced, per_time = going & (unit <= 2.0 * shortest), 1.0 / unit
        linearised = self.tile.evaluator.linearised(
            [*formulas.derivatives, *formulas.levels], start, self.state, self.copies
        )
        first, sums_before = linearised.values, self.sums(self.state.__getitem__)

        def derivatives(x: Number, state: Source, copies: int) -> Store:
            evaluator = self.tile.evaluator
            values = evaluator.values(formulas.derivatives, start + x * unit, state, (formulas.levels, first), copies)
            return formulas.derivatives_in(values, evaluator, copies)

        stages = Stages(self, linearised, derivatives, unit)
        # Just past its switch, a branch such as sqrt(10 - t) may have no value. Euler's step crosses the rest.
        crossing: Mask | bool = False
        if formulas.jumps:
            total = style.sum(formulas.size, lambda index: half(stages.increment(index)), 1)
            crossing = forced & ~is_finite(lanes(total))
        at_start = formulas.derivatives_in(Half(first, 0), self.tile.evaluator)
        series = self._polynomials(stages, start, unit, at_start, crossing)

        end, x = goal, lanes(1.0)
        if formulas.watched:
            event = self._first_event(series, x, going)
            end = where(event < math.inf, lower(start + higher(event * unit, shortest), goal), goal)
            x = where(end < goal, rounded((end - start) * per_time), 1.0)
        errors = self._errors(stages, at_start, derivatives, unit, x)
        state = style.values(formulas.size, self.copies)
        for index in style.range(0, formulas.size):
            errors[index] = where(crossing, 0.0, errors[index])
            whole = self.state[index] + stages.increment(index)
            inside = polynomials.horner(series.polynomial(index)[: DEGREE + 1], x)
            state[index] = where((end < goal) | crossing, inside, whole) if formulas.watched else whole
        targets = [*formulas.derivatives, *formulas.infections, *formulas.jumps]
        values = self.tile.evaluator.values(targets, end, state, (formulas.levels, first))

        sums, sums_of_errors = self.several_sums(state.__getitem__, errors.__getitem__)
        share = relative_norm(sums_of_errors, list(map(higher, sums_before, sums)))
        in_switches = self._switch_error_ratio(series, end, state, errors, first)
        error_ratio = higher(share / self._limit, lower(share / _LEAST_ERROR, in_switches))
        log_factor = -rough_log2(error_ratio) * (1 / (DEGREE + 1)) + _SAFETY
        if formulas.watched:
            tails = higher(*(self.watched_term_size(series, k) for k in (_WATCHED_DEGREE - 1, _WATCHED_DEGREE)))
            tails = tails / (self.allowed + _LEAST_ERROR)
            error_ratio = higher(error_ratio, tails)
            log_factor = lower(log_factor, -rough_log2(tails) * (1 / (_WATCHED_DEGREE - 1)) + _SAFETY)
        is_estimated = is_finite(error_ratio)
        taken = going & is_estimated & ((error_ratio <= 1.0) | forced)
        if formulas.singular:  # Cutting it short would not do: its polynomial is accurate only beside its whole change.
            longest = self.longest_from_a_singularity(series)
            taken &= forced | (unit <= 2.0 * longest)
        self.broken.set(1.0, forced & ~taken)
        self.attempts.set(self.attempts.value + 1.0, going)
        self._choose_next(where(is_estimated, log_factor, _WITHOUT_AN_ESTIMATE), unit, x, taken, going)
        with rarely(rejected := going & ~taken):  # The error of a step across a whole transient hides how short it is.
            sizes = [where(before > 0.0, before, after) for before, after in zip(sums_before, sums, strict=True)]
            speed = relative_norm(self.sums(at_start.__getitem__), sizes)
            self._unit.lower_to(higher(_CHANGE_AFTER_REJECTION / speed, _LEAST_AFTER_REJECTION * unit), rejected)
            if formulas.singular:
                self._unit.lower_to(longest, rejected)
        lowest = self.lowest_in(state)
        norms = sums_before, sums, sums_of_errors
        return AdaptiveStep(taken, start, end, unit, per_time, x, series, state, values, lowest, errors, *norms)

    def _switch_error_ratio(self, series: Series, end: Lanes, state: Store, errors: Store, first: Store) -> Number:
        """The error in the functions that mark a kink or a sharp turn, over what is allowed there.

        tanh(S) turns within one person, which may be far below the tolerance. Steps with a larger error than that would
        cross the turn back and forth.
        """
        formulas, worst = self.formulas, Variable(0.0)
        near_zero = formulas.arguments(Smoothness.STEEP_NEAR_ZERO)
        at_zero = [*formulas.singular, *formulas.switches]
        if not (nodes := [*near_zero, *at_zero]):
            return 0.0
        moved = self.style.values(formulas.size)
        for index in self.style.range(0, formulas.size):
            moved[index] = half(state[index]) + errors[index]
        own, other = (self.tile.evaluator.values(nodes, end, each, (formulas.levels, first)) for each in (state, moved))
        for least_scale, group in ((1.0, near_zero), (0.0, at_zero)):
            for slot in self.style.each([self.slots[node] for node in group]):
                scale = higher(higher(abs(lanes(own[slot])), abs(lanes(half(series[slot, 0])))), least_scale)
                worst.raise_to(abs(lanes(other[slot]) - own[slot]) / (_MOST_ERROR_IN_A_SWITCH * scale))
        return worst.value

    def _choose_next(self, log_factor: Lanes, unit: Lanes, x: Lanes, taken: Mask, going: Mask) -> None:
        """`log_factor` is the logarithm to base 2 of how much longer the step could have been."""
        is_whole = taken & x.equals(1.0)
        longest = higher(self._unit.value, unit) * rough_exp2(where(is_whole, self._growth.value, 0.0))
        proposed = lower(unit * rough_exp2(lower(higher(log_factor, _MOST_SHRINKING), -_MOST_SHRINKING)), longest)
        # A kink spoils the polynomial before it too, so a step that failed across one is tried up to it.
        self._unit.set(where(taken, lower(proposed, self.tile.span), lower(proposed, x * unit)), going)
        self._growth.set(where(taken, _MOST_GROWTH, 0.0), going)

    def _polynomials(self, stages: Stages, start: Lanes, unit: Lanes, at_start: Store, by_euler: Mask | bool) -> Series:
        def coefficients(index: Whole) -> list[Number]:
            state, *found = stages.polynomial(index)
            euler = [at_start[index] * unit, *[0.0] * (DEGREE - 1)]
            return [state, *(where(by_euler, *pair) for pair in zip(euler, found, strict=True))]

        return self.tile.evaluator.composed(self.formulas.expanded, coefficients, start, unit, self.degree, self.copies)

    def _errors(self, stages: Stages, at_start: Store, derivatives: Derivatives, unit: Lanes, x: Lanes) -> Rows:
        """The local errors of a step that ends at x. If it is cut short, its own middle and end are checked too."""
        style, size, system = self.style, self.formulas.size, stages.system.of_the_first_copy()
        errors = Rows(size)

        def check(place: Number, weight: float, only: Mask | bool) -> None:
            state, defect = style.values(size), style.values(size)
            for index in style.range(0, size):
                state[index], defect[index] = polynomials.with_slope(list(map(half, stages.polynomial(index))), place)
            flows = at_start if place == 0.0 else derivatives(place, state, 1)
            for index in style.range(0, size):
                defect[index] = weight * (flows[index] * unit - defect[index])
            system.solve(defect)
            for index in style.range(0, size):
                error = lanes(defect[index])
                errors.cell(index).set(error, only & ((abs(error) > abs(errors[index])) | ~is_finite(error)))

        for index in style.range(0, size):
            errors[index] = stages.error_at_end(index)
        for place, weight in _DEFECT_POINTS.items():
            check(place, weight, True)
        if self.formulas.watched:
            with rarely(is_cut := x < 1.0):
                for turn in loop(1, 3):
                    check(rounded(lanes(turn) * 0.5 * x), 1.0, is_cut)
        return errors
