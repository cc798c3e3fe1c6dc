"""From a study's names to a system: which values a kernel is given, and which it works out.

A change to a helper reaches all that is computed from it. A change to one of the model's parameters reaches the model
alone, so that `b: R0*k` stays as it is when k changes.
"""

import math
from collections.abc import Collection
from dataclasses import replace

from sir_pipeline.errors import Place
from sir_pipeline.model.delays import with_delays
from sir_pipeline.model.expression import Expression, applied, chosen, combine, constant, name
from sir_pipeline.model.fields import in_order
from sir_pipeline.model.schedule import Effect, Trigger, in_force, row_inputs
from sir_pipeline.model.stages import with_stages
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.model.symbols import Role, Symbol, stated_name
from sir_pipeline.model.system import System
from sir_pipeline.study.changes import Change
from sir_pipeline.study.resolution import Resolved
from sir_pipeline.study.resolver import EPSILON


class SystemBuilder:
    def __init__(self, resolved: Resolved, swept: Collection[str], unset: Collection[str]) -> None:
        """Parameters that are `unset` have their defaults. A kernel leaves out the flows that a default of 0 stops."""
        self._model, self._changes, self._unset = resolved.model, resolved.changes, unset
        self._totals = resolved.running_totals
        self._changed = dict.fromkeys(key for change in self._changes for key in change.targets)
        self._flags: dict[str, Groupings] = {}
        for change in (change for change in self._changes if change.name):
            self._flags[change.name] = self._flags.get(change.name, NO_GROUPINGS) | self._owners(change)
        self._formulas: dict[str, Expression] = {}
        self._effects: list[tuple[Effect, Expression]] = []
        self.inputs: dict[str, Expression] = {}
        """Each input while no change is in force, in the study's constant values."""
        self._constant: set[str] = set()
        for key in [*swept, *resolved.data]:
            self._add_constant(key)
        for key, tables in resolved.tables.items():
            self._add_table(key, any(table.linear for table in tables))
        for key, formula in resolved.formulas.items():
            self._add_formula(key, formula)
        for key in self._changed:
            self._add_changed(key)
        for index, change in enumerate(self._changes):
            self._add_effect(in_force(index, self._owners(change)), constant(0), index, constant(1))
            if change.name:
                self._add_effect(in_force(change.name, self._flags[change.name]), constant(0), index, constant(1))
        system, self.amounts = self._pruned(self._full_system(resolved), list(resolved.tables))
        self.system = with_delays(system)

    def _owners(self, change: Change) -> Groupings:
        return self._model.strata.groupings(change.each)

    def _current(self, key: str) -> str:
        """The name of a value with changes applied. A helper gets a symbol, as a compartment may share its name."""
        return key if key in self._model.parameters else Symbol(key, Role.CURRENT)

    def _unchanged(self, key: str) -> str:
        """The name of a value as the study gives it, before any change is applied."""
        return Symbol(key, Role.UNCHANGED) if key in self._changed else self._current(key)

    def _value(self, formula: Expression, of: str) -> Expression:
        def rename(key: str) -> str:
            if key == "t":
                return key
            return self._unchanged(key) if key == of or key in self._model.parameters else self._current(key)

        return formula.renamed(rename)

    def of_state(self, expression: Expression) -> Expression:
        """An expression that is worked out as a run goes, in the system's names."""
        model = self._model

        def rename(key: str) -> str:
            if any(key in names for names in (["t"], model.positions, model.definitions, model.matrices, self._totals)):
                return key
            return in_force(key) if key in self._flags else self._current(key)

        return expression.renamed(rename)

    def _add_constant(self, key: str) -> None:
        self.inputs[self._unchanged(key)] = name(key)
        self._constant.add(self._unchanged(key))

    def _add_table(self, key: str, is_linear: bool) -> None:
        since, level, slope = map(name, row_inputs(key))
        self.inputs |= dict.fromkeys(row_inputs(key), constant(0))
        line = combine("+", [level, combine("*", [slope, combine("-", [name("t"), since])])])
        self._formulas[self._unchanged(key)] = line if is_linear else level

    def _add_formula(self, key: str, formula: Expression) -> None:
        value, parameters = self._value(formula, key), self._model.parameters
        is_start = stated_name(key) == "population" or stated_name(key).startswith("initial_")
        if is_start or self._constant.issuperset(value.names):
            self._add_constant(key)
            # Knowing that births are `mu` lets N be proved constant.
            is_known = value.lone_name in parameters or (key in self._unset and value == constant(0))
            if key not in parameters or key in self._changed or not is_known:
                return
        self._formulas[self._unchanged(key)] = value

    def _add_effect(
        self, target: str, usual: Expression, change: int, amount: Expression, scales: bool = False
    ) -> None:
        self.inputs[target] = usual
        self._effects.append((Effect(target, change, scales), amount))

    def _add_changed(self, key: str) -> None:
        """Numbers that changes bring are data. Only a formula that varies is written into the kernel, and only once."""
        given, selector, factor = (Symbol(key, role) for role in (Role.SET, Role.FORMULA, Role.FACTOR))
        is_constant = self._unchanged(key) in self._constant
        self.inputs[given] = name(key) if is_constant else constant(0)
        choices, factors = [name(given if is_constant else self._unchanged(key))], []
        for index, change in enumerate(self._changes):
            mask = change.group_mask
            if formula := change.sets.get(key):
                if self._constant.issuperset((value := self._value(formula, key)).names):
                    value = name(given)
                    self._add_effect(given, self.inputs[given], index, _masked(mask, formula))
                if value not in choices:
                    choices.append(value)
                self._add_effect(selector, constant(0), index, _masked(mask, constant(choices.index(value))))
            if formula := change.scales.get(key):
                if self._constant.issuperset((value := self._value(formula, key)).names):
                    self._add_effect(factor, constant(1), index, _masked(mask, formula), scales=True)
                else:
                    applies = combine("*", [name(in_force(index)), *([self._value(mask, key)] if mask else [])])
                    factors.append(applied("if", applies, value, constant(1)))
        if factor in self.inputs:
            factors.append(name(factor))
        self._formulas[self._current(key)] = combine("*", [chosen(selector, choices), *factors])

    def _full_system(self, resolved: Resolved) -> System:
        triggers = tuple(
            Trigger(
                *(
                    self.of_state(change.conditions[key]) if key in change.conditions else None
                    for key in ("when", "until")
                ),  # type: ignore[arg-type]
                moves=tuple(replace(move, rate=self.of_state(move.rate)) for move in change.moves),  # type: ignore[misc]
                once=change.once,
                waits="after" in change.times or change.has_minimum_duration,
                groupings=self._owners(change),
            )
            for change in self._changes
        )
        formulas = in_order(self._formulas, self._place_of_cycle)
        measures, totals = (
            {key: measure.rewritten(self.of_state) for key, measure in each.items()}
            for each in (resolved.measures, resolved.running_totals)
        )
        system = System(self._model, (), formulas, triggers, measures=measures, running_totals=totals)
        return with_stages(system, name(self._current(EPSILON)))

    def _pruned(self, whole: System, tables: list[str]) -> tuple[System, list[Expression]]:
        """The system without what nothing reads, and the amounts of its effects."""
        flags: list[int | str] = [*self._flags, *whole.triggered]
        needed = whole.needs([*map(name, [*self._model.parameters, *map(in_force, flags)]), *whole.expressions])
        formulas = {key: formula for key, formula in whole.formulas.items() if key in needed}
        # In an order that does not depend on which of them are swept, so that one kernel serves.
        inputs = tuple(sorted(key for key in self.inputs if key in needed and key not in formulas))
        effects = [(effect, amount) for effect, amount in self._effects if effect.input in needed]
        system = replace(
            whole,
            inputs=inputs,
            formulas=in_order(dict(sorted(formulas.items())), self._place_of_cycle),
            effects=tuple(effect for effect, _ in effects),
            tables=tuple(key for key in tables if needed.intersection(row_inputs(key))),
        )
        return system, [amount for _, amount in effects]

    def _place_of_cycle(self, key: str) -> Place:
        changing = (change for change in self._changes if stated_name(key) in map(stated_name, change.targets))
        return next(changing, self._changes[0]).node.place


def _masked(mask: Expression | None, amount: Expression) -> Expression:
    return applied("if", mask, amount, constant(math.nan)) if mask else amount
