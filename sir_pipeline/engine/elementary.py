"""Elementary functions as straight-line arithmetic. A call to the C library would stop a loop being vectorised.

Each reduces its argument to a small interval and sums a Taylor series there, to within a few units in the last place.
"""

import math
from typing import Any

import numba
from llvmlite import ir

from sir_pipeline.engine.lanes.compiling import inlined_exactly

_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)  # A constant's nearest float, and what that leaves out.
_PI = (math.pi, 1.2246467991473532e-16)
_EXPM1 = tuple(1 / math.factorial(power) for power in range(13, 0, -1))
_SINE = tuple((-1) ** term / math.factorial(2 * term + 1) for term in range(10, -1, -1))
_ARTANH = tuple(2 / (2 * term + 1) for term in range(10, -1, -1))


def _cast(source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return numba.extending.intrinsic(lambda _, value: (target(source), emit))


_bits = _cast(numba.float64, numba.int64)
_float = _cast(numba.int64, numba.float64)


@numba.extending.intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c, rounded once on every processor. Argument reduction depends on that."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


@numba.extending.intrinsic
def _polynomial(_: Any, coefficients: Any, x: Any) -> Any:
    """Estrin's scheme, whose operations wait for each other less than Horner's. The highest power comes first."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        first, *terms = [builder.extract_value(arguments[0], index) for index in reversed(range(len(coefficients)))]
        power = arguments[1]
        while len(terms) > 1:
            pairs = [builder.fma(high, power, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return builder.fma(terms[0], arguments[1], first)  # The largest term last, to round once.

    return numba.float64(coefficients, numba.float64), emit


@inlined_exactly
def select(test: float, if_positive: float, otherwise: float) -> float:
    return if_positive if test > 0.0 else otherwise


@inlined_exactly
def _split_exponential(x: float) -> tuple[int, float]:
    """n and m such that exp(x) = 2^n (1 + m)."""
    shifted = fma(x, 1 / _LN2[0], _ROUNDER)
    whole = shifted - _ROUNDER
    rest = fma(-whole, _LN2[1], fma(-whole, _LN2[0], x))
    return _bits(shifted) - _bits(_ROUNDER), rest * _polynomial(_EXPM1, rest)


@inlined_exactly
def exp(x: float) -> float:
    power, fraction = _split_exponential(-750.0 if x < -750.0 else 750.0 if x > 750.0 else x)
    half = power >> 1  # In two factors, so that overflow and underflow happen as they should.
    return (1.0 + fraction) * _float((half + 1023) << 52) * _float((power - half + 1023) << 52)


@inlined_exactly
def tanh(x: float) -> float:
    power, fraction = _split_exponential(-40.0 if abs(x) > 20.0 else -2.0 * abs(x))
    scale = _float((power + 1023) << 52)
    expm1 = fma(scale, fraction, scale - 1.0)
    return math.copysign(expm1 / (expm1 + 2.0), x)


@inlined_exactly
def _shifted_sine(x: float, half_turns: float) -> float:
    """sin(x + half_turns * pi)"""
    shifted = fma(x, 1 / math.pi, half_turns) + _ROUNDER
    turns = (shifted - _ROUNDER) - half_turns
    rest = fma(-turns, _PI[1], fma(-turns, _PI[0], x))
    return _float(_bits(rest * _polynomial(_SINE, rest * rest)) ^ (_bits(shifted) << 63))


@inlined_exactly
def sin(x: float) -> float:
    return _shifted_sine(x, 0.0)


@inlined_exactly
def cos(x: float) -> float:
    return _shifted_sine(x, 0.5)


@inlined_exactly
def log(x: float) -> float:
    subnormal = x < 2.0**-1000
    bits = _bits(x * 2.0**100 if subnormal else x)
    power = (bits - _bits(math.sqrt(0.5))) >> 52
    mantissa = _float(bits - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    exponent = _float(_bits(_ROUNDER) + power) - _ROUNDER - (100.0 if subnormal else 0.0)
    value = fma(exponent, _LN2[0], fma(exponent, _LN2[1], ratio * _polynomial(_ARTANH, ratio * ratio)))
    special = -math.inf if x == 0.0 else x if x > 0.0 else math.nan
    return value if (x > 0.0) & (x < math.inf) else special


@inlined_exactly
def power(base: float, exponent: float) -> float:
    size = 1.0 if exponent == 0.0 else exp(exponent * log(abs(base)))
    whole = (exponent + _ROUNDER) - _ROUNDER == exponent
    sign = (1.0 if _bits(exponent + _ROUNDER) & 1 == 0 else -1.0) if whole else math.nan
    return sign * size if base < 0.0 else size
