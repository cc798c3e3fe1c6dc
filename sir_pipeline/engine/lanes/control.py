"""Branches, loops and variables of a kernel. Python goes through each body once, to write it down."""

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
    vector,
    where,
    whole,
)


def _slot(kind: ir.Type) -> ir.Value:
    """On the stack, from where the compiler moves it to a register."""
    with builder().goto_entry_block():
        return builder().alloca(kind)


class Cell:
    """A variable that keeps its value across branches and turns of a loop."""

    def __init__(self, value: Number | None = None, copies: int = 1, address: ir.Value | None = None) -> None:
        self._width = max(getattr(value, "width", 0), copies * TRACE.get().width)
        self._slot = address or _slot(ir.VectorType(DOUBLE, self._width))
        if value is not None:
            self.set(value)

    @property
    def value(self) -> Lanes:
        return Lanes(builder().load(self._slot, align=8))

    def set(self, value: Number, only: Mask | None = None) -> None:
        new = value if only is None else where(only, value, self.value)
        builder().store(vector(new, self._width), self._slot, align=8)

    def raise_to(self, value: Number, only: Mask | None = None) -> None:
        """NaN is passed over."""
        self.set(value, self.value < value if only is None else only & (self.value < value))

    def lower_to(self, value: Number, only: Mask | None = None) -> None:
        """NaN is passed over."""
        self.set(value, self.value > value if only is None else only & (self.value > value))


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
    """Repeat while the test holds in some lane, and give the lanes in which it does."""
    masks = []

    def remembered() -> Flag:
        masks.append(test())
        return masks[0].any()

    for _ in repeat(remembered):
        yield masks[0]
