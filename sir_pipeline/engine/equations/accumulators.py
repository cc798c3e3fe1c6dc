"""The measures that are kept as a run goes, and how far off each may be."""

import math

from sir_pipeline.engine.equations.polynomials import horner
from sir_pipeline.engine.equations.records import LEAST_SIZE, Peak
from sir_pipeline.engine.equations.stepper import Step, Stepper
from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Half, Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, Whole, half, higher, is_nan, lanes, where
from sir_pipeline.model.measure import Count
from sir_pipeline.model.rows import Row, allocate, count_rows
from sir_pipeline.model.symbols import Role, Symbol

CANCELLED = 1e-6
"""A value that is a difference of far larger ones is held to this share of those, if that is more than its own size."""
_PERTURBATION = 2.0**-20
"""A relative change of the state, for a finite difference: far above rounding, and small enough to be linear."""


class Accumulators:
    """`values`, `sizes` and `gaps` have a row for each of the system's accumulated measures, complete after `finish`.

    A gap is a measure's distance from the shadow's, and gap over size is its relative error. The time of a maximum has
    no error estimate, like `peak_time`.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._formulas, self._style = stepper, stepper.formulas, stepper.style
        self.count = count_rows(self._formulas.system.accumulated_rows)
        self.values, self.sizes, self.gaps = (Rows(self.count) for _ in range(3))
        for row in self._style.range(0, self.count):
            self.values[row], self.sizes[row], self.gaps[row] = math.nan, 0.0, 0.0
        nodes = list(dict.fromkeys(node for _, node in self._formulas.measured("max", "time_of_max")))
        self._maxima = dict(zip(nodes, allocate(map(self._formulas.graph.shape, nodes)), strict=True))
        peaks = count_rows(self._maxima.values())
        self._peaks, self._peak_gaps, self._heights = (Rows(rows * peaks) for rows in (Peak.CELLS, 1, 1))
        for place in self._style.range(0, peaks):
            self._peak(place).reset()
            self._peak_gaps[place] = self._heights[place] = 0.0
        system = self._formulas.system
        self._measures = dict(zip(system.accumulated_rows, system.accumulated.values(), strict=True))
        totals = [(rows, each) for rows, each in self._measures.items() if each.kind == "total"]
        self._totals = [(rows, system.integral_row(each)) for rows, each in totals]
        self._signed = [
            pair for pair, (_, each) in zip(self._totals, totals, strict=True) if not isinstance(each.subject, Count)
        ]

    def _peak(self, place: Whole) -> Peak:
        return Peak(self._stepper.tile.start, [self._peaks.cell(place * Peak.CELLS + n) for n in range(Peak.CELLS)])

    def _slots(self, *kinds: str) -> list[tuple[Row, Row]]:
        return [(row, self._stepper.slots[node]) for row, node in self._formulas.measured(*kinds)]

    def _each_maximum(self) -> list[tuple[Row, Row]]:
        return [(place, self._stepper.slots[node]) for node, place in self._maxima.items()]

    @property
    def read_between_steps(self) -> list[int]:
        return [node for _, node in self._formulas.measured("start", "first")]

    def _reads_a_name(self, rows: Row) -> bool:
        return any(isinstance(name, Symbol) and name.role == Role.IN_FORCE for name in self._measures[rows].names)

    def between_steps(self, values: Store, lateness: Lanes, only: Mask, settled: Mask) -> None:
        """Read the `start` and `first` measures. A condition can only turn true between two steps.

        Until the changes are `settled`, a change may be in force for no time at all, so conditions that name one wait.
        """
        time, start = self._stepper.time.value, self._stepper.tile.start
        for row, slot in self._style.rows_of(self._slots("start")):
            self.values.cell(row).set(values[slot], only & time.equals(start))
        for waits, reading in ((False, only), (True, settled)):
            table = [(row, slot) for row, slot in self._slots("first") if self._reads_a_name(row) == waits]
            for row, slot in self._style.rows_of(table):
                found = reading & (lanes(values[slot]) > 0.0) & is_nan(self.values[row])
                self.values.cell(row).set(time, found)
                self.sizes.cell(row).set(higher(abs(time), time - start), found)
                self.gaps.cell(row).set(abs(lateness), found)

    def follow(self, step: Step) -> None:
        stepper = self._stepper
        for place, slot in self._style.rows_of(self._each_maximum()):
            peak, both = self._peak(place), lanes(horner(step.series.polynomial(slot), step.x))
            gap = abs(half(both, 1) - half(both))
            stepper.follow_peak(peak, slot, step, higher(gap, self._peak_gaps[place]))
            newest = step.taken & (peak.time.value >= step.start) & (peak.time.value > stepper.tile.start)
            self._peak_gaps.cell(place).set(gap, newest)
            self._heights.cell(place).raise_to(abs(half(both)), step.taken)
        for row, index in self._style.rows_of(self._signed):
            self.sizes.cell(row).raise_to(CANCELLED * abs(half(step.state[index])), step.taken)

    def finish(self) -> None:
        stepper, formulas, unscaled = self._stepper, self._formulas, self._stepper.underflow.unscaled
        if formulas.system.moves or formulas.system.tables:  # A move or a row may come at the very end.
            values = stepper.tile.evaluator.values([formulas.peak, *self._maxima], stepper.time.value, stepper.state)
            stepper.peak.offer(unscaled(values[stepper.peak_slot]), stepper.time.value, stepper.tile.is_real)
            for place, slot in self._style.rows_of(self._each_maximum()):
                self._peak(place).offer(unscaled(values[slot]), stepper.time.value, stepper.tile.is_real)
        for row, index in self._style.rows_of(self._totals):
            self._set(row, half(stepper.state[index]), half(stepper.state[index], 1), self.sizes[row])
        for kind in ("max", "time_of_max"):
            table = [(row, self._maxima[node]) for row, node in formulas.measured(kind)]
            for row, place in self._style.rows_of(table):
                peak = self._peak(place)
                is_defined = peak.size.value > -math.inf
                self.values[row] = where(is_defined, (peak.size if kind == "max" else peak.time).value, math.nan)
                if kind == "max":
                    self.sizes[row] = higher(abs(peak.size.value), CANCELLED * self._heights[place])
                    self.gaps[row] = self._peak_gaps[place]
        if finals := [node for _, node in formulas.measured("final")]:
            self._finish_finals(finals)

    def _finish_finals(self, nodes: list[int]) -> None:
        stepper, perturbed = self._stepper, self._style.values(self._formulas.size)
        for index in self._style.range(0, self._formulas.size):
            perturbed[index] = (1 + _PERTURBATION) * half(stepper.state[index])
        own, other, near = (
            stepper.tile.evaluator.values(nodes, stepper.time.value, state)
            for state in (stepper.state, Half(stepper.state, 1), perturbed)
        )
        for row, slot in self._style.rows_of(self._slots("final")):
            self._set(
                row, lanes(own[slot]), other[slot], (CANCELLED / _PERTURBATION) * abs(near[slot] - lanes(own[slot]))
            )

    def _set(self, row: Whole, value: Lanes, shadow: Lanes, least_size: Lanes) -> None:
        self.values[row] = self._stepper.underflow.unscaled(value)
        self.sizes[row], self.gaps[row] = higher(abs(value), least_size), abs(shadow - value)

    def own_error(self) -> Lanes:
        """The largest relative error of any measure."""
        worst = Variable(0.0)
        for row in self._style.range(0, self.count):
            worst.raise_to(self.gaps[row] / (self.sizes[row] + LEAST_SIZE))
        return worst.value

    def compare(self, other: "Accumulators") -> None:
        """Measure the gaps against a reference solution. A value that only one of the two has is 100% off."""
        for row, _ in self._style.rows_of(self._slots("total", "final", "max", "first")):
            own, true = self.values[row], other.values[row]
            differs = (~is_nan(own) & is_nan(true)) | (~is_nan(true) & is_nan(own))
            self.gaps[row], self.sizes[row] = (
                where(differs, 1.0, abs(own - true)),
                where(differs, 1.0, other.sizes[row]),
            )
