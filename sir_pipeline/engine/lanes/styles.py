"""Ways to write down the same loops: in full for a small model, and as loops over tables for a large one.

Code that goes through a `Style` serves all. The first keeps values in registers. The second compiles as fast for a
thousand compartments as for twenty. Between them is a small model in many groups: in full, within loops over groups.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import accumulate, chain, groupby
from typing import Any, ClassVar, Protocol

from sir_pipeline.engine.lanes.control import Variable, loop
from sir_pipeline.engine.lanes.memory import Lookup, Rows
from sir_pipeline.engine.lanes.values import Number, Whole, half, rounded
from sir_pipeline.model.rows import Row, stride_along


class Source(Protocol):
    def __getitem__(self, row: Any, /) -> Any: ...


class Store(Source, Protocol):
    def __setitem__(self, row: Any, value: Any, /) -> None: ...


_PARTIAL_SUMS = 4
"""Independent sums hide the latency of a multiply-add."""
_Reader = Callable[[Whole], Any]
_Results = Iterator[tuple[Whole, Any]]


class Half:
    """A view of a store of pairs: the run's values (0) or its shadow's (1)."""

    def __init__(self, store: Store, which: int) -> None:
        self._store, self.which = store, which

    def __getitem__(self, row: Any) -> Any:
        return half(self._store[row], self.which)


class Style(ABC):
    """`copies` is 2 for values that are paired."""

    fuses_loops: ClassVar[bool] = False
    """Whether all that is worked out in a group goes into one loop, and not each kind of operation into its own."""

    def orders(self, start: int, stop: int) -> Iterator[Whole]:
        """A loop over the orders of a series."""
        return self.range(start, stop)

    @abstractmethod
    def range(self, start: Whole, stop: Whole) -> Iterator[Whole]: ...

    @abstractmethod
    def rows_of(self, table: Sequence[Sequence[Row]], in_order: bool = False) -> Iterator[Sequence[Whole]]:
        """Each line, for each group by which its entries differ. Unless `in_order`, like lines go together."""

    def each(self, values: Sequence[Row]) -> Iterator[Whole]:
        return (row[0] for row in self.rows_of([(value,) for value in values]))

    def group_by_group(self, table: Sequence[Sequence[Row]]) -> Iterator[Sequence[Whole]]:
        """All lines in the first group, then all in the next, and so on."""
        lines = (each for line in Unrolled().rows_of([[*chain(*table)]]) for each in _split(line, len(table)))
        return self.rows_of(list(lines), in_order=True)  # type: ignore[arg-type]

    def lists(self, lists: Sequence[Sequence[int]]) -> Callable[[Any], Iterator[Whole]]:
        """A function that goes through one of the lists."""
        start, entry = self.integers([0, *accumulate(map(len, lists))]), self.integers([*chain(*lists)])
        return lambda number: map(entry, self.range(start(number), start(number + 1)))

    @abstractmethod
    def sum(self, count: int, term: Callable[[Any], Number], copies: int) -> Number: ...

    @abstractmethod
    def indexed(self, count: int, read: _Reader, operation: Callable[[_Reader], _Results], copies: int) -> _Results:
        """The results of an operation on a vector that chooses its rows only as the kernel runs."""

    @abstractmethod
    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        """A function that looks up one of the values."""

    @abstractmethod
    def integers(self, values: Sequence[int]) -> Callable[[Any], Whole]:
        """The same for whole numbers, such as rows."""

    @abstractmethod
    def values(self, count: int, copies: int = 1) -> Store:
        """Room for values that are not used beyond the branch or loop in which they are set."""

    @abstractmethod
    def variables(self, count: int, copies: int = 1) -> Store:
        """Room for values that a tight loop carries from turn to turn. Those that can wait are better in `Rows`."""

    @abstractmethod
    def convolve(self, start: int, k: Whole, term: Callable[[Any, Any], Number], copies: int) -> Number:
        """The sum of term(j, k - j), for j from `start` to k."""


_Loops = tuple[tuple[int, tuple[int, ...]], ...]
"""Outermost first: each one's length, and its stride in each entry of a line."""


