"""What happens while one study's files are read: what was guessed, what to warn of, and what need not be redone."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class ReadingLog:
    notes: dict[str, None] = field(default_factory=dict)
    """How the files were read, for `check` to print. The dict serves as an ordered set."""
    warnings: dict[str, None] = field(default_factory=dict)
    """Warnings about what may have been misread, also as an ordered set."""
    parsed: dict[Hashable, Any] = field(default_factory=dict)


_OPEN: ContextVar[ReadingLog | None] = ContextVar("reading_log", default=None)
_COLLECTIONS: ContextVar[tuple[set[Path], ...]] = ContextVar("collections_of_paths", default=())


@contextmanager
def reading_files() -> Iterator[ReadingLog]:
    """Inside, a file is parsed once, however many values use it."""
    token = _OPEN.set(log := ReadingLog())
    try:
        yield log
    finally:
        _OPEN.reset(token)


@contextmanager
def collecting_paths() -> Iterator[set[Path]]:
    """The files that are named by whatever is read inside, even if the reading fails."""
    token = _COLLECTIONS.set((*_COLLECTIONS.get(), paths := set[Path]()))
    try:
        yield paths
    finally:
        _COLLECTIONS.reset(token)


def collected(path: Path) -> Path:
    for paths in _COLLECTIONS.get():
        paths.add(path)
    return path


def _log() -> ReadingLog:
    return _OPEN.get() or ReadingLog()


def note(text: str) -> None:
    _log().notes[text] = None


def warn(*texts: str) -> None:
    _log().warnings.update(dict.fromkeys(texts))


def warnings_so_far() -> list[str]:
    """The warnings so far, to show beside an error that they may explain."""
    return list(_log().warnings)


def once(key: Hashable, parse: Callable[[], T]) -> T:
    parsed = _log().parsed
    if key not in parsed:
        parsed[key] = parse()
    return parsed[key]
