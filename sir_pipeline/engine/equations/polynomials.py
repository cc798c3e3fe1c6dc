"""What happens within a step, read from its polynomials. Coefficients run from the constant up."""

from collections.abc import Sequence
from typing import Any

from sir_pipeline.engine.lanes.control import Variable, loop, rarely, while_any
from sir_pipeline.engine.lanes.values import Lanes, Mask, Number, copysign, higher, lanes, lower, rounded, sqrt, where

Polynomial = Sequence[Any]

_SAMPLES = 8
"""A step holds few maxima, so the best of this many samples lies beside the highest."""
_NEWTON_STEPS = 4
"""From within a sixteenth of the step, quadratic convergence reaches rounding in these."""
_MOST_ADVANCES = 40
"""The most iterations towards a root. A double root is approached slowly, and the step then just ends short of it."""
_LEAST_CLEAR_SHARE = 1 / 32
"""A step reaches only some five time scales, so within this share a flat start's first term outweighs the rest."""


def horner(polynomial: Polynomial, x: Number) -> Any:
    value = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        value = rounded(coefficient + value * x)
    return value


def with_slope(polynomial: Polynomial, x: Number) -> tuple[Any, Any]:
    value, slope = polynomial[-1], 0.0
    for coefficient in polynomial[-2::-1]:
        value, slope = rounded(coefficient + value * x), rounded(value + slope * x)
    return value, slope


def with_slope_sooner(polynomial: Polynomial, x: Lanes) -> tuple[Any, Any]:
    """Like `with_slope`, from the even and the odd terms apart, so that each operation waits for half as many."""
    square = rounded(x * x)
    (odd, odd_slope), (even, even_slope) = (with_slope(polynomial[first::2], square) for first in (1, 2))
    rest, rest_slope = odd + even * x, even + (odd_slope + even_slope * x) * (x + x)
    return rounded(polynomial[0] + rest * x), rounded(rest + rest_slope * x)


def derivative(polynomial: Polynomial) -> list[Any]:
    return [rounded(float(k) * coefficient) for k, coefficient in enumerate(polynomial)][1:]


def scaled(polynomial: Polynomial, factor: Number) -> list[Any]:
    return [rounded(factor * coefficient) for coefficient in polynomial]


def shifted(polynomial: Polynomial, origin: Number, scale: Number) -> list[Any]:
    """The same polynomial in (x - origin)/scale, by Horner's rule."""
    coefficients, power = list(polynomial), scale
    for first in range(len(coefficients) - 1):
        for k in reversed(range(first, len(coefficients) - 1)):
            coefficients[k] = rounded(coefficients[k] + coefficients[k + 1] * origin)
    for k in range(1, len(coefficients)):
        # A tiny step's high terms have underflowed, and the power may overflow.
        coefficients[k], power = rounded(coefficients[k] * lower(power, 1e300)), rounded(power * scale)
    return coefficients


def _concave_lower_bound(polynomial: Polynomial) -> list[Any]:
    """A concave polynomial that is nowhere above this one for x > 0. It is lowest at one end of any stretch."""
    return [*polynomial[:2], *(lower(coefficient, 0.0) for coefficient in polynomial[2:])]


def _clear_of_roots(polynomial: Polynomial, end: Lanes, only: Mask) -> Lanes:
    """The first of `end`, its half, its quarter and so on, up to which Horner's rule on intervals rules out a root.

    What fills from nothing starts like t^3, so flatly that a search from 0 would take it for a root.
    """
    tried, clear = Variable(end), Variable(0.0)
    for going in while_any(lambda: only & clear.value.equals(0.0) & (tried.value > _LEAST_CLEAR_SHARE * end)):
        least = polynomial[-1]
        for coefficient in polynomial[-2::-1]:
            least = rounded(coefficient + lower(least, 0.0) * tried.value)
        clear.set(tried.value, going & (lanes(least) >= 0.0))
        tried.set(0.5 * tried.value)
    return clear.value


def stop_at_zero(polynomial: Polynomial, end: Variable, only: Mask, precision: float) -> None:
    """Bring `end` back to the first root of a polynomial that starts at 0 or above, even if it soon comes back up.

    From a point that is clear of roots, it advances as far as a parabola that lies below the polynomial stays positive.
    That cannot pass a root, and converges on one like Newton's method. `precision` is a share of the step.
    """
    below = _concave_lower_bound(polynomial)
    may_cross = only & (lanes(horner(below, end.value)) < 0.0)
    with rarely(may_cross):
        limit = end.value
        curvature = abs(horner(derivative(derivative(below)), limit))
        x, advance, count = Variable(_clear_of_roots(polynomial, limit, may_cross)), Variable(limit), Variable(0.0)

        def unfinished() -> Mask:
            return may_cross & (x.value < limit) & (advance.value > precision * limit) & (count.value < _MOST_ADVANCES)

        for going in while_any(unfinished):
            value, slope = with_slope(polynomial, x.value)
            value = higher(value, 0.0)
            scale = 1.0 / (value + abs(slope) + curvature + 1e-300)  # Squares of tiny numbers would underflow.
            value, slope, scaled_curvature = value * scale, slope * scale, curvature * scale
            root = sqrt(slope * slope + 2.0 * scaled_curvature * value)
            advance.set(where(slope < 0.0, 2.0 * value / (root - slope), (root + slope) / scaled_curvature), going)
            x.set(x.value + advance.value, going)
            count.set(count.value + 1.0)
        end.lower_to(x.value, may_cross)


def may_peak_above(polynomial: Polynomial, end: Lanes, height: Lanes) -> Mask:
    """False if the polynomial certainly rises throughout, or stays at or below `height`, as its start does."""
    highest_at_end = horner([*polynomial[:2], *(higher(coefficient, 0.0) for coefficient in polynomial[2:])], end)
    least_slope = horner(derivative(_concave_lower_bound(polynomial)), end)
    return (height < highest_at_end) & (lanes(least_slope) <= 0.0)


def highest_point(polynomial: Polynomial, end: Lanes) -> tuple[Lanes, Lanes]:
    """The place and height of the maximum from 0 to `end`: the best of a few samples, polished by Newton's method."""
    spacing = rounded(end * (1 / _SAMPLES))
    x, height = Variable(0.0), Variable(polynomial[0])
    for sample in loop(1, _SAMPLES + 1):
        at = rounded(lanes(sample) * spacing)
        value = horner(polynomial, at)
        x.set(at, height.value < value)
        height.raise_to(value)
    rise = derivative(polynomial)
    for _ in loop(0, _NEWTON_STEPS):
        slope, curvature = map(lanes, with_slope(rise, x.value))
        uphill = copysign(lower(0.5 * spacing, abs(slope) / higher(-curvature, 0.0)), slope)
        x.set(lower(higher(x.value + uphill, 0.0), end))
    return x.value, higher(height.value, horner(polynomial, x.value))
