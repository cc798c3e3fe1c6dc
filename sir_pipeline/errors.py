"""The one error that users are meant to see."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """Where in the user's input something stands."""

    file: str
    line: int | None = None
    key: str = ""
    text: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.file, f"line {self.line}" if self.line else "", shorten(self.key)]))


class StudyError(ValueError):
    """Input that cannot be used. The message says where, what is wrong and what to do."""

    def __init__(self, problem: str, fix: str = "", place: Place | None = None) -> None:
        super().__init__(problem, fix, place)
        self.problem, self.fix, self.place = problem, fix, place

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.problem}" if self.place else self.problem]
        if self.place and self.place.text:
            lines.append(f"  {self.place.line} | {shorten(self.place.text.strip(), 160)}")
        return "\n".join([*lines, self.fix] if self.fix else lines)


@contextmanager
def located(place: Place) -> Iterator[None]:
    """Give `place` to any StudyError raised inside that has none yet."""
    try:
        yield
    except StudyError as error:
        raise StudyError(error.problem, error.fix, error.place or place) from None


def shorten(text: str, width: int = 80) -> str:
    """User's text made fit for one line of a terminal."""
    short = text if len(text) <= width else text[: width - 3] + "..."
    return "".join(character if character.isprintable() else " " for character in short)


def quoted(value: object) -> str:
    return f'"{shorten(str(value))}"'


def near_match(word: str, choices: Iterable[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.7)
    return folded[close[0]] if close else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is not among `choices`."""
    choices = list(choices)
    if match := near_match(word, choices):
        return f'Did you mean "{match}"?'
    return f"Choose from: {shorten(', '.join(choices), 400)}." if choices else "Remove it."
