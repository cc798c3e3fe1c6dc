"""Arithmetic expressions. They are parsed into postfix code and folded, never run as Python."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from sir_pipeline.errors import StudyError, quoted, suggest
from sir_pipeline.model.functions import ALL_FUNCTIONS, COMPARISONS, FUNCTIONS, POWER, TESTS
from sir_pipeline.reading.calendar import without_dates
from sir_pipeline.reading.text import respell_number

MAX_LENGTH = 5_000
MAX_DEPTH = 30
MAX_EXPANDED_SIZE = 20_000

NAME = r"[^\W\d]\w*"

_NUMPY: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": POWER.evaluate,
    "neg": operator.neg,
    "mix": lambda matrix, *vector: matrix.times(vector),
    "entry": lambda vector, row: vector[int(row)],
} | {name: function.evaluate for name, function in ALL_FUNCTIONS.items()}
# numpy's last bit depends on the processor, and a constant's value goes into fingerprints. Longer floats do not.
_MACHINE_DEPENDENT = {"^", *(name for name, function in FUNCTIONS.items() if not function.formula)} - {"sqrt"}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]{{1,4}})?"
_TOKEN = re.compile(rf"{_NUMBER}(?: ?%)?|{NAME}|\*\*|[<>=!]=|=[<>]|\S")

T = TypeVar("T")


@dataclass(frozen=True)
class Operation:
    symbol: str
    arity: int


Token = float | str | Operation


@dataclass(frozen=True)
class Expression:
    """Numbers, names and operations in postfix order."""

    code: tuple[Token, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(token for token in self.code if isinstance(token, str) and token != "pi"))

    @property
    def lone_name(self) -> str | None:
        return self.names[0] if len(self.code) == 1 and self.names else None

    @property
    def is_test(self) -> bool:
        return isinstance(self.code[-1], Operation) and self.code[-1].symbol in TESTS

    def renamed(self, rename: Callable[[str], str]) -> "Expression":
        return Expression(tuple(rename(each) if isinstance(each, str) and each != "pi" else each for each in self.code))

    def fold(self, leaf: Callable[[float | str], T], apply: Callable[[str, list[T]], T]) -> T:
        """Reduce the expression from its leaves up. Evaluation, printing and algebra are all folds."""
        stack: list[T] = []
        for token in self.code:
            if isinstance(token, Operation):
                stack[-token.arity :] = [apply(token.symbol, stack[-token.arity :])]
            else:
                stack.append(leaf(token))
        return stack[0]

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value for numbers or arrays. What has none comes out as NaN or infinity."""

        def leaf(token: float | str) -> Any:
            return token if isinstance(token, float) else math.pi if token == "pi" else values[token]

        def apply(symbol: str, operands: list[Any]) -> Any:
            if self.names or symbol not in _MACHINE_DEPENDENT:
                return _NUMPY[symbol](*operands)
            return np.float64(_NUMPY[symbol](*map(np.longdouble, operands)))

        with np.errstate(all="ignore"):
            return self.fold(leaf, apply)

    def substitute(self, replacements: Mapping[str, "Expression"]) -> "Expression":
        code: list[Token] = []
        for token in self.code:
            code += replacements[token].code if isinstance(token, str) and token in replacements else [token]
            if len(code) > MAX_EXPANDED_SIZE:
                raise StudyError(
                    f"written out in full, the expression passes the limit of {MAX_EXPANDED_SIZE:,} terms."
                )
        return Expression(tuple(code))._checked_for_depth()

    def _checked_for_depth(self) -> "Expression":
        def deepen(symbol: str, operands: list[tuple[int, str]]) -> tuple[int, str]:
            kind = {"-": "+", "/": "*"}.get(symbol, symbol)
            # A long sum or product is wide, not deep.
            return max(
                depth + (inner != kind or kind not in ("+", "*", "and", "or")) for depth, inner in operands
            ), kind

        if self.fold(lambda _: (0, ""), deepen)[0] > MAX_DEPTH:
            raise StudyError(f"the expression is nested deeper than the limit of {MAX_DEPTH} levels.")
        return self


def name(text: str) -> Expression:
    return Expression((text,))


def constant(value: float) -> Expression:
    return Expression((float(value),))


def combine(symbol: str, operands: list[Expression]) -> Expression:
    """Join operands with one binary operation, from the left."""
    first, *rest = operands
    return Expression(first.code + tuple(token for other in rest for token in (*other.code, Operation(symbol, 2))))


def applied(symbol: str, *operands: Expression) -> Expression:
    return Expression((*(token for each in operands for token in each.code), Operation(symbol, len(operands))))


def needed_by(names: Iterable[str], formulas: Mapping[str, Expression]) -> set[str]:
    """These names, and all that their formulas use, directly or not."""
    needed, waiting = set(), list(names)
    while waiting:
        if (key := waiting.pop()) not in needed:
            needed.add(key)
            waiting += formulas[key].names if key in formulas else ()
    return needed


def parse(text: object) -> Expression:
    if text is None or text == "":
        raise StudyError("the value is missing.", "Give a number or an expression.")
    if not isinstance(text, str):
        fix = "To sweep it, put an axis under `parameters` and use its name."
        raise StudyError("expected one number or expression here, not several values.", fix)
    if len(text) > MAX_LENGTH:
        raise StudyError(f"the expression is longer than the limit of {MAX_LENGTH:,} characters.", "Name its parts.")
    expression = _Parser(respell_number(without_dates(text))).expression()._checked_for_depth()

    def finite(symbol: str, operands: list[float | None]) -> float | None:
        if None in operands and not (symbol == "/" and operands[1] == 0):
            return None
        if None in operands or not math.isfinite(value := _NUMPY[symbol](*operands)):
            raise StudyError(f"{quoted(text)} has no finite value.", "Look for a division by zero or a huge power.")
        return value

    with np.errstate(all="ignore"):
        expression.fold(lambda token: token if isinstance(token, float) else math.pi if token == "pi" else None, finite)
    return expression


