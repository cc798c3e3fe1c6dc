"""The past of a stochastic run: a piece for each event that changes a value which past( ) asks for."""

import math
from typing import TYPE_CHECKING

from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.history import Field, History
from sir_pipeline.engine.lanes.control import Variable, rarely
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, lanes

if TYPE_CHECKING:
    from sir_pipeline.engine.stochastic.simulator import Simulator

TERMS = 2
"""A value and its slope."""
_ROUNDING = 1e-13
"""Relative. A value this close to its last line needs no new entry in the history."""


class Delays:
    def __init__(self, simulator: "Simulator") -> None:
        self._simulator, chain, slots = simulator, simulator.chain, simulator.slots
        self.history = History(chain, simulator.evaluator, simulator.batch.history, 0, TERMS, copies=1)
        self._recalled, self._recorded = (
            [(rows, slots[value], slots[slope]) for rows, (value, slope) in zip(self.history.rows, pairs, strict=True)]
            for pairs in (chain.recalled, list(zip(chain.recorded, chain.recorded_slopes, strict=True)))
        )

    def recall(self, time: Lanes, slack: Number, only: Mask) -> None:
        """Put the past values into the state. A piece that comes round within `slack` has come round."""
        history, state = self.history, self._simulator.state
        history.seek(time + slack, only)
        for row, value, slope in self._simulator.style.rows_of(self._recalled):
            first, rate = history.current_polynomial(row)
            state.cell(value).set(first + rate * ((time - history.origins[row]) * history.per_time[row]), only)
            state.cell(slope).set(rate, only)

    def record(self, time: Lanes, only: Mask) -> Lanes:
        """Returns when a past value next changes its course."""
        simulator, history, newest, differs = self._simulator, self.history, self.history.newest.value, Variable(0.0)
        values = simulator.values([*simulator.chain.recorded, *simulator.chain.recorded_slopes], time)
        since = (time - history.get(newest, Field.BEGIN)) * history.get(newest, Field.PER_TIME)
        for row, value, slope in simulator.style.rows_of(self._recorded):
            (first, rate), now = history.stored(newest, row), lanes(values[value])
            differs.set(1.0, ~((abs(first + rate * since - now) <= _ROUNDING * abs(now)) & rate.equals(values[slope])))
        with rarely(is_new := only & (differs.value > 0.0)):
            added = history.append(time, 1.0, is_new)
            for row, value, slope in simulator.style.rows_of(self._recorded):
                history.store(history.newest.value, row, [values[value], values[slope]], added)
            simulator.flag(Cause.OUT_OF_STEPS, is_new & ~added)
        return history.next_piece_due(math.inf, only)
