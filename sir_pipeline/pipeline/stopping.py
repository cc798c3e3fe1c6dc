"""Ending Snakemake and its jobs when this process is told to end.

Snakemake cancels cluster jobs on SIGINT alone, and even then waits for local jobs, since Ctrl-C reaches those too.
"""

import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

_SECONDS_TO_END = 5.0
"""How long a process is given to end by itself."""
_SECONDS_TO_CANCEL = 90.0
"""For a command that Snakemake is still running, such as `scancel` on a busy cluster."""


@contextmanager
def stoppable(command: list[str], **options: Any) -> Iterator[tuple["subprocess.Popen[str]", list[int]]]:
    """Start Snakemake. Yields it, and the signals that have asked for a stop so far."""
    received: list[int] = []
    over, wanted = threading.Event(), threading.Event()

    def receive(number: int, _: object) -> None:
        is_new = number != signal.SIGINT and set(received) <= {signal.SIGINT}  # Ctrl-C needs no forwarding.
        received.append(number)
        if is_new:
            wanted.set()

    def stop_when_wanted() -> None:
        while not over.is_set():
            if wanted.wait(0.05):
                return _stop(snakemake)

    with ExitStack() as stack:
        # A handler, unlike SIG_IGN, is not inherited: Snakemake hears SIGINT even as a script's background job.
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, receive))
        # A closing terminal would kill Snakemake before it had cancelled anything, so it inherits SIG_IGN.
        usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
        stack.callback(signal.signal, signal.SIGHUP, usual)
        snakemake = subprocess.Popen(command, **options)
        if usual != signal.SIG_IGN:  # Under nohup, SIGHUP stays ignored.
            signal.signal(signal.SIGHUP, receive)
        stopper = threading.Thread(target=stop_when_wanted)
        stopper.start()
        stack.callback(stopper.join)
        stack.callback(over.set)
        with snakemake:
            yield snakemake, received


def _stop(snakemake: "subprocess.Popen[str]") -> None:
    snakemake.send_signal(signal.SIGINT)  # Only once: a second one would interrupt the cancelling.
    began = time.monotonic()
    while snakemake.poll() is None:
        descendants = _descendants(snakemake.pid)
        # After cancelling, Snakemake can sleep for minutes until its next look at the queue.
        is_late = time.monotonic() - began > (_SECONDS_TO_CANCEL if descendants else _SECONDS_TO_END)
        if is_late:
            snakemake.kill()
        for process in descendants:
            with suppress(psutil.Error):
                if is_late or _is_job(process):
                    process.kill()
        time.sleep(0.05)


def _descendants(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def _is_job(process: psutil.Process) -> bool:
    """A job loses only its blocks in flight to a kill, and its shell then ends by itself."""
    return process.cmdline()[1:5] == ["-P", "-m", "sir_pipeline", "job"]
