"""Equations as LaTeX and MathML, and users' text as LaTeX."""

import html
import re
import unicodedata

from sir_pipeline.model.notation import ATOM, POWER, PRODUCT, SUM, Notation, Piece

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu"
_LOWER += " nu xi pi rho sigma tau upsilon phi chi psi omega"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = dict(zip(f"{_LOWER} {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_MATH = {letter: f"\\{name}" for name, letter in _GREEK.items()} | {
    **{"µ": r"\mu", "×": r"\times", "−": "-", "±": r"\pm", "≤": r"\le", "≥": r"\ge", "≈": r"\approx", "·": r"\cdot"},
    **{"→": r"\to", "′": r"^\prime", "∞": r"\infty", "°": r"^\circ", "⁻": "^-"},
    **{digit: f"_{index}" for index, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{digit: f"^{index}" for index, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_COMMANDS = {
    **{"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "<": "textless", ">": "textgreater"},
    **{"`": "textasciigrave", "'": "textquotesingle", '"': "textquotedbl", "|": "textbar", "…": "dots"},
    **{"–": "textendash", "—": "textemdash", "‘": "textquoteleft", "’": "textquoteright", "€": "texteuro"},
    **{"“": "textquotedblleft", "”": "textquotedblright", "£": "pounds", "ß": "ss", "ø": "o", "Ø": "O"},
    **{"æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ł": "l", "Ł": "L", "ı": "i", "©": "textcopyright"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0328", "`'^~=u.\"rHvck", strict=True)
)


def latex_text(text: object) -> str:
    """Text that pdflatex prints as it stands. A character that its fonts lack is given by its code point."""
    return "".join(map(_latex_character, " ".join(str(text).split())))


def _latex_character(character: str) -> str:
    if character in "#$%&_{}":
        return f"\\{character}"
    if character in "-,[]*":  # They would form ligatures, or be taken for the argument of a line break.
        return f"{{{character}}}{{}}" if character in "-," else f"{{{character}}}"
    if character in _COMMANDS:
        return f"\\{_COMMANDS[character]}{{}}"
    if character in _MATH:
        return f"\\ensuremath{{{_MATH[character]}}}"
    if character.isascii() and character.isprintable():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _stem_and_index(name: str) -> tuple[str, str]:
    """R0 and beta_h have subscripts, and beta is a Greek letter."""
    stem = re.fullmatch(r"(.+?)(?:_.+|(?<=\D)[0-9]+)?", name)[1]  # type: ignore[index]
    return _GREEK.get(stem, stem), name.removeprefix(stem).removeprefix("_")


class _Typeset(Notation):
    def over(self, top: str, bottom: str) -> str:
        raise NotImplementedError

    def digits(self, text: str) -> str:
        return text

    def fraction(self, top: Piece, bottom: Piece) -> Piece:
        return self.over(top[0], bottom[0]), POWER

    def number(self, value: float) -> Piece:
        mantissa, _, exponent = f"{value:.12g}".partition("e")
        if not exponent:
            return self.digits(mantissa), ATOM if value >= 0 else SUM
        power = self.power(self.digits("10"), (self.digits(str(int(exponent))), ATOM))
        return (power, POWER) if mantissa == "1" else (self.digits(mantissa) + self.operator("×") + power, PRODUCT)

    def times(self, left: str, right: str) -> str:
        """Factors stand side by side, unless the second starts with a digit."""
        return left + self.operator("×" if re.match(r"(<mn>|<m\w+>|\{)*[0-9]", right) else "*") + right

    def derivative(self, name: str) -> str:
        return self.over(self.name("d") + self.name(name), self.name("d") + self.name("t"))


class Latex(_Typeset):
    def name(self, name: str) -> str:
        def word(text: str) -> str:
            if text.isascii() and (len(text) == 1 or text.isdigit()):
                return text.replace("_", r"\_")
            return f"{{{_MATH[text]}}}" if text in _MATH else f"\\textit{{{latex_text(text)}}}"

        stem, index = _stem_and_index(name)
        return f"{word(stem)}_{{{word(index)}}}" if index else word(stem)

    def operator(self, symbol: str) -> str:
        special = {"*": r"\,", "×": r" \times ", "→": r" \to ", "neg": "-", "<=": r" \le ", ">=": r" \ge "}
        return special.get(symbol, rf"\text{{ {symbol} }}" if symbol.isalpha() else f" {symbol} ")

    def label(self, text: str) -> str:
        return rf"\text{{{latex_text(text)}}}"

    def bracket(self, text: str) -> str:
        return rf"\left({text}\right)" if "frac" in text else f"({text})"

    def over(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def power(self, base: str, exponent: Piece) -> str:
        return f"{{{base}}}^{{{exponent[0]}}}"

    def call(self, function: str, arguments: list[str]) -> str:
        inner = ", ".join(arguments)
        special = {"sqrt": rf"\sqrt{{{inner}}}", "abs": rf"\left|{inner}\right|", "sum": rf"\sum_j {inner}"}
        return special.get(function, rf"\operatorname{{{function}}}{self.bracket(inner)}")


class MathML(_Typeset):
    def name(self, name: str) -> str:
        stem, index = (f"<mi>{html.escape(part)}</mi>" if part else "" for part in _stem_and_index(name))
        return f"<msub>{stem}{index}</msub>" if index else stem

    def digits(self, text: str) -> str:
        return f"<mn>{text.replace('-', '−')}</mn>"

    def operator(self, symbol: str) -> str:
        special = {"*": '<mspace width="0.17em"></mspace>', "neg": '<mo form="prefix">−</mo>', "-": "<mo>−</mo>"}
        special |= {"<=": "<mo>≤</mo>", ">=": "<mo>≥</mo>"}
        spacing = ' lspace="0.4em" rspace="0.4em"' if symbol.isalpha() else ""
        return special.get(symbol, f"<mo{spacing}>{html.escape(symbol)}</mo>")

    def label(self, text: str) -> str:
        return f"<mtext>{html.escape(text)}</mtext>"

    def subscript(self, name: str, members: str) -> str:
        return f"<mrow>{name}<mo>[</mo>{members}<mo>]</mo></mrow>"

    def bracket(self, text: str) -> str:
        return f"<mrow><mo>(</mo>{text}<mo>)</mo></mrow>"

    def over(self, top: str, bottom: str) -> str:
        return f"<mfrac><mrow>{top}</mrow><mrow>{bottom}</mrow></mfrac>"

    def power(self, base: str, exponent: Piece) -> str:
        return f"<msup><mrow>{base}</mrow><mrow>{exponent[0]}</mrow></msup>"

    def call(self, function: str, arguments: list[str]) -> str:
        inner = "<mo>,</mo>".join(arguments)
        special = {"sqrt": f"<msqrt>{inner}</msqrt>", "abs": f"<mrow><mo>|</mo>{inner}<mo>|</mo></mrow>"}
        special["sum"] = f"<mrow><munder><mo>∑</mo><mi>j</mi></munder>{inner}</mrow>"
        return special.get(function, f"<mi>{function}</mi>{self.bracket(inner)}")
