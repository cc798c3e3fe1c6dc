"""Estimating an adaptive run's global error."""

import math

from sir_pipeline.engine.equations.accumulators import CANCELLED
from sir_pipeline.engine.equations.adaptive import AdaptiveStep, AdaptiveStepper
from sir_pipeline.engine.equations.driver import ErrorEstimate
from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.records import LEAST_SIZE
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Whole,
    copysign,
    half,
    higher,
    is_finite,
    lanes,
    paired,
    where,
)

SAFETY = 2.0
"""The shadow is pushed by this many times each step's error."""
_LEAST_STRAIN = 2.0**-965
"""Added to a strain's size, which may be 0. It is just below the size at which a strain is scaled up."""
_ROUNDING = 5e-17
"""The relative rounding error that each step adds: about half a unit in the last place."""
_ONSET = 1e-6
"""Of the span. So long after a strain's first arrival, the rounding of the time is a billionth of it at most."""


class Shadow(ErrorEstimate):
    """A second state that is pushed off course by each step's error, and so shows what those errors grow into.

    At a first attempt each push is away from the run, in every compartment, so that errors of opposite sign cannot
    cancel. A run that is redone magnifies errors, and may magnify just the direction that those pushes left out. So
    there each push has the error's own sign, and the run must satisfy both estimates.
    """

    def __init__(self, stepper: AdaptiveStepper) -> None:
        super().__init__(stepper)
        self._stepper, self._signed = stepper, stepper.tile.batch.attempt.get() > 0.0
        self.gap, self.infected_gap, self.drift = Variable(0.0), Variable(0.0), Variable(0.0)
        self._most_infected, self._onset = Variable(0.0), Variable(-math.inf)

    def before_taking(self, step: AdaptiveStep) -> None:  # type: ignore[override]
        stepper = self._stepper
        formulas, style = stepper.formulas, stepper.style
        gaps = style.values(formulas.size)

        def pushed(index: Whole, is_an_integral: bool = False) -> Lanes:
            own, other = half(step.state[index]), half(step.state[index], 1)
            apart = lanes(other) - own
            apart += copysign(SAFETY * step.errors[index], where(self._signed, step.errors[index], apart))
            gaps[index] = abs(apart) + _ROUNDING * abs(own)
            # It keeps to the run's side of 0, where the flows are sure to be defined.
            other = own + copysign(gaps[index], apart)
            if is_an_integral:  # One that is all error would be reflected onto itself, and nothing else would show it.
                other = where(other * own < 0.0, own + copysign(gaps[index], lanes(own)), other)
            step.state[index] = paired(own, copysign(other, lanes(own)))
            return gaps[index]

        largest = Variable(0.0)
        for gap in formulas.by_compartment(style, pushed):
            largest.raise_to(gap)
        self.gap.raise_to(largest.value, step.taken)
        for index in style.range(formulas.compartments, formulas.size):
            pushed(index, is_an_integral=True)
        is_counted = step.taken & self._is_past_an_onset(step) if formulas.watched else step.taken
        # An error in S can drive a strain's gap one way as fast as the pushes drive it the other. So the strains' own
        # errors are also just added up. They shift a wave in time, by about that share of the infections in a step.
        for error, size in zip(step.sums_of_errors, step.sums[: len(formulas.strains)], strict=False):
            self.drift.set(self.drift.value + error / (size + _LEAST_STRAIN), is_counted)
        infections = half(step.state[formulas.compartments]) - half(step.series[formulas.compartments, 0])
        self.gap.raise_to(self.drift.value * abs(infections), step.taken)
        infected = Variable(0.0)
        for index in style.each(formulas.infected):
            infected.set(infected.value + gaps[index])
        size = step.infected
        if formulas.infected_are_a_difference:
            self._most_infected.raise_to(size, step.taken)
            size = higher(size, CANCELLED * self._most_infected.value)
        self.infected_gap.raise_to(
            infected.value / (size + LEAST_SIZE), is_counted & (step.infected > stepper.underflow.below.value)
        )
        height = horner(step.series.polynomial(stepper.peak_slot), step.x)
        self.peak_noise.raise_to(abs(half(height, 1) - half(height)), step.taken)

    def _is_past_an_onset(self, step: AdaptiveStep) -> Mask:
        """Imports that rise from 0 are at first all rounding of the time. The shadow tells whether that matters."""
        for error, before in zip(step.sums_of_errors, step.sums_before[:-1], strict=False):
            self._onset.set(step.start, step.taken & before.equals(0.0) & (error > 0.0))
        return step.end - self._onset.value > _ONSET * self._stepper.tile.span

    def errors(self, events: Events) -> tuple[Lanes, Lanes]:
        stepper, everything = self._stepper, Variable(0.0)
        for index in stepper.style.range(0, stepper.formulas.compartments):
            everything.set(everything.value + half(stepper.state[index], 1))
        total = stepper.state[stepper.formulas.compartments]
        own = higher(self.infected_gap.value, abs(half(total, 1) - half(total)) / (abs(half(total)) + LEAST_SIZE))
        own = higher(own, self.peak_noise.value / (abs(stepper.peak.size.value) + LEAST_SIZE))
        error = where(is_finite(everything.value), self.gap.value, math.inf) / stepper.tile.population
        return higher(error, events.near_tangency.value), higher(own, events.accumulators.own_error())
