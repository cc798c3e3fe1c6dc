"""Expressions, evaluated by Python on numpy arrays.

All that jumps or has a corner goes through `scope.switch(key, value)`. So an integrator can hold it through a smooth
stretch, and look for the time at which it would change.
"""

import ast
import itertools
import re
from functools import cache, reduce

import numpy as np

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
SMOOTH = {name: getattr(np, name) for name in ["exp", "log", "sqrt", "sin", "cos", "tanh"]}
CONDITIONS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
ARITHMETIC = {
    ast.Add: lambda a, b: a + b,
    ast.Sub: lambda a, b: a - b,
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / (b + 1e-300),  # In an empty group, 0/0 is no flow.
    ast.Pow: lambda a, b: np.power(a if b % 1 == 0 else np.maximum(a, 0), b),  # Rounding can take 0 below 0.
}
SWITCHING = {
    "abs": lambda switch, x: switch(np.sign(x) + (x == 0)) * x,
    "sign": lambda switch, x: switch(np.sign(x)),
    "floor": lambda switch, x: switch(np.floor(x)),
    "mod": lambda switch, x, y: x - y * switch(np.floor(x / y)),
    "min": lambda switch, x, y: np.where(switch(x < y), x, y),
    "max": lambda switch, x, y: np.where(switch(x > y), x, y),
    "if_": lambda switch, test, x, y: np.where(switch(test > 0), x, y),
}


def _function(node):
    """From a scope to the node's value."""
    match node:
        case ast.Constant(value):
            return lambda scope: float(value)
        case ast.Name("pi"):
            return lambda scope: np.pi
        case ast.Name(name):
            return lambda scope: scope[name]
        case ast.UnaryOp(ast.USub(), operand):
            inner = _function(operand)
            return lambda scope: -inner(scope)
        case ast.BinOp(left, operator, right):
            apply, a, b = ARITHMETIC[type(operator)], _function(left), _function(right)
            return lambda scope: apply(a(scope), b(scope))
        case ast.Compare(left, operators, others):
            sides = itertools.pairwise(map(_function, [left, *others]))
            tests = [(CONDITIONS[type(operator)], *pair) for operator, pair in zip(operators, sides, strict=True)]
            return lambda scope: scope.switch(node, 1.0 * _all(test(a(scope), b(scope)) for test, a, b in tests))
        case ast.BoolOp(operator, values):
            join, parts = _all if isinstance(operator, ast.And) else _any, list(map(_function, values))
            return lambda scope: scope.switch(node, 1.0 * join(part(scope) > 0 for part in parts))
        case ast.Call(ast.Name("total"), [argument, *groupings]):
            inner = _function(argument)
            return lambda scope: scope.total(inner, [each.id for each in groupings])
        case ast.Call(ast.Name("contacts"), arguments):
            parts = list(map(_function, arguments))
            return lambda scope: scope.contacts(*parts)
        case ast.Call(ast.Name("past"), [argument, _]):  # A random study has one lag.
            inner = _function(argument)
            return lambda scope: inner(scope.earlier())
        case ast.Subscript(ast.Name(name), ast.Constant(members)):
            return lambda scope: scope.in_members(name, members.split(", "))
        case ast.Call(ast.Name(name), [argument]) if name in SMOOTH:
            inner = _function(argument)
            return lambda scope: SMOOTH[name](inner(scope))
        case ast.Call(ast.Name(name), arguments):
            parts = list(map(_function, arguments))
            return lambda scope: SWITCHING[name](lambda x: scope.switch(node, x), *(part(scope) for part in parts))
    raise NotImplementedError(ast.unparse(node))


def _all(tests):
    return reduce(np.logical_and, tests)


def _any(tests):
    return reduce(np.logical_or, tests)


@cache
def _parsed(text):
    text = re.sub(r"([\d.]+)%", r"(\1/100)", text).replace("^", "**").replace("[", "['").replace("]", "']")
    return _function(ast.parse(re.sub(r"\bif\(", "if_(", text), mode="eval").body)


def evaluate(expression, scope):
    return _parsed(expression)(scope) if isinstance(expression, str) else float(expression)


def names_in(expression):
    return set(NAME.findall(expression)) if isinstance(expression, str) else set()


class Scope(dict):
    """Names that are worked out when they are first asked for."""

    def __init__(self, look_up, switch=lambda key, value: value):
        self.look_up, self.switch = look_up, switch

    def __missing__(self, name):
        self[name] = self.look_up(name)
        return self[name]


def number(expression):
    return evaluate(expression, {})
