"""The formula of a value that differs by group: the study's own, then each grouping's members', then `strata`."""

from collections.abc import Mapping

import numpy as np

from sir_pipeline.errors import Place, StudyError
from sir_pipeline.model.expression import Expression, chosen, constant, name
from sir_pipeline.model.functions import STATED_OVER_GROUPS
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.strata import Groupings
from sir_pipeline.model.symbols import Role, Symbol
from sir_pipeline.study.group_reader import in_words
from sir_pipeline.study.groups import INFECTIOUSNESS, MemberValues, Value
from sir_pipeline.study.resolver import Resolver

NO_TABLE = Tabulated(np.array([-1e300]), np.zeros(1), linear=False)
"""A placeholder for the members that have no table, when other members have one."""


class MemberFormulas:
    def __init__(self, resolver: Resolver) -> None:
        self._resolver, self._stated, self._strata = resolver, resolver.stated, resolver.strata
        self.tables: dict[str, tuple[Tabulated, ...]] = {key: (each,) for key, each in self._stated.tables.items()}

    def formula(self, key: str, level: Groupings) -> Expression:
        stated, sources = self._stated, self._stated.groups.giving(key)
        value = self.study_value(key, level)
        if value is None:
            self.require_everywhere(key, sources, "Give it to every member, or the others' value under `parameters`.")
        for index, source in enumerate(sources):
            if index and source is not stated.groups.combinations:
                _refuse_overwriting(key, sources[index - 1], source)
            earlier = self._resolver.define(key, level, value) if value and len(value.code) > 1 else value
            value = self.applied(key, source, level, earlier, earlier)
        assert value
        return value

    def study_value(self, key: str, level: Groupings) -> Expression | None:
        stated, formula = self._stated, self._stated.formulas.get(key)
        if formula and any(self._resolver.variations.of(formula)):
            return self._resolver.resolve(formula, level, stated.places.get(key))
        if formula or key in stated.places:
            return name(key)
        return constant(1) if key == INFECTIOUSNESS and stated.uses_infectiousness else None

    def require_everywhere(self, key: str, sources: list[MemberValues], fix: str) -> None:
        strata, groupings = self._strata, Groupings().union(*(source.groupings for source in sources))
        covered = sum(self.coverage(source.values.get(key, {}), source) for source in sources)
        if not np.all(covered):
            missing = in_words(strata, groupings, int(np.argmin(covered)))
            raise StudyError(f"{missing} has no {key}.", fix, self._any_place(key, sources[-1]))

    def _any_place(self, key: str, source: MemberValues) -> Place:
        groupings = self._stated.groups.groupings
        return source.place_of(key) if key in source.places else groupings[min(source.groupings)].place

    def coverage(self, values: Mapping[int, Value], source: MemberValues) -> np.ndarray:
        found = np.zeros(self._strata.shape_of(source.groupings))
        found.flat[list(values)] = 1
        return found

    def applied(
        self, key: str, source: MemberValues, level: Groupings, own_name: Expression | None, others: Expression | None
    ) -> Expression:
        """What the source gives, or `others` where it gives nothing. In its values, the key stands for `own_name`.

        Members whose expressions differ only in their numbers share one formula, with those numbers as data.
        """
        forms: dict[tuple[object, ...], dict[int, Expression]] = {}
        for position, value in source.values[key].items():
            formula = self._table(key, source) if isinstance(value, Tabulated) else value
            if not formula.names and not formula.uses(*STATED_OVER_GROUPS):
                formula = constant(formula.evaluate({})) if len(formula.code) > 1 else formula
            if key in formula.names and not own_name:
                fix = f"Here {key} stands for the study's own value. Give one, or use another name."
                raise StudyError(f"{key} is given in terms of itself.", fix, source.places[key][position])
            form = tuple(float if isinstance(token, float) else token for token in formula.code)
            forms.setdefault(form, {})[position] = formula
        choices, selector = [], np.full(self._strata.shape_of(source.groupings), float(len(forms)))
        for number, members in enumerate(forms.values()):
            formula, place = self._shared(members, source), source.places[key][next(iter(members))]
            marked = formula.substitute({key: name(placeholder := Symbol(key, Role.PART))})
            choices.append(self._resolver.resolve(marked, level, place).substitute({placeholder: own_name or marked}))
            selector.flat[list(members)] = number
        if others and len(source.values[key]) < selector.size:
            choices.append(others)
        return chosen(self._resolver.numbers(selector).names[0], choices) if len(choices) > 1 else choices[0]

    def _shared(self, members: Mapping[int, Expression], source: MemberValues) -> Expression:
        code = list(next(iter(members.values())).code)
        for index, token in enumerate(code):
            if isinstance(token, float):
                numbers = np.full(self._strata.shape_of(source.groupings), token)
                numbers.flat[list(members)] = [each.code[index] for each in members.values()]
                code[index] = self._resolver.numbers(numbers).code[0] if np.ptp(numbers) else token
        return Expression(tuple(code))

    def _table(self, key: str, source: MemberValues) -> Expression:
        symbol, values = Symbol(key, Role.TABLE, source.groupings, sorted(source.groupings)), source.values[key]
        if symbol not in self.tables:
            given = (values.get(position) for position in range(self._strata.count(source.groupings)))
            self.tables[symbol] = tuple(each if isinstance(each, Tabulated) else NO_TABLE for each in given)
        return name(symbol)


def _refuse_overwriting(key: str, earlier: MemberValues, later: MemberValues) -> None:
    for position, value in later.values[key].items():
        if isinstance(value, Tabulated) or key not in value.names:
            problem = f"the members of both {earlier.title} and {later.title} set {key}."
            fix = f"Build on the first, as in `{key}: 0.5*{key}`, or give each combination's value under `strata`."
            raise StudyError(problem, fix, later.places[key][position])
