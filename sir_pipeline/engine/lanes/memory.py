"""A kernel's scratch rows and tables, and the numpy arrays that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass

from llvmlite import ir

from sir_pipeline.engine.lanes.control import Variable, store
from sir_pipeline.engine.lanes.values import (
    BIT,
    DOUBLE,
    INT,
    LONG,
    ROUNDER,
    TRACE,
    Index,
    Lanes,
    Mask,
    Number,
    Whole,
    broadcast,
    builder,
    call,
    lanes,
    rounded,
    vector,
    whole,
)

CACHE_LINE = 64
_FIRST_LEVEL_CACHE = 32 * 1024
_POINTER = DOUBLE.as_pointer()


def _load(address: ir.Value, kind: ir.Type, align: int = 8) -> ir.Value:
    return builder().load(builder().bitcast(address, kind.as_pointer()), align=align)


def _prefetch(address: ir.Value) -> None:
    """For writing, and into every level of the data cache."""
    call("llvm.prefetch.p0", ir.VoidType(), builder().bitcast(address, _POINTER), INT(1), INT(3), INT(1))


def lane_numbers() -> Lanes:
    width = TRACE.get().width
    return Lanes(ir.Constant(ir.VectorType(DOUBLE, width), [float(lane) for lane in range(width)]))


def _gather(addresses: ir.Value) -> Lanes:
    kind = ir.VectorType(DOUBLE, addresses.type.count)
    name = f"llvm.masked.gather.v{kind.count}f64.v{kind.count}p0"
    return Lanes(
        call(
            name,
            kind,
            addresses,
            INT(8),
            ir.Constant(ir.VectorType(BIT, kind.count), [1] * kind.count),
            ir.Constant(kind, None),
        )
    )


def _addresses(base: ir.Value, offsets: Lanes) -> ir.Value:
    """Offsets in bytes are whole floats, since few processors convert vectors to integers."""
    integers = (rounded(offsets) + ROUNDER).bits() - lanes(ROUNDER).bits()
    addresses = builder().add(broadcast(builder().ptrtoint(base, LONG), offsets.width), integers.code)
    return builder().inttoptr(addresses, ir.VectorType(_POINTER, offsets.width))


class Rows:
    """Scratch memory, in rows of a value for each lane. A row's number may be known only as the kernel runs."""

    def __init__(self, count: int, copies: int = 1) -> None:
        trace, self.copies = TRACE.get(), copies
        self._kind = ir.VectorType(DOUBLE, copies * trace.width)
        self._first, self._is_large = trace.scratch_bytes // 8, 8 * count * self._kind.count > _FIRST_LEVEL_CACHE
        trace.scratch_bytes += -(-8 * count * self._kind.count // CACHE_LINE) * CACHE_LINE

    def address(self, row: Whole, lane: Whole = 0) -> ir.Value:
        return builder().gep(TRACE.get().scratch, [whole(row * self._kind.count + lane + self._first)], inbounds=True)

    def __getitem__(self, row: Whole) -> Lanes:
        return Lanes(_load(self.address(row), self._kind))

    def __setitem__(self, row: Whole, value: Number) -> None:
        address = builder().bitcast(self.address(row), self._kind.as_pointer())
        if self._is_large:  # Stores wait for their cache lines in turn, but prefetches overlap.
            _prefetch(address)
        store(vector(value, self._kind.count), address)

    def cell(self, row: Whole) -> Variable:
        address = builder().bitcast(self.address(row), self._kind.as_pointer())
        return Variable(copies=self.copies, address=address)

    def of_lane(self, row: Whole, lane: Whole) -> Lanes:
        """One lane's value, in every lane."""
        return Lanes(broadcast(_load(self.address(row, lane), DOUBLE), TRACE.get().width))

    def index_of_lane(self, row: Whole, lane: Whole) -> Index:
        return Index(builder().fptosi(_load(self.address(row, lane), DOUBLE), LONG))

    def set_lane(self, row: Whole, lane: Whole, value: Index) -> None:
        builder().store(builder().sitofp(value.code, DOUBLE), self.address(row, lane))

    def add_to_lane(self, row: Whole, lane: Whole, amount: float) -> None:
        address = self.address(row, lane)
        builder().store(builder().fadd(_load(address, DOUBLE), DOUBLE(amount)), address)

    def gather(self, rows: Lanes) -> Lanes:
        """Each lane's value from a row of its own."""
        return _gather(_addresses(self.address(0), 8.0 * (rows * float(self._kind.count) + lane_numbers())))


class Lookup:
    """Numbers that are compiled into a kernel, for its loops to look up."""

    def __init__(self, values: Sequence[int] | Sequence[float]) -> None:
        module = builder().module
        kind = ir.ArrayType(DOUBLE if any(isinstance(value, float) for value in values) else INT, len(values))
        self._data = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        self._data.initializer, self._data.global_constant = ir.Constant(kind, list(values)), True
        self._data.linkage = "private"

    def _entry(self, place: Whole) -> ir.Value:
        return builder().load(builder().gep(self._data, [LONG(0), whole(place)], inbounds=True))

    def index(self, place: Whole) -> Index:
        return Index(builder().sext(self._entry(place), LONG))

    def number(self, place: Whole) -> Lanes:
        return Lanes(broadcast(self._entry(place), TRACE.get().width))


@dataclass(frozen=True)
class Array:
    """An array of float64. An index is one number for all lanes, or lanes that hold whole numbers. None is checked."""

    data: ir.Value
    shape: tuple[Index, ...]
    strides: tuple[Index, ...]

    def _address(self, indices: Sequence[Whole | Lanes]) -> ir.Value:
        """A pointer, or one for each lane."""
        pairs = list(zip(indices, self.strides, strict=True))
        shared = sum((stride * index for index, stride in pairs if not isinstance(index, Lanes)), Index(self.data))
        base = builder().inttoptr(shared.code, _POINTER)
        own = [index * lanes(stride) for index, stride in pairs if isinstance(index, Lanes)]
        return _addresses(base, sum(own[1:], own[0])) if own else base

    def contiguous(self) -> "Array":
        """A one-dimensional array that is known to be contiguous, so that loops need not multiply by its stride."""
        return Array(self.data, self.shape, (Index(whole(8)),))

    def get(self, *indices: Whole | Lanes) -> Lanes:
        address = self._address(indices)
        if isinstance(address.type, ir.VectorType):
            return _gather(address)
        return Lanes(broadcast(_load(address, DOUBLE), TRACE.get().width))

    def put(self, value: Number, *indices: Whole | Lanes, only: Mask) -> None:
        """Each lane's value in a place of its own."""
        name = f"llvm.masked.scatter.v{only.width}f64.v{only.width}p0"
        call(name, ir.VoidType(), vector(value, only.width), self._address(indices), INT(8), only.code)

    def index(self, *indices: Whole) -> Index:
        return Index(builder().fptosi(_load(self._address(indices), DOUBLE), LONG))

    def whole_number(self, *indices: Whole) -> Index:
        """An integer that is stored as the bits of a float, and so needs no converting."""
        return Index(_load(self._address(indices), LONG))

    def put_one(self, rows: Rows, row: Whole, lane: Whole, *indices: Whole) -> None:
        """Copy one lane of a row into the array."""
        builder().store(_load(rows.address(row, lane), DOUBLE), self._address(indices))

    def take_one(self, rows: Rows, row: Whole, lane: Whole, *indices: Whole) -> None:
        """Copy an element of the array into one lane of a row."""
        builder().store(_load(self._address(indices), DOUBLE), rows.address(row, lane))

    def get_consecutive(self, *indices: Whole, count: int | None = None) -> Lanes:
        """A value for each lane, or `count` of them, along a last axis that is contiguous and long enough."""
        return Lanes(_load(self._address(indices), ir.VectorType(DOUBLE, count or TRACE.get().width)))

    def put_consecutive(self, value: Number, *indices: Whole, only: Mask | None = None) -> None:
        if only is None:
            values = vector(value, TRACE.get().width)
            builder().store(values, builder().bitcast(self._address(indices), values.type.as_pointer()), align=8)
            return
        name = f"llvm.masked.store.v{only.width}f64.p0"
        call(name, ir.VoidType(), vector(value, only.width), self._address(indices), INT(8), only.code)

    def prefetch(self, *indices: Whole) -> None:
        """Start fetching a place that is soon to be written. It need not exist."""
        _prefetch(self._address(indices))
