"""Numbers that stand for one value in each of several runs. Arithmetic on them writes LLVM vector instructions.

So an ordinary function, called on `Lanes`, leaves behind its own vectorised machine code. Plain floats mix in, and
what involves only floats is worked out on the spot.

The compiler is given no liberty with rounding. A product that is added at once is fused, and nothing else is, so a
run's bits do not depend on its lane or on how the code around it was optimised.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from llvmlite import ir

DOUBLE, LONG, INT, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
_NARROW = 4
"""The floats in a vector of AVX2."""
ROUNDER = 1.5 * 2.0**52
"""Adding it leaves the nearest integer in the low bits."""


@dataclass
class Trace:
    """The kernel that is being written."""

    builder: ir.IRBuilder
    width: int
    scratch: ir.Value
    scratch_bytes: int = 0
    has_masks: bool = False
    """Whether the processor has AVX-512's mask registers, and its 32 vector registers."""


TRACE: ContextVar[Trace] = ContextVar("trace")


def builder() -> ir.IRBuilder:
    return TRACE.get().builder


def call(name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    module = builder().module
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder().call(module.globals.get(name) or ir.Function(module, kind, name), arguments)


def shuffled(first: ir.Value, second: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder().shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def broadcast(scalar: ir.Value, width: int) -> ir.Value:
    one = builder().insert_element(ir.Constant(ir.VectorType(scalar.type, 1), ir.Undefined), scalar, INT(0))
    return shuffled(one, one, [0] * width)


class _Repeated(ir.Value):
    """A constant vector. llvmlite's own spells out every lane, which takes much of the time to compile."""

    def __init__(self, value: float, width: int) -> None:
        self.type, self._text = ir.VectorType(DOUBLE, width), ir.Constant(DOUBLE, value).get_reference()

    def get_reference(self) -> str:
        return f"splat (double {self._text})"


def vector(value: Any, width: int) -> ir.Value:
    """Lanes, a mask or a constant, repeated to fill `width` lanes."""
    if isinstance(value, int | float):
        return _Repeated(float(value), width)
    return _widened(value.code, width)


def _widened(code: ir.Value, width: int) -> ir.Value:
    own = code.type.count
    return code if own == width else shuffled(code, code, [lane % own for lane in range(width)])


def alike(*values: Any) -> list[ir.Value]:
    width = max(getattr(value, "width", 0) for value in values) or TRACE.get().width
    return [vector(value, width) for value in values]


class _Traced:
    def __init__(self, code: ir.Value) -> None:
        self.code = code

    def __bool__(self) -> bool:
        raise TypeError("this is not known until the kernel runs: use `where` or `when`")


class Flag(_Traced):
    """One truth value for all lanes, on which a kernel can branch."""


class Index(_Traced):
    """One whole number for all lanes."""

    def __add__(self, other: "Whole") -> "Index":
        return Index(builder().add(self.code, whole(other)))

    def __sub__(self, other: "Whole") -> "Index":
        return Index(builder().sub(self.code, whole(other)))

    def __rsub__(self, other: int) -> "Index":
        return Index(builder().sub(whole(other), self.code))

    def __mul__(self, other: "Whole") -> "Index":
        return Index(builder().mul(self.code, whole(other)))

    def __lt__(self, other: "Whole") -> Flag:
        return Flag(builder().icmp_signed("<", self.code, whole(other)))

    def __gt__(self, other: "Whole") -> Flag:
        return Flag(builder().icmp_signed(">", self.code, whole(other)))

    __radd__, __rmul__ = __add__, __mul__


class _Vector(_Traced):
    @property
    def width(self) -> int:
        return self.code.type.count


class Mask(_Vector):
    """A truth value in each lane. Truths about plain floats, such as the 0 of a compartment without flows, mix in.

    Without mask registers, LLVM packs truth values into narrow integers, and unpacks them for every use. So there
    they are combined, and carried past branches, as the signs of 64-bit integers whose origin it cannot see.
    """

    __array_ufunc__ = None  # So that numpy's truth values leave the operation to this class.

    def __init__(self, code: ir.Value) -> None:
        self._code, self._block = code, builder().block

    @property
    def width(self) -> int:
        return self._code.type.count

    @property
    def code(self) -> ir.Value:
        if self._code.type.element == BIT and (builder().block is self._block or TRACE.get().has_masks):
            return self._code
        return builder().icmp_signed("<", self._operand, ir.Constant(self._operand.type, None))

    @cached_property
    def _operand(self) -> ir.Value:
        """The form in which it is combined with others."""
        if self._code.type.element == LONG or TRACE.get().has_masks:
            return self._code
        integers, floats = (ir.VectorType(kind, self.width) for kind in (LONG, DOUBLE))
        with nullcontext() if builder().block is self._block else builder().goto_block(self._block):
            signs = builder().bitcast(builder().sext(self._code, integers), floats)
            return builder().bitcast(call(f"llvm.arithmetic.fence.v{self.width}f64", floats, signs), integers)

    def _operands(self, other: "Mask | bool") -> list[ir.Value]:
        if isinstance(other, bool | np.bool_):
            return [self._operand, ir.Constant(self._operand.type, [-int(other)] * self.width)]
        return [_widened(each._operand, max(self.width, other.width)) for each in (self, other)]

    def __and__(self, other: "Mask | bool") -> "Mask":
        return Mask(builder().and_(*self._operands(other)))

    def __or__(self, other: "Mask | bool") -> "Mask":
        return Mask(builder().or_(*self._operands(other)))

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> "Mask":
        return Mask(builder().not_(self._operand))

    def as_integer(self) -> ir.Value:
        return builder().zext(builder().bitcast(self.code, ir.IntType(self.width)), LONG)

    def any(self) -> Flag:
        if self.width <= _NARROW or TRACE.get().has_masks:
            return Flag(builder().icmp_unsigned("!=", self.as_integer(), LONG(0)))
        firsts = range(0, self.width, _NARROW)
        parts = (Mask(shuffled(self._operand, self._operand, range(first, first + _NARROW))) for first in firsts)
        return reduce(Mask.__or__, parts).any()

    def count(self) -> Index:
        return Index(builder().ctpop(self.as_integer()))


class Bits(_Vector):
    """The 64 bits of each lane, as an integer."""

    def _with(self, operation: str, other: "Bits | int") -> "Bits":
        if isinstance(other, int):
            other = Bits(ir.Constant(self.code.type, [other - (other >> 63 << 64)] * self.width))
        return Bits(getattr(builder(), operation)(*alike(self, other)))

    def __add__(self, other: "Bits | int") -> "Bits":
        return self._with("add", other)

    def __sub__(self, other: "Bits | int") -> "Bits":
        return self._with("sub", other)

    def __mul__(self, other: "Bits | int") -> "Bits":
        return self._with("mul", other)

    def __xor__(self, other: "Bits | int") -> "Bits":
        return self._with("xor", other)

    def __lshift__(self, places: int) -> "Bits":
        return self._with("shl", places)

    def __rshift__(self, places: int) -> "Bits":
        return self._with("lshr", places)

    def as_float(self) -> "Lanes":
        return Lanes(builder().bitcast(self.code, ir.VectorType(DOUBLE, self.width)))


class Lanes(_Vector):
    """A float in each lane. Where widths differ, the narrower value is repeated."""

    factors: "tuple[Number, Number] | None" = None
    """The factors, if this is a product that has not been rounded yet and can be fused into a sum."""
    opposite: "Lanes | None" = None
    """What this is the negative of. With signs taken out, what S loses and what is infected are summed only once."""

    def __add__(self, other: "Number") -> "Lanes":
        if isinstance(other, Lanes):
            if self.opposite is not None and other.opposite is not None:
                return -(self.opposite + other.opposite)
            if (fused := other._fused_with(self)) is not None:
                return fused
        elif other == 0:
            return self
        fused = self._fused_with(other)
        return Lanes(builder().fadd(*alike(self, other))) if fused is None else fused

    def _fused_with(self, addend: "Number") -> "Lanes | None":
        if self.factors:
            return _intrinsic("fmuladd", *self.factors, addend)
        if self.opposite is not None and self.opposite.factors:
            first, second = self.opposite.factors
            return _intrinsic("fmuladd", -first, second, addend)
        return None

    def __mul__(self, other: "Number") -> Any:
        """Zeros are common in series, and drop out here."""
        if isinstance(other, int | float) and other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        if self.opposite is not None:
            return -(self.opposite * other)
        if isinstance(other, Lanes) and other.opposite is not None:
            return -(self * other.opposite)
        product = Lanes(builder().fmul(*alike(self, other)))
        product.factors = self, other
        return product

    def __neg__(self) -> "Lanes":
        if self.opposite is not None:
            return self.opposite
        negative = Lanes(builder().fneg(self.code))
        negative.opposite = self
        return negative

    def __sub__(self, other: "Number") -> "Lanes":
        return self + -other

    def __rsub__(self, other: float) -> "Lanes":
        return -self + other

    def __truediv__(self, other: "Number") -> "Lanes":
        return Lanes(builder().fdiv(*alike(self, other)))

    def __rtruediv__(self, other: float) -> "Lanes":
        return Lanes(builder().fdiv(*alike(other, self)))

    def __abs__(self) -> "Lanes":
        return _intrinsic("fabs", self)

    def _compare(self, relation: str, other: "Number") -> Mask:
        return Mask(builder().fcmp_ordered(relation, *alike(self, other)))

    def __lt__(self, other: "Number") -> Mask:
        return self._compare("<", other)

    def __le__(self, other: "Number") -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: "Number") -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: "Number") -> Mask:
        return self._compare(">=", other)

    def equals(self, other: "Number") -> Mask:
        return self._compare("==", other)

    __radd__, __rmul__ = __add__, __mul__

    def at(self, places: Sequence[int]) -> "Lanes":
        """The values in these lanes, in this order."""
        return Lanes(shuffled(self.code, self.code, places))

    def highest(self) -> Index:
        """The maximum over the lanes, which must hold whole numbers."""
        return Index(builder().fptosi(call(f"llvm.vector.reduce.fmax.v{self.width}f64", DOUBLE, self.code), LONG))

    def bits(self) -> Bits:
        return Bits(builder().bitcast(self.code, ir.VectorType(LONG, self.width)))


