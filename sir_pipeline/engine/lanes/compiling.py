"""Compiling with numba, and keeping the machine code on disk."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import platformdirs
from numba.core.registry import cpu_target

from sir_pipeline.engine.sources import PACKAGE, are_unchanged
from sir_pipeline.files import digest, write_text

_LOCK = threading.RLock()


def processor_features() -> str:
    """The features of the processor that numba compiles for. `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` set them."""
    told = numba.config.CPU_FEATURES
    return _host_features() if told is None else told


@cache
def _host_features() -> str:
    return llvm.get_host_cpu_features().flatten()


def code_version(package: Path = PACKAGE) -> str:
    """A name for everything besides the model that shapes machine code: the sources, the compilers and the processor.

    numba's own cache misses changes in the functions that a kernel calls, and unlike processors on one shared disk
    race for its index.
    """
    files = (path for part in ("model", "engine") for path in (package / part).rglob("*") if path.is_file())
    sources = [
        hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(files) if "__pycache__" not in path.parts
    ]
    processor = [numba.config.CPU_NAME or llvm.get_host_cpu_name(), processor_features()]
    options = [repr(getattr(numba.config, name)) for name in ("OPT", "ENABLE_AVX", "BOUNDSCHECK")]
    return digest([sources, processor, options, numba.__version__, llvmlite.__version__, sys.version])


@cache
def cache_folder() -> Path:
    folder = Path(os.environ.get("SIR_PIPELINE_CACHE") or platformdirs.user_cache_dir("sir-pipeline")) / code_version()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="sir-pipeline-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def start_numba() -> None:
    """Initialise numba now. Its first use in a process takes a second, even if the code is in the cache."""
    cpu_target.target_context.refresh()


@contextmanager
def _without_vector_combine() -> Iterator[None]:
    """Skip LLVM's VectorCombine pass, whose rewrites of shuffles can undo each other without end.

    Whether they do depends on the model and on the processor. Kernels are no slower without the pass.
    """
    llvm.set_option("", "-disable-vector-combine=true")
    try:
        yield
    finally:  # The option holds for the whole process, and so for the user's own numba functions.
        llvm.set_option("", "-disable-vector-combine=false")


class _Entry:
    """One function's folder in the cache. numba would run whatever it finds there, so a checksum seals it."""

    def __init__(self, name: str) -> None:
        self.folder = cache_folder() / name
        self._seal = self.folder / "seal"

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("*/*.nb[ic]"))

    def _checksum(self) -> str:
        return digest([hashlib.sha256(path.read_bytes()).hexdigest() for path in self._files()])

    def is_sound(self) -> bool:
        try:
            return self._seal.read_bytes() == self._checksum().encode()
        except OSError:
            return False

    def clear(self) -> None:
        for path in self._files():
            path.unlink(missing_ok=True)

    def seal(self) -> None:
        with suppress(OSError):  # Another process is rebuilding it, and will seal it in turn.
            write_text(self._seal, self._checksum())


class Compiled:
    """A serial function that is called from Python with one set of types, and lets other threads run meanwhile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            with _LOCK, _without_vector_combine():
                self._dispatcher = self._dispatcher or self._load(tuple(map(numba.typeof, arguments)))
        return self._dispatcher(*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Any:
        # The entry is named after the files on the disk, which may change even while they are hashed.
        entry = _Entry(self._function.__qualname__) if are_unchanged() else None
        if entry is None or not are_unchanged():
            dispatcher = self._jit(cache=False)
            dispatcher.compile(signature)  # While the lock is held.
            return dispatcher
        if not entry.is_sound():
            entry.clear()
        config: Any = numba.config
        config.reload_config()  # Else a compilation would reload it, and undo the next line.
        usual, config.CACHE_DIR = config.CACHE_DIR, str(entry.folder)
        try:
            dispatcher = self._jit(cache=True)
        finally:
            config.CACHE_DIR = usual
        save = dispatcher._cache.save_overload

        def save_unless_upgraded(*compiled: Any) -> None:
            if are_unchanged():  # Writing a kernel can import more modules.
                save(*compiled)
                entry.seal()

        dispatcher._cache.save_overload = save_unless_upgraded
        dispatcher.compile(signature)
        return dispatcher

    def _jit(self, cache: bool) -> Any:
        return numba.njit(self._function, cache=cache, nogil=True, error_model="numpy")


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that allocates nothing. It skips reference counting."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function)
