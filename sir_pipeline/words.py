"""Numbers as people write them."""

import math
from collections.abc import Sequence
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


def listed(words: Sequence[str]) -> str:
    """As in "age, place and vaccine"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def readable_bytes(count: float) -> str:
    # The factor 1.001 moves 999.6 kB to the next unit, where three digits would otherwise print it as 1e+03 kB.
    power = min(int(math.log10(max(count, 1) * 1.001) // 3), 6)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"


def readable_seconds(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}" if seconds >= 10 * length else f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
