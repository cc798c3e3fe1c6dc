"""Choosing the shape of a system's kernel."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.equations import reference_steps
from sir_pipeline.engine.equations.driver import ErrorEstimate, integrate
from sir_pipeline.engine.equations.fixed import write_fixed
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.reference import ReferenceSolution
from sir_pipeline.engine.equations.rosenbrock import Rosenbrock
from sir_pipeline.engine.equations.runge_kutta import RungeKutta
from sir_pipeline.engine.equations.shadow import Shadow
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.equations.taylor import Taylor
from sir_pipeline.engine.equations.tile import Batch, Tile, tiles
from sir_pipeline.engine.lanes.kernel import Kernel, kernel_called, vector_width
from sir_pipeline.engine.lanes.memory import Array
from sir_pipeline.engine.lanes.styles import Looped, PerGroup, Style, Unrolled
from sir_pipeline.model.rows import count_rows
from sir_pipeline.model.system import System

_MOST_UNROLLED = 1500
"""The most operations in a step's series to unroll. More are slow to compile and no faster to run."""
_MOST_PER_GROUP = 5000
"""The same within a loop over groups, whose operations do not depend on each other and so compile faster."""
_OPERATIONS_TO_WATCH, _OPERATIONS_BETWEEN_STEPS = 100, 20
"""Roughly the code that a watched polynomial adds, and a node that is evaluated between steps."""
_MOST_ROWS_UNROLLED = 10
"""The most rows of the state to unroll with the implicit method, whose code can grow with their cube."""
_MOST_FLOWS_FOR_TWO_VECTORS = 3
"""With more flows, two vectors of runs no longer fit in the registers."""
_LARGE_STATE, _FEWER_LANES = 32, 4
"""From this many compartments, four runs and their shadows share a vector of AVX-512, to fit the cache better."""
_MANY_ENTRIES_FOR_A_ROW, _MOST_ROWS_IN_ALL_LANES = 12, 1500
"""With so many entries of matrices for each compartment, a series gains more from sharing each entry among eight runs
than from fitting the cache. That ends where it is far beyond the second-level cache."""
_FEWEST_ROWS_FOR_ONE_LANE = 256
"""A smaller model runs in a moment anyway, and so shares its kernel with the sweep that usually follows."""


def _style(formulas: Formulas, order: int) -> Style:
    tape = formulas.tape()
    size = tape.size(order) + _OPERATIONS_TO_WATCH * tape.count(formulas.watched)
    size += order**2 * tape.count(formulas.recorded)
    size += _OPERATIONS_BETWEEN_STEPS * (
        tape.count(formulas.between_steps) + count_rows(formulas.system.accumulated_rows)
    )
    if size <= _MOST_UNROLLED:
        return Unrolled()
    is_small_but_for_its_groups = formulas.system.strata.size > 1 and tape.size(order, True) <= _MOST_PER_GROUP
    return PerGroup() if is_small_but_for_its_groups else Looped()


def _kernel(system: System, width: int, shape: list[object], write: Callable[[Batch[Array]], None]) -> Kernel:
    return kernel_called([system.key, shape, _MOST_UNROLLED, _MOST_PER_GROUP], width, write)


def _write_adaptive(system: System, order: int | None, measured: bool, batch: Batch[Array]) -> None:
    formulas, copies = Formulas(system), 1 + measured
    style = _style(formulas, order or reference_steps.ORDER)
    if not order and formulas.size > _MOST_ROWS_UNROLLED and isinstance(style, Unrolled):
        style = PerGroup()
    for tile in tiles(system, batch, Evaluator(formulas.tape(), style, matrices=batch.schedule.matrices)):
        stepper = Taylor(formulas, tile, order, copies) if order else Rosenbrock(formulas, tile, copies)
        integrate(stepper, Shadow(stepper) if measured else ErrorEstimate(stepper))


def _adaptive_width(system: System, order: int | None, measured: bool, is_alone: bool) -> int:
    rows = system.compartment_count
    if is_alone and rows >= _FEWEST_ROWS_FOR_ONE_LANE:
        return 1
    is_mostly_mixing = system.matrix_operations >= _MANY_ENTRIES_FOR_A_ROW * rows and rows <= _MOST_ROWS_IN_ALL_LANES
    if measured and rows >= _LARGE_STATE and (order is None or not is_mostly_mixing):
        return _FEWER_LANES
    return vector_width()


def adaptive_kernel(system: System, order: int | None, measured: bool, is_alone: bool) -> Kernel:
    """`order` is that of Taylor series, or None for the implicit method."""
    write = partial(_write_adaptive, system, order, measured)
    width = _adaptive_width(system, order, measured, is_alone)
    # The implicit method's LU decomposition is laid out for the zeros of sparse matrices.
    patterns = [] if order else [np.packbits(each.pattern).tobytes().hex() for each in system.model.matrices.values()]
    return _kernel(system, width, ["adaptive", order, measured, patterns], write)


def _write_fixed(system: System, method: str, measured: bool, batch: Batch[Array]) -> None:
    formulas, tableau, matrices = Formulas(system), TABLEAUX[method], batch.schedule.matrices
    style = _style(formulas, reference_steps.ORDER)
    if not formulas.is_eventful:
        write_fixed(formulas, style, tableau, measured, batch)
        return
    first = Evaluator(formulas.tape(*formulas.tracked.values()), style, matrices=matrices)
    second = Evaluator(formulas.tape(), style, matrices=matrices) if measured else None
    for tile in tiles(system, batch, first):
        stepper = RungeKutta(formulas, tile, tableau)
        other = Tile(system, batch, tile.first, second, number=1) if second else None
        integrate(stepper, ReferenceSolution(stepper, other, tableau.order) if other else ErrorEstimate(stepper))


def fixed_kernel(system: System, method: str, measured: bool) -> Kernel:
    # A small model's stages mostly wait for each other. A second vector fills the gaps, while registers last.
    is_small = len(system.model.flows) * system.strata.size <= _MOST_FLOWS_FOR_TWO_VECTORS
    vectors = 2 if is_small and not (system.triggered or system.accumulated or system.history_names) else 1
    return _kernel(
        system, vectors * vector_width(), [method, measured], partial(_write_fixed, system, method, measured)
    )
