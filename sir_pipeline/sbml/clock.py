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
    decided,
    joined_by,
    negated,
    operands,
    rewritten,
    unequal,
    with_offset,
)
from sir_pipeline.sbml.mathml import TIME

MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">="}
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}
_START, _CLOCK = constant(0), name(TIME)
_MAX_EDGES = 50
"""Each is looked at with the whole condition. A condition with more is left to be watched as the run goes."""


def oriented(comparison: Expression, context: Context) -> tuple[str, Expression, Expression]:
    """As an operator, what varies and a level, so that `0 < time - 5` is `time > 5`."""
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


def equalities(test: Expression, context: Context) -> list[tuple[Expression, Expression]]:
    """What varies and its level, wherever the condition has both >= and <=, which is how == is written."""
    found = dict.fromkeys(oriented(each, context) for each in comparisons(test))
    return [(side, level) for symbol, side, level in found if symbol == ">=" and ("<=", side, level) in found]


def timings(event: Event, context: Context) -> list[dict[str, Expression]] | None:
    """An `at` for each time at which it may fire, or None if the clock and constants do not decide that."""
    if not context.varying.isdisjoint(event.test.names):
        return None
    if repeating := _repeating(event, context):
        return [repeating]
    options = joined_by("or", event.test)
    instants = [found for each in options if len(comparisons(each)) == 2 and (found := _equality(each, context))]
    # Instants do not overlap, so a long list of them can be taken one by one.
    are_instants = len(instants) == len(options) and all(side == _CLOCK for side, _ in instants)
    rises: dict[Expression, Expression] = {}
    for test in options if are_instants else [event.test]:
        if (own := _rises(test, event.fires_at_the_start, context)) is None:
            return None
        rises |= {time: decided(combine("or", [rises.get(time, FALSE), each])) for time, each in own.items()}
    times, earlier = [], dict[Expression | None, dict[float, Expression]]()
    for time, condition in rises.items():
        base, offset = with_offset(time)
        if offset in earlier.setdefault(base, {}):
            continue
        # Two of its times may be swept to one, at which it fires once.
        apart = [
            decided(combine("or", [unequal(time, other), negated(rises[other])]))
            for key, others in earlier.items()
            if key != base
            for other in others.values()
        ]
        if len(apart) > _MAX_EDGES:
            return None
        earlier[base][offset] = time
        condition = decided(combine("and", [condition, *apart]))
        times.append(time if condition == TRUE else applied("if", condition, time, NEVER))
        # A condition of the order of two times holds each of them twice.
        if condition != TRUE and not are_instants and 4 * len(as_text(times[-1])) > MAX_LENGTH - 100:
            return None
    return [{"at": time} for time in times]


def _equality(test: Expression, context: Context) -> tuple[Expression, Expression] | None:
    """What varies and its level, if the condition is nothing but an equality."""
    parts = joined_by("and", test)
    if len(parts) != 2 or any(operands(each)[0] not in MIRRORED for each in parts):
        return None
    return next((each for each in equalities(test, context) if context.is_constant(each[1])), None)


def _repeating(event: Event, context: Context) -> dict[str, Expression] | None:
    """For `rem(time, period) == phase`, or the same written with floor."""
    if not (found := _equality(event.test, context)):
        return None
    side, phase = found
    if not (period := _period(side)) or not context.is_constant(period):
        return None
    if not 0 <= context.at_first(phase) < context.at_first(period):
        return None
    if phase != _START:
        context.assume(applied("<", phase, period))
    if not event.fires_at_the_start and context.at_first(phase) == 0:
        phase = decided(applied("if", applied(">", phase, _START), phase, period))
    return {"at": phase, "every": period}


def _period(side: Expression) -> Expression | None:
    symbol, parts = operands(side)
    if symbol == "*" and parts[0] == applied("sign", _CLOCK):
        inner, arguments = operands(parts[1])
        if inner == "mod" and arguments[0] == applied("abs", _CLOCK):
            return operands(arguments[1])[1][0]
    if symbol == "if" and (length := _period(parts[2])):
        # libsbml writes `time % period` with a first branch for operands of unlike signs.
        unlike = applied("abs", applied("-", applied("<", _CLOCK, _START), applied("<", length, _START)))
        return length if parts[0] == applied(">", unlike, _START) else None
    if symbol == "-" and parts[0] == _CLOCK and (product := operands(parts[1]))[0] == "*":
        for period, other in (product[1], product[1][::-1]):
            if other == applied("floor", applied("/", _CLOCK, period)):
                return period
    return None


def _rises(test: Expression, fires_at_the_start: bool, context: Context) -> dict[Expression, Expression] | None:
    """Each time at which the condition may turn true, with the condition under which it does."""
    edges: dict[Expression, None] = {}

    def solve(symbol: str, parts: list[list[Token]]) -> list[Token] | None:
        if symbol in MIRRORED and any(TIME in part for part in parts):
            symbol, side, level = oriented(applied(symbol, *(Expression(tuple(part)) for part in parts)), context)
            if side == _CLOCK and context.is_constant(level):
                edges[level] = None
                # A mark of its own, to tell it from any other use of the time.
                return list(applied(symbol, name(""), level).code)
        return None

    solved = rewritten(test, solve)
    if TIME in solved.names or len(edges) > _MAX_EDGES:
        return None

    def truth(time: Expression, shift: int) -> Expression:
        """Just before that time, at it, or just after."""

        def place(symbol: str, parts: list[list[Token]]) -> list[Token] | None:
            if parts[0] != [""]:
                return None
            if shift:
                symbol = symbol[0] + "=" * ((symbol[0] == ">") == (shift > 0))
            level = Expression(tuple(parts[1]))
            (base, offset), (other_base, other_offset) = with_offset(time), with_offset(level)
            sides = (constant(offset), constant(other_offset)) if base == other_base else (time, level)
            return list(applied(symbol, *sides).code)

        return decided(rewritten(solved, place))

    def turns(before: Expression, after: Expression) -> Expression:
        return FALSE if before == after else decided(combine("and", [negated(before), after]))

    rises = {}
    for time in edges:
        before, at, after = (truth(time, shift) for shift in (-1, 0, 1))
        on_time, just_after = turns(before, at), turns(at, after)
        # SBML drops an event that a sweep moves to the start or before, where a study has it act from the start.
        first = context.at_first(time)
        if first <= 0:
            on_time = combine("and", [applied(">", time, _START), on_time])
        if first < 0:
            just_after = combine("and", [applied(">=", time, _START), just_after])
        if (condition := decided(combine("or", [on_time, just_after]))) != FALSE:
            rises[time] = condition
    at_once = truth(_START, 0)
    if fires_at_the_start and at_once != FALSE and (context.at_first(at_once) > 0 or not rises):
        rises[_START] = decided(combine("or", [at_once, rises.get(_START, FALSE)]))
    return rises
