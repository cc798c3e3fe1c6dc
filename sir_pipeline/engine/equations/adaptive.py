"""The adaptive method's kernel: Taylor steps, a shadow that estimates the error, and saved times from the series."""

import math
from types import SimpleNamespace

from sir_pipeline.engine.algebra.tape import Evaluator
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.records import Signs
from sir_pipeline.engine.equations.steps import MAX_STEPS
from sir_pipeline.engine.equations.taylor import Step, Taylor
from sir_pipeline.engine.equations.tile import Batch, Outcome, Tile, tiles
from sir_pipeline.engine.equations.underflow import undone
from sir_pipeline.engine.lanes.control import Cell, loop, rarely, when, while_any
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.memory import Array, Rows
from sir_pipeline.engine.lanes.styles import Style
from sir_pipeline.engine.lanes.values import (
    TRACE,
    Index,
    Lanes,
    Mask,
    copysign,
    half,
    higher,
    is_finite,
    lanes,
    lower,
    paired,
    rounded,
    where,
)

SAFETY = 2.0
"""The shadow is pushed by this many times each step's error."""
_ROUNDING = 5e-17
_REVIEW_EVERY = 2.0**15
_HOPELESS = 64.0
_TIMES_AHEAD = 24


def write_adaptive(formulas: Formulas, style: Style, order: int, batch: Batch[Array]) -> None:
    for tile in tiles(batch, Evaluator(formulas.tape(), style)):
        _run(formulas, tile, order)


def _run(formulas: Formulas, tile: Tile, order: int) -> None:
    style, slots = tile.evaluator.style, tile.evaluator.tape.slots
    taylor, saver = Taylor(formulas, tile, order, copies=2), _Saver(tile, order)
    shadow = _Shadow(taylor)
    precision = rough_log2(tile.batch.allowed.get(tile.run))
    longest, signs = Cell(0.0), Signs()

    for going in while_any(_Budget(taylor).has_further_to_go):
        time = taylor.time.value
        tile.enter_segments(time)
        step = taylor.attempt(lower(tile.stop.value, time + tile.step.value), lambda _: precision, going)
        shadow.follow(step)
        taylor.take(step)
        longest.raise_to(step.end - step.start, step.taken)
        for index in style.range(0, tile.compartments):
            signs.lowest.lower_to(half(step.state[index]), step.taken)
        for slot in style.each([slots[each] for each in formulas.infections]):
            signs.backflow.lower_to(step.values[slot], step.taken)
        taylor.find_peak(step, shadow.peak_gap.value)
        saver.save(step, taylor)
        taylor.rescale(step)

    error, own_error = shadow.errors()
    for index in style.range(0, tile.compartments + 1):
        taylor.state[index] = where(taylor.broken.value > 0.0, math.nan, taylor.underflow.shown(taylor.state[index]))
    outcome = Outcome(
        peak_size=taylor.peak.size.value,
        peak_time=taylor.peak.time.value,
        total_infected=taylor.state[tile.compartments],
        error=error / tile.population,
        own_error=own_error,
        lowest=signs.depth(tile.span) / tile.population,
        step=lower(longest.value, tile.step.value),
        steps=taylor.attempts.value,
        reached=taylor.time.value,
        growth=taylor.peak.growth.value,
        trough=taylor.trough.deepest.value,
    )
    tile.report(taylor.state, outcome)


class _Budget:
    """A run is given up at the limit of steps, or as soon as its recent pace would take many times as many."""

    def __init__(self, taylor: Taylor) -> None:
        self._taylor, self._allowed, self._reviewed = taylor, Cell(_REVIEW_EVERY), Cell(taylor.tile.start)

    def has_further_to_go(self) -> Mask:
        taylor = self._taylor
        time, attempts, end = taylor.time.value, taylor.attempts.value, taylor.tile.end
        with rarely(due := attempts.equals(self._allowed.value)):
            within_reach = (time - self._reviewed.value) * (_HOPELESS * MAX_STEPS / _REVIEW_EVERY) > end - time
            self._allowed.set(lower(attempts + _REVIEW_EVERY, float(MAX_STEPS)), due & within_reach)
            self._reviewed.set(time, due)
        return (time < end) & (attempts < self._allowed.value) & taylor.broken.value.equals(0.0)