def _split(entries: Sequence[Whole], count: int) -> Iterator[Sequence[Whole]]:
    """Into so many lines of equal length."""
    return (entries[n * len(entries) // count : (n + 1) * len(entries) // count] for n in range(count))


def _first(row: Row) -> int:
    return row if isinstance(row, int) else row.first


def _loops(line: Sequence[Row]) -> _Loops:
    """Groupings that all entries go through alike share one loop."""
    shapes = [row.shape for row in line if not isinstance(row, int)]
    loops: list[tuple[int, tuple[int, ...]]] = []
    for axis, length in enumerate(map(max, zip(*shapes, strict=True))):
        strides = tuple(stride_along(row, axis) for row in line)
        if length > 1 and loops and loops[-1][1] == tuple(length * stride for stride in strides):
            loops[-1] = loops[-1][0] * length, strides
        elif length > 1:
            loops.append((length, strides))
    return tuple(loops)


def _over_groups(rows: Sequence[Whole], loops: _Loops, count: Callable[..., Any]) -> Iterator[Sequence[Whole]]:
    if not loops:
        yield rows
        return
    (length, strides), inner = loops[0], loops[1:]
    for index in count(0, length):
        moved = [row + index * stride if stride else row for row, stride in zip(rows, strides, strict=True)]
        yield from _over_groups(moved, inner, count)


class _Values(dict[int, Number]):
    def __setitem__(self, row: int, value: Number) -> None:
        super().__setitem__(row, rounded(value))


class _Variables:
    def __init__(self, count: int, copies: int) -> None:
        self._cells = [Variable(copies=copies) for _ in range(count)]

    def __getitem__(self, row: int) -> Number:
        return self._cells[row].value

    def __setitem__(self, row: int, value: Number) -> None:
        self._cells[row].set(value)


def _newest_last(start: int, k: int) -> list[int]:
    """The order of a convolution's terms. Those with the newest coefficients go last, so the rest need not wait."""
    return sorted(range(start, k + 1), key=lambda j: abs(2 * j - k))


class Unrolled(Style):
    """Apart from its variables, this style also runs on plain floats."""

    def range(self, start: Any, stop: Any) -> Iterator[Whole]:
        return iter(range(start, stop))

    def rows_of(self, table: Sequence[Sequence[Row]], in_order: bool = False) -> Iterator[Sequence[Whole]]:
        for line in table:
            yield from _over_groups(list(map(_first, line)), _loops(line), range)

    def sum(self, count: int, term: Callable[[Any], Number], copies: int) -> Number:
        return sum(map(term, range(count)), 0.0)

    def indexed(self, count: int, read: _Reader, operation: Callable[[_Reader], _Results], copies: int) -> _Results:
        vector, results = Rows(count, copies), Rows(count, copies)  # Registers cannot be chosen from.
        for index in range(count):
            vector[index] = read(index)
        for row, value in operation(vector.__getitem__):
            results[row] = value
        return ((index, results[index]) for index in range(count))

    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        return values.__getitem__

    def integers(self, values: Sequence[int]) -> Callable[[Any], Whole]:
        return values.__getitem__

    def values(self, count: int, copies: int = 1) -> Store:
        return _Values()

    def variables(self, count: int, copies: int = 1) -> Store:
        return _Variables(count, copies)

    def convolve(self, start: int, k: Any, term: Callable[[Any, Any], Number], copies: int) -> Number:
        return sum((term(j, k - j) for j in _newest_last(start, k)), 0.0)


class Looped(Style):
    def range(self, start: Whole, stop: Whole) -> Iterator[Whole]:
        return loop(start, stop)

    def rows_of(self, table: Sequence[Sequence[Row]], in_order: bool = False) -> Iterator[Sequence[Whole]]:
        for loops, lines in groupby(table if in_order else sorted(table, key=_loops), _loops):
            for firsts in self._lines([list(map(_first, line)) for line in lines]):
                yield from _over_groups(firsts, loops, loop)

    def indexed(self, count: int, read: _Reader, operation: Callable[[_Reader], _Results], copies: int) -> _Results:
        return operation(read)

    def _lines(self, table: list[list[int]]) -> Iterator[Sequence[Whole]]:
        if len(table) == 1:
            yield from table
            return
        columns, entries = len(table[0]), Lookup([entry for row in table for entry in row])
        for first in loop(0, len(table) * columns, columns):
            yield [entries.index(first + column) for column in range(columns)]

    def sum(self, count: int, term: Callable[[Any], Number], copies: int) -> Number:
        total = Variable(0.0, copies)
        for index in loop(0, count):
            total.set(total.value + term(index))
        return total.value

    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        return Lookup(values).number

    def integers(self, values: Sequence[int]) -> Callable[[Any], Whole]:
        return Lookup(values).index

    def values(self, count: int, copies: int = 1) -> Store:
        return Rows(count, copies)

    def variables(self, count: int, copies: int = 1) -> Store:
        return Rows(count, copies)

    def convolve(self, start: int, k: Whole, term: Callable[[Any, Any], Number], copies: int) -> Number:
        total = Variable(0.0, copies)
        for j in loop(start, k + 1):
            total.set(total.value + term(j, k - j))
        return total.value


class PerGroup(Looped):
    fuses_loops = True

    def orders(self, start: int, stop: int) -> Iterator[Whole]:
        return iter(range(start, stop))

    def group_by_group(self, table: Sequence[Sequence[Row]]) -> Iterator[Sequence[Whole]]:
        return (each for line in self.rows_of([[*chain(*table)]]) for each in _split(line, len(table)))

    def numbers(self, values: Sequence[float]) -> Callable[[Any], Number]:
        looked_up = cache(lambda: Lookup(values))
        return lambda index: values[index] if isinstance(index, int) else looked_up().number(index)

    def sum(self, count: int, term: Callable[[Any], Number], copies: int) -> Number:
        """Sum in several parts, so that each addition need not wait for the last."""
        parts = [Variable(0.0, copies) for _ in range(_PARTIAL_SUMS)]
        whole = count - count % _PARTIAL_SUMS
        for first in loop(0, whole, _PARTIAL_SUMS) if whole else ():
            for offset, part in enumerate(parts):
                part.set(part.value + term(first + offset))
        return sum([*(part.value for part in parts), *map(term, range(whole, count))], 0.0)

    def convolve(self, start: int, k: Any, term: Callable[[Any, Any], Number], copies: int) -> Number:
        order = _newest_last(start, k)
        chains = [order[::2], order[1::2]] if len(order) > _PARTIAL_SUMS else [order]
        return sum((rounded(sum((term(j, k - j) for j in part), 0.0)) for part in chains), 0.0)
