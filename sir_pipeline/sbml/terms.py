"""Formulas as sums of products, which compare equal in whatever order they are written."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from sir_pipeline.model.expression import Expression, Leaf, Operation, Token, applied, combine, constant
from sir_pipeline.sbml.formulas import simplified

ROUNDING = 1e-12
"""Coefficients that cancel to within this share of their size are taken to cancel exactly."""
MAX_PIECES = 200
"""The most terms into which one term is expanded. Multiplying out n sums gives 2^n."""


@dataclass(frozen=True)
class RateFactor:
    key: str
    expression: Expression = field(compare=False)
    terms: tuple["Term", ...] = field(default=(), compare=False)
    """The factor's terms, if it is a sum."""


@dataclass(frozen=True)
class Term:
    coefficient: float
    numerator: tuple[RateFactor, ...] = ()
    denominator: tuple[RateFactor, ...] = ()
    divisor: float = 1.0
    """A number that the coefficient has been divided by, kept so that x/1000 is still written so."""

    @property
    def key(self) -> str:
        """The same for terms that differ only in their coefficients."""
        return "/".join("*".join(sorted(each.key for each in side)) for side in (self.numerator, self.denominator))

    @property
    def names(self) -> set[str]:
        """The names in its numerator."""
        return {key for each in self.numerator for key in each.expression.names}

    @property
    def count(self) -> float:
        """How many times it holds its `unit`."""
        product = self.coefficient * self.divisor
        return product if self.divisor == 1 else float(f"{product:.15g}")

    @property
    def unit(self) -> Expression:
        top = combine("*", [each.expression for each in self.numerator] or [constant(1)])
        divisors = [each.expression for each in self.denominator]
        if self.divisor != 1:
            divisors.append(constant(self.divisor))
        return combine("/", [top, *divisors])

    @property
    def sums(self) -> int:
        """How many sums it has that could be multiplied out, at any depth."""
        return sum(1 + sum(term.sums for term in each.terms) for each in self.numerator if each.terms)

    def times(self, other: "Term") -> "Term":
        coefficient, divisor = self.coefficient * other.coefficient, self.divisor * other.divisor
        return Term(coefficient, self.numerator + other.numerator, self.denominator + other.denominator, divisor)

    def distributed(self, index: int) -> list["Term"]:
        """Distribute the product over the sum that is the factor at `index`."""
        before, after = replace(self, numerator=self.numerator[:index]), Term(1.0, self.numerator[index + 1 :])
        return [before.times(term).times(after) for term in self.numerator[index].terms]


def as_terms(expression: Expression) -> list[Term]:
    """Split an expression into the terms that it adds up. A sum within a product stays one factor."""

    def leaf(token: Leaf) -> list[Term]:
        return [Term(token) if isinstance(token, float) else Term(1.0, (RateFactor(str(token), Expression((token,))),))]

    def apply(symbol: str, parts: list[list[Term]]) -> list[Term]:
        if symbol == "neg":
            return _negative([_as_one(parts[0])])
        if symbol in ("+", "-"):
            parts[0] += parts[1] if symbol == "+" else _negative(parts[1])
            return parts[0]
        if symbol == "*":
            return [_as_one(parts[0]).times(_as_one(parts[1]))]
        if symbol == "/" and (below := _as_one(parts[1])).coefficient:
            inverse = Term(1 / below.coefficient, below.denominator, below.numerator, abs(below.count))
            return [_as_one(parts[0]).times(inverse)]
        key = f"{symbol}({','.join(map(_key_of, parts))})"
        return [Term(1.0, (RateFactor(key, applied(symbol, *map(_written, parts))),))]

    return expression.fold(leaf, apply)


def multiplied_out(expression: Expression) -> list[Term]:
    return [piece for term in as_terms(expression) for piece in pieces(term)]


def pieces(term: Term) -> list[Term]:
    """The term fully multiplied out, or the term itself if that would give more than MAX_PIECES."""
    done, waiting = list[Term](), [term]
    while waiting:
        each = waiting.pop()
        if (index := next((index for index, factor in enumerate(each.numerator) if factor.terms), None)) is None:
            done.append(each)
        elif len(done) + len(waiting) + len(each.numerator[index].terms) > MAX_PIECES:
            return [term]
        else:
            waiting += each.distributed(index)
    return done


def _negative(terms: list[Term]) -> list[Term]:
    return [replace(each, coefficient=-each.coefficient) for each in terms]


def _as_one(terms: list[Term]) -> Term:
    if len(terms) == 1:
        return terms[0]
    # So that p - 1 is the negative of 1 - p.
    sign = -1.0 if sum(each.coefficient for each in terms if not each.numerator and not each.denominator) == -1 else 1.0
    terms = terms if sign > 0 else _negative(terms)
    return Term(sign, (RateFactor(f"({_key_of(terms)})", _written(terms), tuple(terms)),))


def _key_of(terms: Iterable[Term]) -> str:
    return "+".join(sorted(f"{each.coefficient:.15g} {each.key}" for each in terms))


def _written(terms: list[Term]) -> Expression:
    code: list[Token] = []
    for index, term in enumerate(terms):
        code += simplified(combine("*", [constant(abs(term.count)), term.unit])).code
        if index:
            code.append(Operation("-" if term.count < 0 else "+", 2))
        elif term.count < 0:
            code.append(Operation("neg", 1))
    return Expression(tuple(code))