class _Shadow:
    """A second state that is pushed off course by each step's error, and so shows what those errors grow into.

    At a first attempt each push is away from the run, in every compartment, so that errors of opposite sign cannot
    cancel. A run that is redone magnifies errors, and may magnify just the direction that those pushes left out. So
    there each push has the error's own sign, and the run must satisfy both estimates.
    """

    def __init__(self, taylor: Taylor) -> None:
        self._taylor, self._signed = taylor, taylor.tile.batch.attempt.get() > 0.0
        self.gap, self.infected_gap, self.peak_gap, self.drift = Cell(0.0), Cell(0.0), Cell(0.0), Cell(0.0)

    def follow(self, step: Step) -> None:
        taylor = self._taylor
        formulas, style = taylor.formulas, taylor.style
        gaps = style.values(formulas.compartments + 1)
        for index in style.range(0, formulas.compartments + 1):
            own, other = half(step.state[index]), half(step.state[index], 1)
            apart = lanes(other) - own
            apart += copysign(SAFETY * step.errors[index], where(self._signed, step.errors[index], apart))
            gaps[index] = abs(apart) + _ROUNDING * abs(own)
            # It keeps to the run's side of 0, where the flows are sure to be defined.
            step.state[index] = paired(own, copysign(own + copysign(gaps[index], apart), lanes(own)))
        for index in style.range(0, formulas.compartments):
            self.gap.raise_to(gaps[index], step.taken)
        # An error in S can drive a strain's gap one way as fast as the pushes drive it the other. So the strains' own
        # errors are also just added up. They shift a wave in time, by about that share of the infections in a step.
        for error, size in zip(step.sums_of_errors, step.sums[: len(formulas.strains)], strict=False):
            self.drift.set(self.drift.value + error / (size + 2.0**-965), step.taken)
        infections = half(step.state[formulas.compartments]) - half(step.series[formulas.compartments, 0])
        self.gap.raise_to(self.drift.value * abs(infections), step.taken)
        infected = Cell(0.0)
        for index in style.each(formulas.infected):
            infected.set(infected.value + gaps[index])
        self.infected_gap.raise_to(
            infected.value / (step.infected + 1e-290), step.taken & (step.infected > taylor.underflow.below.value)
        )
        height = horner(step.series.polynomial(taylor.slots[formulas.peak]), step.x)
        self.peak_gap.raise_to(abs(half(height, 1) - half(height)), step.taken)

    def errors(self) -> tuple[Lanes, Lanes]:
        """The largest in a compartment, and the largest relative to a value's own size."""
        taylor, everything = self._taylor, Cell(0.0)
        for index in taylor.style.range(0, taylor.formulas.compartments):
            everything.set(everything.value + half(taylor.state[index], 1))
        total = taylor.state[taylor.formulas.compartments]
        own = higher(self.infected_gap.value, abs(half(total, 1) - half(total)) / (abs(half(total)) + 1e-290))
        own = higher(own, self.peak_gap.value / (abs(taylor.peak.size.value) + 1e-290))
        return where(is_finite(everything.value), self.gap.value, math.inf), own


class _Saver:
    """Saved times go a lane at a time, and a vector of times at once, straight to their places in the curves."""

    def __init__(self, tile: Tile, order: int) -> None:
        self._tile, self._terms = tile, order + 1
        self._polynomials = Rows(tile.compartments * self._terms)
        self._lane = SimpleNamespace(
            **{name: Rows(1) for name in ("next", "row", "start", "end", "per_time", "below", "factor")}
        )
        self._lane.next[0], self._lane.row[0] = 0.0, tile.batch.rows.get(tile.run)

    def save(self, step: Step, taylor: Taylor) -> None:
        tile, own, batch = self._tile, self._lane, self._tile.batch
        with when(batch.saved.shape[0] > 0):
            for index in taylor.style.range(0, tile.compartments):
                for k, coefficient in enumerate(step.polynomial(index)):
                    self._polynomials[index * self._terms + k] = coefficient
            own.start[0], own.per_time[0] = step.start, step.per_time
            own.end[0] = where(step.taken & tile.is_real, step.end, -math.inf)
            own.below[0], own.factor[0] = taylor.underflow.below.value, taylor.underflow.factor.value

            for lane in loop(0, TRACE.get().width):

                def upcoming(lane: Index = lane) -> Lanes:
                    return batch.times.get_stretch(own.next.index_of_lane(0, lane))

                for due in while_any(lambda lane=lane: upcoming() <= own.end.of_lane(0, lane)):  # type: ignore[misc]
                    first, row = own.next.index_of_lane(0, lane), own.row.index_of_lane(0, lane)
                    x = rounded((upcoming() - own.start.of_lane(0, lane)) * own.per_time.of_lane(0, lane))
                    for place in loop(0, batch.saved.shape[0]):
                        terms = batch.saved.index(place) * self._terms
                        value = horner([self._polynomials.of_lane(terms + k, lane) for k in range(self._terms)], x)
                        value = undone(value, own.below.of_lane(0, lane), own.factor.of_lane(0, lane))
                        batch.curves.put_stretch(value, place, row, first, only=due)
                        batch.curves.prefetch(place, row, first + _TIMES_AHEAD)
                    own.next.set_lane(0, lane, first + due.count())
