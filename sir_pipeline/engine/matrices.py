"""Many small matrices at once, stacked along the last axis. LAPACK's cost per call would dwarf the work."""

import threading
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu  # Now, so that `_OneThread` finds the BLAS that it loads.
from threadpoolctl import ThreadpoolController

from sir_pipeline.engine.lanes.compiling import Compiled
from sir_pipeline.model.system import Floats

_MOST_SMALL = 60
"""Up to this size, numpy across all runs at once is faster than LAPACK on each."""
_SPARSE_BELOW = 0.2
"""The share of a large matrix's entries below which SuperLU is faster than LAPACK."""
_NODA_STEPS, _POWER_STEPS, _SAME_ROOT = 12, 30, 1e-12
"""Steps of the power method cost a hundredth of Noda's, and give it a start from which it converges quadratically."""


class _OneThread:
    """BLAS's own threads would fight with the blocks' over the cores, and change the last bits."""

    def __init__(self) -> None:
        self._lock, self._users, self._blas = threading.Lock(), 0, ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._blas.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """Solve (n, n, run) for (n, column, run). A singular matrix gives NaN or infinity, not an exception."""
    if len(matrices) > _MOST_SMALL:
        return _solve_large(matrices, right)
    augmented = np.ascontiguousarray(np.concatenate([matrices, right], axis=1))
    _eliminate(augmented)
    return augmented[:, len(matrices) :]


def multiply_each(left: Floats, right: Floats) -> Floats:
    if len(right) <= _MOST_SMALL:
        return np.einsum("ijp,jkp->ikp", left, right)
    left, right = (np.ascontiguousarray(np.moveaxis(each, 2, 0)) for each in (left, right))
    with _ONE_THREAD:
        return np.moveaxis(left @ right, 0, 2)


def _solve_large(matrices: Floats, right: Floats) -> Floats:
    solutions = np.full((right.shape[2], *right.shape[:2]), np.nan)
    for run in range(len(solutions)):
        with _ONE_THREAD, suppress(np.linalg.LinAlgError, RuntimeError):  # Either says that it is singular.
            solutions[run] = _solve_one(matrices[..., run], right[..., run])
    return np.moveaxis(solutions, 0, 2)


def _solve_one(matrix: Floats, right: Floats) -> NDArray[np.floating]:
    """Mixing makes the columns of the infectious dense. With those last, the other columns cause little fill-in."""
    counts = (present := matrix != 0).sum(axis=0)
    if counts.sum() >= _SPARSE_BELOW * matrix.size:
        return np.linalg.solve(matrix, right)
    order = counts.argsort(kind="stable")
    columns, rows = np.divmod(np.flatnonzero(present.T[order]), len(matrix))
    sparse = csc_array((matrix[rows, order[columns]], rows, np.append(0, counts[order].cumsum())), matrix.shape)
    return splu(sparse, "NATURAL").solve(right)[order.argsort()]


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


def spectral_radius(matrices: Floats) -> Floats:
    if len(matrices) <= _MOST_SMALL:
        return np.hypot(*eigenvalues(matrices)).max(axis=0, initial=0)
    with _ONE_THREAD:
        return np.array([_perron_root(np.ascontiguousarray(each)) for each in np.moveaxis(matrices, 2, 0)])


def _perron_root(matrix: Floats) -> float:
    """By Noda's inverse iteration, in a tenth of the time that all eigenvalues take.

    For a matrix without negative entries and any positive x, the root lies between the least and the greatest of
    (A x)/x. Where those do not meet, as for groups that never mix, all eigenvalues are found after all.
    """
    x, identity = np.ones(len(matrix)), np.eye(len(matrix))
    for _ in range(_NODA_STEPS if (matrix >= 0).all() and np.isfinite(matrix).all() else 0):
        for _ in range(_POWER_STEPS):
            x = matrix @ x + 1e-300
            x /= x.max()
        ratios = matrix @ x / x
        if np.ptp(ratios) <= _SAME_ROOT * ratios.max():
            return float(ratios.mean())
        try:
            x = abs(np.linalg.solve(ratios.max() * (1 + 1e-15) * identity - matrix, x))
        except np.linalg.LinAlgError:
            break
    return float(np.hypot(*eigenvalues(matrix[..., None])).max())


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
    with _ONE_THREAD:
        values[:, finite] = np.linalg.eigvals(matrices[..., finite].transpose(2, 0, 1)).T
    return values.real, values.imag
