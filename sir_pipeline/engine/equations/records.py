"""What is kept track of as a run goes, whatever its method."""

import math

from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, lanes, lower, where

LEAST_SIZE = 1e-290
"""Added to the size that an error is divided by, so that no error in a value of 0 gives 0 and not NaN."""
_SAME = 1e-13  # Heights that differ by less than this share differ by rounding.
_TURNOVERS = 1e6  # More than the rate of infection per head times the span, in any real run.


class Peak:
    """The highest point so far. Of equal ones, the first."""

    CELLS = 4

    def __init__(self, start: Lanes, cells: list[Variable] | None = None) -> None:
        """Given `cells`, the peak carries on from the values that they hold."""
        self._start = start
        self.size, self.time, self._first, self.growth = cells or [Variable() for _ in range(self.CELLS)]
        if not cells:
            self.reset()

    def reset(self) -> None:
        self.size.set(-math.inf)
        self.time.set(self._start)
        self._first.set(-math.inf)
        self.growth.set(0.0)

    def offer(self, height: Number, time: Lanes, only: Mask) -> None:
        height = lanes(height)
        higher = only & (height - _SAME * abs(height) > self.size.value)
        self.size.set(height, higher)
        self.time.set(time, higher)

    def open(self, height: Number, time: Lanes, only: Mask) -> None:
        """Offer the height at the start of a segment, where it may have jumped."""
        self.offer(height, time, only)
        self._first.set(height, only & time.equals(self._start))

    def close(self, height: Lanes, slope: Number, opened: Lanes, time: Lanes, noise: Number, only: Mask) -> None:
        """Offer the height at a segment's end. A maximum within the noise of a flat curve or a plateau is no peak."""
        self.offer(height, time, only)
        margin = noise + _SAME * abs(height)
        flat = only & (self.size.value <= self._first.value + margin)
        self.size.set(self._first.value, flat)
        self.time.set(self._start, flat)
        level = only & (self.time.value > opened) & (height >= self.size.value - margin)
        self.size.set(height, level)
        self.time.set(time, level)
        self.growth.set(slope / height, only)


class Trough:
    """The fewest infected between two times at which there is at least one."""

    def __init__(self, infected: Lanes) -> None:
        self._since, self.deepest = Variable(where(infected >= 1.0, infected, math.nan)), Variable(math.inf)

    def note(self, infected: Lanes, only: Mask) -> None:
        present = only & (infected >= 1.0)
        self.deepest.lower_to(self._since.value, present)
        self._since.lower_to(infected, only)
        self._since.set(infected, present)


class Signs:
    """The lowest values that any compartment and any infection flow have had."""

    def __init__(self) -> None:
        self.lowest, self.lowest_flow = Variable(0.0), Variable(0.0)

    def depth(self, span: Lanes) -> Lanes:
        """How far below 0 the run went, in people. A flow counts only beyond what a negative compartment explains."""
        return lower(self.lowest.value, self.lowest_flow.value * span - _TURNOVERS * self.lowest.value)
