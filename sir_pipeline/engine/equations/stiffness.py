"""Telling when stability, and not accuracy, limits a run's explicit steps."""

from sir_pipeline.engine.equations.adaptive import AdaptiveStep, AdaptiveStepper
from sir_pipeline.engine.lanes.control import Cell, rarely
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.values import higher, where

_REVIEW_EVERY, _REVIEWS_TO_BE_SURE = 128.0, 3.0
_LEVEL = 8.0
"""As a logarithm to base 2. At the limit of stability a series is that of exp(-z) with z near 6, whose early terms
are under 60 times its last. Where accuracy limits a step, they are thousands of times as large."""


class StiffnessTest:
    """It stops a run that is stiff, if that has more steps ahead of it than the batch's `patience`."""

    def __init__(self, stepper: AdaptiveStepper) -> None:
        self._stepper, self._patience = stepper, stepper.tile.batch.patience.get()
        self._due, self._reviewed, self._evidence = Cell(_REVIEW_EVERY), Cell(stepper.tile.start), Cell(0.0)

    def review(self, step: AdaptiveStep) -> None:
        stepper = self._stepper
        with rarely(due := step.taken & (stepper.attempts.value >= self._due.value)):
            early, last = (
                rough_log2(stepper.term_size(step.series, k, step.sums_before)) + float(k) * rough_log2(step.x)
                for k in (stepper.degree // 3, stepper.degree)
            )
            self._evidence.set(higher(0.0, self._evidence.value + where(early - last < _LEVEL, 1.0, -1.0)), due)
            ahead = _REVIEW_EVERY * (stepper.tile.end - step.end) / (step.end - self._reviewed.value)
            is_stiff = due & (self._evidence.value >= _REVIEWS_TO_BE_SURE) & (ahead > self._patience)
            stepper.steps_ahead.set(ahead, is_stiff)
            self._due.set(stepper.attempts.value + _REVIEW_EVERY, due)
            self._reviewed.set(step.end, due)
