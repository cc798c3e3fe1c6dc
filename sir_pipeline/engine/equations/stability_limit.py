"""Keeping the steps of a Taylor series within their limit of stability.

Once a short stay has nearly emptied, the series' last terms allow steps beyond that limit. Those magnify what is left
in the compartment, which turns negative and inflates the error estimate, so that the whole run has to be redone.
"""

import math

from sir_pipeline.engine.equations.formulas import NEGATIVE_BEYOND
from sir_pipeline.engine.equations.promises import EXPLAINED_BY_ERROR
from sir_pipeline.engine.equations.stepper import Stepper
from sir_pipeline.engine.equations.steps import LONG_RUN
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, half, lower, rounded, where

_SHARE_OF_THE_LIMIT = 0.9
"""At this share, a step still damps a fast decay to a quarter."""
_AFTER_AN_OVERSHOOT = 0.7
"""Two stays in a row remain positive up to this share of the limit. The next review lets steps grow back by as much,
and the one after that lifts the hold: rounding in 0/0 can overshoot too, in a step of 1e-12."""
_IN_A_LONG_RUN = 0.8
"""The share that is taken of a step that accuracy limits. It has a sixteenth of the error. That costs little where most
steps are limited by stability, and a long run that passes clearly is not checked again."""


def _limit_for(order: int) -> float:
    """The z up to which the series of exp(-z) stays below 1. This line is within 1% of it for orders 8 to 16."""
    return 0.373 * order + 1.34


class StabilityLimit:
    """The longest step. It follows from the rates that are constant, and from the steps that have overshot 0."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self.longest_step = stepper, Variable(math.inf)
        self._last_overshoot, self._share = Variable(math.inf), Variable(1.0)

    def shortened(self, proposed: Lanes) -> Lanes:
        return lower(rounded(self._share.value * proposed), self.longest_step.value)

    def review(self, state: Store, only: Mask) -> None:
        """This is done only now and then, since small models would notice its cost in every step."""
        stepper, fastest = self._stepper, Variable(0.0)
        table = [(rows, stepper.slots[rate]) for rows, rate in stepper.formulas.decay_rates]
        for index, slot in stepper.style.rows_of(table):  # An empty compartment has nothing to magnify.
            fastest.raise_to(stepper.tile.evaluator.constants[slot], ~half(state[index]).equals(0.0))
        from_rates = _SHARE_OF_THE_LIMIT * _limit_for(stepper.degree) / fastest.value
        self.longest_step.set(lower(from_rates, self._last_overshoot.value), only)
        self._last_overshoot.set(math.inf, only)
        if stepper.copies == 2:
            self._share.set(where(LONG_RUN * from_rates < stepper.tile.span, _IN_A_LONG_RUN, 1.0), only)

    def overshoots(self, lowest: Lanes, error: Lanes, length: Lanes, only: Mask) -> Mask:
        """Whether a step's error is the first to make a compartment negative. If so, later steps are held shorter."""
        stepper, found = self._stepper, Variable(0.0)
        floor = -NEGATIVE_BEYOND * stepper.tile.population
        with rarely(is_negative := lowest < floor):
            is_first = only & is_negative & (stepper.signs.lowest.value >= floor)
            found.set(1.0, is_first & (-lowest < EXPLAINED_BY_ERROR * error))
            self._last_overshoot.set(length, found.value > 0.0)
            self.longest_step.set(_AFTER_AN_OVERSHOOT * length, found.value > 0.0)
        return found.value > 0.0