Number = Lanes | float
Whole = Index | int


def _intrinsic(name: str, *operands: Number) -> Lanes:
    codes = alike(*operands)
    return Lanes(call(f"llvm.{name}.v{codes[0].type.count}f64", codes[0].type, *codes))


def whole(value: Whole) -> ir.Value:
    return value.code if isinstance(value, Index) else LONG(value)


def lanes(value: Number | Whole) -> Lanes:
    """The same number in every lane."""
    if isinstance(value, Index):
        return Lanes(broadcast(builder().sitofp(value.code, DOUBLE), TRACE.get().width))
    return value if isinstance(value, Lanes) else Lanes(vector(value, TRACE.get().width))


def rounded(value: Number) -> Any:
    """A product that is not to be fused into the next sum."""
    if not isinstance(value, Lanes):
        return value
    plain = Lanes(value.code)
    plain.opposite = None if value.opposite is None else Lanes(value.opposite.code)
    return plain


def paired(first: Number, second: Number) -> Lanes:
    """Two values side by side, at twice the width. Whatever is done to it is done to both."""
    codes = alike(first, second)
    return Lanes(shuffled(codes[0], codes[1], range(2 * codes[0].type.count)))


def unpaired(pair: Lanes) -> list[Lanes]:
    return [pair.at(range(pair.width // 2)), pair.at(range(pair.width // 2, pair.width))]


def half(value: Number, which: int = 0) -> Any:
    """One of a pair. A value that is no pair stands for both."""
    if not isinstance(value, Lanes) or value.width == (width := TRACE.get().width):
        return value
    return value.at(range(which * width, (which + 1) * width))


def transposed(rows: Sequence[Lanes]) -> list[Lanes]:
    """Lane j of result i is lane i of row j. Each round swaps the blocks beside the diagonal, of half the last size."""
    codes, width = [row.code for row in rows], len(rows)
    for block in (width >> halvings for halvings in range(1, width.bit_length())):
        lower_half = [lane + (width - block) * bool(lane & block) for lane in range(width)]
        codes = [
            shuffled(codes[n & ~block], codes[n | block], [lane + (n & block) for lane in lower_half])
            for n in range(width)
        ]
    return list(map(Lanes, codes))


def where(test: Mask | bool, if_true: Number, if_false: Number) -> Any:
    if not isinstance(test, Mask):
        return if_true if test else if_false
    return Lanes(builder().select(*alike(test, if_true, if_false)))


def higher(old: Number, new: Number) -> Any:
    """A `new` that is NaN is passed over."""
    return where(new > old, new, old)


def lower(old: Number, new: Number) -> Any:
    """A `new` that is NaN is passed over."""
    return where(new < old, new, old)


def is_finite(value: Number) -> Any:
    """For a plain float the result is a numpy bool, which `~` negates as it does a mask."""
    return np.isfinite(value) if isinstance(value, float) else abs(value) < math.inf


def is_nan(value: Lanes) -> Mask:
    return ~value.equals(value)


def sqrt(value: Lanes) -> Lanes:
    return _intrinsic("sqrt", value)


def floor(value: Lanes) -> Lanes:
    return _intrinsic("floor", value)


def copysign(size: Number, sign: Lanes) -> Lanes:
    return _intrinsic("copysign", size, sign)


def fma(a: Number, b: Number, c: Number) -> Lanes:
    """a*b + c, rounded once even on a processor that has no such instruction."""
    return _intrinsic("fma", a, b, c)
