"""Binomial and Poisson numbers across lanes, exact in distribution.

Small means are drawn by inversion, and others by Hörmann's transformed rejection (1993): BTRS and PTRS.
"""

import math
from collections.abc import Callable

from sir_pipeline.engine.lanes.control import Variable, rarely, when, while_any
from sir_pipeline.engine.lanes.elementary import exp, log1p, log_of_normal
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.random import Stream
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, floor, higher, lower, rounded, sqrt, where

_SMALL_MEAN, _NEVER_REACHED = 10.0, 100.0
"""Hörmann's methods need a mean of 10. Below it, a count of 100 has a probability under 1e-60."""
_TABULATED = 32
"""From here on, Stirling's series is accurate to rounding."""
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


class Samplers:
    def __init__(self, stream: Stream) -> None:
        self._stream, self._remainders = stream, Rows(_TABULATED)
        for k in range(_TABULATED):
            self._remainders[k] = math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + (k + 1) - _LOG_ROOT_TAU

    def _remainder(self, k: Lanes, only: Mask) -> Lanes:
        """What Stirling's formula in k + 1 leaves out of log(k!)."""
        inverse = 1.0 / (k + 1.0)
        square = rounded(inverse * inverse)
        value = Variable((1 / 12 - (1 / 360 - (1 / 1260) * square) * square) * inverse)
        with rarely(small := only & (k < float(_TABULATED))):
            value.set(self._remainders.gather(where(small, k, 0.0)), small)
        return value.value

    def _invert(self, out: Variable, first: Lanes, ratio: Callable[[Lanes], Lanes], most: Number, only: Mask) -> None:
        """Draw by inversion, given the probability of 0 and the ratio of each k's probability to that of k - 1."""
        chance, rest, k = Variable(first), Variable(self._stream.uniform(only) - first), Variable(0.0)
        for going in while_any(lambda: only & (rest.value > 0.0) & (k.value < most)):
            k.set(k.value + 1.0)
            out.set(k.value, going)
            chance.set(chance.value * ratio(k.value))
            rest.set(rest.value - chance.value)

    def _reject(
        self,
        out: Variable,
        shape: tuple[Lanes, Lanes, Lanes],
        squeeze: Lanes,
        most: Number,
        accepts: Callable[[Lanes, Lanes, Mask], Mask],
        only: Mask,
    ) -> None:
        """`accepts` tells whether a candidate is accepted, given its uniform number scaled to the hat."""
        (a, b, centre), waiting = shape, Variable(where(only, 1.0, 0.0))
        for going in while_any(lambda: waiting.value > 0.0):
            u, v = self._stream.uniform(going) - 0.5, self._stream.uniform(going)
            margin = 0.5 - abs(u)
            steepness = 1.0 / margin
            k = floor((2.0 * a * steepness + b) * u + centre)
            possible, sure = going & (k >= 0.0) & (k <= most), (margin >= 0.07) & (v <= squeeze)
            out.set(k, going)
            waiting.set(0.0, possible & sure)
            with when((undecided := possible & ~sure).any()):
                waiting.set(0.0, undecided & accepts(k, v / (a * steepness * steepness + b), undecided))

    def binomial(self, n: Lanes, odds_for: Lanes, odds_against: Lanes, only: Mask) -> Lanes:
        """The chance is given as odds, so that one near 1 keeps its digits. Lanes that draw nothing get 0."""
        out, p = Variable(0.0), lower(odds_for, odds_against) / (odds_for + odds_against)
        mean, odds = rounded(n * p), p / (1.0 - p)
        with when((small := only & (mean > 0.0) & (mean < _SMALL_MEAN)).any()):
            top = rounded((n + 1.0) * odds)
            self._invert(out, exp(n * log1p(-p)), lambda k: top / k - odds, lower(n, _NEVER_REACHED), small)
        with when((large := only & (mean >= _SMALL_MEAN)).any()):
            deviation = sqrt(mean * (1.0 - p))
            b, mode = rounded(1.15 + 2.53 * deviation), floor((n + 1.0) * p)
            inverse = 1.0 / b

            def accepts(k: Lanes, v: Lanes, some: Mask) -> Mask:
                left, left_at_mode = n - k + 1.0, n - mode + 1.0
                bound = (mode + 0.5) * log_of_normal((mode + 1.0) / (odds * left_at_mode))
                bound += (n + 1.0) * log_of_normal(left_at_mode / left) + (k + 0.5) * log_of_normal(
                    odds * left / (k + 1.0)
                )
                bound += self._remainder(mode, some) + self._remainder(n - mode, some)
                bound -= self._remainder(k, some) + self._remainder(n - k, some)
                return log_of_normal(v * (2.83 + 5.1 * inverse) * deviation) <= bound

            shape = rounded(0.0248 * b + 0.01 * p - 0.0873), b, mean + 0.5
            self._reject(out, shape, 0.92 - 4.2 * inverse, n, accepts, large)
        return where(only & (odds_for > odds_against), n - out.value, out.value)

    def poisson(self, mean: Lanes, only: Mask) -> Lanes:
        out, only = Variable(0.0), only & (mean > 0.0) & (mean < math.inf)
        with when((small := only & (mean < _SMALL_MEAN)).any()):
            self._invert(out, exp(-mean), lambda k: mean / k, _NEVER_REACHED, small)
        with when((large := only & (mean >= _SMALL_MEAN)).any()):
            b = rounded(0.931 + 2.53 * sqrt(mean))

            def accepts(k: Lanes, v: Lanes, some: Mask) -> Mask:
                gap = mean - (k + 1.0)
                bound = k * log1p(gap / (k + 1.0)) - gap - _LOG_ROOT_TAU - self._remainder(k, some)
                return log_of_normal(v * (1.1239 + 1.1328 / (b - 3.4)) * sqrt(higher(k + 1.0, 1.0))) <= bound

            shape = rounded(0.02483 * b - 0.059), b, mean + 0.43
            self._reject(out, shape, 0.9277 - 3.6224 / (b - 2.0), math.inf, accepts, large)
        return out.value
