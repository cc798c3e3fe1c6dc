"""The loop that takes a tile's runs from start to end, with any stepper: events, measures, the peak and saving."""

import math

from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.records import Trough
from sir_pipeline.engine.equations.saving import Saver
from sir_pipeline.engine.equations.stepper import Budget, Step, Stepper
from sir_pipeline.engine.equations.tile import Outcome
from sir_pipeline.engine.lanes.control import Variable, while_any
from sir_pipeline.engine.lanes.values import Number, lower, where


class ErrorEstimate:
    """An estimate of a run's global error. This base class makes none, and reports NaN."""

    def __init__(self, stepper: Stepper) -> None:
        self.reached, self.peak_noise = stepper.time, Variable(0.0)
        """The time up to which the error is known, and how far off the peak's height may be."""
        self.trough: Trough | None = stepper.trough

    def before_taking(self, step: Step) -> None:
        pass

    def after_events(self, step: Step, events: Events) -> None:
        pass

    def errors(self, events: Events) -> tuple[Number, Number]:
        """The largest in a compartment over the population, and the largest relative to a value's own size."""
        return math.nan, math.nan


def integrate(stepper: Stepper, estimate: ErrorEstimate) -> None:
    tile, events, saver, longest = stepper.tile, Events(stepper), Saver(stepper), Variable(0.0)
    # The number of fixed steps is settled beforehand, so only events can make such a run endless.
    budget = Budget(stepper, stepper.attempts if stepper.is_adaptive else events.count)
    for going in while_any(lambda: events.is_free() & budget.has_further_to_go()):
        step = stepper.attempt(going)
        estimate.before_taking(step)
        stepper.take(step)
        longest.raise_to(step.end - step.start if stepper.is_adaptive else tile.step.value, step.taken)
        stepper.note_signs(step)
        stepper.find_peak(step, estimate.peak_noise.value)
        events.accumulators.follow(step)
        saver.save(step)
        events.after(step)
        estimate.after_events(step, events)
        stepper.rescale(step)
    saver.finish()
    events.accumulators.finish()
    error, own_error = estimate.errors(events)
    state, time, switches = stepper.state, stepper.time.value, events.switches()
    for index in stepper.style.range(0, tile.compartments + 1):
        state[index] = where(stepper.broken.value > 0.0, math.nan, stepper.underflow.unscaled(state[index]))
    outcome = Outcome[Number](
        peak_size=stepper.peak.size.value,
        peak_time=stepper.peak.time.value,
        total_infected=state[tile.compartments],
        error=error,
        own_error=own_error,
        lowest=stepper.signs.depth(tile.span) / tile.population,
        step=lower(longest.value, tile.step.value) if stepper.is_adaptive else longest.value,
        steps=stepper.attempts.value,
        steps_ahead=stepper.steps_ahead.value,
        switches=switches if stepper.is_adaptive else where(time < tile.end, math.inf, switches),
        reached=lower(time, estimate.reached.value),
        growth=stepper.peak.growth.value,
        trough=estimate.trough.deepest.value if estimate.trough else math.inf,
    )
    tile.report(state, outcome, events.accumulators.values)
