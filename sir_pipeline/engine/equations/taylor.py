"""Steps along the solution's own Taylor series, each as long as its lane's tolerance allows.

A step is judged twice. The series' last terms choose its length. Then its end is put back into the flows: the defect,
by which the polynomial's slope differs from them there, measures the step's error, whatever caused it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

from sir_pipeline.engine.algebra.tape import Series
from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.course import ROUNDING, Course, Overshoot, Step
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.records import Trough
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Cell
from sir_pipeline.engine.lanes.elementary import rough_exp2, rough_log2
from sir_pipeline.engine.lanes.styles import Store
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
from sir_pipeline.model.functions import Turn
from sir_pipeline.model.rows import Row

_FIRST_SHARE = 1 / 32  # Of the span.
_MOST_GROWTH, _MOST_SHRINKING = 3.0, -40.0  # Of one step over the last, as logarithms to base 2.
_AFTER_REJECTION = 1 / 4
_NOTHING = 2.0**-1000
_NEAR_ZERO = 4.0
_MOST_SHRINKING_NEAR_A_POLE = 1 / 8


@dataclass(frozen=True)
class TaylorStep(Step):
    errors: Store
    sums_before: list[Lanes]
    """Over each pool, and then over all compartments."""
    sums: list[Lanes]
    sums_of_errors: list[Lanes]

    @property
    def infected(self) -> Lanes:
        return self.sums[-2]


class Taylor(Course):
    def __init__(self, formulas: Formulas, tile: Tile, order: int, copies: int) -> None:
        super().__init__(formulas, tile, copies)
        self.order, self.trough = order, Trough(self._total(formulas.infected, tile.initial.__getitem__))
        self._unit, self._growth = Cell(tile.span * _FIRST_SHARE), Cell(_MOST_GROWTH)
        self._past_kinks = Overshoot(1.0)

    def attempt(self, stop: Lanes, precision: Callable[[Lanes], Lanes], going: Mask) -> TaylorStep:
        """Try a step that ends at `stop` or before. It is made final by `take`.

        `precision` turns how fast the solution is changing into the error allowed. Both are logarithms to base 2.
        """
        formulas, tile, style, order = self.formulas, self.tile, self.style, self.order
        start, unit = self.time.value, self._unit.value
        per_time = 1.0 / unit
        series = tile.evaluator.series(
            formulas.slopes_by_row, formulas.expanded, start, self.state, unit, order, self.copies
        )

        sums_before = self._sums(lambda index: series[index, 0])
        tails = [rough_log2(self._share(series, k, sums_before)) for k in (order - 1, order)]
        allowed = precision(tails[1] * (1 / order) - rough_log2(unit))
        growth = lower((allowed - tails[0]) * (1 / (order - 1)), (allowed - tails[1]) * (1 / order))
        proposed = rounded(unit * rough_exp2(lower(higher(growth, _MOST_SHRINKING), self._growth.value)))
        shortest = self.shortest_step(start)
        end = lower(start + higher(proposed, shortest), stop)
        if formulas.watched:
            x = self._first_event(series, rounded((end - start) * per_time), going)
            end = where(x < math.inf, lower(start + higher(x * unit, shortest), end), end)
        x = rounded((end - start) * per_time)

        size = formulas.size
        state, errors = style.values(size, self.copies), style.values(size)
        for index in style.range(0, size):
            state[index], slope = polynomials.with_slope(series.polynomial(index), x)
            errors[index] = half(slope)
        levels = formulas.levels, series.coefficients(0)
        values = tile.evaluator.values([*formulas.slopes, *formulas.infections, *formulas.jumps], end, state, levels)
        forced = going & (end - start <= 2.0 * shortest)
        weight = rounded(x * (1 / (order + 1)))
        for index, slope in style.rows_of(formulas.slope_slots(tile.evaluator.tape)):
            errors[index] = (values[slope] * unit - errors[index]) * weight
            if formulas.jumps:  # Just past its switch, a branch such as sqrt(10 - t) may have no value.
                errors[index] = where(
                    forced & is_finite(half(state[index])) & ~is_finite(errors[index]), 0.0, errors[index]
                )

        sums, sums_of_errors = self._sums(state.__getitem__), self._sums(errors.__getitem__)
        limit = rough_exp2(allowed) + ROUNDING
        triples = zip(sums_of_errors, sums_before, sums, strict=True)
        sound = reduce(and_, (error <= limit * higher(before, after) + _NOTHING for error, before, after in triples))
        taken = going & (sound | (forced & is_finite(sums_of_errors[-1])))
        self.broken.set(1.0, forced & ~taken)
        self.attempts.set(self.attempts.value + 1.0, going)
        self._unit.set(
            higher(where(taken, lower(proposed, tile.span), (end - start) * _AFTER_REJECTION), shortest), going
        )
        self._growth.set(where(taken, _MOST_GROWTH, 0.0), going)
        return TaylorStep(
            taken, start, end, unit, per_time, x, series, state, values, errors, sums_before, sums, sums_of_errors
        )

    def _sums(self, value: Callable[[Whole], Number]) -> list[Lanes]:
        """Of sizes: over each pool, and then over all compartments."""
        sums = [self._total(pool, value) for pool in self.formulas.pools]
        return [*sums, sums[-1] + self._total(self.formulas.uninfected, value)]

    def _total(self, indices: Sequence[Row], value: Callable[[Whole], Number]) -> Any:
        if not indices:
            return 0.0
        first, *others = indices
        total = Cell(abs(half(value(first))) if isinstance(first, int) else 0.0)
        for index in self.style.each(others if isinstance(first, int) else indices):
            total.set(total.value + abs(half(value(index))))
        return total.value

    def _share(self, series: Series, k: int, sums: list[Lanes]) -> Lanes:
        """The terms of order k, relative to what they are part of. The infected can regrow from any number."""
        terms = zip(self._sums(lambda index: series[index, k]), sums, strict=True)
        share = Cell(sum((term * (1.0 / (size + _NOTHING)) for term, size in terms), 0.0))
        for slot in self.style.each([self.slots[each] for each in self.formulas.watched]):
            size = sum((abs(half(series[slot, low])) for low in range(3)), lanes(_NOTHING))
            share.raise_to(abs(half(series[slot, k])) * (1.0 / size))
        return share.value

    def _first_event(self, series: Series, end: Lanes, going: Mask) -> Lanes:
        """The x just past the first switch, or short of a sharp turn, or infinity if there is none before `end`."""
        formulas, x = self.formulas, Cell(end)

        def each(nodes: list[int]) -> Any:
            for slot in self.style.each([self.slots[node] for node in nodes]):
                yield [half(coefficient) for coefficient in series.polynomial(slot)]

        def turned(polynomial: list[Any], sign: Number) -> list[Any]:
            return [rounded(sign * coefficient) for coefficient in polynomial]

        for start, *rest in each(formulas.arguments(Turn.NEAR_ZERO)):
            leeway = higher(0.5 * abs(start), _NEAR_ZERO)
            for sign in (1.0, -1.0):
                polynomials.stop_at_zero([leeway, *turned(rest, sign)], x, going, precision=0.01)
        for start, *rest in each(formulas.arguments(Turn.AT_ZERO)):
            leeway = rounded((1 - _MOST_SHRINKING_NEAR_A_POLE) * abs(start))
            toward_zero = turned(rest, where(start < 0.0, -1.0, 1.0))
            polynomials.stop_at_zero([leeway, *toward_zero], x, going, precision=0.01)
        self.stop_at_switches(series, formulas.switches, x, going)
        past = self._past_kinks.past(x.value, end, going)
        return lower(past, self.first_jump(series, lower(past, end), going)) if formulas.jumps else past

    def take(self, step: TaylorStep) -> None:  # type: ignore[override]
        super().take(step)
        self.trough.note(step.infected, step.taken)

    def rescale(self, step: TaylorStep) -> None:
        """Once nothing more is to be read from the step."""
        self.underflow.rescale(self.state, step.sums_before, step.sums, step.taken)
