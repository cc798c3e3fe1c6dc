"""When a trigger that depends on the time alone turns true."""

from sir_pipeline.model.expression import Expression, Token, applied, combine, constant, name
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import MAX_LENGTH
from sir_pipeline.sbml.context import NEVER, Context
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.formulas import (
    FALSE,
    TRUE,
    comparisons,
    constant_folded,
    joined_by,
    negated,
    operands,
    rewritten,
    unequal,
    with_offset,
)
from sir_pipeline.sbml.mathml import CLOCK, TIME

MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">="}
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}
_START = constant(0)
_MAX_EDGES = 50
"""The whole condition is evaluated at each time where it may change. With more times, it is checked during runs."""


def oriented(comparison: Expression, context: Context) -> tuple[str, Expression, Expression]:
    """Rearrange a comparison as (operator, varying side, level), so that `0 < time - 5` becomes `time > 5`."""
    symbol, (side, level) = operands(comparison)
    if context.is_constant(side):
        symbol, side, level = MIRRORED[symbol], level, side
    while context.is_constant(level) and not context.is_constant(side):
        operation, parts = operands(side)
        if operation not in _INVERSE:
            break
        inner, other = parts[::-1] if context.is_constant(parts[0]) else parts
        if not context.is_constant(other):
            break
        if operation == "-" and inner is parts[1]:
            symbol, side, level = MIRRORED[symbol], inner, applied("-", other, level)
        elif operation in "+-" and level == _START:
            side, level = inner, other if operation == "-" else applied("neg", other)
        elif operation in "+-" or ((operation == "*" or inner is parts[0]) and _is_positive_number(other)):
            side, level = inner, applied(_INVERSE[operation], level, other)
        else:
            break
    return symbol, side, level


def _is_positive_number(expression: Expression) -> bool:
    return not expression.names and expression.evaluate({}) > 0


def equalities(condition: Expression, context: Context) -> list[tuple[Expression, Expression]]:
    """What varies and its level, wherever the condition has both >= and <=, which is how == is written."""
    found = dict.fromkeys(oriented(each, context) for each in comparisons(condition))
    return [(side, level) for symbol, side, level in found if symbol == ">=" and ("<=", side, level) in found]


def timings(event: Event, context: Context) -> list[dict[str, Expression]] | None:
    """An `at` for each time at which it may fire, or None if the clock and constants do not decide that."""
    if not context.varying.isdisjoint(event.condition.names):
        return None
    if repeating := _repeating(event, context):
        return [repeating]
    options = joined_by("or", event.condition)
    instants = [found for each in options if len(comparisons(each)) == 2 and (found := _equality(each, context))]
    # Instants do not overlap, so a long list of them can be taken one by one.
    are_instants = len(instants) == len(options) and all(side == CLOCK for side, _ in instants)
    rises: dict[Expression, Expression] = {}
    for condition in options if are_instants else [event.condition]:
        if (own := _rising_edges(condition, event.fires_at_the_start, context)) is None:
            return None
        rises |= {time: constant_folded(combine("or", [rises.get(time, FALSE), each])) for time, each in own.items()}
    times, earlier = [], dict[Expression | None, dict[float, Expression]]()
    for time, fires in rises.items():
        base, offset = with_offset(time)
        if offset in earlier.setdefault(base, {}):
            continue
        # Two of its times may be swept to one, at which it fires once.
        apart = [
            constant_folded(combine("or", [unequal(time, other), negated(rises[other])]))
            for key, others in earlier.items()
            if key != base
            for other in others.values()
        ]
        if len(apart) > _MAX_EDGES:
            return None
        earlier[base][offset] = time
        fires = constant_folded(combine("and", [fires, *apart]))
        times.append(time if fires == TRUE else applied("if", fires, time, NEVER))
        # A condition of the order of two times holds each of them twice, and up to 100 characters more.
        if fires != TRUE and not are_instants and 4 * len(as_text(times[-1])) > MAX_LENGTH - 100:
            return None
    return [{"at": time} for time in times]


def _equality(condition: Expression, context: Context) -> tuple[Expression, Expression] | None:
    """What varies and its level, if the condition is nothing but an equality."""
    parts = joined_by("and", condition)
    if len(parts) != 2 or any(operands(each)[0] not in MIRRORED for each in parts):
        return None
    return next((each for each in equalities(condition, context) if context.is_constant(each[1])), None)


