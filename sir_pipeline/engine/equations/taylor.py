"""Steps along the solution's own Taylor series, each as long as its lane's tolerance allows.

A step is judged twice. The series' last terms choose its length. Then its end is put back into the flows: the defect,
by which the polynomial's slope differs from them there, measures the step's error, whatever caused it.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import and_

from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.adaptive import FIRST_SHARE, TINY, AdaptiveStep, AdaptiveStepper, relative_norm
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.stability_limit import StabilityLimit
from sir_pipeline.engine.equations.stepper import ROUNDING
from sir_pipeline.engine.equations.stiffness import REVIEW_EVERY, StiffnessTest
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.elementary import rough_exp2, rough_log2
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Number,
    Whole,
    half,
    higher,
    is_finite,
    lower,
    rounded,
    where,
)

_MOST_GROWTH, _MOST_SHRINKING = 3.0, -40.0  # Factors from one step's length to the next, as logarithms to base 2.
_AFTER_REJECTION = 1 / 4
"""A rejected step is retried at this share of its length. The series misjudged it, so its own proposal is not used."""


class Taylor(AdaptiveStepper):
    def __init__(self, formulas: Formulas, tile: Tile, order: int, copies: int) -> None:
        super().__init__(formulas, tile, order, copies)
        self._unit, self._growth = Variable(tile.span * FIRST_SHARE), Variable(_MOST_GROWTH)
        self._precision, self._stability = rough_log2(self.allowed), StabilityLimit(self)
        self._stiffness, self._next_review = StiffnessTest(self), Variable(1.0)

    def attempt(self, going: Mask) -> AdaptiveStep:
        step = self.attempt_to(self.furthest, lambda _: self._precision, going, self._stability)
        with rarely(due := step.taken & (self.attempts.value >= self._next_review.value)):
            self._stability.review(step.state, due)
            self._stiffness.review(step, self._stability.longest_step.value, due)
            self._next_review.set(self.attempts.value + REVIEW_EVERY, due)
        return step

    def _watched_tail(self, series: Series, k: int) -> Lanes:
        """The logarithm to base 2 of the relative size of the terms of order k.

        They are compared with those up to order 2. Where they are the larger, the step is far beyond the radius of
        convergence, and shortening it shrinks their ratio only by the power k - 2.
        """
        tail = rough_log2(self.watched_term_size(series, k))
        return higher(tail, tail * (k / (k - 2)))

    def attempt_to(
        self, stop: Lanes, precision: Callable[[Lanes], Lanes], going: Mask, stability: StabilityLimit | None = None
    ) -> AdaptiveStep:
        """`precision` turns how fast the solution is changing into the error allowed. Both are logarithms to base 2."""
        formulas, tile, style, order = self.formulas, self.tile, self.style, self.degree
        start, unit = self.time.value, self._unit.value
        per_time = 1.0 / unit
        series = tile.evaluator.series(
            formulas.derivatives_by_row, formulas.expanded, start, self.state, unit, order, self.copies
        )

        sums_before, *last = self.several_sums(*(series.coefficients(k).__getitem__ for k in (0, order - 1, order)))
        tails = [rough_log2(relative_norm(sums, sums_before)) for sums in last]
        if formulas.watched:
            watched = [self._watched_tail(series, k) for k in (order - 1, order)]
            tails = list(map(higher, tails, watched))
        allowed = precision(tails[1] * (1 / order) - rough_log2(unit))
        growth = lower((allowed - tails[0]) * (1 / (order - 1)), (allowed - tails[1]) * (1 / order))
        proposed = rounded(unit * rough_exp2(lower(higher(growth, _MOST_SHRINKING), self._growth.value)))
        proposed = stability.shortened(proposed) if stability else proposed
        proposed = lower(proposed, self.longest_from_a_singularity(series)) if formulas.singular else proposed
        shortest = self.shortest_step(start)
        end = lower(start + higher(proposed, shortest), stop)
        if formulas.watched:
            x = self._first_event(series, rounded((end - start) * per_time), going)
            end = where(x < math.inf, lower(start + higher(x * unit, shortest), end), end)
        x = rounded((end - start) * per_time)

        state, errors, lowest = style.values(formulas.size, self.copies), style.values(formulas.size), Variable(0.0)

        def at_the_end(index: Whole) -> Number:
            state[index], slope = polynomials.with_slope_sooner(series.polynomial(index), x)
            errors[index] = half(slope)
            return state[index]

        def of_a_compartment(index: Whole) -> Number:
            lowest.lower_to(half(people := at_the_end(index)))
            return people

        sums = self.sums(of_a_compartment)
        forced = going & (end - start <= 2.0 * shortest)
        for index in style.range(formulas.compartments, formulas.size):
            at_the_end(index)
            if formulas.watched:  # I/N leaps faster than time can be resolved when a group gets its first members.
                state[index] = where(forced, series[index, 0] + series[index, 1] * x, state[index])
                errors[index] = where(forced, half(series[index, 1]), errors[index])
        levels = formulas.levels, series.coefficients(0)
        values = tile.evaluator.values(
            [*formulas.derivatives, *formulas.infections, *formulas.jumps], end, state, levels
        )
        weight = rounded(x * (1 / (order + 1)))
        for index, slope in style.rows_of(formulas.derivative_slots(tile.evaluator.tape)):
            errors[index] = (values[slope] * unit - errors[index]) * weight
            if formulas.jumps:  # Just past its switch, a branch such as sqrt(10 - t) may have no value.
                errors[index] = where(
                    forced & is_finite(half(state[index])) & ~is_finite(errors[index]), 0.0, errors[index]
                )

        sums_of_errors = self.sums(errors.__getitem__)
        limit = rough_exp2(allowed) + ROUNDING
        if formulas.watched and not formulas.is_autonomous:  # What rises from 0 in a short step is rounded as time is.
            limit = limit + ROUNDING * abs(start) / higher(end - start, shortest)
        triples = zip(sums_of_errors, sums_before, sums, strict=True)
        is_accurate = reduce(and_, (error <= limit * higher(before, after) + TINY for error, before, after in triples))
        is_good = is_accurate
        if formulas.watched:  # The defect is that of the compartments, and misses any other series that diverges.
            is_good &= ~(allowed - watched[1] < order * _MOST_SHRINKING)
        if stability:
            is_good &= ~stability.overshoots(lowest.value, sums_of_errors[-1], end - start, going & is_accurate)
        taken = going & (is_good | (forced & is_finite(sums_of_errors[-1])))
        self.broken.set(1.0, forced & ~taken)
        self.attempts.set(self.attempts.value + 1.0, going)
        after_rejection = (end - start) * where(is_accurate, 1.0, _AFTER_REJECTION)
        self._unit.set(higher(where(taken, lower(proposed, tile.span), after_rejection), shortest), going)
        self._growth.set(where(taken, _MOST_GROWTH, 0.0), going)
        norms = sums_before, sums, sums_of_errors
        return AdaptiveStep(taken, start, end, unit, per_time, x, series, state, values, lowest.value, errors, *norms)
