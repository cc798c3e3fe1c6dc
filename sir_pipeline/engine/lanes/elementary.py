"""Elementary functions as straight-line arithmetic. A call to the C library would take one lane at a time.

Each reduces its argument to a small interval and sums a Taylor series there, to within a few units in the last place.
"""

import math
import struct

from sir_pipeline.engine.lanes.values import (
    ROUNDER,
    Lanes,
    Number,
    copysign,
    floor,
    fma,
    higher,
    lower,
    rounded,
    sqrt,
    where,
)

__all__ = ["above", "cos", "exp", "floor", "log", "power", "rough_exp2", "rough_log2", "sin", "sqrt", "tanh"]

_LN2 = (0.6931471805599453, 2.3190468138462996e-17)  # A constant's nearest float, and what that leaves out.
_PI = (math.pi, 1.2246467991473532e-16)
"""As a sum of two floats, so that reducing a large angle loses no digits."""
_EXPM1 = tuple(1 / math.factorial(power) for power in range(1, 14))
_SINE = tuple((-1) ** term / math.factorial(2 * term + 1) for term in range(11))
_ARTANH = tuple(2 / (2 * term + 1) for term in range(11))
_BULGE = 0.344  # 2^f is within 0.4% of 1 + f - _BULGE*f*(1 - f), for f from 0 to 1.


def _bits(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]


def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Estrin's scheme, whose operations wait for each other less than Horner's."""
    terms: list = list(coefficients[1:])
    x = power = rounded(x)
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], rounded(power * power)
    return coefficients[0] + terms[0] * x  # The largest term last, to round once.


def _nearest_whole(x: Lanes) -> Lanes:
    return (x + ROUNDER) - ROUNDER


def _two_to_the(whole: Lanes) -> Lanes:
    return ((whole + (ROUNDER + 1023)).bits() << 52).as_float()


def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """n and m such that exp(x) = 2^n (1 + m)."""
    whole = _nearest_whole(x * (1 / _LN2[0]))
    rest = fma(-whole, _LN2[1], fma(-whole, _LN2[0], x))
    return whole, rest * _polynomial(_EXPM1, rest)


def exp(x: Lanes) -> Lanes:
    whole, fraction = _split_exponential(lower(higher(x, -750.0), 750.0))
    part = _nearest_whole(0.5 * whole)  # In two factors, so that overflow and underflow happen as they should.
    return (1.0 + fraction) * _two_to_the(part) * _two_to_the(whole - part)


def expm1(x: Lanes) -> Lanes:
    """exp(x) - 1, for x of -700 or more. Above 700 it keeps its value at 700."""
    whole, fraction = _split_exponential(lower(x, 700.0))
    scale = _two_to_the(whole)
    return (scale - 1.0) + scale * fraction


def tanh(x: Lanes) -> Lanes:
    fall = expm1(-2.0 * lower(abs(x), 20.0))
    return copysign(fall / (fall + 2.0), x)


def _shifted_sine(x: Lanes, half_turns: float) -> Lanes:
    """sin(x + half_turns * pi)"""
    shifted = rounded(x * (1 / math.pi) + half_turns) + ROUNDER
    turns = (shifted - ROUNDER) - half_turns
    rest = fma(-turns, _PI[1], fma(-turns, _PI[0], x))
    return ((rest * _polynomial(_SINE, rest * rest)).bits() ^ (shifted.bits() << 63)).as_float()


def sin(x: Lanes) -> Lanes:
    return _shifted_sine(x, 0.0)


def cos(x: Lanes) -> Lanes:
    return _shifted_sine(x, 0.5)


def log_of_normal(x: Lanes, doublings: Number = 0.0) -> Lanes:
    """The logarithm of x/2^doublings, for a positive x that is neither subnormal nor infinite."""
    bits = x.bits()
    biased = (bits + (_bits(1.0) - _bits(math.sqrt(0.5)))) >> 52
    mantissa = (bits - (biased << 52) + _bits(1.0)).as_float()
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    exponent = (biased + _bits(ROUNDER)).as_float() - (doublings + (ROUNDER + 1023))
    return ratio * _polynomial(_ARTANH, ratio * ratio) + exponent * _LN2[1] + exponent * _LN2[0]


def log1p(x: Lanes) -> Lanes:
    """For x above -1. The quotient makes up for the rounding of the sum."""
    total = rounded(x) + 1.0
    return where(total.equals(1.0), x, log_of_normal(total) * x / (total - 1.0))


def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1000
    value = log_of_normal(where(subnormal, x * 2.0**100, x), where(subnormal, 100.0, 0.0))
    special = where(x.equals(0.0), -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), value, special)


def power(base: Lanes, exponent: Lanes) -> Lanes:
    size = where(exponent.equals(0.0), 1.0, exp(exponent * log(abs(base))))
    signed = (size.bits() ^ ((exponent + ROUNDER).bits() << 63)).as_float()
    return where(base < 0.0, where(_nearest_whole(exponent).equals(exponent), signed, math.nan), size)


def above(x: Lanes) -> Lanes:
    return where(x > 0.0, 1.0, 0.0)


def rough_log2(x: Lanes) -> Lanes:
    """Within 0.09, for x of 0 or more. It is always finite: 0 gives -1023, and infinity or NaN about 1024."""
    return (((abs(x).bits() >> 12) + _bits(2.0**52)).as_float() - (2.0**52 + 1023 * 2.0**40)) * 2.0**-40


def rough_exp2(x: Lanes) -> Lanes:
    """Within 0.4%, for x from -1022 to 1023."""
    whole = floor(x)
    rest = rounded(x) - whole
    return _two_to_the(whole) * (1.0 + rest * ((1 - _BULGE) + _BULGE * rest))