def _repeating(event: Event, context: Context) -> dict[str, Expression] | None:
    """The `at` and `every` of a trigger `rem(time, period) == phase`, or of the same written with floor."""
    if not (found := _equality(event.condition, context)):
        return None
    side, phase = found
    if not (period := _period(side)) or not context.is_constant(period):
        return None
    if not 0 <= context.initial_value(phase) < context.initial_value(period):
        return None
    if phase != _START:
        context.assume(applied("<", phase, period))
    if not event.fires_at_the_start and context.initial_value(phase) == 0:
        phase = constant_folded(applied("if", applied(">", phase, _START), phase, period))
    return {"at": phase, "every": period}


def _period(side: Expression) -> Expression | None:
    symbol, parts = operands(side)
    if symbol == "*" and parts[0] == applied("sign", CLOCK):
        inner, arguments = operands(parts[1])
        if inner == "mod" and arguments[0] == applied("abs", CLOCK):
            return operands(arguments[1])[1][0]
    if symbol == "if" and (length := _period(parts[2])):
        # libsbml writes `time % period` with a first branch for operands of unlike signs.
        unlike = applied("abs", applied("-", applied("<", CLOCK, _START), applied("<", length, _START)))
        return length if parts[0] == applied(">", unlike, _START) else None
    if symbol == "-" and parts[0] == CLOCK and (product := operands(parts[1]))[0] == "*":
        for period, other in (product[1], product[1][::-1]):
            if other == applied("floor", applied("/", CLOCK, period)):
                return period
    return None


def _rising_edges(
    condition: Expression, fires_at_the_start: bool, context: Context
) -> dict[Expression, Expression] | None:
    """Each time at which the condition may turn true, with the condition under which it does."""
    edges: dict[Expression, None] = {}

    def solve(symbol: str, parts: list[list[Token]]) -> list[Token] | None:
        if symbol in MIRRORED and any(TIME in part for part in parts):
            symbol, side, level = oriented(applied(symbol, *(Expression(tuple(part)) for part in parts)), context)
            if side == CLOCK and context.is_constant(level):
                edges[level] = None
                # The empty name marks this use of the time as solved, to tell it from any other.
                return list(applied(symbol, name(""), level).code)
        return None

    solved = rewritten(condition, solve)
    if TIME in solved.names or len(edges) > _MAX_EDGES:
        return None

    def truth(time: Expression, shift: int) -> Expression:
        """The condition just before that time (a shift of -1), at it (0), or just after it (1)."""

        def place(symbol: str, parts: list[list[Token]]) -> list[Token] | None:
            if parts[0] != [""]:
                return None
            if shift:
                # Just after the level, > and >= both hold, and < and <= both fail. Just before, it is the reverse.
                holds_at_level = (symbol[0] == ">") == (shift > 0)
                symbol = f"{symbol[0]}=" if holds_at_level else symbol[0]
            level = Expression(tuple(parts[1]))
            (base, offset), (other_base, other_offset) = with_offset(time), with_offset(level)
            sides = (constant(offset), constant(other_offset)) if base == other_base else (time, level)
            return list(applied(symbol, *sides).code)

        return constant_folded(rewritten(solved, place))

    def turns(before: Expression, after: Expression) -> Expression:
        return FALSE if before == after else constant_folded(combine("and", [negated(before), after]))

    rises = {}
    for time in edges:
        before, at, after = (truth(time, shift) for shift in (-1, 0, 1))
        on_time, just_after = turns(before, at), turns(at, after)
        # SBML drops an event that a sweep moves to the start or before, where a study has it act from the start.
        first = context.initial_value(time)
        if first <= 0:
            on_time = combine("and", [applied(">", time, _START), on_time])
        if first < 0:
            just_after = combine("and", [applied(">=", time, _START), just_after])
        if (fires := constant_folded(combine("or", [on_time, just_after]))) != FALSE:
            rises[time] = fires
    at_once = truth(_START, 0)
    if fires_at_the_start and at_once != FALSE and (context.initial_value(at_once) > 0 or not rises):
        rises[_START] = constant_folded(combine("or", [at_once, rises.get(_START, FALSE)]))
    return rises
