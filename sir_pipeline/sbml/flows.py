"""Reactions as flows, and what the flows suggest about an epidemic."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sir_pipeline.errors import quoted
from sir_pipeline.model.expression import Expression, combine, constant
from sir_pipeline.model.model import Flow
from sir_pipeline.sbml.document import Reaction
from sir_pipeline.sbml.terms import ROUNDING, multiplied_out

_STAYS_IN_A_SPAN, _USUAL_END = 30, 100.0
"""SBML states no span. This many typical stays hold an outbreak, and the second is for a model without any."""
_PROBE_SHARE, _SEED_SHARE = 0.01, 1e-3
"""The shares of the largest compartment that `guess_infected` and `guess_end` put in others, to evaluate the rates."""
Rates = Callable[[Sequence[Flow], Mapping[str, Any]], list[Any]]
"""Gives the rates of these flows at a state, which may hold numbers or arrays."""


def as_flows(reactions: Sequence[Reaction]) -> list[Flow]:
    """Pair reactants with products as flows. The unpaired are births or deaths, and repeated flows are added up."""
    rates: dict[tuple[str | None, str | None], list[Expression]] = {}
    losing = {key for reaction in reactions for key, n in reaction.changes.items() if n < 0}
    for reaction in reactions:
        # People go to a compartment that they can leave, rather than to a counter of cases.
        changes = sorted(reaction.changes.items(), key=lambda pair: pair[0] not in losing)
        taken, made = ({key: sign * n for key, n in changes if sign * n > 0} for sign in (-1, 1))
        while taken or made:
            source, target = next(iter(taken), None), next(iter(made), None)
            count = min(taken.get(source or "", math.inf), made.get(target or "", math.inf))
            rates.setdefault((source, target), []).append(combine("*", [constant(count), reaction.rate]))
            for side, end in ((taken, source), (made, target)):
                if end:
                    side[end] -= count
                    if side[end] <= ROUNDING * count:
                        del side[end]
    return [Flow(*ends, combine("+", parts)) for ends, parts in rates.items()]


def reasons_not_stochastic(reactions: Mapping[str, Reaction], rates: Mapping[str, Expression]) -> Iterator[str]:
    """Why the flows of these reactions, drawn one person at a time, would be another process than the file's."""
    for key, reaction in reactions.items():
        taken, made = ({each for each, n in reaction.changes.items() if sign * n > 0} for sign in (-1, 1))
        if len(taken) > 1 or len(made) > 1 or any(abs(n) != 1 for n in reaction.changes.values()):
            yield f"the reaction {quoted(key)} is not a move of one person, and its flows do not happen together"
        elif reaction.reversible:
            # Many files call every reaction reversible, so only a term that runs backwards counts.
            backwards = (term.names for term in multiplied_out(rates[key]) if term.coefficient < 0)
            if any(made <= names and taken.isdisjoint(names) for names in backwards):
                yield f"the reaction {quoted(key)} is reversible, and its rate is the difference of its two directions"


def guess_infected(flows: list[Flow], starts: Mapping[str, float], rates: Rates) -> list[str]:
    """Guess the infected compartments: the infectious ones, and the stages from an infection up to those.

    A compartment is taken as infectious if a flow out of another is 0 when that is alone, and positive with this one.
    """
    size = max(starts.values()) or 1.0
    infectious, catching, sources = set[str](), set[str](), set[str]()
    leaving: dict[str, list[Flow]] = {}
    for flow in flows:
        if flow.source and flow.target:
            leaving.setdefault(flow.source, []).append(flow)
    # One state for each compartment that has a few people beside the source's, and a last where none has.
    few = dict(zip(starts, _PROBE_SHARE * size * np.eye(len(starts), len(starts) + 1), strict=True))
    for source, own in leaving.items():
        for flow, found in zip(own, rates(own, few | {source: size}), strict=True):
            *with_others, alone = np.broadcast_to(found, len(starts) + 1).tolist()
            causes = {key for key, rate in zip(starts, with_others, strict=True) if rate > 0}
            if causes and not abs(alone) > 0:
                infectious |= causes
                catching.add(str(flow.target))
                sources.add(source)
    links = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    leading = infectious | catching
    for _ in starts:
        leading |= {source for source, target in links if target in leading and source not in sources}
        catching |= {target for source, target in links if source in catching and target not in sources}
    found = [key for key in starts if key in infectious | (leading & catching)]
    return found or [key for key in starts if key[0] in "IiEe"] or list(starts)[-1:]


def guess_end(flows: list[Flow], starts: Mapping[str, float], infected: list[str], rates: Rates) -> float:
    """Guess the end of a run as a multiple of the median stay in the infected compartments, to one digit."""
    size = max(starts.values()) or 1.0
    found = rates(flows, {**starts, **dict.fromkeys(infected, _SEED_SHARE * size)})
    leaving = [sum(rate for flow, rate in zip(flows, found, strict=True) if flow.source == key) for key in infected]
    stays = [_SEED_SHARE * size / rate for rate in leaving if 0 < rate < math.inf]
    return float(f"{_STAYS_IN_A_SPAN * np.median(stays):.1g}") if stays else _USUAL_END
