"""Taking formulas apart and simplifying them, in time linear in their size."""

from collections.abc import Callable

from sir_pipeline.model.expression import OPERATIONS, Expression, Operation, Token, applied, combine, constant
from sir_pipeline.model.functions import COMPARISONS, CONDITIONS

TRUE, FALSE = constant(1), constant(0)
_Code = list[Token]


def operands(expression: Expression) -> tuple[str, list[Expression]]:
    """Its last operation, and what that is applied to."""
    code, last = expression.code, expression.code[-1]
    if not isinstance(last, Operation):
        return "", []
    parts, end = list[Expression](), len(code) - 1
    for _ in range(last.arity):
        parts.append(Expression(code[(start := _start_of(code, end)) : end]))
        end = start
    return last.symbol, parts[::-1]


def _start_of(code: tuple[Token, ...], end: int) -> int:
    """Where the operand that ends before `end` begins."""
    missing = 1
    while missing:
        token = code[end := end - 1]
        missing += token.arity - 1 if isinstance(token, Operation) else -1
    return end


def joined_by(symbol: str, expression: Expression) -> list[Expression]:
    """The parts of a chain such as `a or b or c`."""
    code, joint = expression.code, Operation(symbol, 2)
    parts, end = list[Expression](), len(code)
    while end:
        if code[end - 1] == joint:
            end -= 1
        else:
            parts.append(Expression(code[(start := _start_of(code, end)) : end]))
            end = start
    return parts[::-1]


def comparisons(expression: Expression) -> list[Expression]:
    code = expression.code
    ends = (end for end, token in enumerate(code, 1) if isinstance(token, Operation) and token.symbol in COMPARISONS)
    return [Expression(code[_start_of(code, end) : end]) for end in ends]


def rewritten(expression: Expression, rule: Callable[[str, list[_Code]], _Code | None]) -> Expression:
    """From the leaves up, with whatever the rule gives in place of an operation on its operands."""

    def apply(symbol: str, parts: list[_Code]) -> _Code:
        if (code := rule(symbol, parts)) is None:
            code = parts[0]
            code += [*(token for part in parts[1:] for token in part), Operation(symbol, len(parts))]
        return code

    code: _Code = expression.fold(lambda token: [token], apply)
    return Expression(tuple(code))


def simplified(expression: Expression) -> Expression:
    """Without the factors of 1 that compartments' sizes leave."""

    def rule(symbol: str, parts: list[_Code]) -> _Code | None:
        if symbol in ("*", "/") and parts[1] == [1.0]:
            return parts[0]
        return parts[1] if symbol == "*" and parts[0] == [1.0] else None

    return rewritten(expression, rule)


def constant_folded(expression: Expression) -> Expression:
    """Without the conditions that numbers alone decide. A condition that is decided as a whole is TRUE or FALSE."""

    def rule(symbol: str, parts: list[_Code]) -> _Code | None:
        numbers = [part[0] if len(part) == 1 and isinstance(part[0], float) else None for part in parts]
        if None not in numbers and symbol in (*CONDITIONS, "+", "-", "*", "neg", "abs", "max"):
            return [float(OPERATIONS[symbol](*numbers))]
        if symbol in COMPARISONS and parts[0] == parts[1]:
            return [float("=" in symbol)]
        if symbol == "if" and numbers[0] is not None:
            return parts[1 if numbers[0] > 0 else 2]
        if symbol in ("and", "or"):
            for number, other in zip(numbers, parts[::-1], strict=True):
                if number is not None:
                    return other if (number > 0) == (symbol == "and") else [float(number > 0)]
            return parts[0] if parts[0] == parts[1] else None
        return None

    return rewritten(expression, rule)


def negated(condition: Expression) -> Expression:
    return applied("<=", condition, FALSE)


def equal(one: Expression, other: Expression) -> Expression:
    return combine("and", [applied(">=", one, other), applied("<=", one, other)])


def unequal(one: Expression, other: Expression) -> Expression:
    return combine("or", [applied("<", one, other), applied(">", one, other)])


def with_offset(expression: Expression) -> tuple[Expression | None, float]:
    """Split into a formula and a number added to it. No sweep can reorder two times that share the formula."""
    if not expression.names:
        return None, float(expression.evaluate({}))
    symbol, parts = operands(expression)
    if symbol in ("+", "-") and not parts[1].names:
        return parts[0], float(parts[1].evaluate({})) * (1 if symbol == "+" else -1)
    return expression, 0.0
