"""The population of each group, and the people in each of its compartments at the start."""

from dataclasses import replace
from typing import NamedTuple

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.study.groups import Grouping, MemberValues
from sir_pipeline.study.member_values import MemberFormulas
from sir_pipeline.study.merging import SHARE
from sir_pipeline.study.resolver import Resolver
from sir_pipeline.study.statement import POPULATION

_GIVE_SIZES = "Give each member of one grouping a `population`, and each of the others' a `share`; or use `strata`."


class Shares(NamedTuple):
    """The shares of the population in a grouping's members. They must add up to 1."""

    name: str
    grouping: Grouping


class Amounts:
    def __init__(self, resolver: Resolver, members: MemberFormulas) -> None:
        self._resolver, self._members = resolver, members
        self._stated, self._strata, self._groups = resolver.stated, resolver.strata, resolver.stated.groups
        self.shares: list[Shares] = []

    def formula(self, key: str, level: Groupings) -> Expression:
        """A population or an initial value by the groupings in `level`. For the whole population, use `whole`."""
        if others := self._strata.all - level:
            return self._strata.summed(self._in_each(key), others)
        return self._population() if key == POPULATION else self._start(key)

    def whole(self, key: str) -> Expression | None:
        """A population or an initial value over all groups together, or None if it is swept."""
        stated, formula = self._stated, self._stated.formulas.get(key)
        if key not in stated.places or self._is_by_group(key):
            return self._strata.summed(self._in_each(key), self._strata.all)
        return formula and self._resolver.resolve(formula, NO_GROUPINGS, stated.places[key])

    def _in_each(self, key: str) -> Expression:
        return name(self._resolver.value(key, self._strata.all))

    def _is_by_group(self, key: str) -> bool:
        """Whether the formula applies in each group, as `R: immune*population` does if members give `immune`."""
        formula = self._stated.formulas.get(key)
        return bool(formula and key != POPULATION and all(self._resolver.variations.of(formula)))

    def _level(self, key: str, source: MemberValues) -> Groupings:
        values = {each for each in source.values[key].values() if isinstance(each, Expression) and each.names}
        if self._is_by_group(key):
            values.add(self._stated.formulas[key])
        return source.groupings.union(*(self._resolver.variations.of(each).required for each in values))

    def _with_sums(self, source: MemberValues) -> MemberValues:
        """A member that gives its first compartment and no population has the sum of its initial values."""
        first, starts = self._stated.initial_names[0], self._stated.initial_names
        sizes, places = dict(source.values.get(POPULATION, {})), dict(source.places.get(POPULATION, {}))
        for position in source.values.get(first, {}).keys() - sizes.keys():
            given = {key: source.values.get(key, {}).get(position) for key in starts}
            parts = [
                each.substitute({key: self._resolver.define(key, NO_GROUPINGS, name(key))} if key in each.names else {})
                for key, each in given.items()
                if isinstance(each, Expression)
            ]
            sizes[position], places[position] = combine("+", parts), source.places[first][position]
        return replace(source, values={POPULATION: sizes} if sizes else {}, places={POPULATION: places})

    def _population(self) -> Expression:
        groups, members = self._groups, self._members
        whole = name(POPULATION) if POPULATION in self._stated.places else None
        listed = groups.combinations and self._with_sums(groups.combinations)
        listed = listed if listed and listed.values else None
        sized = [(each, given) for each in groups.groupings if (given := self._with_sums(each.given)).values]
        if listed and len(listed.values[POPULATION]) == self._strata.size and not sized:
            for each in (each for each in groups.groupings if each.shares.values):
                problem = "`strata` gives every population, which leaves this share unused."
                raise StudyError(problem, "Remove one of them.", each.shares.place_of(SHARE))
            return members.applied(POPULATION, listed, self._strata.all, whole, None)
        if len(sized) > 1:
            problem = f"the members of both {sized[0][0].name} and {sized[1][0].name} have populations."
            raise StudyError(problem, _GIVE_SIZES, sized[1][1].place_of(POPULATION))
        if not sized and not (whole and all(each.shares.values or len(each) == 1 for each in groups.groupings)):
            lacking = next((each for each in groups.groupings if not each.shares.values), groups.groupings[0])
            members.require_everywhere(POPULATION, [listed or self._with_sums(lacking.given)], _GIVE_SIZES)
        size = whole
        for _, given in sized:
            members.require_everywhere(POPULATION, [given], _GIVE_SIZES)
            size = members.applied(POPULATION, given, self._level(POPULATION, given), whole, None)
        assert size
        taken = {each.axis for each, _ in sized}
        for each in (each for each, _ in sized if each.shares.values):
            problem = f"the members of {each.name} have both populations and shares."
            raise StudyError(problem, _GIVE_SIZES, each.shares.place_of(SHARE))
        size = combine("*", [size, *(self._share(each) for each in groups.groupings if each.axis not in taken)])
        return members.applied(POPULATION, listed, self._strata.all, whole, size) if listed else size

    def _share(self, grouping: Grouping) -> Expression:
        if len(grouping) == 1 and not grouping.shares.values:
            return constant(1)
        given, resolver = grouping.shares, self._resolver
        self._members.require_everywhere(SHARE, [given], _GIVE_SIZES)
        level = self._level(SHARE, given)
        shares = self._members.applied(SHARE, given, level, self._members.study_value(SHARE, level), None)
        shares = resolver.define(SHARE, level, shares)
        self.shares.append(Shares(shares.names[0], grouping))
        return applied("/", shares, self._strata.summed(shares, [grouping.axis]))

    def _split_by_population(self, amount: Expression, level: Groupings) -> Expression:
        """Divide an amount among the groupings outside `level`, in proportion to population."""
        if level == self._strata.all:
            return amount
        size = name(self._resolver.value(POPULATION, level))
        return applied("if", size, applied("/", applied("*", amount, self._in_each(POPULATION)), size), amount)

    def _start(self, key: str) -> Expression:
        stated, resolver, (first, *others) = self._stated, self._resolver, self._stated.initial_names
        sources, place = self._groups.giving(key), stated.places.get(key)

        def study_value(level: Groupings) -> Expression | None:
            if self._is_by_group(key):
                return resolver.resolve(stated.formulas[key], level, place)
            return name(key) if place else None

        amount = combine("-", [self._in_each(each) for each in [POPULATION, *others]]) if key == first else constant(0)
        if self._is_by_group(key):
            amount = resolver.resolve(stated.formulas[key], self._strata.all, place)
        elif place and not sources:
            amount = self._split_by_population(name(key), NO_GROUPINGS)
        for index, source in enumerate(sources):
            if index and source is not self._groups.combinations:
                problem = f"the members of both {sources[0].title} and {source.title} give {key}."
                raise StudyError(problem, "For single combinations, use `strata`.", source.place_of(key))
            level, covered = self._level(key, source), self._members.coverage(source.values[key], source)
            given = self._split_by_population(
                self._members.applied(key, source, level, study_value(level), None), level
            )
            amount = given if covered.all() else applied("if", resolver.numbers(covered), given, amount)
        return amount
