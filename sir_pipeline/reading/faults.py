"""Plain words for what pydantic finds wrong with a value."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from sir_pipeline.errors import quoted, suggest

Fault = Mapping[str, Any]

# By the first word of the fault's type: what is expected, and how to write it.
_KINDS = {
    "string": ("a single piece of text", "Write one value, in quotes if it holds brackets or colons."),
    "list": ("a list", "Write it in square brackets, as [a, b]."),
    "dict": ("keys and values", "Write them as {key: value}, with a space after each colon."),
    "bool": ("true or false", "Write one of the two."),
}
_BOUNDS = {
    "greater_than": ("gt", "above", "larger"),
    "greater_than_equal": ("ge", "at least", "larger"),
    "less_than": ("lt", "below", "smaller"),
    "less_than_equal": ("le", "at most", "smaller"),
}


def named(value: object) -> str:
    """A short value itself, and any other by its kind."""
    if isinstance(value, dict):
        return "keys and values"
    if isinstance(value, list):
        return "a list"
    return "an empty value" if value is None else quoted(value)


def most_telling(faults: Sequence[Fault]) -> Fault:
    """The most informative of the first key's validation errors.

    A value that fails a union has an error for each member. Those that only say its type is wrong come last.
    """
    own = [fault for fault in faults if fault["loc"][:1] == faults[0]["loc"][:1]]
    return min(own, key=lambda fault: fault["type"].endswith("_type") and len(fault["loc"]) <= 2)


def in_words(fault: Fault) -> tuple[str, str]:
    """The problem and its fix."""
    kind, limits, value = fault["type"], fault.get("ctx", {}), fault["input"]
    if kind == "literal_error":
        choices = re.findall("'(.*?)'", limits["expected"])
        if not isinstance(value, str):
            return f"expected one word, not {named(value)}.", suggest("", choices)
        return f"unknown {'key' if fault['loc'][-1] == '[key]' else 'value'} {quoted(value)}.", suggest(value, choices)
    if kind in _BOUNDS:
        key, relation, direction = _BOUNDS[kind]
        bound = f"{int(limits[key]):,}" if limits[key] % 1 == 0 else f"{limits[key]:g}"
        return f"it must be {relation} {bound}.", f"Give a {direction} number."
    if kind.endswith(("too_long", "too_short")):
        count = limits.get("actual_length") or len(value)
        one, many = ("character", "characters") if isinstance(value, str) else ("entry", "entries")
        found = f"it has {count:,} {one if count == 1 else many}" if count else "it is empty"
        if "max_length" in limits:
            most = limits["max_length"]
            return f"{found}, and can have at most {most:,}.", f"Remove at least {count - most:,}."
        fewest = limits["min_length"]
        return f"{found}, and needs at least {fewest:,} {one if fewest == 1 else many}.", "Add what is missing."
    if kind == "string_pattern_mismatch":
        return f"{named(value)} is not in the form that this key takes.", "Rewrite it."
    if kind == "string_unicode":
        return "it holds characters that are not valid Unicode.", "Type it again."
    if kind.endswith(("_type", "_parsing")) and (expected := _KINDS.get(kind.split("_")[0])):
        return f"expected {expected[0]}, not {named(value)}.", expected[1]
    return f"{named(value)} cannot be used here.", "Give another value."
