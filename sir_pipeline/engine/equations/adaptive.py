"""The adaptive method's kernel: Taylor steps, a shadow that estimates the error, and saved times from the series."""

import math

from sir_pipeline.engine.algebra.tape import Evaluator
from sir_pipeline.engine.equations.course import Budget
from sir_pipeline.engine.equations.events import Events
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.saving import Saver
from sir_pipeline.engine.equations.shadow import Shadow
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Batch, Outcome, Tile, tiles
from sir_pipeline.engine.lanes.control import Cell, while_any
from sir_pipeline.engine.lanes.elementary import rough_log2
from sir_pipeline.engine.lanes.memory import Array
from sir_pipeline.engine.lanes.styles import Style
from sir_pipeline.engine.lanes.values import higher, lower, where


def write_adaptive(formulas: Formulas, style: Style, order: int, batch: Batch[Array]) -> None:
    for tile in tiles(formulas.system, batch, Evaluator(formulas.tape(), style, matrices=batch.agenda.matrices)):
        _run(formulas, tile, order)


def _run(formulas: Formulas, tile: Tile, order: int) -> None:
    taylor = Taylor(formulas, tile, order, copies=2)
    shadow, events, saver = Shadow(taylor), Events(taylor), Saver(taylor, order)
    budget, precision, longest = (
        Budget(taylor, taylor.attempts),
        rough_log2(tile.batch.allowed.get(tile.run)),
        Cell(0.0),
    )
    for going in while_any(lambda: events.is_free() & budget.has_further_to_go()):
        step = taylor.attempt(lower(tile.stop.value, taylor.time.value + tile.step.value), lambda _: precision, going)
        shadow.follow(step)
        taylor.take(step)
        longest.raise_to(step.end - step.start, step.taken)
        taylor.note_signs(step)
        taylor.find_peak(step, shadow.peak_gap.value)
        events.gauges.follow(step)
        saver.save(step)
        events.after(step)
        taylor.rescale(step)
    saver.finish()
    events.gauges.finish()
    error, own_error = shadow.errors()
    for index in taylor.style.range(0, tile.compartments + 1):
        taylor.state[index] = where(taylor.broken.value > 0.0, math.nan, taylor.underflow.shown(taylor.state[index]))
    outcome = Outcome(
        peak_size=taylor.peak.size.value,
        peak_time=taylor.peak.time.value,
        total_infected=taylor.state[tile.compartments],
        error=higher(error / tile.population, events.grazed.value),
        own_error=higher(own_error, events.gauges.own_error()),
        lowest=taylor.signs.depth(tile.span) / tile.population,
        step=lower(longest.value, tile.step.value),
        steps=taylor.attempts.value,
        switches=events.switches(),
        reached=taylor.time.value,
        growth=taylor.peak.growth.value,
        trough=taylor.trough.deepest.value,
    )
    tile.report(taylor.state, outcome, events.gauges.values)
