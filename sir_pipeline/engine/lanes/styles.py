"""Two ways to write down the same loops: in full for a small model, and as loops over tables for a large one.

Code that goes through a `Style` serves both. The first keeps values in registers. The second compiles as fast for a
thousand compartments as for twenty.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from sir_pipeline.engine.lanes.control import Cell, loop
from sir_pipeline.engine.lanes.memory import Rows, Table
from sir_pipeline.engine.lanes.values import Number, Whole, half, rounded


class Source(Protocol):
    def __getitem__(self, row: Any, /) -> Any: ...


class Store(Source, Protocol):
    def __setitem__(self, row: Any, value: Any, /) -> None: ...


class Half:
    """One of each pair in a store."""

    def __init__(self, store: Store, which: int) -> None:
        self._store, self._which = store, which

    def __getitem__(self, row: Any) -> Any:
        return half(self._store[row], self._which)


class Style(ABC):
    """`copies` is 2 for values that are paired."""

    @abstractmethod
    def range(self, start: Whole, stop: Whole) -> Iterator[Whole]: ...

    @abstractmethod
    def rows_of(self, table: Sequence[Sequence[int]]) -> Iterator[Sequence[Whole]]: ...

    def each(self, values: Sequence[int]) -> Iterator[Whole]:
        return (row[0] for row in self.rows_of([(value,) for value in values]))

    @abstractmethod
    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        """A function that looks up one of the values."""

    @abstractmethod
    def values(self, count: int, copies: int = 1) -> Store:
        """Room for values that are not used beyond the branch or loop in which they are set."""

    @abstractmethod
    def variables(self, count: int) -> Store:
        """Room for values that a tight loop carries from turn to turn. Those that can wait are better in `Rows`."""

    @abstractmethod
    def convolve(self, start: int, k: Whole, term: Callable[[Any, Any], Number], copies: int) -> Number:
        """The sum of term(j, k - j), for j from `start` to k."""


class _Values(dict[int, Number]):
    def __setitem__(self, row: int, value: Number) -> None:
        super().__setitem__(row, rounded(value))


class _Variables:
    def __init__(self, count: int) -> None:
        self._cells = [Cell() for _ in range(count)]

    def __getitem__(self, row: int) -> Number:
        return self._cells[row].value

    def __setitem__(self, row: int, value: Number) -> None:
        self._cells[row].set(value)


class Unrolled(Style):
    """Apart from its variables, this style also runs on plain floats."""

    def range(self, start: Any, stop: Any) -> Iterator[Whole]:
        return iter(range(start, stop))

    def rows_of(self, table: Sequence[Sequence[int]]) -> Iterator[Sequence[Whole]]:
        return iter(table)

    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        return values.__getitem__

    def values(self, count: int, copies: int = 1) -> Store:
        return _Values()

    def variables(self, count: int) -> Store:
        return _Variables(count)

    def convolve(self, start: int, k: Any, term: Callable[[Any, Any], Number], copies: int) -> Number:
        # The newest coefficients go last, so that the rest of the sum need not wait for them.
        return sum((term(j, k - j) for j in sorted(range(start, k + 1), key=lambda j: abs(2 * j - k))), 0.0)


class Looped(Style):
    def range(self, start: Whole, stop: Whole) -> Iterator[Whole]:
        return loop(start, stop)

    def rows_of(self, table: Sequence[Sequence[int]]) -> Iterator[Sequence[Whole]]:
        if len(table) <= 1:
            yield from table
            return
        columns, entries = len(table[0]), Table([entry for row in table for entry in row])
        for first in loop(0, len(table) * columns, columns):
            yield [entries.index(first + column) for column in range(columns)]

    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        return Table(values).number

    def values(self, count: int, copies: int = 1) -> Store:
        return Rows(count, copies)

    def variables(self, count: int) -> Store:
        return Rows(count)

    def convolve(self, start: int, k: Whole, term: Callable[[Any, Any], Number], copies: int) -> Number:
        total = Cell(0.0, copies)
        for j in loop(start, k + 1):
            total.set(total.value + term(j, k - j))
        return total.value
