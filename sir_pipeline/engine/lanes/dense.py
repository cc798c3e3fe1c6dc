"""A dense linear system in each lane, real or complex, solved by LU decomposition."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sir_pipeline.engine.lanes.styles import Style
from sir_pipeline.engine.lanes.values import Whole, rounded


@dataclass(frozen=True)
class Complex:
    """Each part is lanes or a float. An imaginary part of 0.0 costs nothing."""

    real: Any
    imag: Any = 0.0

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def minus_product(self, first: "Complex", second: "Complex") -> "Complex":
        real = self.real - first.real * second.real + first.imag * second.imag
        return Complex(real, self.imag - first.real * second.imag - first.imag * second.real)

    def inverse(self) -> "Complex":
        if isinstance(self.imag, float) and not self.imag:
            return Complex(1.0 / self.real)
        scale = 1.0 / (self.real * self.real + self.imag * self.imag)
        return Complex(rounded(self.real * scale), rounded(-self.imag * scale))


class Vector:
    def __init__(self, style: Style, size: int, is_complex: bool, copies: int = 1) -> None:
        self._parts = [style.values(size, copies) for _ in range(1 + is_complex)]

    def __getitem__(self, row: Whole) -> Complex:
        return Complex(*(part[row] for part in self._parts))

    def __setitem__(self, row: Whole, value: Complex) -> None:
        for part, number in zip(self._parts, (value.real, value.imag), strict=False):
            part[row] = number


class ShiftedSystem:
    """(shift*I - A) x = b, where the columns of A from `columns` on are 0.

    There is no pivoting, since lanes would differ in it, so the caller must check the residual. It keeps a zero
    exactly 0, and a tiny unknown accurate beside huge ones, as an absent or a rare strain needs.
    """

    def __init__(self, style: Style, shift: complex, rows: int, columns: int) -> None:
        self._style, self._shift, self._rows, self._columns = style, Complex(shift.real, shift.imag), rows, columns
        self.is_complex = bool(shift.imag)
        self._entries = Vector(style, rows * columns, self.is_complex)

    def set(self, row: Whole, column: Whole, value: Any) -> None:
        """An entry of A."""
        self._entries[column * self._rows + row] = Complex(-value)

    def _eliminate(self, into: Vector, offset: Whole, pivot: Whole, rows: Iterator[Whole]) -> None:
        factor = into[offset + pivot]
        for row in rows:
            into[offset + row] = into[offset + row].minus_product(self._entries[pivot * self._rows + row], factor)

    def decompose(self) -> None:
        """In place. The diagonal gets the inverses of the pivots."""
        style, entries, rows = self._style, self._entries, self._rows
        for pivot in style.range(0, self._columns):
            own = entries[(first := pivot * rows) + pivot]
            entries[first + pivot] = inverse = Complex(
                own.real + self._shift.real, own.imag + self._shift.imag
            ).inverse()
            for row in style.range(pivot + 1, rows):
                entries[first + row] = entries[first + row] * inverse
            for column in style.range(pivot + 1, self._columns):
                self._eliminate(entries, column * rows, pivot, style.range(pivot + 1, rows))

    def solve(self, vector: Vector) -> None:
        """In place."""
        style = self._style
        for pivot in style.range(0, self._columns):
            self._eliminate(vector, 0, pivot, style.range(pivot + 1, self._rows))
        for done in style.range(0, self._columns):
            pivot = self._columns - 1 - done
            vector[pivot] = vector[pivot] * self._entries[pivot * self._rows + pivot]
            self._eliminate(vector, 0, pivot, style.range(0, pivot))
        for row in style.range(self._columns, self._rows):
            vector[row] = vector[row] * self._shift.inverse()
