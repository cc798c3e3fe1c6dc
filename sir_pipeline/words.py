"""Numbers as people write them."""

from typing import Any


def show(value: Any, digits: int = 6) -> str:
    """A label or number as a person would write it."""
    if isinstance(value, str):
        return value
    if 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    text = f"{value:.{digits}g}"
    if "e+" in text and abs(value) < 1e4:
        return f"{float(text):,.0f}"
    return text.replace("e-0", "e-").replace("e+", "e")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
