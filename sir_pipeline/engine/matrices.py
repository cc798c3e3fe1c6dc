"""Many small matrices at once, stacked along the last axis. LAPACK's cost per call would dwarf the work."""

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.compiling import Compiled
from sir_pipeline.model.system import Floats


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve (n, n, run) for (n, column, run). A singular matrix gives NaN or infinity, not an exception."""
    augmented = np.ascontiguousarray(np.concatenate([matrices, right], axis=1))
    _eliminate(augmented)
    return augmented[:, len(matrices) :]


@Compiled
def _eliminate(a: Floats) -> None:
    """Gauss-Jordan elimination with partial pivoting, in place. The innermost loops run across the matrices."""
    size, width, count = a.shape
    for pivot in range(size):
        for row in range(pivot + 1, size):
            for column in range(width - 1, pivot - 1, -1):  # The pivot's column decides, so it is swapped last.
                for run in range(count):
                    swap = abs(a[row, pivot, run]) > abs(a[pivot, pivot, run])
                    upper, lower = a[pivot, column, run], a[row, column, run]
                    a[pivot, column, run], a[row, column, run] = lower if swap else upper, upper if swap else lower
        for column in range(pivot + 1, width):
            for run in range(count):
                a[pivot, column, run] /= a[pivot, pivot, run]
            for row in range(size):
                if row != pivot:
                    for run in range(count):
                        a[row, column, run] -= a[row, pivot, run] * a[pivot, column, run]


def eigenvalues(matrices: Floats) -> tuple[Floats, Floats]:
    """The real and imaginary parts, each (n, run). A matrix that is not finite gives NaN."""
    size, _, count = matrices.shape
    if size <= 1:
        return matrices.reshape(size, count), np.zeros((size, count))
    if size == 2:
        (a, b), (c, d) = matrices
        mean, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root, turns = np.sqrt(abs(discriminant)), discriminant < 0
        large = mean + np.copysign(root, mean)
        small = np.where(large == 0, 0, (a * d - b * c) / large)  # The other sum would cancel.
        return np.where(turns, mean, [large, small]), np.where(turns, [root, -root], 0)
    finite = np.isfinite(matrices).all(axis=(0, 1))
    values: NDArray[np.complex128] = np.full((size, count), np.nan, complex)
    values[:, finite] = np.linalg.eigvals(matrices[..., finite].transpose(2, 0, 1)).T
    return values.real, values.imag
