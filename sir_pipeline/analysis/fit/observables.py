"""An observed expression as measures of a run, and the formula that joins them.

A factor that varies in time belongs inside a count's integral: a week's reported cases are the integral of share(t)
times incidence(t), and not the week's infections times the share at its end. So does one that differs by group.
"""

from dataclasses import dataclass, replace
from itertools import count

from sir_pipeline.errors import Place, StudyError, located
from sir_pipeline.model.expression import Expression, Label, Leaf, applied, constant, name
from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.study.study import Study
from sir_pipeline.study.variation import acted_on

NEW_INFECTIONS = "new_infections"


@dataclass(frozen=True)
class Observable:
    measures: dict[str, Measure]
    formula: Expression
    """In the names of those measures and of constant values, as arrays with an axis for each grouping."""


@dataclass(frozen=True)
class _Part:
    formula: Expression
    measures: tuple[str, ...] = ()
    """The measures that the formula names. If there are none, the formula is still as the user wrote it."""
    is_linear: bool = False
    """Whether it is a sum of multiples of counts."""
    by: Groupings = NO_GROUPINGS


def observable(study: Study, expression: Expression, place: Place | None = None) -> Observable:
    reader = _Reader(study, place)
    with located(place or Place("")):
        part = expression.fold(reader.leaf, reader.apply)
        part = part if part.measures else reader.curve(part)
        if part.by:
            grouping, member = study.strata.names[min(part.by)], study.strata.members[min(part.by)][0]
            found = next((key for key in expression.names if key in study.measures), expression.names[0])
            fix = f"Add them up with total( ), or choose one, as in {found}[{member}]."
            raise StudyError(f"this has a value for each group by {grouping}.", fix)
    return Observable(reader.measures, part.formula)


class _Reader:
    def __init__(self, study: Study, place: Place | None) -> None:
        self._study, self._strata, self._place = study, study.strata, place
        self._known = study.measures | {NEW_INFECTIONS: Measure("new", Count())}
        self.measures: dict[str, Measure] = {}
        self._numbers = count()

    def _add(self, measure: Measure) -> _Part:
        self.measures[key := f"measure {next(self._numbers)}"] = replace(measure, place=self._place)
        return _Part(name(key), (key,), measure.kind == "new", self._strata.groupings(measure.by))

    def _differs_by(self, part: _Part) -> Groupings:
        return self._study.resolved.variations.of(part.formula, of_state=True).required

    def _measured(self, part: _Part, beside: Groupings = NO_GROUPINGS) -> _Part:
        """Turn an operand into a curve measure, unless it is one or is constant. `beside` gives its groupings."""
        study, formula = self._study, part.formula
        is_constant = not formula.uses("past", *STATED_OVER_GROUPS) and all(
            key in study.value_names
            and key not in (*study.varying_in_time, *study.model.definitions)
            and not any(study.resolved.variations.of_value(key))
            for key in formula.names
        )
        return part if part.measures or is_constant else self.curve(part, beside)

    def curve(self, part: _Part, beside: Groupings = NO_GROUPINGS) -> _Part:
        return self._add(Measure("curve", part.formula, self._strata.names_of(beside | self._differs_by(part))))

    def leaf(self, token: Leaf) -> _Part:
        return (
            self._add(self._known[token])
            if isinstance(token, str) and token in self._known
            else _Part(Expression((token,)))
        )

    def apply(self, symbol: str, parts: list[_Part]) -> _Part:
        first, last = parts[0], parts[-1]
        if not any(part.measures for part in parts):
            return _Part(applied(symbol, *(part.formula for part in parts)))
        if symbol in ("contacts", "past"):
            raise StudyError(f"a measure cannot stand in {symbol}( ).", "Write it in the compartments.")
        if symbol in ("total", "subscript"):
            return self._over_groups(
                symbol, first, [token for part in parts[1:] for token in part.formula.code if isinstance(token, Label)]
            )
        counts, factor = (last, first) if symbol == "*" and last.is_linear else (first, last)
        is_scaled = (
            symbol in ("*", "/")
            and counts.is_linear
            and not any(self.measures[key].kind == "new" for key in factor.measures)
        )
        if is_scaled and (weight := self._weight(factor, counts)):
            for key in (key for key in counts.measures if self.measures[key].kind == "new"):
                self.measures[key] = _weighted(self.measures[key], symbol, weight)
            return counts
        by = NO_GROUPINGS.union(*(part.by for part in parts))
        parts = [self._measured(part, by) for part in parts]
        return _Part(
            applied(symbol, *(part.formula for part in parts)),
            tuple(key for part in parts for key in part.measures),
            is_scaled or (symbol in ("+", "-", "neg") and all(part.is_linear for part in parts)),
            by.union(*(part.by for part in parts)),
        )

    def _over_groups(self, symbol: str, part: _Part, labels: list[Label]) -> _Part:
        strata, groupings = self._strata, acted_on(symbol, labels, self._strata)
        if symbol == "total":
            return replace(part, formula=strata.summed(part.formula, groupings & part.by), by=part.by - groupings)
        for axis in groupings - part.by:
            problem = f"the measure before [{labels[0].text}] has no value for each {strata.names[axis]}."
            raise StudyError(problem, f"Give it `by: {strata.names[axis]}`.")
        return replace(
            part, formula=strata.selected(part.formula, strata.subscript(labels[0].text)), by=part.by - groupings
        )

    def _weight(self, factor: _Part, counts: _Part) -> Expression | None:
        """The factor as an expression for the solver, or None if it can be applied to the counts afterwards."""
        subjects = {key: self.measures[key] for key in factor.measures}
        stated = [factor.formula, *(each.subject for each in subjects.values() if each.is_curve)]
        varies = any(not each or self._study.varying_in_time & set(each.names) for each in stated)  # type: ignore[union-attr]
        if not varies and (factor.measures or self._differs_by(factor) <= counts.by):
            return None
        if any(
            not each.is_curve or each.members or not isinstance(each.subject, Expression) for each in subjects.values()
        ) or factor.formula.uses("sum_over", "member"):
            problem = "a factor that varies in time is applied as a run goes, and its measures are not known then."
            raise StudyError(problem, "Write it in the compartments and parameters.")
        for key in subjects:
            del self.measures[key]
        return factor.formula.substitute({key: each.subject for key, each in subjects.items()})  # type: ignore[misc]


def _weighted(measure: Measure, symbol: str, factor: Expression) -> Measure:
    subject = measure.subject
    assert subject
    if isinstance(subject, Count):
        return replace(measure, subject=replace(subject, weight=applied(symbol, subject.weight or constant(1), factor)))
    return replace(measure, subject=applied(symbol, subject, factor))
