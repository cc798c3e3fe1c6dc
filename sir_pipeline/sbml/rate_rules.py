"""Rate rules as reactions: a term that one compartment loses and another gains is a flow between them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from sir_pipeline.model.expression import Expression, combine, constant
from sir_pipeline.sbml.document import Reaction
from sir_pipeline.sbml.terms import ROUNDING, Term, as_terms, pieces

_MAX_ROUNDS, _MAX_GROWTH = 20, 20_000
"""Limits on expanding sums. Beyond them the equations are the same, but fewer terms are paired into flows."""


@dataclass
class _SharedTerm:
    """A term, and its coefficient in each rule that has it."""

    term: Term
    coefficients: dict[str, float] = field(default_factory=dict)

    @property
    def is_paired(self) -> bool:
        return min(self.coefficients.values()) < 0 < max(self.coefficients.values())

    def reaction(self) -> Reaction:
        counts = {key: Term(each, divisor=self.term.divisor).count for key, each in self.coefficients.items()}
        return Reaction(self.term.unit, counts)


def as_reactions(derivatives: Mapping[str, Expression], state: Collection[str], expand_sums: bool) -> list[Reaction]:
    """Pair the terms of rate rules. With `expand_sums`, sums in unpaired terms are expanded one at a time.

    Multiplying all out would turn (1 - u)*b*S*I into one flow from S to I and another back.
    """
    pool: dict[str, _SharedTerm] = {}
    for key, derivative in derivatives.items():
        _add(pool, key, as_terms(derivative))
    room = _MAX_GROWTH
    for _ in range(_MAX_ROUNDS if expand_sums else 0):
        unpaired = (each for each in pool.values() if not each.is_paired)
        choices = [(each, index) for each in unpaired if (index := _sum_to_expand(each, state)) is not None]
        # Expand the terms with the most sums first: their pieces may pair with a simpler term as it stands.
        most = max((each.term.sums for each, _ in choices), default=0)
        expanded: list[tuple[str, list[Term]]] = []
        for each, index in choices:
            term = each.term
            growth = len(term.numerator[index].terms) * len(each.coefficients) * len(term.numerator + term.denominator)
            if term.sums == most and growth <= room:
                room -= growth
                del pool[term.key]
                for key, coefficient in each.coefficients.items():
                    expanded.append(
                        (key, Term(coefficient, term.numerator, term.denominator, term.divisor).distributed(index))
                    )
        if not expanded:
            break
        for key, terms in expanded:
            _add(pool, key, terms)
    branches = _take_branches(pool, state)
    order = {key: index for index, key in enumerate(derivatives)}
    reactions = [*branches, *(each.reaction() for each in pool.values())]
    return sorted(reactions, key=lambda each: min(map(order.__getitem__, each.changes)))


def _add(pool: dict[str, _SharedTerm], key: str, terms: Iterable[Term]) -> None:
    for term in terms:
        coefficients = pool.setdefault(term.key, _SharedTerm(term)).coefficients
        coefficients[key] = coefficients.get(key, 0) + term.coefficient
        if abs(coefficients[key]) <= ROUNDING * abs(term.coefficient):
            del coefficients[key]
        if not coefficients:
            del pool[term.key]


def _sum_to_expand(shared: _SharedTerm, state: Collection[str]) -> int | None:
    """The index of the factor to expand next, preferring a sum that holds the state. A share such as 1 - p is kept."""
    if pieces(shared.term) == [shared.term]:
        return None
    sums = [
        (index, each)
        for index, each in enumerate(shared.term.numerator)
        if each.terms and not _is_reduced_inflow(shared, index)
    ]
    of_state = [index for index, each in sums if any(key in state for key in each.expression.names)]
    of_rates = [index for index, each in sums if all(part.numerator or part.denominator for part in each.terms)]
    return next(iter(of_state + of_rates), None)


def _is_reduced_inflow(shared: _SharedTerm, index: int) -> bool:
    """Whether this factor makes the term a reduced inflow, such as births b*(N - p*I) into S.

    The part that is subtracted does not vanish with S, so it must not become a flow out of S.
    """
    parts = Term(1.0, shared.term.numerator).distributed(index)
    gaining = [key for key, coefficient in shared.coefficients.items() if coefficient > 0]
    is_gain = any(part.coefficient > 0 for part in parts)
    return is_gain and any(part.coefficient < 0 and not part.names.issuperset(gaining) for part in parts)


def _take_branches(pool: dict[str, _SharedTerm], state: Collection[str]) -> list[Reaction]:
    """Where gains such as p*a*E and (1 - p)*a*E add up to one loss, each is a flow from the compartment that has it."""
    alike: dict[str, list[_SharedTerm]] = defaultdict(list)
    for each in pool.values():
        if len(each.coefficients) == 1:
            of_state = (
                factor for factor in each.term.numerator if any(key in state for key in factor.expression.names)
            )
            alike[Term(1.0, tuple(of_state)).key].append(each)
    reactions = []
    for group in alike.values():
        gains = [each for each in group if max(each.coefficients.values()) > 0]
        losses = [each for each in group if min(each.coefficients.values()) < 0]
        gained = _total(gains, 1) if losses else None
        if loss := next((each for each in losses if gains and _total([each], -1) == gained), None):
            [source] = loss.coefficients
            for each in gains:
                [(target, count)] = each.reaction().changes.items()
                if target != source:
                    reactions.append(Reaction(combine("*", [constant(count), each.term.unit]), {source: -1, target: 1}))
            for each in (loss, *gains):
                del pool[each.term.key]
    return reactions


def _total(group: list[_SharedTerm], sign: int) -> dict[str, str]:
    """Multiplied out, in a form that can be compared."""
    total: dict[str, float] = defaultdict(float)
    for each in group:
        for piece in pieces(Term(sign * sum(each.coefficients.values()), each.term.numerator, each.term.denominator)):
            before = total[piece.key]
            total[piece.key] += piece.coefficient
            if abs(total[piece.key]) <= ROUNDING * abs(before):
                del total[piece.key]
    return {key: f"{value:.14g}" for key, value in total.items()}
