"""The stages of a Rosenbrock step: one matrix from the Jacobian, and a linear solve for each."""

from collections.abc import Callable, Iterable
from typing import Any

from sir_pipeline.engine.algebra.sparsity import Pattern, colour_columns
from sir_pipeline.engine.algebra.tape import Linearisation
from sir_pipeline.engine.equations import rodas
from sir_pipeline.engine.equations.rodas import STAGES
from sir_pipeline.engine.equations.stepper import ROUNDING, Stepper
from sir_pipeline.engine.lanes.lu import Elimination, SparseSystem
from sir_pipeline.engine.lanes.styles import Source, Store
from sir_pipeline.engine.lanes.values import Lanes, Number, Whole, copysign, half, higher, lanes, lower, rounded

DEGREE = 4
"""The degree of the interpolant."""
_MOST_ITERATIONS_AHEAD = 1e9
"""A bound on the error that a stalled iteration has left, as a multiple of its last correction."""
_OF_THE_LAST_STAGE = 0.25
"""The last stage is the error of the embedded solution of order 4, which is three to eight times the interpolant's."""

Derivatives = Callable[[Number, Source, int], Store]
"""The right-hand side, given a share of the step, a state and the number of copies."""


def _dot(weights: Iterable[Number], values: Iterable[Any]) -> Any:
    return sum((value * weight for weight, value in zip(weights, values, strict=True)), 0.0)


def _places_by_colour(entries: list[tuple[int, int]], pattern: Pattern, colours: list[list[int]]) -> list[list[int]]:
    colour_of = {column: colour for colour, columns in enumerate(colours) for column in columns}
    places: list[list[int]] = [[] for _ in colours]
    for place, (row, column) in enumerate(entries):
        if column in colour_of and pattern[row, column]:
            places[colour_of[column]].append(place)
    return places


class Stages:
    def __init__(self, stepper: Stepper, at_start: Linearisation, derivatives: Derivatives, unit: Lanes) -> None:
        self._stepper, self._unit = stepper, unit
        self.system = self._decomposed(at_start)
        self._stages = stepper.style.values(STAGES * stepper.formulas.size, stepper.copies)
        self._solve(at_start, derivatives)

    def _by_row(self, values: Store) -> Store:
        return self._stepper.formulas.derivatives_in(values, self._stepper.tile.evaluator, self._stepper.copies)

    def _decomposed(self, at_start: Linearisation) -> SparseSystem:
        """The LU decomposition of I/gamma - h J."""
        style, pattern = self._stepper.style, self._stepper.formulas.jacobian_pattern
        elimination, colours = Elimination(pattern), colour_columns(pattern)
        system, entries = SparseSystem(style, elimination, self._stepper.copies), elimination.entries
        columns_of, places_of = style.lists(colours), style.lists(_places_by_colour(entries, pattern, colours))
        for place in style.range(0, len(entries)):
            system.entries[place] = 0.0
        for colour in style.range(0, len(colours)):
            partials = self._by_row(at_start(columns_of(colour), 0.0))
            for place in places_of(colour):
                system.entries[place] = -(partials[system.row(place)] * self._unit)
        system.add_to_diagonal(1 / rodas.GAMMA)
        system.decompose()
        return system

    def _solve(self, at_start: Linearisation, derivatives: Derivatives) -> None:
        style, size, copies = self._stepper.style, self._stepper.formulas.size, self._stepper.copies
        in_time = None if self._stepper.formulas.is_autonomous else self._by_row(at_start((), self._unit))
        node, time_weight = style.numbers(rodas.NODES), style.numbers(rodas.TIME_WEIGHTS)
        tables = [
            style.numbers([weight for row in table for weight in [*row, *[0.0] * (STAGES - len(row))]])
            for table in (rodas.STATE_WEIGHTS, rodas.COUPLING)
        ]
        for place in style.range(0, STAGES * size):
            self._stages[place] = 0.0
        for stage in style.range(0, STAGES):
            weights, coupling = ([table(stage * STAGES + n) for n in range(STAGES - 1)] for table in tables)
            state, vector = style.values(size, copies), style.values(size, copies)
            for index in style.range(0, size):
                earlier = self._of(index)[:-1]
                state[index] = _dot([1.0, *weights], [self._stepper.state[index], *earlier])
                vector[index] = _dot(coupling, earlier)
            flows = derivatives(node(stage), state, copies)
            for index in style.range(0, size):
                drift = 0.0 if in_time is None else in_time[index] * time_weight(stage)
                vector[index] = vector[index] + (flows[index] + drift) * self._unit
            self.system.solve(vector)
            for index in style.range(0, size):
                self._stages[index * STAGES + stage] = vector[index]

    def _of(self, index: Whole) -> list[Number]:
        return [self._stages[index * STAGES + stage] for stage in range(STAGES)]

    def increment(self, index: Whole) -> Number:
        """The change in a row over the whole step."""
        return rounded(_dot(rodas.WEIGHTS, self._of(index)))

    def coefficients(self, index: Whole) -> list[Number]:
        """The coefficients of a row's interpolant, from the linear one up."""
        p, q, r = (rounded(_dot(row, self._of(index))) for row in rodas.DENSE_OUTPUT)
        return [self.increment(index) + p, q - p, r - q, -r]

    def error_at_end(self, index: Whole) -> Lanes:
        """The error at the step's end: the last Newton correction, plus a geometric series for those that would follow.

        A small correction proves nothing if it repeats the one before, since the Jacobian may be far too steep.
        """
        before, last = (lanes(half(each)) for each in self._of(index)[-2:])
        beyond_noise = higher(0.0, abs(last) - ROUNDING * abs(half(self._stepper.state[index])))
        ahead = lower(_MOST_ITERATIONS_AHEAD, higher(0.0, abs(before / (before - last)) - 1.0))
        return _OF_THE_LAST_STAGE * last + copysign(beyond_noise * ahead, last)
