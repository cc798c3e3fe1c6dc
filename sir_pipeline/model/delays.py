"""What a run must remember: running totals, and the values that past( ) asks for.

Each gets a name, defined by its value at the start: a total as 0, and past(X, lag) as X. That is enough for code that
only inspects a model. A kernel replaces them with the true values.
"""

from dataclasses import replace

from sir_pipeline.model.expression import Expression, Leaf, applied, constant, name
from sir_pipeline.model.functions import OVER_GROUPS
from sir_pipeline.model.model import Flow
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.model.symbols import Role, Symbol, groupings_of
from sir_pipeline.model.system import System

_Part = tuple[Expression, Groupings]


class _Naming:
    def __init__(self, system: System) -> None:
        self._groupings: dict[Leaf, Groupings] = dict.fromkeys(system.model.compartments, system.strata.all)
        self._named: dict[tuple[Expression, Expression], Symbol] = {}
        self.lags: dict[str, Expression] = {}
        self.definitions: dict[str, Expression] = dict.fromkeys(system.running_totals, constant(0))
        for key, formula in system.formulas.items():
            self._groupings[key] = self._part(formula)[1]
        for key, definition in system.model.definitions.items():
            self.definitions[key], self._groupings[key] = self._part(definition)

    def rewritten(self, expression: Expression) -> Expression:
        return self._part(expression)[0] if expression.uses("past") else expression

    def flows(self, flows: tuple[Flow, ...]) -> tuple[Flow, ...]:
        return tuple(replace(flow, rate=self.rewritten(flow.rate)) for flow in flows)

    def _part(self, expression: Expression) -> _Part:
        return expression.fold(self._leaf, self._apply)

    def _leaf(self, token: Leaf) -> _Part:
        own = groupings_of(token) if isinstance(token, str) else NO_GROUPINGS
        return Expression((token,)), self._groupings.get(token, own)

    def _apply(self, symbol: str, operands: list[_Part]) -> _Part:
        parts, groupings = [part for part, _ in operands], NO_GROUPINGS.union(*(own for _, own in operands))
        if symbol in OVER_GROUPS:
            axis = int(parts[1].evaluate({}))
            groupings = groupings | {axis} if symbol == "mix" else groupings - {axis}
        if symbol != "past":
            return applied(symbol, *parts), groupings
        value, lag = parts
        key = self._named.setdefault((value, lag), Symbol("value", Role.PAST, groupings, len(self._named)))
        self.definitions[key], self.lags[key] = value, lag
        return name(key), groupings


def with_delays(system: System) -> System:
    """The system with a name in place of each past( ), and with the lags of those names in `lags`."""
    if not system.running_totals and not any(each.uses("past") for each in system.expressions):
        return system
    naming, model = _Naming(system), system.model
    new = naming.rewritten
    triggers = tuple(
        replace(
            each,
            when=each.when and new(each.when),
            until=each.until and new(each.until),
            moves=naming.flows(each.moves),
        )
        for each in system.triggers
    )
    measures, totals = (
        {key: measure.rewritten(new) for key, measure in each.items()}
        for each in (system.measures, system.running_totals)
    )
    model = replace(model, flows=naming.flows(model.flows), peak_of=new(model.peak_of), definitions=naming.definitions)
    return replace(system, model=model, triggers=triggers, measures=measures, running_totals=totals, lags=naming.lags)
