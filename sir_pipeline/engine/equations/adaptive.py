"""The adaptive method's kernel: Taylor steps, a shadow that estimates the error, and saved times from the series."""

import math

from sir_pipeline.engine.algebra.tape import Evaluator
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.records import Signs
from sir_pipeline.engine.equations.saving import Saver
from sir_pipeline.engine.equations.shadow import Shadow
from sir_pipeline.engine.equations.steps import MAX_STEPS
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Batch, Outcome, Tile, tiles
from sir_pipeline.engine.lanes.control import Cell, rarely, while_any
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.memory import Array
from sir_pipeline.engine.lanes.styles import Style
from sir_pipeline.engine.lanes.values import (
    Mask,
    half,
    lower,
    where,
)

_REVIEW_EVERY = 2.0**15
_HOPELESS = 64.0


def write_adaptive(formulas: Formulas, style: Style, order: int, batch: Batch[Array]) -> None:
    for tile in tiles(batch, Evaluator(formulas.tape(), style)):
        _run(formulas, tile, order)


def _run(formulas: Formulas, tile: Tile, order: int) -> None:
    style, slots = tile.evaluator.style, tile.evaluator.tape.slots
    taylor, saver = Taylor(formulas, tile, order, copies=2), Saver(tile, order)
    shadow = Shadow(taylor)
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
        saver.save(step, taylor.underflow)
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
