"""What methods that choose their own steps share: the norms of errors, and where within a step it must end."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.records import Trough
from sir_pipeline.engine.equations.stepper import Overshoot, Step, Stepper
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, Whole, half, higher, lanes, lower, rounded, where
from sir_pipeline.model.functions import Smoothness

FIRST_SHARE = 1 / 32
"""The first step that is tried, as a share of the span."""
TINY = 2.0**-1000
"""Added to divisors that may be 0. Its inverse is still a float."""
_NEAR_ZERO = 4.0
"""`exp` and `tanh` do their turning within this of 0, so a step may always move their argument this far."""
_MOST_SHRINKING_NEAR_A_POLE = 1 / 8
"""A divisor or a root's argument may shrink to this share in one step, as a series cannot see a singularity ahead."""
_STEP_FROM_A_SINGULARITY = 1e-12
"""Of the span. A condition or a maximum cannot be followed through a step from 0/0 or log(0), so that step is tiny."""
_TURN_PRECISION = 0.01
"""The share of a step to which its end is located before a sharp turn. That end need not be exact."""


@dataclass(frozen=True)
class AdaptiveStep(Step):
    errors: Store
    """The local error of each row of the state."""
    sums_before: list[Lanes]
    """The sums at the step's start, as `AdaptiveStepper.sums` gives them."""
    sums: list[Lanes]
    sums_of_errors: list[Lanes]

    @property
    def infected(self) -> Lanes:
        return self.sums[-2]


def relative_norm(sums: list[Lanes], sizes: list[Lanes]) -> Lanes:
    """Each strain's sum counts against its own size, since the infected can regrow from any number."""
    return lanes(sum((part * (1.0 / (size + TINY)) for part, size in zip(sums, sizes, strict=True)), 0.0))


class AdaptiveStepper(Stepper):
    is_adaptive = True
    trough: Trough

    def __init__(self, formulas: Formulas, tile: Tile, degree: int, copies: int) -> None:
        super().__init__(formulas, tile, degree, copies)
        self.trough = Trough(self.sums(tile.initial.__getitem__)[-2])
        self.allowed = tile.batch.allowed.get(tile.run)
        self._past_kinks = Overshoot(1.0)

    @property
    def furthest(self) -> Lanes:
        """Where the next step must end, at the latest."""
        return lower(self.tile.stop.value, self.time.value + self.tile.step.value)

    def sums(self, value: Callable[[Whole], Number]) -> list[Lanes]:
        """The sums of absolute values over each strain, over all the infected if those are more, and over everyone.

        `value` is called once for each row of a compartment, so it can do other work on the way.
        """
        return self.several_sums(value)[0]

    def several_sums(self, *values: Callable[[Whole], Number]) -> list[list[Lanes]]:
        """The same for several values in one pass, since a large state is slow to go through."""
        formulas, by_part = self.formulas, []
        for part in [*formulas.strains, formulas.other_infected, formulas.uninfected]:
            totals = [Variable(0.0) for _ in values]
            for index in self.style.each(part):
                for total, value in zip(totals, values, strict=True):
                    total.set(total.value + abs(half(value(index))))
            by_part.append([total.value if part else 0.0 for total in totals])
        found = []
        for *strains, others, uninfected in zip(*by_part, strict=True):
            infected = sum(strains, others)
            of_infected = [*strains, infected] if len(strains) > 1 or formulas.other_infected else strains
            found.append(list(map(lanes, [*of_infected, infected + uninfected])))
        return found

    def term_size(self, series: Series, k: int, of_terms: list[Lanes], sizes: list[Lanes]) -> Lanes:
        """The relative size of the terms of order k, of the state and of all that is watched, given their `sums`."""
        share = relative_norm(of_terms, sizes)
        return higher(share, self.watched_term_size(series, k)) if self.formulas.watched else share

    def watched_term_size(self, series: Series, k: int) -> Lanes:
        share = Variable(0.0)
        for slot in self.style.each([self.slots[each] for each in self.formulas.watched]):
            size = sum((abs(half(series[slot, low])) for low in range(3)), lanes(TINY))
            share.raise_to(abs(half(series[slot, k])) * (1.0 / size))
        return share.value

    def longest_from_a_singularity(self, series: Series) -> Lanes:
        """A limit on the step, if a divisor or the like is just leaving 0, as when a group starts to fill."""
        longest = Variable(math.inf)
        for slot in self.style.each([self.slots[node] for node in self.formulas.singular]):
            start, *rest = (lanes(half(coefficient)) for coefficient in series.polynomial(slot))
            with rarely(is_zero := start.equals(0.0)):
                longest.set(
                    _STEP_FROM_A_SINGULARITY * self.tile.span, is_zero & (sum(map(abs, rest), lanes(0.0)) > 0.0)
                )
        return longest.value

    def _first_event(self, series: Series, end: Lanes, going: Mask) -> Lanes:
        """The x just past the first switch, or short of a sharp turn, or infinity if there is none before `end`."""
        formulas, x = self.formulas, Variable(end)

        def each(nodes: list[int]) -> Any:
            for slot in self.style.each([self.slots[node] for node in nodes]):
                yield [half(coefficient) for coefficient in series.polynomial(slot)]

        for start, *rest in each(formulas.arguments(Smoothness.STEEP_NEAR_ZERO)):
            largest_change = higher(0.5 * abs(start), _NEAR_ZERO)
            for sign in (1.0, -1.0):
                polynomials.stop_at_zero([largest_change, *polynomials.scaled(rest, sign)], x, going, _TURN_PRECISION)
        for start, *rest in each(formulas.singular):
            largest_change = rounded((1 - _MOST_SHRINKING_NEAR_A_POLE) * abs(start))
            toward_zero = polynomials.scaled(rest, where(start < 0.0, -1.0, 1.0))
            polynomials.stop_at_zero([largest_change, *toward_zero], x, going, _TURN_PRECISION)
        self.stop_at_switches(series, formulas.switches, x, going)
        past = self._past_kinks.past(x.value, end, going)
        return lower(past, self.first_jump(series, lower(past, end), going)) if formulas.jumps else past

    def take(self, step: AdaptiveStep) -> None:  # type: ignore[override]
        super().take(step)
        self.trough.note(step.infected, step.taken)

    def rescale(self, step: AdaptiveStep) -> None:  # type: ignore[override]
        self.underflow.rescale(self.state, step.sums_before, step.sums, step.taken)