def number(text: object) -> float:
    """The value of an expression that holds no names, such as `1/3` or `75%`."""
    if isinstance(text, str) and re.fullmatch(r"[0-9]{1,20}(\.[0-9]{1,30})?", text):
        return float(text)  # Tables hold many of these, and the parser is slow.
    expression = parse(text)
    if expression.names:
        raise StudyError(f"{quoted(text)} is not a number.", "Write a number, such as 0.5, 1e-3, 1/3 or 75%.")
    return float(expression.evaluate({}))


class _Parser:
    """Recursive descent, with the precedence of written mathematics: -x^2 is -(x^2), and 2^3^2 is 2^9."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.code: list[Token] = []
        self.depth = 0

    def expression(self) -> Expression:
        self.either()
        self.expect("")
        return Expression(tuple(self.code))

    def fail(self, problem: str, fix: str) -> NoReturn:
        raise StudyError(f"cannot read {quoted(self.text)}: {problem}.", fix)

    def take(self, *symbols: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in symbols else None

    def expect(self, symbol: str) -> None:
        found = self.tokens[-1]
        if self.take(symbol) is not None:
            return
        if not found:
            self.fail("a bracket is not closed", "Close it. Inside [ ] or { }, quote an expression that holds a comma.")
        if found == "(" or re.match(r"\w", found):
            self.fail(
                f"an operator is missing before {quoted(found)}",
                "Write products as 2*k, leave units out, and put commas in lists.",
            )
        if found in ("=", "==", "!="):
            self.fail("values that flow are never exactly equal", "Compare them with <, <=, > or >=.")
        if found in ("=<", "=>", "&", "|"):
            self.fail(f"{quoted(found)} is not an operator", "Tests use <, <=, >, >=, `and` and `or`.")
        self.fail(f"{quoted(found)} is out of place", "Use + - * / ^ and brackets; write a list as [1, 2].")

    def either(self) -> None:
        self.joined("or", partial(self.joined, "and", self.comparison))

    def joined(self, word: str, part: Callable[[], None]) -> None:
        """`and` and `or` are operators only where one is due, so they can be names too."""
        part()
        while self.take(word):
            self.require_test(f"`{word}` joins tests")
            part()
            self.require_test(f"`{word}` joins tests")
            self.code.append(Operation(word, 2))

    def require_test(self, rule: str) -> None:
        """Of what was read last. A name may stand for a test."""
        if not isinstance(self.code[-1], str) and not Expression(tuple(self.code[-1:])).is_test:
            self.fail(f"{rule}, such as I > 100", "Compare each value with <, <=, > or >=.")

    def comparison(self) -> None:
        """10 < t < 20 is 10 < t and t < 20."""
        self.sum()
        middle: list[Token] = []
        while symbol := self.take(*COMPARISONS):
            self.code += middle
            first = len(self.code)
            self.sum()
            closing = [Operation(symbol, 2), Operation("and", 2)] if middle else [Operation(symbol, 2)]
            middle = self.code[first:]
            self.code += closing
            if len(self.code) > MAX_EXPANDED_SIZE:
                self.fail(f"it passes the limit of {MAX_EXPANDED_SIZE:,} terms", "Join its tests with `and`.")

    def sum(self) -> None:
        self.product()
        while symbol := self.take("+", "-"):
            self.product()
            self.code.append(Operation(symbol, 2))

    def product(self) -> None:
        self.signed()
        while symbol := self.take("*", "/"):
            self.signed()
            self.code.append(Operation(symbol, 2))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"it is nested deeper than the limit of {MAX_DEPTH} levels", "Simplify it.")
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.code.append(Operation("neg", 1))
        else:
            self.atom()
            if self.take("^", "**"):
                self.signed()
                self.code.append(Operation("^", 2))
        self.depth -= 1

    def atom(self) -> None:
        token = self.tokens.pop()
        if token == "(":
            self.either()
            self.expect(")")
        elif re.match(_NUMBER, token):
            self.literal(token)
        elif not re.match(NAME, token):
            self.fail(
                f"{quoted(token)} is out of place" if token else "it ends too soon", "Expected a number or a name."
            )
        elif self.take("("):
            self.call(token)
        else:
            self.code.append(token)

    def literal(self, token: str) -> None:
        digits, _, exponent = token.rstrip("% ").lower().partition("e")
        value = float(f"{digits}e{int(exponent or 0) - 2 * token.endswith('%')}")
        if math.isinf(value):
            self.fail(f"{quoted(token)} is too large", "Numbers end at 1e308.")
        self.code.append(value)

    def call(self, function: str) -> None:
        if function not in FUNCTIONS:
            fix = 'Write "log" for the natural logarithm.' if function == "ln" else suggest(function, FUNCTIONS)
            self.fail(f"{quoted(function)} is not a function", f"{fix} For a product, write {function}*(...).")
        arguments = FUNCTIONS[function].arguments
        self.either()
        if function == "if":
            self.require_test("`if` begins with a test")
        for _ in arguments[1:]:
            if self.tokens[-1] == ")":
                self.fail(f"{function} needs {len(arguments)} values", f"Write {function}({', '.join(arguments)}).")
            self.expect(",")
            self.either()
        self.code.append(Operation(function, len(arguments)))
        while function in ("min", "max") and self.take(","):
            self.either()
            self.code.append(Operation(function, 2))
        self.expect(")")
