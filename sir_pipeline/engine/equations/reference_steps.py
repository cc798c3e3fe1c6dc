"""The steps of the adaptive run against which a fixed-step run is measured."""

from sir_pipeline.engine.equations.adaptive import AdaptiveStep
from sir_pipeline.engine.equations.records import LEAST_SIZE
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, lower

ORDER = 12
"""The order of the reference's Taylor series, as for the adaptive method at the default tolerance."""
# The tolerance for the series' last terms: its ratio to the measured method's error, and its bounds, all as log2.
# The series' own error is some hundred times smaller than those terms.
_LEAD, _TIGHTEST, _LOOSEST = 2.0, -50.0, -17.0
_TIME_SCALES_IN_A_WAVE = 24
"""A span of more than this over the fastest rate may hold several waves."""
_AT_A_SHARP_TURN = 1e-4
"""For a model that can turn sharply, the local tolerance is at most this share of the allowed error."""
_FEWEST_ATTEMPTS, _ATTEMPTS_FOR_A_STEP = 2.0**15, 4.0
"""The reference may take this many steps, and four for each fixed one, so that a hopeless run ends."""


class ReferenceStepControl:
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
        """Take one step. The reference gives up once it has needed far more than the measured run's `steps`."""
        taylor = self._taylor
        step = taylor.attempt_to(stop, self._precision, going)
        taylor.take(step)
        taylor.find_peak(step, 0.0)
        taylor.broken.set(1.0, going & (taylor.attempts.value > _FEWEST_ATTEMPTS + _ATTEMPTS_FOR_A_STEP * steps))
        return step

    def own_error(self, peak_size: Lanes, total_infected: Lanes) -> Lanes:
        """The larger of the relative errors of the peak and of the total."""
        taylor = self._taylor
        true_peak, true_total = (
            taylor.peak.size.value,
            taylor.underflow.unscaled(taylor.state[taylor.tile.compartments]),
        )
        own = abs(total_infected - true_total) / (abs(true_total) + LEAST_SIZE)
        return higher(own, abs(peak_size - true_peak) / (abs(true_peak) + LEAST_SIZE))
