"""Turning a function over lanes into a numba kernel that takes numpy arrays."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from sir_pipeline.engine.lanes.compiling import Compiled, processor_features
from sir_pipeline.engine.lanes.control import when
from sir_pipeline.engine.lanes.memory import CACHE_LINE, Array
from sir_pipeline.engine.lanes.values import DOUBLE, LONG, TRACE, Index, Trace, call
from sir_pipeline.files import digest

_BYTES = ir.IntType(8).as_pointer()


def vector_width() -> int:
    """The floats in one of the processor's vectors. Where there are only two, two vectors serve as one."""
    return 8 if "+avx512f" in processor_features() else 4


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if not is_dataclass(tree):
        return function(tree)
    return replace(tree, **{each.name: _mapped(function, getattr(tree, each.name)) for each in fields(tree)})  # type: ignore[type-var]


def _leaves(tree: Any) -> list[np.ndarray]:
    return [tree] if isinstance(tree, np.ndarray) else [leaf for each in vars(tree).values() for leaf in _leaves(each)]


def _entry(layout: Any) -> bool:
    return _written(layout)  # type: ignore[name-defined]  # noqa: F821  Each kernel has its own.


class Kernel:
    """`write` is given a dataclass of `Array`s, and the kernel is called with the same class of numpy arrays.

    `name` must hold all that shapes the code, since `write` is not called if the cache has an entry for it.
    """

    def __init__(self, name: str, width: int, write: Callable[[Any], None]) -> None:
        self.width, self._write = width, write
        self._dimensions: Any = None

        def typed(_: Any, layout: Any) -> Any:
            return numba.boolean(layout), self._emit

        entry = FunctionType(_entry.__code__, {"_written": numba.extending.intrinsic(typed), "__name__": __name__})
        entry.__qualname__ = name
        self._compiled = Compiled(entry)

    def __call__(self, arrays: Any) -> None:
        layout: list[int] = []
        for array in _leaves(arrays):
            if array.dtype != np.float64:
                raise TypeError(f"kernels take float64, not {array.dtype}")
            layout += [array.ctypes.data, *array.shape, *array.strides]
        self._dimensions = self._dimensions or _mapped(np.ndim, arrays)
        if not self._compiled(np.array(layout, np.int64)):
            raise MemoryError("no room for a kernel's scratch memory")

    def _emit(self, context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        layout = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        entries: Iterator[Index] = (Index(builder.load(builder.gep(layout, [LONG(n)]))) for n in range(1 << 30))

        def array(dimensions: int) -> Array:
            data, *sizes = (next(entries) for _ in range(1 + 2 * dimensions))
            return Array(data.code, tuple(sizes[:dimensions]), tuple(sizes[dimensions:]))

        # For the vectors that do not fit in registers. llvmlite drops this attribute if it is the only one.
        builder.function.attributes.alignstack = CACHE_LINE
        builder.function.attributes.add("noinline")
        size = ir.GlobalVariable(builder.module, LONG, builder.module.get_unique_name("scratch_bytes"))
        size.global_constant, size.linkage = True, "private"
        trace = Trace(builder, self.width, None, has_masks=vector_width() == 8)
        token = TRACE.set(trace)
        try:
            memory = call("malloc", _BYTES, builder.load(size))
            address = builder.ptrtoint(memory, LONG)
            # A vector that straddles two cache lines takes twice as long to load.
            aligned = builder.and_(builder.add(address, LONG(CACHE_LINE - 1)), LONG(-CACHE_LINE))
            trace.scratch = builder.inttoptr(aligned, DOUBLE.as_pointer())
            found = Index(address) > 0
            with when(found):
                self._write(_mapped(array, self._dimensions))
            call("free", ir.VoidType(), memory)
        finally:
            TRACE.reset(token)
        size.initializer = LONG(trace.scratch_bytes + CACHE_LINE)
        return found.code


_KERNELS: dict[str, Kernel] = {}
_LOCK = threading.Lock()


def kernel_called(shape: list[object], width: int, write: Callable[[Any], None]) -> Kernel:
    """This process's kernel for a shape, made on first use. The shape must hold all that decides its code."""
    name = f"kernel_{digest([shape, width])}"
    with _LOCK:
        if name not in _KERNELS:
            _KERNELS[name] = Kernel(name, width, write)
        return _KERNELS[name]
