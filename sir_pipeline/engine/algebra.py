"""A system in sympy: what is conserved, what is constant in a run, and how fast the forcing varies.

Users' names never reach this module's symbols, so they cannot reach generated code either.
"""

import math
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import System, selector

_MOST_TERMS_EXPANDED = 20_000


class select(sp.Function):
    """select(test, a, b) is a where test > 0, else b. It stands for min, max and abs."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        test, first, second = self.args
        return select(test, first.diff(symbol), second.diff(symbol))

    @classmethod
    def eval(cls, test: sp.Expr, first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
        return first if first == second else None


def _number(value: float) -> sp.Expr:
    """Exact, so that (1 - 0.1)*N + 0.1*N is N."""
    return sp.Rational(repr(value)) if math.isfinite(value) else sp.nan


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    small = exponent.is_Rational and abs(exponent) <= 8 and exponent.q <= 2
    # Left alone, sympy would work out the digits of 2^1000000000 in (2*x)^1000000000.
    return base**exponent if small and base.is_Symbol else raised(base, exponent)


class raised(sp.Function):
    """A power that sympy leaves as it is written."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return exponent * raised(base, exponent - 1) if argindex == 1 else self * opaque["log"](base)


def _opaque(name: str, derivative: Any) -> Any:
    return type(name, (sp.Function,), {"fdiff": lambda self, argindex=1: derivative(self.args[0])})


# sympy's own functions rewrite themselves, at times into complex numbers or at great length. These only differentiate.
opaque: dict[str, Any] = {
    "exp": _opaque("exp", lambda x: opaque["exp"](x)),
    "log": _opaque("log", lambda x: 1 / x),
    "sqrt": _opaque("sqrt", lambda x: 1 / (2 * opaque["sqrt"](x))),
    "sin": _opaque("sin", lambda x: opaque["cos"](x)),
    "cos": _opaque("cos", lambda x: -opaque["sin"](x)),
    "tanh": _opaque("tanh", lambda x: 1 - opaque["tanh"](x) ** 2),
}
_OPERATIONS: dict[str, Any] = opaque | {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "^": _power,
    "neg": lambda a: -a,
    "abs": lambda a: select(a, a, -a),
    "min": lambda a, b: select(a - b, b, a),
    "max": lambda a, b: select(a - b, a, b),
}


class Algebra:
    """The equations over the symbols t, x0, x1, ... (compartments) and p0, p1, ... (the system's inputs)."""

    def __init__(self, system: System) -> None:
        model = self.model = system.model
        self.time = sp.Symbol("t")
        self.state = list(sp.symbols(f"x:{len(model.compartments)}", seq=True))
        self.inputs = [sp.Symbol(f"p{index}") for index in range(len(system.inputs))]
        self._names: dict[str, sp.Expr] = {"t": self.time, "pi": _number(math.pi)}
        self._names |= zip([*model.compartments, *system.inputs], [*self.state, *self.inputs], strict=True)
        for parameter, formulas in system.forced.items():
            value = self._convert(formulas[0])
            for index, formula in enumerate(formulas[1:]):
                value = select(self._names[selector(parameter)] - index, self._convert(formula), value)
            self._names[parameter] = value
        self._names |= {alias: self._names[original] for alias, original in system.aliases.items()}
        for name, definition in model.definitions.items():
            self._names[name] = self._convert(definition)
        self.rates = [self._convert(flow.rate) for flow in model.flows]
        self.peak = self._convert(model.peak_of)

    def _convert(self, expression: Expression) -> sp.Expr:
        return expression.fold(
            lambda token: _number(token) if isinstance(token, float) else self._names[token],
            lambda symbol, operands: _OPERATIONS[symbol](*operands),
        )

    def net(self, rates: list[sp.Expr]) -> list[sp.Expr]:
        """Each compartment's inflows less its outflows."""
        flows = list(zip(self.model.flows, rates, strict=True))
        return [
            sp.Add(
                *(rate if flow.target == name else -rate for flow, rate in flows if name in (flow.source, flow.target))
            )
            for name in self.model.compartments
        ]

    def infections(self, rates: list[sp.Expr]) -> sp.Expr:
        return sp.Add(
            *(rate for flow, rate in zip(self.model.flows, rates, strict=True) if self.model.is_infection(flow))
        )

    @cached_property
    def conserved_sums(self) -> set[sp.Expr]:
        """The sums of compartments in the flows, such as N, that provably never change."""
        slopes = dict(zip(self.state, self.net(self.rates), strict=True))
        sums = {total for rate in [*self.rates, self.peak] for total in rate.atoms(sp.Add)}
        changes = {total: total.xreplace(slopes) for total in sums if all(term in slopes for term in total.args)}
        return {
            total
            for total, change in changes.items()
            if _terms_when_expanded(change) <= _MOST_TERMS_EXPANDED and sp.expand(change) == 0
        }

    def kinks(self, expressions: list[sp.Expr]) -> list[sp.Expr]:
        """The tests of each min, max and abs that can switch inside a step, where no method keeps an order above 2."""
        return [part.args[0] for part in _parts(expressions, select) if part.args[0].has(self.time, *self.state)]

    def paces(self) -> list[sp.Expr]:
        """Rates at which the forcing can turn. A step much longer than their inverse could pass over a pulse."""
        # The error estimate does not watch the peak expression, so its own turns get shorter steps from the start.
        return [*self._paces_in(self.rates), *(4 * pace for pace in self._paces_in([self.peak]))]

    def _paces_in(self, expressions: list[sp.Expr]) -> list[sp.Expr]:
        time, paces = self.time, []
        for part in _parts(expressions, sp.Function, sp.Pow):
            inner, name = part.args[0], part.func.__name__
            if not inner.has(time):
                continue
            if isinstance(part, select):
                # A spike such as max(0, 0.1 - abs(t - 30)) is as narrow as its offset is small.
                offset = _OPERATIONS["abs"](inner.as_independent(time, as_Add=True)[0])
                paces.append(inner.diff(time) / select(offset, _OPERATIONS["min"](offset, sp.S.One), 1))
            elif name in ("sin", "cos", "tanh"):
                paces.append(inner.diff(time))
            elif name == "exp" or (part.is_Pow and part.exp < 0 and not inner.has(opaque["exp"])):
                paces.append(opaque["sqrt"](_OPERATIONS["abs"](inner.diff(time, 2))))  # the width of a bell
                # A cusp, exp(-abs(t)/w), or a logistic switch. A plain decay is no pulse.
                paces += [inner.diff(time)] * (name == "exp" and (inner.has(select) or _is_divisor(part, expressions)))
        return [pace for pace in paces if pace != 0]


