"""Solving for the stages of an implicit step, by simplified Newton iterations."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from sir_pipeline.engine.equations import polynomials
from sir_pipeline.engine.equations.adaptive import AdaptiveStepper
from sir_pipeline.engine.equations.collocation import radau
from sir_pipeline.engine.equations.stepper import ROUNDING
from sir_pipeline.engine.lanes.control import Variable, while_any
from sir_pipeline.engine.lanes.dense import Complex, ShiftedSystem, Vector
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import (
    Lanes,
    Mask,
    Number,
    Whole,
    half,
    higher,
    lanes,
    lower,
    rounded,
    where,
)

STAGES = 5
"""Order 9, with a polynomial of degree 5 from which to read saved times and peaks."""
_METHOD = radau(STAGES)
_MOST_ITERATIONS, _LEAST_PROGRESS, _FURTHEST_EXTRAPOLATION = 10, 1e-9, 2.5
"""Past 10 iterations a shorter step is cheaper. The least progress bounds the estimate of what a stalled iteration
has left. A polynomial is a poor first guess beyond 2.5 of its own steps."""


def _dot(weights: Iterable[float], values: Iterable[Any]) -> Any:
    return sum((value * weight for weight, value in zip(weights, values, strict=True)), 0.0)


class Newton:
    """It has converged once the stages' relative error is at most `enough`."""

    def __init__(self, stepper: AdaptiveStepper, enough: Lanes) -> None:
        self._stepper, self._enough, size = stepper, enough, stepper.formulas.size
        self._increments = Rows(STAGES * size, stepper.copies)
        """Of each row's stages over its start."""
        self._corrections, self.unconverged = Rows(size), Rows(size)
        """The largest of the last changes to a row's stages, and the size of all that were still to come before it."""
        for row in stepper.style.range(0, STAGES * size):
            self._increments[row] = 0.0

    def coefficients(self, index: Whole) -> list[Number]:
        """Of a row's polynomial, from the linear one up."""
        return [_dot(row, self.increments_of(index)) for row in _METHOD.coefficients]

    def increments_of(self, index: Whole) -> list[Lanes]:
        return [self._increments[index * STAGES + stage] for stage in range(STAGES)]

    def systems(self, unit: Lanes) -> list[ShiftedSystem]:
        formulas, evaluator = self._stepper.formulas, self._stepper.tile.evaluator
        systems = [
            ShiftedSystem(self._stepper.style, each, formulas.size, formulas.compartments)
            for each in _METHOD.eigenvalues
        ]
        for column, changes in evaluator.jacobian(
            formulas.derivatives, self._stepper.time.value, self._stepper.state, formulas.compartments
        ):
            for row, slope in self._stepper.style.rows_of(formulas.slope_slots(evaluator.tape)):
                entry = rounded(changes[slope] * unit)
                for system in systems:
                    system.set(row, column, entry)
        for system in systems:
            system.decompose()
        return systems

    def extrapolate(self, ratio: Lanes) -> None:
        """Start from the last step's polynomial, unless something has happened since. `ratio` is of their lengths."""
        holds = (ratio < _FURTHEST_EXTRAPOLATION) & (self._stepper.time.value > self._stepper.tile.opened.value)
        holds = holds & self._stepper.underflow.below.value.equals(0.0)
        places = [1.0 + node * ratio for node in _METHOD.nodes]
        for index in self._stepper.style.range(0, self._stepper.formulas.size):
            polynomial = list(map(half, [-self.increments_of(index)[-1], *self.coefficients(index)]))
            for stage, x in enumerate(places):
                self._increments[index * STAGES + stage] = where(holds, polynomials.horner(polynomial, x), 0.0)

    def iterate(
        self,
        systems: list[ShiftedSystem],
        derivatives: Callable[..., Store],
        unit: Lanes,
        sizes: list[Lanes],
        going: Mask,
    ) -> Mask:
        """At least twice. It gives the lanes in which they converged."""
        style, size, copies = self._stepper.style, self._stepper.formulas.size, self._stepper.copies
        change, count, nodes = Variable(math.inf), Variable(0.0), style.numbers(_METHOD.nodes)
        enough = self._enough
        for busy in while_any(lambda: going & (change.value > enough) & (count.value < _MOST_ITERATIONS)):
            flows = style.values(STAGES * size, copies)
            for stage in style.range(0, STAGES):
                state = style.values(size, copies)
                for index in style.range(0, size):
                    state[index] = self._stepper.state[index] + self._increments[index * STAGES + stage]
                found = derivatives(nodes(stage), state, copies)
                for index in style.range(0, size):
                    flows[index * STAGES + stage] = found[index]
            self._correct(systems, flows, unit, busy)
            ends = self._stepper.sums(lambda index: self._stepper.state[index] + self.increments_of(index)[-1])
            left = self._stepper.share(self.unconverged.__getitem__, list(map(higher, sizes, ends)))
            change.set(left, busy & (count.value > 0.0))
            count.set(count.value + 1.0)
        return change.value <= enough

    def _correct(self, systems: list[ShiftedSystem], flows: Store, unit: Lanes, only: Mask) -> None:
        style, size = self._stepper.style, self._stepper.formulas.size
        vectors = [Vector(style, size, system.is_complex, self._stepper.copies) for system in systems]
        for index in style.range(0, size):
            stages = self.increments_of(index)
            residuals = [
                flows[index * STAGES + n] * unit - _dot(row, stages) for n, row in enumerate(_METHOD.differentiation)
            ]
            for vector, row in zip(vectors, _METHOD.to_eigenbasis, strict=True):
                real, imag = [each.real for each in row], [each.imag for each in row]
                vector[index] = Complex(_dot(real, residuals), _dot(imag, residuals))
        for system, vector in zip(systems, vectors, strict=True):
            system.solve(vector)
        for index in style.range(0, size):
            parts, largest = [part for each in vectors for part in (each[index].real, each[index].imag)], lanes(0.0)
            for stage, row in enumerate(_METHOD.from_eigenbasis):
                correction = _dot([part for each in row for part in (each.real, -each.imag)], parts)
                cell = self._increments.cell(index * STAGES + stage)
                cell.set(cell.value + correction, only)
                largest = where(abs(largest) > abs(half(correction)), largest, half(correction))  # NaN stays.
            # A small change proves nothing if it repeats the last: the Jacobian may be far too steep. One that undoes
            # the last, as across a kink, has the solution between them.
            noise = ROUNDING * (abs(half(self._stepper.state[index])) + abs(half(self.increments_of(index)[-1])))
            progress = higher(_LEAST_PROGRESS, lower(1.0, abs(1.0 - largest / self._corrections[index])))
            to_come = higher(0.0, abs(largest) - noise) * (1.0 / progress - 1.0)
            self.unconverged.cell(index).set(abs(largest) + to_come, only)
            self._corrections.cell(index).set(largest, only)
