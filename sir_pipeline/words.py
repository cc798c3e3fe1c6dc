"""Numbers as people write them."""

from typing import Any


def show(value: Any, digits: int = 6) -> str:
    """A label or number as a person would write it."""
    if isinstance(value, str):
        return value
    if 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}".replace("e-0", "e-").replace("e+", "e")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
