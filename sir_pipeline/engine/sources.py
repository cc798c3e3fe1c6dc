"""Whether the package on the disk is still the one that this process imported.

Modules are imported as they are needed, so after an upgrade a live process can hold any mix of old and new code.
`import sir_pipeline` imports this module, which thus sees the files before any code that shapes a kernel is read.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_State = tuple[str, int, int, int, int]


def _states(folder: Path | str) -> Iterator[_State]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_file():
                found = entry.stat()  # An installer can keep a file's size and mtime, but not its ctime.
                yield entry.path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
            elif entry.is_dir() and entry.name != "__pycache__":
                yield from _states(entry.path)


def _snapshot() -> set[_State] | None:
    try:
        return set(_states(PACKAGE))
    except OSError:  # An installer is at work.
        return None


# A notebook can reload this module, and the code that was imported before that is of unknown age.
_LOADED = sys.modules.copy().keys() - {__name__}
_IS_FIRST = not any(name.startswith(("sir_pipeline.engine.", "sir_pipeline.model")) for name in _LOADED)
_AT_IMPORT = _snapshot() if _IS_FIRST else None


def are_unchanged() -> bool:
    return _AT_IMPORT is not None and _snapshot() == _AT_IMPORT
