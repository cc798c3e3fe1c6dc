"""The kernel's arithmetic rate, beside the most that this core can do."""

import re

import numba
import numpy as np
from llvmlite import ir

from benchmarks.harness import interleaved
from sir_pipeline.engine.lanes.compiling import VECTOR_OPTIONS

_CHAINS, _WIDTH, _TURNS = 16, 8, 20_000_000


@numba.extending.intrinsic
def _chains(_, turns, factor):
    """Independent chains of fused multiply-adds that never leave the registers."""

    def emit(context, builder, signature, arguments):
        vector = ir.VectorType(ir.DoubleType(), _WIDTH)
        fma = ir.Function(builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fma.v{_WIDTH}f64")
        factors = ir.Constant(vector, None)
        for lane in range(_WIDTH):
            factors = builder.insert_element(
                factors, builder.fmul(arguments[1], ir.DoubleType()(1 + lane / 99)), ir.IntType(32)(lane)
            )
        slots = [
            numba.core.cgutils.alloca_once_value(builder, ir.Constant(vector, [chain + 1.0] * _WIDTH))
            for chain in range(_CHAINS)
        ]
        with numba.core.cgutils.for_range(builder, arguments[0]):
            for slot in slots:
                builder.store(builder.call(fma, [builder.load(slot), factors, factors]), slot)
        total = ir.DoubleType()(0)
        for slot in slots:
            for lane in range(_WIDTH):
                total = builder.fadd(total, builder.extract_element(builder.load(slot), ir.IntType(32)(lane)))
        return total

    return numba.float64(numba.int64, numba.float64), emit


@numba.njit
def _peak(turns, factor):
    return _chains(turns, factor)


def peak_rate():
    """Floating-point operations a second."""
    _peak(1, 0.5)
    return 2 * _CHAINS * _WIDTH * _TURNS / interleaved({"peak": lambda: _peak(_TURNS, 0.5)})["peak"]


def work_per_step(kernel):
    """For one run: the floating-point operations, and the vector instructions that do them or compare. x86 only."""
    entry = numba.cfunc("int64(CPointer(float64), float64)", **VECTOR_OPTIONS)(kernel.steps.advance.__wrapped__)
    code = entry._library.get_asm_str()
    fused = len(re.findall(r"\bvfn?m(?:add|sub)\d+pd", code))
    single = len(re.findall(r"\bv(?:add|sub|mul|div)pd", code))
    other = len(re.findall(r"\bv(?:min|max|cmp\w+)pd", code))
    copies = len(re.findall(r"\bvcmplepd", code))  # Each vector of runs is tested once for a peak.
    return np.array([2 * fused + single, fused + single + other]) / copies
