"""Where compiled code is kept, and how generated code gets there."""

import atexit
import importlib.util
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
import platformdirs

from sir_pipeline.files import digest, write_text

# Fusing a multiply and an add is the only liberty taken: the rest of fastmath would drop the checks for NaN.
VECTOR_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}

_INTERNAL: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_LOCK = threading.RLock()


@cache
def cache_folder() -> Path:
    """A folder for this code on this kind of processor.

    numba's own cache misses changes in the functions that a kernel calls, and unlike processors on one shared disk
    race for its index. With both in the folder's name, all who write to a folder write the same thing.
    """
    package = Path(__file__).parents[2]
    sources = sorted(path for part in ("model", "engine") for path in (package / part).rglob("*.py"))
    processor = [llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()]
    tools = [numba.__version__, sys.version, numba.config.CPU_NAME, numba.config.CPU_FEATURES]
    name = digest([[path.read_text(encoding="utf-8") for path in sources], processor, tools])
    folder = Path(os.environ.get("SIR_PIPELINE_CACHE") or platformdirs.user_cache_dir("sir-pipeline")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="sir-pipeline-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _cached(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    config: Any = numba.config
    with _LOCK:
        config.reload_config()  # Else a compilation would reload it, and undo the next line.
        usual, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
        try:
            return decorator(function)
        finally:
            config.CACHE_DIR = usual


def compiled(function: Callable[..., Any]) -> Any:
    """A serial function that is called from Python, and lets other threads run meanwhile."""
    return _cached(numba.njit(cache=True, nogil=True, error_model="numpy"), function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that allocates nothing. It skips reference counting."""
    return numba.njit(**_INTERNAL, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A function that melts into its caller's loop, which can then be vectorised."""
    return numba.njit(**_INTERNAL, **VECTOR_OPTIONS, forceinline=True)(function)


def inlined_exactly(function: Callable[..., Any]) -> Any:
    """Likewise, but rounded just as it is written, so that it gives the same bits for one value as for a vector."""
    return numba.njit(**_INTERNAL, forceinline=True, error_model="numpy", fastmath=False)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """A generated function of a scratch array and a number, which model-independent code calls by its address."""
    return _cached(numba.cfunc("int64(CPointer(float64), float64)", cache=True, **VECTOR_OPTIONS), function)


@numba.extending.intrinsic
def call(_: Any, address: Any, scratch: Any, argument: Any) -> Any:
    """Call the entry point at `address`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir

        data = context.make_array(scratch)(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.IntType(64), [data.type, ir.DoubleType()])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [data, arguments[2]])

    return numba.int64(numba.int64, scratch, numba.float64), emit


def generated_module(name: str, write_source: Callable[[], str]) -> ModuleType:
    """Import a generated module, writing it first unless the cache has it."""
    with _LOCK:
        if name in sys.modules:
            return sys.modules[name]
        path = cache_folder() / f"{name}.py"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_text(path, write_source())
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        return module
