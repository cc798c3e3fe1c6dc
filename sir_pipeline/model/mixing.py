"""Inferring how groups mix in a model that does not say, by writing contacts( ) into its flows.

1. In an infection, the infectious X over a size D become contacts(X, D), and with no such divisor N*contacts(X, N).
2. The same applies to a reinfection, a counter of infections, and an infection that `infected` fails to list.
3. Every other compartment means the group's own, even an infected one that only damps the flow, as in 1/(1 + H/1000).
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from sir_pipeline.errors import StudyError, shorten
from sir_pipeline.model.expression import Expression, Leaf, applied, name
from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.model import Flow, Model
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.symbols import Role, Symbol, stated_name

_Names = frozenset[str]
_NONE = _Names()
_EXPLICIT_MIXING_NOTE = "Once any flow has contacts( ), all are taken as they are written."


@dataclass(frozen=True)
class InferredMixing:
    model: Model
    warnings: tuple[str, ...] = ()
    """Warnings where the inference may be wrong, each with the line that would state the mixing."""


def states_its_mixing(model: Model) -> bool:
    return any(each.uses("contacts") for each in model.expressions)


def read_mixing(model: Model, by_group: Collection[str]) -> InferredMixing:
    """`by_group` holds the parameters that differ between groups."""
    if states_its_mixing(model):
        return InferredMixing(model)
    expanded = ((flow, model.expand(flow.rate)) for flow in model.flows)
    if delayed := next((flow for flow, rate in expanded if rate.uses("past")), None):
        problem = f"with groups, and past( ) in the flow {delayed.arrow}, the model must say who meets whom."
        fix = "In each infection, write contacts(I, N) in place of I/N."
        raise StudyError(problem, fix, model.places.get(delayed.arrow))
    rule = _MixingRule(model, _Names(by_group))
    readings = [rule.read(flow) for flow in model.flows]
    flows = tuple(replace(flow, rate=rate) for flow, (rate, _) in zip(model.flows, readings, strict=True))
    return InferredMixing(
        replace(model, flows=flows), tuple(warning for _, warnings in readings for warning in warnings)
    )


@dataclass(frozen=True)
class _Part:
    """A subexpression of a flow's rate, and how it depends on the candidates: the compartments that may infect."""

    stated: Expression
    read: Expression
    """The rewritten form, without `divisor`. Contacted compartments are marked, or already in contacts( )."""
    divisor: Expression | None = None
    """A population size that divides it, held back until it can be paired with a marked compartment."""
    degree: float = 0
    """Its polynomial degree in the marked compartments: 0, 1, or NaN for anything else."""
    is_constant: bool = False
    terms: _Names | None = None
    """The compartments, if it is a linear combination of them. N counts as one that is not a candidate."""
    is_count: bool = False
    """Whether it only adds and subtracts compartments."""
    with_source: Expression | None = None
    """For a linear combination, what `read` would be if the flow's source were marked too."""
    vanishes: bool = False
    """Whether it is 0 without the candidates."""
    causes: _Names = _NONE
    """The candidates that drive it."""
    raisers: _Names = _NONE
    """The causes that only multiply it or add to it."""
    dampers: _Names = _NONE
    """The candidates that only modify it, from a denominator or a factor that does not vanish without them."""
    weights: _Names = _NONE
    """Parameters that weight one cause against another."""
    sizes: frozenset[Expression] = frozenset()
    """Every population size by which some of it is divided."""

    @property
    def whole(self) -> Expression:
        if not any(isinstance(key, Symbol) for key in self.read.names) and not self.read.uses("contacts"):
            return self.stated
        return applied("/", self.read, self.divisor) if self.divisor else self.read


def _contact_weighted(expression: Expression, size: Expression, scaled: bool) -> Expression:
    marked = (key for key in expression.names if isinstance(key, Symbol))
    shares = {key: applied("contacts", name(stated_name(key)), size) for key in marked}
    return expression.substitute({key: applied("*", size, each) if scaled else each for key, each in shares.items()})


