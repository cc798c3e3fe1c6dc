"""Keeping the steps of a Taylor series within their limit of stability.

Once a short stay has nearly emptied, the series' last terms allow steps beyond that limit. Those magnify what is left
in the compartment, which turns negative and inflates the error estimate, so that the whole run has to be redone.
"""

import math

from sir_pipeline.engine.equations.formulas import NEGATIVE_BEYOND
from sir_pipeline.engine.equations.stepper import Stepper
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, half, lower, where

_SHARE_OF_THE_LIMIT = 0.9
"""At this share, a step still damps a fast decay to a quarter."""
_AFTER_AN_OVERSHOOT, _RECOVERY = 0.7, 1.03
"""Factors of the longest step. Two stays in a row remain positive up to 0.7 of the limit. Recovery is slow, so that at
most one step in a dozen is rejected."""
_EXPLAINED_BY_ERROR = 10.0
"""A value that is negative by more than this many times the step's error is so by the model's own flows."""


def _limit_for(order: int) -> float:
    """The z up to which the series of exp(-z) stays below 1. This line is within 1% of it for orders 8 to 16."""
    return 0.373 * order + 1.34


class StabilityLimit:
    """It follows from the rates that are constant, and from the steps that have overshot 0."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._from_overshoots = stepper, Variable(math.inf)
        self.longest_step = Variable(math.inf)

    def update(self) -> None:
        stepper, fastest = self._stepper, Variable(0.0)
        table = [(rows, stepper.slots[rate]) for rows, rate in stepper.formulas.decay_rates]
        for index, slot in stepper.style.rows_of(table):  # An empty compartment has nothing to magnify.
            fastest.raise_to(stepper.tile.evaluator.constants[slot], ~half(stepper.state[index]).equals(0.0))
        from_rates = _SHARE_OF_THE_LIMIT * _limit_for(stepper.degree) / fastest.value
        self.longest_step.set(lower(self._from_overshoots.value, from_rates))

    def overshoots(self, state: Store, error: Lanes, length: Lanes, only: Mask) -> Mask:
        """Whether a step's error is the first to make a compartment negative. If so, later steps are held shorter."""
        stepper, lowest, longest = self._stepper, Variable(0.0), self._from_overshoots
        for index in stepper.style.range(0, stepper.formulas.compartments):
            lowest.lower_to(half(state[index]))
        floor = -NEGATIVE_BEYOND * stepper.tile.population
        found = only & (lowest.value < floor) & (stepper.signs.lowest.value >= floor)
        found &= -lowest.value < _EXPLAINED_BY_ERROR * error
        longest.set(where(found, _AFTER_AN_OVERSHOOT * length, _RECOVERY * longest.value), only)
        return found
