"""One workflow at a time in a folder.

The operating system holds the lock and frees it when its owner dies, so there is never a stale one to guess about.
"""

import os
import socket
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from sir_pipeline.errors import StudyError


def acquire(results: Path) -> BaseFileLock:
    results.mkdir(parents=True, exist_ok=True)
    lock, owner = FileLock(results / ".lock", blocking=False, thread_local=False), results / ".owner"
    try:
        lock.acquire()
    except Timeout:
        who = owner.read_text(encoding="utf-8") if owner.exists() else "another process"
        fix = "Wait for it or stop it, or use another --directory. `sir-pipeline status` shows its progress."
        raise StudyError(f"a run is already at work in {results.absolute()} ({who}).", fix) from None
    with suppress(OSError):  # On a full disk, the sweep has the better message.
        owner.write_text(f"process {os.getpid()} on {socket.gethostname()}", encoding="utf-8")
    return lock
