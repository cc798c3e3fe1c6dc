"""An observed expression as measures of a run, and the formula that joins them.

A factor that varies in time belongs inside a count's integral: a week's reported cases are the integral of share(t)
times incidence(t), and not the week's infections times the share at its end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, applied, constant, name
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.study.study import Study

NEW_INFECTIONS = "new_infections"


@dataclass(frozen=True)
class Observable:
    measures: dict[str, Measure]
    formula: Expression
    """In the names of those measures."""

    @property
    def counts(self) -> set[str]:
        return {key for key, measure in self.measures.items() if measure.kind == "new"}


class _Part(NamedTuple):
    formula: Expression
    counts: tuple[str, ...] = ()
    is_linear: bool = False
    """Whether it is a sum of multiples of those counts."""


def observable(study: Study, expression: Expression) -> Observable:
    known = study.measures | {NEW_INFECTIONS: Measure("new", Count())}
    if known.keys().isdisjoint(expression.names):
        return Observable({"whole": Measure("curve", expression)}, name("whole"))
    counts: dict[str, Measure] = {}

    def leaf(token: float | str) -> _Part:
        if isinstance(token, str) and token in known and known[token].kind == "new":
            counts[key := f"count {len(counts)}"] = known[token]
            return _Part(name(key), (key,), True)
        return _Part(Expression((token,)))

    def apply(symbol: str, parts: list[_Part]) -> _Part:
        inner = tuple(key for part in parts for key in part.counts)
        joined = applied(symbol, *(part.formula for part in parts))
        if symbol in ("+", "-", "neg"):
            return _Part(joined, inner, all(part.is_linear for part in parts))
        linear, factor = (parts[-1], parts[0]) if symbol == "*" and parts[-1].is_linear else (parts[0], parts[-1])
        if symbol not in ("*", "/") or not linear.is_linear or factor.counts:
            return _Part(joined, inner)
        if not varies_in_time(study, factor.formula):
            return _Part(joined, inner, True)
        for key in linear.counts:
            counts[key] = _weighted(counts[key], symbol, _without_measures(study, factor.formula))
        return linear

    formula = expression.fold(leaf, apply).formula
    return Observable({key: (counts | known).get(key) or Measure("curve", name(key)) for key in formula.names}, formula)


def varies_in_time(study: Study, expression: Expression) -> bool:
    curves = (key for key, measure in study.measures.items() if measure.is_curve)
    return not study.varying_in_time.union(curves).isdisjoint(expression.names)


def _without_measures(study: Study, factor: Expression) -> Expression:
    subjects = {}
    for key in filter(study.measures.__contains__, factor.names):
        measure = study.measures[key]
        if measure.kind != "curve" or measure.groups or not isinstance(measure.subject, Expression):
            problem = f"a factor that varies in time is applied as a run goes, and {key} is not known then."
            raise StudyError(problem, f"Write it in the compartments and parameters, or multiply by {key} last.")
        subjects[key] = measure.subject
    return factor.substitute(subjects)


def _weighted(measure: Measure, symbol: str, factor: Expression) -> Measure:
    subject = measure.subject
    assert subject
    if isinstance(subject, Count):
        return replace(measure, subject=replace(subject, weight=applied(symbol, subject.weight or constant(1), factor)))
    return replace(measure, subject=applied(symbol, subject, factor))
