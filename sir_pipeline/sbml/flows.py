"""Reactions and rate rules as flows, and what the flows suggest about an epidemic."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from sir_pipeline.model.expression import Expression, applied, combine, constant
from sir_pipeline.model.model import Flow
from sir_pipeline.sbml.document import Reaction

_STAYS_IN_A_SPAN, _USUAL_END = 30, 100.0
Rates = Callable[[Mapping[str, float]], list[float]]
"""Of each flow, at a state."""


def as_reactions(slopes: Mapping[str, Expression]) -> list[Reaction]:
    """A term that one compartment loses and another gains is a flow between them."""
    found: dict[Expression, dict[str, float]] = {}
    for key, slope in slopes.items():
        for sign, term in _terms(slope):
            changes = found.setdefault(term, {})
            changes[key] = changes.get(key, 0) + sign
    return [Reaction(term, changes) for term, changes in found.items()]


def _terms(expression: Expression) -> list[tuple[int, Expression]]:
    def apply(operation: str, parts: list[list[tuple[int, Expression]]]) -> list[tuple[int, Expression]]:
        if operation in ("+", "-", "neg"):
            last = parts[-1] if operation == "+" else [(-sign, term) for sign, term in parts[-1]]
            return last if operation == "neg" else parts[0] + last
        if operation in ("*", "/") and len(parts[0]) == len(parts[1]) == 1:
            return [(parts[0][0][0] * parts[1][0][0], applied(operation, parts[0][0][1], parts[1][0][1]))]
        return [(1, applied(operation, *map(whole, parts)))]

    def whole(terms: list[tuple[int, Expression]]) -> Expression:
        total = terms[0][1] if terms[0][0] > 0 else applied("neg", terms[0][1])
        for sign, term in terms[1:]:
            total = applied("+" if sign > 0 else "-", total, term)
        return total

    return expression.fold(lambda token: [(1, Expression((token,)))], apply)


def as_flows(reactions: Iterable[Reaction]) -> list[Flow]:
    """What a reaction takes goes to what it makes, as far as that lasts. Repeated flows are added up."""
    rates: dict[tuple[str | None, str | None], list[Expression]] = {}
    for reaction in reactions:
        taken, made = ({key: sign * n for key, n in reaction.changes.items() if sign * n > 0} for sign in (-1, 1))
        while taken or made:
            source, target = next(iter(taken), None), next(iter(made), None)
            count = min(taken.get(str(source), math.inf), made.get(str(target), math.inf))
            rates.setdefault((source, target), []).append(combine("*", [constant(count), reaction.rate]))
            taken, made = (
                {key: left for key, n in side.items() if (left := n - count * (key == end)) > 0}
                for side, end in ((taken, source), (made, target))
            )
    return [Flow(*ends, combine("+", parts)) for ends, parts in rates.items()]


def guess_infected(flows: list[Flow], starts: Mapping[str, float], rates: Rates) -> list[str]:
    """Those without whom some flow out of another compartment stops, those whom they infect, and the stages between."""
    trace, size = dict.fromkeys(starts, 0.0), max(starts.values()) or 1.0
    infectious, catching, sources = set[str](), set[str](), set[str]()
    for index, flow in enumerate(flows):
        alone = trace | {str(flow.source): size}
        if flow.source and flow.target and not abs(rates(alone)[index]) > 0:
            causes = {key for key in starts if key != flow.source and rates(alone | {key: 0.01 * size})[index] > 0}
            if causes:
                infectious |= causes
                catching.add(flow.target)
                sources.add(flow.source)
    links = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    leading = infectious | catching
    for _ in starts:
        leading |= {source for source, target in links if target in leading and source not in sources}
        catching |= {target for source, target in links if source in catching and target not in sources}
    found = [key for key in starts if key in infectious | (leading & catching)]
    return found or [key for key in starts if key[0] in "IiEe"] or list(starts)[-1:]


def guess_end(flows: list[Flow], starts: Mapping[str, float], infected: list[str], rates: Rates) -> float:
    """Some tens of a typical stay among the infected."""
    size = max(starts.values()) or 1.0
    found = rates({**starts, **dict.fromkeys(infected, 1e-3 * size)})
    leaving = [sum(rate for flow, rate in zip(flows, found, strict=True) if flow.source == key) for key in infected]
    stays = [1e-3 * size / rate for rate in leaving if 0 < rate < math.inf]
    return float(f"{_STAYS_IN_A_SPAN * np.median(stays):.1g}") if stays else _USUAL_END