class _RateAnalysis:
    """Analyses one flow's rate. The `candidates` that are also `contacted` are put in contacts( )."""

    def __init__(self, model: Model, flow: Flow, candidates: Collection[str], contacted: Collection[str] = ()) -> None:
        self._model, self._candidates, self._contacted = model, _Names(candidates), contacted
        self._source = flow.source
        self._defined: dict[str, _Part] = {}
        for key in filter(model.needs([flow.rate]).__contains__, model.definitions):
            part = model.definitions[key].fold(self._leaf, self._apply)
            is_read = part.whole != part.stated or part.divisor
            self._defined[key] = replace(part, stated=name(key), read=part.read if is_read else name(key))
        self.part = flow.rate.fold(self._leaf, self._apply)

    @property
    def rate(self) -> Expression:
        size = next(iter(self.part.sizes)) if len(self.part.sizes) == 1 else name("N")
        return _contact_weighted(self.part.whole, size, scaled=True)

    def _leaf(self, token: Leaf) -> _Part:
        stated = Expression((token,))
        if not isinstance(token, str) or token not in (*self._defined, *self._model.positions, "N"):
            return _Part(stated, stated, is_constant=True)
        if token in self._defined and token != "N":
            return self._defined[token]
        own, marked = _Names([token]), name(Symbol(token, Role.INFECTIOUS)) if token in self._contacted else stated
        part = _Part(stated, stated, terms=own, is_count=True, with_source=marked)
        if token not in self._candidates or token == self._source:
            return part
        return replace(
            part, read=marked, degree=float(token in self._contacted), vanishes=True, causes=own, raisers=own
        )

    def _apply(self, symbol: str, parts: list[_Part]) -> _Part:
        first, last, stated = parts[0], parts[-1], applied(symbol, *(part.stated for part in parts))
        if symbol in STATED_OVER_GROUPS or all(part.is_constant for part in parts):
            return _Part(stated, stated, is_constant=all(part.is_constant for part in parts))
        if symbol == "/" and last.terms and last.terms - self._candidates:
            read = first.whole if first.divisor else first.read
            sizes = first.sizes | {last.stated}
            part = replace(first, read=read, divisor=last.stated, is_constant=False, terms=None, sizes=sizes)
            return self._divided(replace(part, stated=stated, is_count=False))
        joined = _Part(
            stated,
            stated,
            dampers=_NONE.union(*(part.dampers for part in parts)),
            weights=_NONE.union(*(part.weights for part in parts)),
            sizes=frozenset(size for part in parts for size in part.sizes),
        )
        if symbol in ("*", "/"):
            return self._divided(self._product(symbol, first, last, joined))
        if symbol == "neg":
            return replace(first, stated=stated, read=applied(symbol, first.read), terms=None, raisers=_NONE)
        read, causes = applied(symbol, *(part.whole for part in parts)), _NONE.union(*(part.causes for part in parts))
        joined = replace(joined, read=read, causes=causes, degree=math.nan if any(p.degree for p in parts) else 0)
        return self._sum(symbol, first, last, joined) if symbol in ("+", "-") else joined

    def _product(self, symbol: str, first: _Part, last: _Part, joined: _Part) -> _Part:
        factors = [first, last] if symbol == "*" else [first]
        leading = [part for part in factors if part.vanishes] or factors
        others = [part for part in (first, last) if not any(part is each for each in leading)]
        keeps_divisor = symbol == "*" and not first.divisor
        part = replace(
            joined,
            read=applied(symbol, first.read, last.read if keeps_divisor else last.whole),
            divisor=last.divisor if keeps_divisor else first.divisor,
            degree=math.nan if last.degree and (first.degree or symbol == "/") else first.degree + last.degree,
            vanishes=leading[0].vanishes,
            causes=_NONE.union(*(each.causes for each in leading)),
            raisers=_NONE.union(*(each.raisers for each in leading)),
            dampers=joined.dampers.union(*(each.causes for each in others)),
        )
        if not (first.terms and last.is_constant) and not (symbol == "*" and first.is_constant and last.terms):
            return part
        with_source = applied(symbol, first.with_source or first.stated, last.with_source or last.stated)
        return replace(part, terms=first.terms or last.terms, with_source=with_source)

    def _sum(self, symbol: str, first: _Part, last: _Part, joined: _Part) -> _Part:
        degree, vanishes = first.degree if first.degree == last.degree else math.nan, first.vanishes and last.vanishes
        raisers = first.raisers | last.raisers if symbol == "+" else _NONE
        part = replace(joined, degree=degree, vanishes=vanishes, raisers=raisers)
        if not (first.terms and last.terms and first.with_source and last.with_source):
            return part
        terms, is_count = first.terms | last.terms, first.is_count and last.is_count
        if is_count and terms - self._candidates:  # A sum such as S + I + R is the group's own size.
            return _Part(joined.stated, joined.stated, terms=terms, is_count=True, with_source=joined.stated)
        with_source = applied(symbol, first.with_source, last.with_source)
        part = replace(part, terms=terms, is_count=is_count, with_source=with_source)
        if terms - self._candidates or not part.causes:
            return part
        weights = _Names(self._model.needs([joined.stated]) & self._model.parameters.keys())
        degree = 1 if terms <= set(self._contacted) else degree
        return replace(part, read=with_source, degree=degree, vanishes=True, weights=weights)

    def _divided(self, part: _Part) -> _Part:
        if not part.divisor or not part.degree:
            return part
        if part.degree == 1:
            return replace(part, read=_contact_weighted(part.read, part.divisor, scaled=False), divisor=None, degree=0)
        return replace(part, read=_contact_weighted(part.whole, part.divisor, scaled=True), divisor=None, degree=0)


