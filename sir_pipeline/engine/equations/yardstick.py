"""Measuring a fixed-step run against an adaptive one that keeps pace with it.

A comparison with the same method at another step can be fooled: both may pass over a pulse, or lag behind a wave.
"""

from collections.abc import Callable

from sir_pipeline.engine.equations.adaptive import AdaptiveStep
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Tile
from sir_pipeline.engine.lanes.control import Cell, while_any
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, lower, rounded, where

ORDER = 12
SAFETY = 1.2
"""The two are compared at a few times in each wave, and may be further apart in between."""
_PARTS_OF_A_STEP = 4
_CLOSE_CALL = 1 / 16
"""Of the error allowed. Above this, the middle of each step is compared as well as its end."""
# As logarithms to base 2: what is allowed in the series' last terms over the measured method's error, and its range.
# The series' own error is some hundred times smaller than those terms.
_LEAD, _TIGHTEST, _LOOSEST = 2.0, -50.0, -17.0
_TIME_SCALES_IN_A_WAVE = 24
_AT_A_SHARP_TURN = 1e-4
_FEWEST_ATTEMPTS, _ATTEMPTS_FOR_A_STEP = 2.0**15, 4.0


class Pace:
    """Adaptive steps at a precision well beyond that of a fixed-step method of some order."""

    def __init__(self, taylor: Taylor, order: int, sharp: bool) -> None:
        self._taylor, self._order, allowed = taylor, order, taylor.tile.batch.allowed.get(taylor.tile.run)
        # A sharp turn shortens these steps, but need not trouble the measured method at all.
        self._loosest = lower(_LOOSEST, rough_log2(allowed * _AT_A_SHARP_TURN)) if sharp else _LOOSEST

    def _precision(self, log_rate: Lanes) -> Lanes:
        tile = self._taylor.tile
        # Over many waves or a sharp turn, the measured method's errors may cancel, and these must still be smaller.
        lead = _LEAD - 2.0 * higher(0.0, log_rate + rough_log2(tile.span * (1 / _TIME_SCALES_IN_A_WAVE)))
        expected = float(self._order) * (rough_log2(tile.step.value) + log_rate)
        return higher(_TIGHTEST, lower(self._loosest, expected + lead))

    def step(self, stop: Lanes, steps: Lanes, going: Mask) -> AdaptiveStep:
        """It gives up once it has needed far more than the measured run's `steps`."""
        taylor = self._taylor
        step = taylor.attempt_to(stop, self._precision, going)
        taylor.take(step)
        taylor.find_peak(step, 0.0)
        taylor.broken.set(1.0, going & (taylor.attempts.value > _FEWEST_ATTEMPTS + _ATTEMPTS_FOR_A_STEP * steps))
        return step

    def own_error(self, peak_size: Lanes, total_infected: Lanes) -> Lanes:
        """The larger of the peak's and the total's, relative to their own size."""
        taylor = self._taylor
        true_peak, true_total = taylor.peak.size.value, taylor.underflow.shown(taylor.state[taylor.tile.compartments])
        own = abs(total_infected - true_total) / (abs(true_total) + 1e-290)
        return higher(own, abs(peak_size - true_peak) / (abs(true_peak) + 1e-290))


class Yardstick:
    def __init__(self, formulas: Formulas, tile: Tile, order: int) -> None:
        self._taylor, self._gap = Taylor(formulas, tile, ORDER, copies=1), Cell(0.0)
        self._pace = Pace(self._taylor, order, sharp=bool(formulas.watched))
        self._close_call = _CLOSE_CALL * tile.batch.allowed.get(tile.run) * tile.population

    @property
    def time(self) -> Lanes:
        """It stays behind if it needs far more steps than the run, which is then far too coarse."""
        return self._taylor.time.value

    @property
    def trough(self) -> Lanes:
        return self._taylor.trough.deepest.value

    def measure(self, state_at: Callable[[Lanes], Store], stop: Lanes, steps: Lanes, only: Mask) -> None:
        """Catch up with a run that has reached `stop` in so many `steps`."""
        taylor = self._taylor
        for going in while_any(lambda: only & (self.time < stop) & taylor.broken.value.equals(0.0)):
            step = self._pace.step(stop, steps, going)
            self._compare(step, state_at)
            taylor.rescale(step)

    def _compare(self, step: AdaptiveStep, state_at: Callable[[Lanes], Store]) -> None:
        taylor, done = self._taylor, Cell(0.0)
        # Just past a kink or a pulse, a part of a step can be much further off than the whole of it.
        parts = _PARTS_OF_A_STEP if taylor.formulas.watched else 1

        def wanted() -> Mask:
            return step.taken & (done.value < where(self._gap.value > self._close_call, parts + 1.0, float(parts)))

        for comparing in while_any(wanted):
            early = lower(step.start + done.value * (taylor.tile.step.value * (1 / parts)), step.end)
            time = where(done.value < 1.0, step.end, where(done.value < parts, early, 0.5 * (step.start + step.end)))
            state, x = state_at(time), rounded((time - step.start) * step.per_time)
            for index in taylor.style.range(0, taylor.tile.compartments):
                self._gap.raise_to(abs(state[index] - horner(step.polynomial(index), x)), comparing)
            done.set(done.value + 1.0)

    def errors(self, peak_size: Lanes, total_infected: Lanes) -> tuple[Lanes, Lanes]:
        """The largest in a compartment, and the largest relative to a value's own size."""
        return SAFETY * self._gap.value, SAFETY * self._pace.own_error(peak_size, total_infected)
