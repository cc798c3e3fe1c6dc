"""libsbml's formulas as expressions."""

import math
from collections.abc import Mapping
from functools import cache
from itertools import pairwise
from typing import Any

import libsbml

from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.parser import parse

ONE = constant(1)
TIME = "the time"
"""The name of the time. It has a space, so that it cannot clash with an id, as t could."""
CLOCK = name(TIME)
RATE_OF = "rate of "
_JOINED = {"PLUS": ("+", "0"), "TIMES": ("*", "1"), "LOGICAL_AND": ("and", "1 > 0"), "LOGICAL_OR": ("or", "0 > 1")}
_JOINED |= {"FUNCTION_MIN": ("min", "0"), "FUNCTION_MAX": ("max", "0")}
_RELATIONS = {
    "GT": "x > y",
    "LT": "x < y",
    "GEQ": "x >= y",
    "LEQ": "x <= y",
    "EQ": "x >= y and x <= y",
    "NEQ": "x < y or x > y",
}
_FORMULAS = {
    **{f"FUNCTION_{key.upper()}": f"{key}(x)" for key in ("exp", "sin", "cos", "tanh", "abs", "floor")},
    **{"FUNCTION_LN": "log(x)", "FUNCTION_LOG": "log(y)/log(x)", "FUNCTION_ROOT": "y^(1/x)", "POWER": "x^y"},
    **{"FUNCTION_POWER": "x^y", "DIVIDE": "x/y", "FUNCTION_CEILING": "-floor(-x)", "FUNCTION_TAN": "sin(x)/cos(x)"},
    **{"FUNCTION_SINH": "(exp(x) - exp(-x))/2", "FUNCTION_COSH": "(exp(x) + exp(-x))/2", "LOGICAL_NOT": "x <= 0"},
    **{"FUNCTION_REM": "sign(x)*mod(abs(x), abs(y))", "FUNCTION_QUOTIENT": "sign(x/y)*floor(abs(x/y))"},
    **{"LOGICAL_XOR": "abs(x - y) > 0", "CONSTANT_PI": "pi", "CONSTANT_E": "exp(1)", "NAME_AVOGADRO": "6.02214179e23"},
    **{"CONSTANT_TRUE": "1 > 0", "CONSTANT_FALSE": "0 > 1", "MINUS": "x - y"},
}
_template = cache(parse)
_KINDS = {
    getattr(libsbml, key): key.removeprefix("AST_")
    for key in dir(libsbml)
    if key.startswith("AST_")
    and isinstance(getattr(libsbml, key), int)
    and not key.startswith(("AST_TYPECODE", "AST_NAMESPACE"))
}


def refusal(what: str) -> StudyError:
    return StudyError(f"{what} cannot be carried over.", "Take it out of the file, or write the model by hand.")


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        problem = f"as a study, it would have {count:,} {what}, which is over the limit of {limit:,}."
        raise StudyError(problem, "Import a smaller model.")


def symbol(identifier: str) -> str:
    """An id may be pi, which expressions would take for the number."""
    return "pi " if identifier == "pi" else identifier


class Converter:
    """Turns libsbml's syntax trees into expressions, and inlines calls of the file's own functions."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions, self._bodies = functions, dict[str, Expression | None]()

    def __call__(self, node: Any, where: str) -> Expression:
        if node is None:
            raise StudyError(f"{where} has no formula.", "Give it one in the file.")
        kind = _KINDS.get(node.getType(), "")
        if node.isNumber():
            if not math.isfinite(value := node.getValue()):
                raise refusal(f"the number {value} in {where}")
            return constant(value)
        if kind in ("NAME", "NAME_TIME"):
            return name(TIME if kind == "NAME_TIME" else symbol(node.getName()))
        parts = [self(node.getChild(index), where) for index in range(node.getNumChildren())]
        if kind.startswith("LOGICAL_"):  # Any number but 0 is true.
            parts = list(map(_as_condition, parts))
        if kind in _JOINED:
            operation, empty = _JOINED[kind]
            return combine(operation, parts) if parts else parse(empty)
        if relation := _RELATIONS.get(kind.removeprefix("RELATIONAL_")):
            pairs = [_template(relation).substitute({"x": x, "y": y}) for x, y in pairwise(parts)]
            return combine("and", pairs) if pairs else parse("1 > 0")
        if kind == "FUNCTION_PIECEWISE" and parts:
            result = parts.pop() if len(parts) % 2 else constant(0)
            for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=True))):
                result = applied("if", _as_condition(condition), value, result)
            return result
        # Before SBML had rateOf, COPASI wrote it as a function without a value.
        if kind in ("FUNCTION", "FUNCTION_RATE_OF") and node.getName() == "rateOf" and len(parts) == 1:
            return _rate_of(parts[0], where)
        if kind == "FUNCTION":
            return self._call(node.getName(), parts, where)
        if kind == "MINUS" and len(parts) == 1:
            return applied("neg", *parts)
        if kind not in _FORMULAS or len(_template(_FORMULAS[kind]).names) != len(parts):
            raise refusal(f"{'a delay' if kind == 'FUNCTION_DELAY' else quoted(node.getName() or kind)} in {where}")
        return _template(_FORMULAS[kind]).substitute(dict(zip("xy", parts, strict=False)))

    def _call(self, key: str, arguments: list[Expression], where: str) -> Expression:
        function = self._functions.get(key)
        if function is None or function.getNumArguments() != len(arguments):
            raise StudyError(f"{where} calls {quoted(key)}, and no function of the file fits.", "Mend the file.")
        if key not in self._bodies:
            self._bodies[key] = None
            self._bodies[key] = self(function.getBody(), f"the function {quoted(key)}")
        if (body := self._bodies[key]) is None:
            raise refusal(f"the function {quoted(key)}, which calls itself,")
        given = {symbol(function.getArgument(index).getName()): each for index, each in enumerate(arguments)}
        rates = {RATE_OF + key: _rate_of(each, where) for key, each in given.items() if RATE_OF + key in body.names}
        return body.substitute(given | rates)


def _rate_of(argument: Expression, where: str) -> Expression:
    if argument.lone_name is None:
        raise refusal(f"the rate of a formula, in {where},")
    return name(RATE_OF + argument.lone_name)


def _as_condition(expression: Expression) -> Expression:
    return expression if expression.is_condition else combine(">", [applied("abs", expression), constant(0)])
