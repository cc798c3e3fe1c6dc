"""One workflow at a time in a folder."""

import os
import socket
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, Timeout

from sir_pipeline.errors import StudyError
from sir_pipeline.locks import acquired


def acquire(results: Path) -> BaseFileLock:
    results.mkdir(parents=True, exist_ok=True)
    owner = results / ".owner"
    try:
        lock = acquired(results / ".lock", wait=False)
    except Timeout:
        who = owner.read_text(encoding="utf-8") if owner.exists() else "another process"
        fix = "Wait for it or stop it, or use another --directory. `sir-pipeline status` shows its progress."
        raise StudyError(f"a run is already at work in {results.absolute()} ({who}).", fix) from None
    with suppress(OSError):  # On a full disk, the sweep has the better message.
        owner.write_text(f"process {os.getpid()} on {socket.gethostname()}", encoding="utf-8")
    return lock
