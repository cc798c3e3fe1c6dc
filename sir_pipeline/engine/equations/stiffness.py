"""Telling when stability, and not accuracy, limits a run's explicit steps."""

from sir_pipeline.engine.equations.adaptive import AdaptiveStep, AdaptiveStepper
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.values import Lanes, Mask, higher, where

REVIEW_EVERY, _REVIEWS_TO_BE_SURE = 16.0, 4.0
"""Explicit steps are wasted on a stiff run, but one fast passage does not make a run stiff."""
_STIFF_TERM_RATIO = 8.0
"""A step looks stiff if log2 of a series' early term over its last is below this. At the limit of stability a series is
that of exp(-z) with z near 6, whose early terms are under 60 times its last. Where accuracy limits a step, they are
thousands of times as large."""


class StiffnessTest:
    """Stops a stiff run that has more steps ahead of it than the batch's `step_budget`."""

    def __init__(self, stepper: AdaptiveStepper) -> None:
        self._stepper, self._step_budget = stepper, stepper.tile.batch.step_budget.get()
        self._reviewed, self._evidence = Variable(stepper.tile.start), Variable(0.0)

    def review(self, step: AdaptiveStep, longest_stable: Lanes, due: Mask) -> None:
        """The limit of stability is known for some rates. For others, the series shows when a step has reached it."""
        stepper, series = self._stepper, step.series
        orders = stepper.degree // 3, stepper.degree
        sums = stepper.several_sums(*(series.coefficients(k).__getitem__ for k in orders))
        early, last = (
            rough_log2(stepper.term_size(series, k, of_terms, step.sums_before)) + float(k) * rough_log2(step.x)
            for k, of_terms in zip(orders, sums, strict=True)
        )
        is_at_the_limit = (early - last < _STIFF_TERM_RATIO) | (step.unit >= longest_stable)
        self._evidence.set(higher(0.0, self._evidence.value + where(is_at_the_limit, 1.0, -1.0)), due)
        ahead = REVIEW_EVERY * (stepper.tile.end - step.end) / (step.end - self._reviewed.value)
        is_stiff = due & (self._evidence.value >= _REVIEWS_TO_BE_SURE) & (ahead > self._step_budget)
        stepper.steps_ahead.set(ahead, is_stiff)
        self._reviewed.set(step.end, due)
