"""Branches, loops and variables of a kernel. Python goes through each body once, to write it down."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir

from sir_pipeline.engine.lanes.values import (
    BIT,
    DOUBLE,
    LONG,
    TRACE,
    Flag,
    Index,
    Lanes,
    Mask,
    Number,
    Whole,
    builder,
    higher,
    lower,
    vector,
    where,
    whole,
)


def _slot(kind: ir.Type) -> ir.Value:
    """Allocate a variable on the stack, from where the compiler moves it to a register."""
    with builder().goto_entry_block():
        return builder().alloca(kind)


class _VolatileStore(ir.instructions.StoreInstr):
    def descr(self, buffer: list[str]) -> None:
        super().descr(buffer)
        buffer[-1] = buffer[-1].replace("store", "store volatile", 1)


def store(value: ir.Value, address: ir.Value) -> None:
    """Store to scratch memory. LLVM would turn a stored select into a masked store: 20 cycles on AMD's AVX2."""
    if isinstance(value, ir.instructions.SelectInstr) and not TRACE.get().has_masks:
        instruction = _VolatileStore(builder().block, value, address)
        instruction.align = 8
        builder()._insert(instruction)
    else:
        builder().store(value, address, align=8)


class Variable:
    """A variable that keeps its value across branches and turns of a loop."""

    def __init__(self, value: Number | None = None, copies: int = 1, address: ir.Value | None = None) -> None:
        self._width = max(getattr(value, "width", 0), copies * TRACE.get().width)
        self._is_local = address is None
        self._slot = address or _slot(ir.VectorType(DOUBLE, self._width))
        if value is not None:
            self.set(value)

    @property
    def value(self) -> Lanes:
        return Lanes(builder().load(self._slot, align=8))

    def set(self, value: Number, only: Mask | None = None) -> None:
        new = value if only is None else where(only, value, self.value)
        if self._is_local:
            builder().store(vector(new, self._width), self._slot, align=8)
        else:
            store(vector(new, self._width), self._slot)

    def raise_to(self, value: Number, only: Mask | None = None) -> None:
        """NaN is passed over."""
        self.set(higher(self.value, value if only is None else where(only, value, -math.inf)))

    def lower_to(self, value: Number, only: Mask | None = None) -> None:
        """NaN is passed over."""
        self.set(lower(self.value, value if only is None else where(only, value, math.inf)))


class Counter:
    """A variable that holds one whole number for all lanes."""

    def __init__(self, value: Whole) -> None:
        self._slot = _slot(LONG)
        self.set(value)

    @property
    def value(self) -> Index:
        return Index(builder().load(self._slot))

    def set(self, value: Whole) -> None:
        builder().store(whole(value), self._slot)


def when(flag: Flag) -> AbstractContextManager[Any]:
    return builder().if_then(flag.code)


def either(flag: Flag) -> AbstractContextManager[Any]:
    """Gives two contexts: for when the flag holds, and for when it does not."""
    return builder().if_else(flag.code)


def rarely(mask: Mask) -> AbstractContextManager[Any]:
    """Run the body if any lane needs it. It must leave the other lanes as they are."""
    return builder().if_then(mask.any().code, likely=False)


def repeat(test: Callable[[], Flag]) -> Iterator[None]:
    check, body, done = (builder().append_basic_block() for _ in range(3))
    builder().branch(check)
    builder().position_at_end(check)
    builder().cbranch(test().code, body, done)
    builder().position_at_end(body)
    yield
    # The loops that are worth unrolling have been, in Python. More of it would only slow compiling.
    module = builder().module
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = (hints, module.add_metadata(["llvm.loop.unroll.disable"]))
    builder().branch(check).set_metadata("llvm.loop", hints)
    builder().position_at_end(done)


def loop(start: Whole, stop: Whole, step: int = 1) -> Iterator[Index]:
    """Like `range`, but the loop is in the kernel."""
    counter = Counter(start)
    for _ in repeat(lambda: counter.value < stop):
        index = counter.value
        yield index
        counter.set(index + step)


def each_lane(mask: Mask) -> Iterator[Index]:
    """The number of each lane in which the mask holds."""
    left = Counter(Index(mask.as_integer()))
    for _ in repeat(lambda: left.value > 0):
        bits = left.value
        yield Index(builder().cttz(bits.code, BIT(1)))
        left.set(Index(builder().and_(bits.code, (bits - 1).code)))


def while_any(test: Callable[[], Mask]) -> Iterator[Mask]:
    """Repeat while the condition holds in some lane, and give the lanes in which it does."""
    masks = []

    def remembered() -> Flag:
        masks.append(test())
        return masks[0].any()

    for _ in repeat(remembered):
        yield masks[0]
