"""From text to an expression, with errors that name the fix."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np

from sir_pipeline.errors import StudyError, quoted, suggest
from sir_pipeline.model.expression import (
    MAX_DEPTH,
    MAX_EXPANDED_SIZE,
    OPERATIONS,
    Expression,
    Label,
    Operation,
    Token,
    constant,
)
from sir_pipeline.model.functions import COMPARISONS, FUNCTIONS, STATED_OVER_GROUPS
from sir_pipeline.reading.calendar import without_dates
from sir_pipeline.reading.text import PLAIN_NUMBER, respell_number

MAX_LENGTH = 5_000
_ARGUMENTS = {key: function.arguments for key, function in FUNCTIONS.items()} | {"past": ("x", "lag")}
_FUNCTION_HINTS = {"ln": 'Write "log" for the natural logarithm.'}
_FUNCTION_HINTS |= dict.fromkeys(("delay", "lag"), "Write past(x, lag) for x as it was that long before.")

NAME = r"[^\W\d]\w*"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]{{1,4}})?"
_TOKEN = re.compile(rf"{_NUMBER}(?: ?%)?|{NAME}|\[[^\[\]]*\]|\*\*|[<>=!]=|=[<>]|\S")


def parse(text: object) -> Expression:
    if text is None or text == "":
        raise StudyError("the value is missing.", "Give a number or an expression.")
    if not isinstance(text, str):
        fix = "To sweep it, put an axis under `parameters` and use its name."
        raise StudyError("expected one number or expression here, not several values.", fix)
    if PLAIN_NUMBER.fullmatch(text):
        return constant(float(text))  # Tables hold many of these, and the parser is slow.
    if len(text) > MAX_LENGTH:
        raise StudyError(f"the expression is longer than the limit of {MAX_LENGTH:,} characters.", "Name its parts.")
    expression = _Parser(respell_number(without_dates(text))).expression().checked_for_depth()

    def finite(symbol: str, operands: list[float | None]) -> float | None:
        if None in operands and not (symbol == "/" and operands[1] == 0):
            return None
        if None in operands or not math.isfinite(value := OPERATIONS[symbol](*operands)):
            raise StudyError(f"{quoted(text)} has no finite value.", "Look for a division by zero or a huge power.")
        return value

    with np.errstate(all="ignore"):
        expression.fold(lambda token: token if isinstance(token, float) else math.pi if token == "pi" else None, finite)
    return expression


def number(text: object) -> float:
    """The value of an expression that holds no names, such as `1/3` or `75%`."""
    if isinstance(text, str) and PLAIN_NUMBER.fullmatch(text):
        return float(text)  # A matrix has too many of these to make an expression of each.
    expression = parse(text)
    if expression.names or expression.uses("past", *STATED_OVER_GROUPS):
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
        self.disjunction()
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
        if found == "[":
            self.fail("a square bracket is not closed", "Inside [ ] or { }, quote an expression such as I[child].")
        if self.code[-1:] == ["not"]:
            self.fail(
                "there is no `not`", "Turn the comparison round, as I <= 50. For a change's name, write name < 1."
            )
        if found == "(" or re.match(r"\w", found):
            self.fail(
                f"an operator is missing before {quoted(found)}",
                "Write products as 2*k, leave units out, and put commas in lists.",
            )
        if found in ("=", "==", "!="):
            self.fail(
                "there is no ==, since values that vary are never exactly equal",
                "Use <, <=, > or >=. For a numbered choice, write 0.5 < policy < 1.5.",
            )
        if found in ("=<", "=>", "&", "|"):
            self.fail(f"{quoted(found)} is not an operator", "Conditions use <, <=, >, >=, `and` and `or`.")
        self.fail(f"{quoted(found)} is out of place", "Use + - * / ^ and brackets; write a list as [1, 2].")

    def disjunction(self) -> None:
        self.joined("or", partial(self.joined, "and", self.comparison))

    def joined(self, word: str, part: Callable[[], None]) -> None:
        """`and` and `or` are operators only where one is due, so they can be names too."""
        part()
        while self.take(word):
            self.require_condition(f"`{word}` joins conditions")
            part()
            self.require_condition(f"`{word}` joins conditions")
            self.code.append(Operation(word, 2))

    def require_condition(self, rule: str) -> None:
        """Fail unless what was parsed last can be a condition. A name or past( ) may stand for one."""
        may_be_one = isinstance(self.code[-1], str) or self.code[-1] == Operation("past", 2)
        if not may_be_one and not Expression(tuple(self.code[-1:])).is_condition:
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
                self.fail(f"it passes the limit of {MAX_EXPANDED_SIZE:,} terms", "Join its conditions with `and`.")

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
            self.disjunction()
            self.expect(")")
        elif re.match(_NUMBER, token):
            self.literal(token)
        elif not re.match(NAME, token):
            self.fail(
                f"{quoted(token)} is out of place" if token else "it ends too soon", "Expected a number or a name."
            )
        elif self.take("("):
            self.call(token)
        elif re.fullmatch(r"\[.*\S.*\]", self.tokens[-1]):
            self.code += [token, Label(self.tokens.pop()[1:-1].strip()), Operation("subscript", 2)]
        else:
            self.code.append(token)

    def literal(self, token: str) -> None:
        digits, _, exponent = token.rstrip("% ").lower().partition("e")
        # A percentage shifts the exponent, since dividing by 100 would round a second time.
        value = float(f"{digits}e{int(exponent or 0) - 2 * token.endswith('%')}")
        if math.isinf(value):
            self.fail(f"{quoted(token)} is too large", "Numbers end at 1e308.")
        self.code.append(value)

    def call(self, function: str) -> None:
        if function in ("total", "contacts"):
            self.call_over_groups(function)
            return
        if function not in _ARGUMENTS:
            fix = _FUNCTION_HINTS.get(function) or suggest(function, [*_ARGUMENTS, "total", "contacts"])
            self.fail(f"{quoted(function)} is not a function", f"{fix} For a product, write {function}*(...).")
        arguments = _ARGUMENTS[function]
        self.disjunction()
        if function == "if":
            self.require_condition("`if` begins with a condition")
        for _ in arguments[1:]:
            if self.tokens[-1] == ")":
                self.fail(f"{function} needs {len(arguments)} values", f"Write {function}({', '.join(arguments)}).")
            self.expect(",")
            self.disjunction()
        self.code.append(Operation(function, len(arguments)))
        while function in ("min", "max") and self.take(","):
            self.disjunction()
            self.code.append(Operation(function, 2))
        self.expect(")")

    def call_over_groups(self, function: str) -> None:
        """contacts(X), contacts(X, D), total(X), or total(X, age) with any number of groupings."""
        self.disjunction()
        arity = 1
        while (function == "total" or arity == 1) and self.take(","):
            arity += 1
            if function == "contacts":
                self.disjunction()
            elif re.fullmatch(NAME, self.tokens[-1]):
                self.code.append(Label(self.tokens.pop()))
            else:
                self.fail("total takes groupings after its value", "Write total(I, age), say.")
        self.code.append(Operation(function, arity))
        self.expect(")")