class _MixingRule:
    def __init__(self, model: Model, by_group: _Names) -> None:
        self._model, self._by_group = model, by_group
        infections = [
            _RateAnalysis(model, flow, model.infected).part for flow in model.flows if model.is_infection(flow)
        ]
        self._infectious = _NONE.union(*(part.causes for part in infections))
        self._sizes = {part.sizes for part in infections}

    def _at_risk(self, flow: Flow) -> str | None:
        """The compartment to which the flow is in proportion. For a counter, that of the infection that it counts."""
        model = self._model
        if flow.source and model.is_infection(flow):
            return flow.source
        used = [key for key in model.compartments if key in model.needs([flow.rate]) and key not in self._infectious]
        as_a_counter = replace(flow, source=None)
        candidates = [flow.source] if flow.source else used
        return next((key for key in candidates if _RateAnalysis(model, as_a_counter, [key]).part.vanishes), None)

    def read(self, flow: Flow) -> tuple[Expression, list[str]]:
        model, at_risk = self._model, self._at_risk(flow)
        if at_risk is None:
            return flow.rate, []
        exposure = replace(flow, source=at_risk)
        part = _RateAnalysis(model, exposure, model.infected).part
        contacted = part.causes if model.is_infection(flow) else _NONE
        is_reinfection = flow.source in model.infected and flow.target in model.infected
        is_counter = not flow.source and flow.target not in model.infected
        if (is_reinfection or is_counter) and part.raisers & self._infectious and part.sizes in self._sizes:
            contacted = self._infectious
        others = [key for key in model.compartments if key != at_risk]
        if not (unmixed := _RateAnalysis(model, exposure, others).part.raisers - contacted):
            analysis = _RateAnalysis(model, exposure, model.infected, contacted)
            return analysis.rate if contacted else flow.rate, list(self._warnings(flow, analysis) if contacted else ())
        rate = _RateAnalysis(model, exposure, others, unmixed | contacted).rate
        unlisted = (unmixed & self._later_stages(flow.target)) - set(model.infected)
        if flow.source and (unlisted or (model.is_infection(flow) and flow.target in unmixed)):
            return rate, [
                f"The flow {flow.arrow} is read as an infection, though `infected` lacks "
                f"{shorten(' and '.join(sorted(unmixed - set(model.infected))))}: {_line(flow, rate)}. "
                f"List it there, or write that. {_EXPLICIT_MIXING_NOTE}"
            ]
        warning = (
            f"In the flow {flow.arrow}, {_listed(unmixed)} of the group's own, so contacts between groups play no "
            f"part. If people meet there, write {_line(flow, rate)}. {_EXPLICIT_MIXING_NOTE}"
        )
        return _RateAnalysis(model, exposure, model.infected, contacted).rate if contacted else flow.rate, [warning]

    def _later_stages(self, first: str | None) -> _Names:
        """`first`, and the compartments reached from it by flows that depend on their source alone."""
        model, found = self._model, {first}
        onward = [flow for flow in model.flows if model.needs([flow.rate]) & model.positions.keys() == {flow.source}]
        while more := {flow.target for flow in onward if flow.source in found} - found:
            found |= more
        return _Names(filter(None, found))

    def _warnings(self, flow: Flow, analysis: _RateAnalysis) -> Iterator[str]:
        part, line = analysis.part, _line(flow, analysis.rate)
        undivided = [stated_name(key) for key in part.whole.names if isinstance(key, Symbol)]
        if dampers := sorted(part.dampers):
            yield (
                f"The flow {flow.arrow} also depends on {', '.join(dampers)} in another way than by contact. It is "
                f"read as {line}. Write that, or what you mean, such as total({dampers[0]}). {_EXPLICIT_MIXING_NOTE}"
            )
        elif undivided and part.sizes:
            yield (
                f"In the flow {flow.arrow}, {undivided[0]} is not divided by a size, and is still taken to infect by "
                f"contact: {line}. Write that, or plain {undivided[0]} for the group's own. {_EXPLICIT_MIXING_NOTE}"
            )
        elif weights := sorted(part.weights & self._by_group):
            yield (
                f"In the flow {flow.arrow}, {weights[0]} is that of the group that is infected: {line}. For that "
                f"of those who infect, put it inside contacts( ). {_EXPLICIT_MIXING_NOTE}"
            )


def _line(flow: Flow, rate: Expression) -> str:
    return f"`{flow.arrow}: {shorten(as_text(rate), 300)}`"


def _listed(names: _Names) -> str:
    return f"{shorten(' and '.join(sorted(names)))} {'is that' if len(names) == 1 else 'are those'}"
