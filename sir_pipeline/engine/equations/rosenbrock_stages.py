"""The stages of a Rosenbrock step: one matrix from the Jacobian, and a linear solve for each."""

from collections.abc import Callable

from sir_pipeline.engine.algebra.evaluator import Linearisation
from sir_pipeline.engine.algebra.sparsity import Pattern, colour_columns
from sir_pipeline.engine.equations import rodas
from sir_pipeline.engine.equations.rodas import STAGES
from sir_pipeline.engine.equations.stepper import ROUNDING, Stepper
from sir_pipeline.engine.lanes.control import loop
from sir_pipeline.engine.lanes.lu import Elimination, SparseSystem
from sir_pipeline.engine.lanes.memory import Lookup, Rows
from sir_pipeline.engine.lanes.styles import Source, Store
from sir_pipeline.engine.lanes.values import Lanes, Number, Whole, copysign, half, higher, lower

DEGREE = 4
"""The degree of the interpolant."""
_MOST_ITERATIONS_AHEAD = 1e9
"""A bound on the error that a stalled iteration has left, as a multiple of its last correction."""
_OF_THE_LAST_STAGE = 0.25
"""The last stage is the error of the embedded solution of order 4, which is three to eight times the interpolant's."""

Derivatives = Callable[[Number, Source, int], Store]
"""The right-hand side, given a share of the step, a state and the number of copies."""


def _places_by_colour(entries: list[tuple[int, int]], pattern: Pattern, colours: list[list[int]]) -> list[list[int]]:
    colour_of = {column: colour for colour, columns in enumerate(colours) for column in columns}
    places: list[list[int]] = [[] for _ in colours]
    for place, (row, column) in enumerate(entries):
        if column in colour_of and pattern[row, column]:
            places[colour_of[column]].append(place)
    return places


def _by_row(stepper: Stepper, values: Store) -> Store:
    return stepper.formulas.derivatives_in(values, stepper.tile.evaluator, stepper.copies)


def _decomposed(stepper: Stepper, at_start: Linearisation, unit: Lanes) -> SparseSystem:
    """The LU decomposition of I/gamma - h J."""
    style, pattern = stepper.style, stepper.formulas.jacobian_pattern
    elimination, colours = Elimination(pattern), colour_columns(pattern)
    system, entries = SparseSystem(style, elimination, stepper.copies), elimination.entries
    columns_of, places_of = style.lists(colours), style.lists(_places_by_colour(entries, pattern, colours))
    for place in style.range(0, len(entries)):
        system.entries[place] = 0.0
    for colour in style.range(0, len(colours)):
        partials = _by_row(stepper, at_start.along(columns_of(colour), 0.0))
        for place in places_of(colour):
            system.entries[place] = -(partials[system.row(place)] * unit)
    system.add_to_diagonal(1 / rodas.GAMMA)
    system.decompose()
    return system


class Stages:
    """Even a small model's stages are a loop, which is no slower than writing them out.

    The shadow has its own Jacobian and all its stages. A cheaper step of lower order loses the drift in phase over
    many undamped cycles, and can put the error 80 times too low.
    """

    def __init__(self, stepper: Stepper, at_start: Linearisation, derivatives: Derivatives, unit: Lanes) -> None:
        style, formulas, size, copies = stepper.style, stepper.formulas, stepper.formulas.size, stepper.copies
        self._stepper, self._size, self._stages = stepper, size, Rows(STAGES * size, copies)
        self.system = _decomposed(stepper, at_start, unit)
        in_time = None if formulas.is_autonomous else _by_row(stepper, at_start.along((), unit))
        node, time_weight = Lookup(rodas.NODES).number, Lookup(rodas.TIME_WEIGHTS).number
        for stage in loop(0, STAGES):
            coupled, vector = self._combined(rodas.COUPLING, stage, stage, copies), style.values(size, copies)
            state = self._combined(rodas.STATE_WEIGHTS, stage, stage, copies, stepper.state)
            flows = derivatives(node(stage), state, copies)
            for index in style.range(0, size):
                drift = 0.0 if in_time is None else in_time[index] * time_weight(stage)
                vector[index] = coupled[index] + (flows[index] + drift) * unit
            self.system.solve(vector)
            for index in style.range(0, size):
                self._stages[stage * size + index] = vector[index]
        # Unless something ends a step early or reads its past, the shadow is needed only at the ends.
        within = copies if formulas.watched or formulas.lags else 1
        self._sums = [self._combined([rodas.WEIGHTS], 0, STAGES, copies)]
        self._sums += [self._combined(rodas.DENSE_OUTPUT, row, STAGES, within) for row in range(DEGREE - 1)]

    def _combined(
        self, table: list[list[float]], row: Whole, count: Whole, copies: int, start: Store | None = None
    ) -> Store:
        """The sum of the first `count` stages, with the weights in a row of the table."""
        style, size, sums = self._stepper.style, self._size, self._stepper.style.variables(self._size, copies)
        weights = Lookup([weight for each in table for weight in [*each, *[0.0] * (STAGES - len(each))]])
        for index in style.range(0, size):
            sums[index] = 0.0 if start is None else start[index]
        for stage in loop(0, count):
            weight = weights.number(row * STAGES + stage)
            for index in style.range(0, size):
                value = self._stages[stage * size + index]
                sums[index] = sums[index] + (value if copies == 2 else half(value)) * weight
        return sums

    def increment(self, index: Whole) -> Number:
        """The change in a row over the whole step."""
        return self._sums[0][index]

    def polynomial(self, index: Whole) -> list[Number]:
        """A row's interpolant."""
        increment, p, q, r = (sums[index] for sums in self._sums)
        return [self._stepper.state[index], increment + p, q - p, r - q, -r]

    def error_at_end(self, index: Whole) -> Lanes:
        """The error at the step's end: the last Newton correction, plus a geometric series for those that would follow.

        A small correction proves nothing if it repeats the one before, since the Jacobian may be far too steep.
        """
        before, last = (half(self._stages[stage * self._size + index]) for stage in (STAGES - 2, STAGES - 1))
        beyond_noise = higher(0.0, abs(last) - ROUNDING * abs(half(self._stepper.state[index])))
        ahead = lower(_MOST_ITERATIONS_AHEAD, higher(0.0, abs(before / (before - last)) - 1.0))
        return _OF_THE_LAST_STAGE * last + copysign(beyond_noise * ahead, last)
