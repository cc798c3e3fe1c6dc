"""Writing expressions down, with the brackets that they need and no others."""

from sir_pipeline.model.expression import Expression, Label, Leaf
from sir_pipeline.model.functions import COMPARISONS

# Precedence levels, from the loosest to the tightest.
OR, AND, COMPARISON, SUM, SIGNED, PRODUCT, POWER, ATOM = range(1, 9)
Piece = tuple[str, int]


class Notation:
    """Plain text that parses back to the same expression. Subclasses typeset instead."""

    def write(self, expression: Expression) -> str:
        return expression.fold(self._leaf, self._apply)[0]

    def name(self, name: str) -> str:
        return name

    def number(self, value: float) -> Piece:
        return repr(value).removesuffix(".0"), ATOM if value >= 0 else SUM

    def operator(self, symbol: str) -> str:
        return "-" if symbol == "neg" else f" {symbol} "

    def times(self, left: str, right: str) -> str:
        return f"{left}*{right}"

    def bracket(self, text: str) -> str:
        return f"({text})"

    def fraction(self, top: Piece, bottom: Piece) -> Piece:
        return f"{self.at_least(PRODUCT, top)}/{self.at_least(POWER, bottom)}", PRODUCT

    def power(self, base: str, exponent: Piece) -> str:
        return f"{base}^{self.at_least(ATOM, exponent)}"

    def call(self, function: str, arguments: list[str]) -> str:
        return f"{function}({', '.join(arguments)})"

    def at_least(self, rank: int, piece: Piece) -> str:
        return piece[0] if piece[1] >= rank else self.bracket(piece[0])

    def label(self, text: str) -> str:
        return text

    def subscript(self, name: str, members: str) -> str:
        return f"{name}[{members}]"

    def _leaf(self, token: Leaf) -> Piece:
        if isinstance(token, Label):
            return self.label(token.text), ATOM
        return self.number(token) if isinstance(token, float) else (self.name(token), ATOM)

    def _apply(self, symbol: str, operands: list[Piece]) -> Piece:
        first, last = operands[0], operands[-1]
        if symbol in ("+", "-"):
            return self.at_least(SUM, first) + self.operator(symbol) + self.at_least(PRODUCT, last), SUM
        if symbol in COMPARISONS:
            return self.at_least(SUM, first) + self.operator(symbol) + self.at_least(SUM, last), COMPARISON
        if rank := {"or": OR, "and": AND}.get(symbol):
            return self.at_least(rank, first) + self.operator(symbol) + self.at_least(rank + 1, last), rank
        if symbol == "*":
            product = self.times(self.at_least(SIGNED, first), self.at_least(POWER, last))
            return product, SIGNED if first[1] == SIGNED else PRODUCT
        if symbol == "neg":
            return self.operator(symbol) + self.at_least(PRODUCT, first), SUM if first[1] == PRODUCT else SIGNED
        if symbol == "/":
            return self.fraction(first, last)
        if symbol == "subscript":
            return self.subscript(first[0], last[0]), ATOM
        if symbol == "^":
            return self.power(self.at_least(ATOM, first), last), POWER
        return self.call(symbol, [text for text, _ in operands]), ATOM


as_text = Notation().write
