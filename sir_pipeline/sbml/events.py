"""Events as changes. An event assigns once, where a change holds a value, so not every event has one."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from sir_pipeline.model.expression import Expression, Operation, applied, combine, constant, name
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.mathml import TIME, refusal

_NEVER = constant(1e30)
_MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">="}


@dataclass
class Change:
    timing: dict[str, Expression]
    sets: dict[str, Expression] = field(default_factory=dict)
    moves: dict[str, Expression] = field(default_factory=dict)
    """What each compartment gains."""


def _operands(expression: Expression) -> tuple[str, list[Expression]]:
    def apply(symbol: str, parts: list[tuple[Expression, list[Expression]]]) -> tuple[Expression, list[Expression]]:
        return applied(symbol, *(whole for whole, _ in parts)), [whole for whole, _ in parts]

    last = expression.code[-1]
    parts = expression.fold(lambda token: (Expression((token,)), list[Expression]()), apply)[1]
    return last.symbol if isinstance(last, Operation) else "", parts


def _conditions(test: Expression) -> list[Expression]:
    symbol, parts = _operands(test)
    return [each for part in parts for each in _conditions(part)] if symbol == "and" else [test]


def _time_of(test: Expression, varying: Collection[str]) -> Expression | None:
    """When a test turns true, if only the time and constants decide that."""
    starts, others = [], []
    for condition in _conditions(test):
        symbol, sides = _operands(condition)
        if symbol in _MIRRORED and sides[1] == name(TIME):
            symbol, sides = _MIRRORED[symbol], sides[::-1]
        is_clock = symbol in _MIRRORED and sides[0] == name(TIME)
        if any(key in varying or key == TIME for key in (sides[1] if is_clock else condition).names):
            return None
        if is_clock and symbol[0] == ">":
            starts.append(sides[1])
        else:
            others.append(condition)
    if not starts:
        return None
    time = combine("max", starts)
    return applied("if", combine("and", others).substitute({TIME: time}), time, _NEVER) if others else time


def as_changes(
    events: list[Event], compartments: Collection[str], at_first: Callable[[Expression], float]
) -> list[Change]:
    """The events' formulas have their rules written out, and assign amounts."""
    varying = {*compartments, *(key for event in events for key in event.assignments)}
    times = [_time_of(event.test, varying) for event in events]
    changes, so_far = [], dict[str, Expression]()
    for event, time in sorted(zip(events, times, strict=True), key=lambda pair: at_first(pair[1] or _NEVER)):
        if at_first(event.test) > 0 and not event.fires_at_the_start:
            if time is None:
                raise refusal(f"{event.title}, whose trigger is true at the start,")
            continue  # It never turns true.
        values = {key: each for key, each in event.assignments.items() if key not in compartments}
        moves = {key: combine("-", [each, name(key)]) for key, each in event.assignments.items() if key in compartments}
        for key, value in values.items():
            if any(used in compartments if time else used in varying or used == TIME for used in value.names):
                raise refusal(f"{event.title}, which sets {key} from values that vary,")
        if time:
            known = so_far | {TIME: time}
            # Moves are made once the values are set, and events assign from those before.
            before = {key: so_far[key] for key in values if key in so_far}
            if any(used in values.keys() - before.keys() for each in moves.values() for used in each.names):
                raise refusal(f"{event.title}, which moves people by a value that it also sets,")
            sets = {key: each.substitute(known) for key, each in values.items()}
            changes.append(Change({"at": combine("max", [time, constant(0)]) if at_first(time) < 0 else time}, sets))
            changes[-1].moves = {key: each.substitute(before) for key, each in moves.items()}
            so_far |= sets if at_first(time) < at_first(_NEVER) else {}
            continue
        if any(used in values for each in moves.values() for used in each.names):
            raise refusal(f"{event.title}, which moves people by a value that it also sets,")
        if moves:
            changes.append(Change({"when": event.test, "until": combine("<=", [event.test, constant(0)])}, moves=moves))
        for key, value in values.items():
            rivals = [other for other in events if other is not event and key in other.assignments]
            if rivals and not (len(rivals) == 1 and _exclude_each_other(event.test, rivals[0].test, varying, at_first)):
                raise refusal(f"{event.title}, which sets {key} by a test while {rivals[0].title} sets it too,")
            changes.append(Change({"when": event.test} | ({"until": rivals[0].test} if rivals else {}), {key: value}))
    return [change for change in changes if change.sets or change.moves]


def _exclude_each_other(
    one: Expression, other: Expression, varying: Collection[str], at_first: Callable[[Expression], float]
) -> bool:
    """As x > 100 and x < 20 do."""
    (symbol, sides), (other_symbol, other_sides) = _operands(one), _operands(other)
    if not {symbol, other_symbol} <= _MIRRORED.keys() or symbol[0] == other_symbol[0] or sides[0] != other_sides[0]:
        return False
    if any(key in varying or key == TIME for key in (*sides[1].names, *other_sides[1].names)):
        return False
    gap = at_first(sides[1]) - at_first(other_sides[1])
    return gap > 0 if symbol[0] == ">" else gap < 0
