"""How much memory this process may have. A container or a batch job can have far less than its machine."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the file with the limit, and the count of what cannot be freed.
_LAYOUTS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group, and of each one above it. Version 2 names no controller."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            # Controllers that are mounted together have a folder such as cpu,cpuacct, and mostly a link for each.
            yield from (_GROUPS / top / each for top in {controller, controllers} for each in [own, *own.parents])


def _limits() -> Iterator[tuple[int, int]]:
    """The limit and the use of each control group."""
    for controller, (limit, used) in _LAYOUTS.items():
        for folder in control_groups(controller):
            with suppress(OSError, ValueError, KeyError):  # No such file, or "max" for no limit.
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield int((folder / limit).read_text()), int(counts[used])


def total() -> int:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _limits())])


def available() -> int:
    return min([psutil.virtual_memory().available, *(limit - used for limit, used in _limits())])
