"""Erlang stays: a compartment is divided into stages, through which people pass in turn.

With n stages, each is left n times as fast as the whole compartment was. So the mean stay is the same, and its variance
is n times smaller.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from sir_pipeline.errors import StudyError, shorten
from sir_pipeline.model.expression import Expression, Leaf, applied, combine, constant, name
from sir_pipeline.model.model import Flow, Model
from sir_pipeline.model.symbols import Role, Symbol
from sir_pipeline.model.system import System

_ZERO = constant(0)
_Part = tuple[Expression, Expression | None]
"""An expression, and the same per head if it is a multiple of the compartment."""


def _as_a_multiple(symbol: str, operands: list[_Part]) -> _Part:
    wholes, per_capita = [whole for whole, _ in operands], [each for _, each in operands]
    found: list[Expression | None] = [None]
    if symbol in ("+", "-", "neg"):
        found = per_capita
    elif symbol in ("*", "/"):
        found = [wholes[0], per_capita[1]] if symbol == "*" and not per_capita[0] else [per_capita[0], wholes[1]]
    elif symbol == "if":
        found = [wholes[0], *per_capita[1:]]
    return applied(symbol, *wholes), applied(symbol, *filter(None, found)) if all(found) else None


class _PerCapita:
    """Turns the rates of flows into per-capita rates of one compartment, within each group."""

    def __init__(self, model: Model, compartment: str) -> None:
        self._model, self._compartment = model, compartment
        self._known: dict[Leaf, Expression | None] = {compartment: constant(1), 0.0: _ZERO}
        for key, definition in model.definitions.items():
            self._known[key] = self.factor(definition)

    def factor(self, rate: Expression) -> Expression | None:
        """The per-capita rate, or None if the rate is not written as a multiple of the compartment."""
        return rate.fold(lambda token: (Expression((token,)), self._known.get(token)), _as_a_multiple)[1]

    def of(self, rate: Expression, epsilon: Expression) -> Expression:
        """The per-capita rate. If there is no `factor`, it is rate(X + epsilon)/(X + epsilon), which avoids 0/0."""
        if factor := self.factor(rate):
            return factor
        above = applied("+", name(self._compartment), epsilon)
        return applied("/", self._model.expand(rate).substitute({self._compartment: above}), above)

    def is_independent(self, rate: Expression) -> bool:
        """Whether the rate per head depends on no compartment."""
        factor = self.factor(rate)
        return factor is not None and self._model.needs([factor]).isdisjoint(self._model.positions)


def flows_that_end(model: Model, compartment: str) -> list[Flow]:
    """The flows that end the stay in a compartment with stages, and so leave from its last stage only."""
    stay, per_capita = model.stages[compartment], _PerCapita(model, compartment)
    leaving = [flow for flow in model.flows if flow.source == compartment != flow.target]
    arrows = shorten(", ".join(dict.fromkeys(flow.arrow for flow in leaving)), 200)
    for arrow in stay.arrows or ():
        if not any(arrow in flow.arrows for flow in leaving):
            fix = f"Choose from: {arrows}." if leaving else "Remove its stages."
            raise StudyError(f"no flow {shorten(arrow)} leads out of {compartment}.", fix, stay.place)
    if stay.arrows:
        return [flow for flow in leaving if any(arrow in stay.arrows for arrow in flow.arrows)]
    if found := [flow for flow in leaving if flow.target and per_capita.is_independent(flow.rate)]:
        return found
    if not leaving:
        raise StudyError(f"{compartment} has no stay to divide: no flow leaves it.", "Remove its stages.", stay.place)
    likely = shorten(", ".join(dict.fromkeys(flow.arrow for flow in leaving if flow.target)), 200) or arrows
    raise StudyError(
        f"{compartment} has no stay to divide: none of {arrows} goes to another compartment at a rate per head that "
        "depends on no compartment.",
        f"To choose the flows that end the stay, write `{compartment}: {{count: {stay.count}, flows: [{likely}]}}`.",
        stay.place,
    )


def with_stages(system: System, epsilon: Expression) -> System:
    """Each compartment that has stages is replaced by them, and its name is defined as their sum."""
    model = system.model
    stages = {
        key: [Symbol(key, Role.STAGE, index=number + 1) for number in range(stay.count)]
        for key, stay in model.stages.items()
        if stay.count > 1
    }
    per_capita = {key: _PerCapita(model, key) for key in stages}
    ending = {id(flow) for key in stages for flow in flows_that_end(model, key)}

    def divided(flow: Flow) -> Iterator[Flow]:
        target = stages[flow.target][0] if flow.target in stages else flow.target
        if flow.source not in stages:
            yield replace(flow, target=target)
            return
        own, rate = stages[flow.source], per_capita[flow.source].of(flow.rate, epsilon)
        if id(flow) in ending:
            yield replace(
                flow, source=own[-1], target=target, rate=combine("*", [constant(len(own)), rate, name(own[-1])])
            )
            return
        for stage in own:  # Those who only change their group keep their stage.
            entered = stage if flow.target == flow.source else target
            yield replace(flow, source=stage, target=entered, rate=applied("*", rate, name(stage)))

    flows = [part for flow in model.flows for part in divided(flow)]
    for key, own in stages.items():
        rates = [
            per_capita[key].of(flow.rate, epsilon) for flow in model.flows if id(flow) in ending and flow.source == key
        ]
        progression = applied("*", constant(len(own)), combine("+", rates))
        flows += [Flow(stage, later, applied("*", progression, name(stage))) for stage, later in pairwise(own)]

    def each_stage(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stage for key in names for stage in stages.get(key, [key]))

    sums = {key: combine("+", list(map(name, own))) for key, own in stages.items()}
    return replace(
        system,
        model=replace(
            model,
            compartments=each_stage(model.compartments),
            infected=each_stage(model.infected),
            definitions=sums | model.definitions,
            flows=tuple(flows),
            stages={},
        ),
        triggers=tuple(
            replace(each, moves=tuple(part for move in each.moves for part in divided(move)))
            for each in system.triggers
        ),
    )
