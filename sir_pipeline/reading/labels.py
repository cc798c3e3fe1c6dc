"""Telling when two spellings are one heading, or one member."""

import math
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

from sir_pipeline.reading.text import plain

_AGE = "([0-9]{1,3})"
# Each row has a pattern, and the offsets that turn its numbers into the first and the last year of age.
# R writes 0-4 as X0.4, and 65+ as X65.
_BANDS = [
    (rf"x?{_AGE} ?(?:-|to|_) ?{_AGE}|x{_AGE}\.{_AGE}|\[{_AGE}, ?{_AGE}\]", 0, 0),
    (rf"\[{_AGE}, ?{_AGE}\)", 0, -1),
    (rf"\({_AGE}, ?{_AGE}\]", 1, 0),
    (
        rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more))|x{_AGE}\.|>= ?{_AGE}|\[{_AGE}, ?inf[\])]",
        0,
        math.inf,
    ),
    (r"(?:<|under) ?()([0-9]{1,3})", 0, -1),
    (r"x?([0-9]{1,15})", 0, 0),
]


@lru_cache(maxsize=4096)
def normalised(text: str) -> str:
    return re.sub(r"[\s_-]+", "", plain(text)).casefold()


def matches(name: str, names: Collection[str]) -> list[str]:
    """Those of `names` that spell `name`: exactly, or else but for letter case, spaces and underscores."""
    return [each for each in names if each == name] or [each for each in names if normalised(each) == normalised(name)]


def spellings(value: str, values: Collection[str]) -> set[str]:
    """All the ways in which a column spells one value, so that a filter also finds rows typed in capitals."""

    def bare(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().rstrip(".")

    return {each for each in values if bare(each) == bare(value)} or set(members_meant(value, values))


@lru_cache(maxsize=4096)
def band(label: str) -> tuple[int, float] | None:
    """The first and last whole numbers in a label such as 0-4, [0,5) or 65+. A code such as 01 is a band of one."""
    text = re.sub(r"^aged? ?| ?(years?|yrs?|y)\b( old)?", "", plain(label).casefold())
    for pattern, to_first, to_last in _BANDS:
        if found := re.fullmatch(pattern, text):
            numbers = [int(each or 0) for each in found.groups() if each is not None]
            return numbers[0] + to_first, numbers[-1] + to_last
    return None


def members_meant(label: str, names: Collection[str]) -> list[str]:
    """Like `matches`, but [0,5) is also 0-4, and 01 is 1."""
    if label in names:
        return [label]
    if (own := band(label)) is None:
        return matches(label, names)
    # `matches` ignores hyphens, so it must not see other bands: 1-4 is not 14.
    return [each for each in names if band(each) == own] or matches(label, [each for each in names if not band(each)])
