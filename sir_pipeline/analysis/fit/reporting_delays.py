"""Reporting delays. What a curve has at time s is reported at s plus the delay, and before its start it is constant.

The curve is known on an even grid, and taken for the cubic through the four nearest points. The integral of that
against the delay's distribution is exact, however narrow the distribution is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, special

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import Floats

_CUBIC = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True))
"""(power, point): the coefficients of Lagrange's polynomials through those points."""
_NARROWEST = 1e-4
"""A delay with a smaller coefficient of variation is treated as fixed, since data could not show the difference."""
_ROUNDING = 1e-13
"""The rounding error of the Fourier transform, relative to the curve's largest value. Anything smaller is set to 0."""


@dataclass(frozen=True)
class Delay:
    mean: Expression
    deviation: Expression

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.mean.names, *self.deviation.names)

    def moments(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The mean and the standard deviation: one of each, or one for each run."""
        mean, deviation = np.broadcast_arrays(
            *(np.ravel(each.evaluate(values)) for each in (self.mean, self.deviation))
        )
        return mean, deviation


def kernel(mean: Floats, deviation: Floats, cells: int) -> Floats:
    """(run, lag): the weights of the lags from -1 to `cells` + 1. The moments are in steps of the grid."""
    mean, deviation, edges = mean[:, None], deviation[:, None], np.arange(cells + 1.0)
    is_fixed = (deviation <= _NARROWEST * mean) | (mean == 0)
    centre, width = np.where(is_fixed, 1, mean), np.where(is_fixed, 1, deviation)
    shape, scale = (centre / width) ** 2, width**2 / centre
    tail, x, factor, raw = special.gammaincc(shape, edges / scale), edges / scale, 1.0, []
    term = np.exp(special.xlogy(shape, x) - x - special.gammaln(shape + 1))
    for power in range(4):  # The partial moments over each cell, from those of gamma distributions of higher shape.
        raw.append(-np.diff(tail) * factor)
        tail, term, factor = tail + term, term * x / (shape + power + 1), factor * scale * (shape + power)
    left = edges[:-1]
    local = [sum(special.comb(p, q) * (-left) ** (p - q) * raw[q] for q in range(p + 1)) for p in range(4)]
    weights, contains_mean = np.zeros((len(mean), cells + 3)), np.floor(mean) == left
    for power in range(4):
        moment = np.where(is_fixed, contains_mean * (mean - left) ** power, local[power])
        for point in range(4):
            weights[:, point : point + cells] += _CUBIC[power, point] * moment
    return np.where((mean >= 0) & (deviation >= 0), weights, np.nan)


def delayed(curves: Floats, weights: Floats, positions: Floats) -> Floats:
    """(run, place, ...) from (run, point of the grid, ...). `positions` are in steps of the grid."""
    curves = np.moveaxis(curves, 1, -1)
    first, count = curves[..., :1], curves.shape[-1]
    extrapolated = curves[..., -4:] @ [-1, 4, -6, 4]  # The cubic through the last four points, one step on.
    changes = np.concatenate([curves, extrapolated[..., None]], axis=-1) - first
    size = fft.next_fast_len(count + 1 + weights.shape[1], real=True)
    spectrum = fft.rfft(weights, size).reshape(len(weights), *(1,) * (curves.ndim - 2), -1)
    convolved = fft.irfft(fft.rfft(changes, size) * spectrum, size)[..., 1 : count + 1]
    convolved[abs(convolved) < _ROUNDING * abs(changes).max(axis=-1, keepdims=True)] = 0
    cell = np.floor(positions).astype(int).clip(1, count - 3)
    shares = np.vander(positions - cell, 4, increasing=True) @ _CUBIC
    return np.moveaxis(first + (convolved[..., cell[:, None] + np.arange(-1, 3)] * shares).sum(axis=-1), -1, 1)
