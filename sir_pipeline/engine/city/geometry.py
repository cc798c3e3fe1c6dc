"""Places in a city whose centre is the origin, and moves that bounce off its wall.

A bounce, unlike stopping at the wall, keeps a uniform crowd uniform for moves of any length.
"""

import math

import numpy as np

from sir_pipeline.engine.lanes.compiling import helper


@helper
def anywhere(random: np.random.Generator, half: float, circle: bool) -> tuple[float, float]:
    """A place drawn uniformly by area."""
    while True:
        x, y = half * (2 * random.random() - 1), half * (2 * random.random() - 1)
        if not circle or x * x + y * y <= half * half:
            return x, y


@helper
def moved(x: float, y: float, dx: float, dy: float, half: float, circle: bool) -> tuple[float, float]:
    new_x, new_y = x + dx, y + dy
    if not circle:
        return _fold(new_x, half), _fold(new_y, half)
    if new_x * new_x + new_y * new_y <= half * half:
        return new_x, new_y
    return _bounce_in_circle(x / half, y / half, dx / half, dy / half, half)


@helper
def _fold(x: float, half: float) -> float:
    return x if abs(x) <= half else min(half - abs((x + half) % (4 * half) - 2 * half), half)


@helper
def _bounce_in_circle(x: float, y: float, dx: float, dy: float, half: float) -> tuple[float, float]:
    """In the unit circle every chord of a path is the first one turned, so any number of bounces is one rotation."""
    length = math.hypot(dx, dy)
    ux, uy = dx / length, dy / length
    along, offset = x * ux + y * uy, x * uy - y * ux
    half_chord = max(math.sqrt(max(1 - offset * offset, 0.0)), 1e-12)
    bounces, travelled = divmod(along + length + half_chord, 2 * half_chord)
    along = travelled - half_chord
    x, y = along * ux + offset * uy, along * uy - offset * ux
    angle = bounces * math.copysign(2 * math.atan2(half_chord, abs(offset)), offset)
    scale = half / max(1.0, math.hypot(x, y) * (1 + 1e-15))
    return scale * (x * math.cos(angle) - y * math.sin(angle)), scale * (x * math.sin(angle) + y * math.cos(angle))
