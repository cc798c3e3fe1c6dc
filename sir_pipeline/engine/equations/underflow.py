"""Following the infected below the smallest float, from where the equations can still bring them back.

So few infected affect nothing else, and their own equations are linear. So each strain is scaled up as often as it
takes, and scaled back as it returns.
"""

from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.styles import Store, Style
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, half, higher, lanes, where
from sir_pipeline.model.rows import Row

_SCALE = 2.0**100
"""A power of 2 scales exactly."""
_SCALE_UP_BELOW, _SCALE_DOWN_ABOVE = 2.0**-960, 2.0**-850
"""Clear of the subnormal numbers, and further apart than one scaling, so that a strain does not go to and fro."""
_SCALED_BELOW = 2.0**-890
"""What is below this and in no strain is scaled up along with any: it may be carrying the infection."""


class Underflow:
    def __init__(self, style: Style, strains: list[list[Row]], state: list[Row]) -> None:
        self._style, self._strains = style, strains
        self._others = [rows for rows in state if not any(rows in strain for strain in strains)]
        self._scalings = [Variable(0.0) for _ in strains]
        self.below = Variable(0.0)
        """Values smaller than this have been scaled up."""
        self.factor = Variable(1.0)
        """The factor that scales them back down."""

    def unscaled(self, value: Number) -> Lanes:
        return unscaled(value, self.below.value, self.factor.value)

    def rescale(self, state: Store, sums_before: list[Lanes], sums: list[Lanes], only: Mask) -> None:
        """Scale each strain up or down as needed after a step, given its sum at both ends of the step."""
        for strain, scalings, before, after in zip(self._strains, self._scalings, sums_before, sums, strict=False):
            underflowing = only & (after < _SCALE_UP_BELOW) & (after < before)
            returning = only & (scalings.value > 0.0) & (after > _SCALE_DOWN_ABOVE)
            with rarely(underflowing | returning):
                # No growth is that fast, so these infected came from outside.
                imported = returning & (after > _SCALED_BELOW * _SCALE)
                rising = returning & ~imported
                factor = where(underflowing, _SCALE, where(rising, 1 / _SCALE, 1.0))
                limit = where(underflowing, _SCALED_BELOW, _SCALED_BELOW * _SCALE)
                for index in self._style.each([*strain, *self._others]):
                    state[index] = where(abs(half(state[index])) < limit, factor, 1.0) * state[index]
                scalings.set(where(imported, 0.0, scalings.value + where(underflowing, 1.0, where(rising, -1.0, 0.0))))
                most = lanes(0.0)
                for each in self._scalings:
                    most = higher(most, each.value)
                self.below.set(where(most > 0.0, _SCALED_BELOW * _SCALE, 0.0))
                self.factor.set(where(most > 1.0, 0.0, 1 / _SCALE))


def unscaled(value: Number, below: Lanes, factor: Lanes) -> Lanes:
    return where(below > abs(lanes(value)), factor, 1.0) * value
