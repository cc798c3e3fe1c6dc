"""Following a run of Snakemake by what it leaves on the disk, and keeping its own lines out of sight."""

import re
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import IO

from sir_pipeline.errors import shorten
from sir_pipeline.pipeline.target import Target
from sir_pipeline.progress import Progress

LOG = ".snakemake.log"
_ERROR_LINES = 60
"""About a screenful. The log has the rest."""
_SECONDS_FOR_AN_OUTPUT = 1.0
"""An output's weight in the progress bar, beside the sweep's projected time."""


def _work(target: Target) -> dict[str, tuple[float, float]]:
    """For each step, in words, roughly the seconds that it takes and the share that is done."""
    swept = 1.0 if target.stamp("cube").exists() else target.staging.share_done
    steps = {"sweeping": (1 + target.plan.seconds, swept)}
    steps |= {f"making {name}": (_SECONDS_FOR_AN_OUTPUT, target.stamp(name).exists()) for name in target.requests}
    return {f"{shorten(target.study.name, 24)}: {step}": each for step, each in steps.items()}


def remaining_work(targets: list[Target]) -> tuple[float, str]:
    """The seconds of work that are left, and the first unfinished step."""
    steps = {step: each for target in targets for step, each in _work(target).items()}
    left = sum(seconds * (1 - done) for seconds, done in steps.values())
    return left, next((step for step, (_, done) in steps.items() if done < 1), "finishing")


def _record(lines: IO[str], path: Path, last: deque[str]) -> None:
    with suppress(OSError), path.open("w", encoding="utf-8", buffering=1) as log:
        for line in lines:
            last.append(line)
            log.write(line)
    last.extend(lines)  # If the log could not be written, as on a full disk, keep draining the pipe.


def watch(snakemake: "subprocess.Popen[str]", targets: list[Target], results: Path) -> str:
    """Show progress until it ends. Returns why it failed, if it did."""
    earlier, last = _job_logs(targets), deque[str](maxlen=_ERROR_LINES)
    recorder = threading.Thread(target=_record, args=[snakemake.stderr, results / LOG, last], daemon=True)
    recorder.start()
    with Progress("starting", in_logs=True) as progress:
        work = remaining_work(targets)[0]
        while snakemake.poll() is None:
            began = time.monotonic()
            with suppress(OSError, KeyError):  # A store was being moved.
                left, step = remaining_work(targets)
                progress.show(1 - min(left / work, 1) if work else 0, step)
            recorder.join(0.2 + 20 * (time.monotonic() - began))
            if not recorder.is_alive():
                snakemake.wait()
    recorder.join(1)
    if not snakemake.returncode:
        return ""
    causes = [_error_in(log) for log, written in _job_logs(targets).items() if written != earlier.get(log)]
    return "\n".join(filter(None, causes)) or "".join(last).strip()


def _job_logs(targets: list[Target]) -> dict[Path, int]:
    return {log: log.stat().st_mtime_ns for target in targets for log in target.folder.glob("logs/*.log")}


def _error_in(log: Path) -> str:
    found = re.search(r"^(Error:|Traceback).*", log.read_text("utf-8", "replace"), re.MULTILINE | re.DOTALL)
    return "\n".join([f"In {log}:", *found[0].splitlines()[-_ERROR_LINES:]]) if found else ""