def _parts(expressions: list[sp.Expr], *kinds: Any) -> list[sp.Expr]:
    return sorted({part for expression in expressions for part in expression.atoms(*kinds)}, key=sp.default_sort_key)


def _is_divisor(part: sp.Expr, expressions: list[sp.Expr]) -> bool:
    return any(power.exp < 0 and power.base.has(part) for power in _parts(expressions, sp.Pow))


def _terms_when_expanded(expression: sp.Expr) -> float:
    counts = [_terms_when_expanded(part) for part in expression.args]
    if expression.is_Pow:
        return min(counts[0], 1e9) ** min(abs(float(expression.exp)), 20)
    return math.prod(counts) if expression.is_Mul else max(1.0, sum(counts))


class Hoister:
    """Replaces all that is constant within a run's segment by symbols c0, c1, ..., to be computed once."""

    def __init__(self, algebra: Algebra) -> None:
        self._conserved = algebra.conserved_sums
        self._varying = {algebra.time, *algebra.state}
        self._symbols: dict[sp.Expr, sp.Symbol] = {}

    @property
    def constants(self) -> list[sp.Expr]:
        return list(self._symbols)

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        frozen = {total: sp.Symbol(f"({as_code(total)})") for total in self._conserved}
        return self._hoist(expression.xreplace(frozen))

    def _hoist(self, expression: sp.Expr) -> sp.Expr:
        if expression.is_Number or expression in self._varying:
            return expression
        if not expression.has(*self._varying):
            if expression.is_Mul and expression.could_extract_minus_sign():
                return -self._hoist(-expression)
            return self._symbols.setdefault(expression, sp.Symbol(f"c{len(self._symbols)}"))
        if expression.is_Mul:
            factor, rest = expression.as_independent(*self._varying, as_Add=False)
            return sp.Mul(self._hoist(factor), *map(self._hoist, sp.Mul.make_args(rest)))
        if expression.is_Add:  # k*I + mu*I becomes (k + mu)*I.
            like: dict[sp.Expr, sp.Expr] = {}
            for term in expression.args:
                factor, rest = term.as_independent(*self._varying, as_Add=False)
                like[rest] = like.get(rest, 0) + factor
            return sp.Add(*(self._hoist(factor) * self._hoist(rest) for rest, factor in like.items()))
        return expression.func(*map(self._hoist, expression.args))


class _Printer(StrPrinter):
    """Python source in which every number is a float, given in full."""

    def _print_Rational(self, number: sp.Expr) -> str:
        value = float(number) if number.is_real else math.nan
        return repr(value) if math.isfinite(value) else "nan"

    _print_Integer = _print_Zero = _print_ComplexInfinity = _print_Rational

    def _print_Mul(self, product: sp.Expr) -> str:
        if product.could_extract_minus_sign() and product.args[0].is_Number:
            return f"-{self._factor(-product)}"
        # Compartments come last: the other factors can be multiplied while the previous stage is still at work.
        parts = sorted(product.args, key=lambda part: part.is_Symbol and part.name.startswith("x"))
        above = [self._factor(part) for part in parts if not (part.is_Pow and part.exp < 0)]
        below = [self._factor(1 / part) for part in product.args if part.is_Pow and part.exp < 0]
        return "*".join(above or ["1.0"]) + (f"/({'*'.join(below)})" if below else "")

    def _factor(self, part: sp.Expr) -> str:
        return f"({self._print(part)})" if part.is_Add else self._print(part)

    def _print_Pow(self, power: sp.Expr, rational: bool = False) -> str:
        if power.exp < 0:
            return f"1.0/({self._print(1 / power)})"
        if power.exp.is_Integer:
            return f"({self._print(power.base)})**{int(power.exp)}"
        return f"sqrt({self._print(power.base)})**{power.exp.p}"

    def _print_raised(self, power: sp.Expr) -> str:
        base, exponent = power.args
        if exponent.is_Integer and 0 <= exponent <= 16:
            return f"({self._print(base)})**{int(exponent)}"
        return f"power({self._print(base)}, {self._print(exponent)})"


as_code = _Printer().doprint


def assignments(expressions: list[sp.Expr]) -> tuple[list[str], list[str]]:
    """Lines that compute common subexpressions, and the code of each expression in terms of them."""
    shared, reduced = sp.cse(expressions, symbols=sp.numbered_symbols("s"))
    return [f"{symbol} = {as_code(value)}" for symbol, value in shared], [as_code(value) for value in reduced]
