"""Running local jobs in forks of one process that has imported the libraries, which would take each job seconds.

A job's command hands over its arguments, folder, environment and streams, and waits. Where no such process answers, as
on a cluster, it does the work itself.
"""

import atexit
import gc
import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import NoReturn

_ADDRESS = "SIR_PIPELINE_WARM"
_FOR_SWEEPS = ["pipeline.jobs", "cube.on_disk", "engine.equations.solve"]
_FOR_OUTPUTS = ["figures.peaks", "figures.curves", "analysis.tables", "cube.opening", "pipeline.gallery"]
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_STARTED = b"+"
_UCRED = struct.Struct("iII")
"""Linux's `struct ucred`: the process, user and group ids."""


@contextmanager
def serving() -> Iterator[None]:
    """Run the fork server for the jobs started in this context. It ends with this process, even after a kill."""
    if sys.platform != "linux" or _ADDRESS in os.environ:  # Elsewhere, these libraries do not survive a fork.
        yield
        return
    name = f"sir-pipeline-{uuid.uuid4().hex}"
    with ExitStack() as stack:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"\0{name}")  # It has no file that a kill could leave behind.
            listener.listen(1024)
            server = subprocess.Popen(
                [sys.executable, "-P", "-m", "sir_pipeline", "serve-jobs", str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                env=os.environ | _ONE_THREAD,
            )
            stack.callback(stack.enter_context(server).kill)
            stack.callback(hide_server)
            os.environ[_ADDRESS] = name
        yield


def hide_server() -> None:
    """Stop jobs from using the server. A cluster job must stay within its allocation, even on this machine."""
    os.environ.pop(_ADDRESS, None)


def _is_own_user(connection: socket.socket) -> bool:
    _, user, _ = _UCRED.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size))
    return user == os.getuid()


def hand_over(arguments: list[str]) -> int | None:
    """The job's exit status, or None if it was not taken."""
    if _ADDRESS not in os.environ:
        return None
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(f"\0{os.environ[_ADDRESS]}")
            if not _is_own_user(connection):
                return None
            socket.send_fds(connection, [_STARTED], [1, 2])
            connection.sendall(json.dumps([arguments, os.getcwd(), dict(os.environ)]).encode() + b"\n")  # noqa: PTH109
            if connection.recv(1) != _STARTED:
                return None
        except OSError:
            return None
        if status := connection.recv(1):
            return status[0]
    print("Error: the job was killed, perhaps for lack of memory.", file=sys.stderr)
    return 1


def serve(descriptor: int, run: Callable[[list[str]], object]) -> NoReturn:
    listener, parent = socket.socket(fileno=descriptor), sys.stdin
    gc.disable()  # Imports make little garbage, and looking for it is a fifth of their time.
    _import(_FOR_SWEEPS)
    import_module("sir_pipeline.engine.lanes.compiling").start_numba()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while parent not in select.select([listener, parent], [], [])[0]:
        with listener.accept()[0] as connection:
            if _is_own_user(connection) and not os.fork():
                try:
                    listener.close()
                    _work(connection, run)
                finally:
                    os._exit(0)
        _import(_FOR_OUTPUTS)  # The first job, which is mostly a sweep, need not wait for these.
    os._exit(0)


def _import(modules: list[str]) -> None:
    for name in modules:
        import_module(f"sir_pipeline.{name}")


def _work(connection: socket.socket, run: Callable[[list[str]], object]) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    gc.freeze()
    gc.enable()
    for number, stream in enumerate(socket.recv_fds(connection, 1, 2)[1], 1):
        os.dup2(stream, number)
    arguments, folder, environment = json.loads(connection.makefile("rb").readline())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    connection.sendall(_STARTED)
    threading.Thread(target=_exit_on_disconnect, args=[connection], daemon=True).start()
    status = 1
    try:
        run(arguments)
    except SystemExit as end:
        status = int(end.code or 0)
    except Exception:
        traceback.print_exc()
    atexit._run_exitfuncs()  # As multiprocessing does in its forks.
    sys.stdout.flush()
    sys.stderr.flush()
    connection.sendall(bytes([status]))


def _exit_on_disconnect(connection: socket.socket) -> None:
    """Killing a job's command must kill its work."""
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)
