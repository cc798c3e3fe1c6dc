"""From a study's names to a system: which values a kernel is given, and which it works out.

A change to a helper reaches all that is computed from it. A change to one of the model's parameters reaches the model
alone, so that `b: R0*k` stays as it is when k changes.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.fields import in_order
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.model import Model
from sir_pipeline.model.schedule import Cue, Effect, Tabulated, in_force, row_inputs
from sir_pipeline.model.system import System
from sir_pipeline.study.changes import Change


class Wiring:
    def __init__(
        self,
        model: Model,
        formulas: Mapping[str, Expression],
        swept: Collection[str],
        tables: Mapping[str, Tabulated],
        changes: Sequence[Change],
        measures: Mapping[str, Measure],
        unset: Collection[str],
    ) -> None:
        """Parameters that are `unset` have their defaults. A kernel leaves out the flows that a default of 0 stops."""
        self._model, self._changes, self._unset = model, changes, unset
        self._changed = dict.fromkeys(key for change in changes for key in change.targets)
        self._flags = dict.fromkeys(change.name for change in changes if change.name)
        self._formulas: dict[str, Expression] = {}
        self._effects: list[tuple[Effect, Expression]] = []
        self.inputs: dict[str, Expression] = {}
        """Each input while no change is in force, in the study's constant values."""
        self._constant: set[str] = set()
        for key in swept:
            self._add_constant(key)
        for key, table in tables.items():
            self._add_table(key, table)
        for key, formula in formulas.items():
            self._add_formula(key, formula)
        for key in self._changed:
            self._add_changed(key)
        for index, change in enumerate(changes):
            for flag in filter(None, [in_force(index), change.name and in_force(change.name)]):
                self._add_effect(flag, constant(0), index, constant(1))
        self.system, self.amounts = self._pruned(
            list(tables), {key: self.measure(each) for key, each in measures.items()}
        )

    def _live(self, key: str) -> str:
        """A helper may share its name with a compartment."""
        return key if key in self._model.parameters else f"{key} now"

    def _own(self, key: str) -> str:
        """What the study gives it, whatever changes do to it."""
        return f"{key} unchanged" if key in self._changed else self._live(key)

    def _value(self, formula: Expression, of: str) -> Expression:
        def rename(key: str) -> str:
            return (
                key if key == "t" else self._own(key) if key == of or key in self._model.parameters else self._live(key)
            )

        return formula.renamed(rename)

    def of_state(self, expression: Expression) -> Expression:
        """An expression that is worked out as a run goes, in the system's names."""
        model = self._model

        def rename(key: str) -> str:
            if key == "t" or key in model.positions or key in model.definitions:
                return key
            return in_force(key) if key in self._flags else self._live(key)

        return expression.renamed(rename)

    def measure(self, measure: Measure) -> Measure:
        subject = measure.subject
        if isinstance(subject, Count) and subject.weight:
            return replace(measure, subject=replace(subject, weight=self.of_state(subject.weight)))
        return replace(measure, subject=self.of_state(subject)) if isinstance(subject, Expression) else measure

    def _add_constant(self, key: str) -> None:
        self.inputs[self._own(key)] = name(key)
        self._constant.add(self._own(key))

    def _add_table(self, key: str, table: Tabulated) -> None:
        since, level, slope = map(name, row_inputs(key))
        self.inputs |= dict.fromkeys(row_inputs(key), constant(0))
        line = combine("+", [level, combine("*", [slope, combine("-", [name("t"), since])])])
        self._formulas[self._own(key)] = line if table.linear else level

    def _add_formula(self, key: str, formula: Expression) -> None:
        value, parameters = self._value(formula, key), self._model.parameters
        is_start = key == "population" or key.startswith("initial_")
        if is_start or self._constant.issuperset(value.names):
            self._add_constant(key)
            # Knowing that births are `mu` lets N be proved constant.
            is_known = value.lone_name in parameters or (key in self._unset and value == constant(0))
            if key not in parameters or key in self._changed or not is_known:
                return
        self._formulas[self._own(key)] = value

    def _add_effect(
        self, target: str, usual: Expression, change: int, amount: Expression, scales: bool = False
    ) -> None:
        self.inputs[target] = usual
        self._effects.append((Effect(target, change, scales), amount))

    def _add_changed(self, key: str) -> None:
        """Numbers that changes bring are data. Only a formula that varies is written into the kernel, and only once."""
        given, selector, factor = f"{key} as set", f"{key} formula", f"{key} factor"
        is_constant = self._own(key) in self._constant
        self.inputs[given] = name(key) if is_constant else constant(0)
        choices, factors = [name(given if is_constant else self._own(key))], []
        for index, change in enumerate(self._changes):
            if formula := change.sets.get(key):
                if self._constant.issuperset((value := self._value(formula, key)).names):
                    value = name(given)
                    self._add_effect(given, self.inputs[given], index, formula)
                if value not in choices:
                    choices.append(value)
                self._add_effect(selector, constant(0), index, constant(choices.index(value)))
            if formula := change.scales.get(key):
                if self._constant.issuperset((value := self._value(formula, key)).names):
                    self._add_effect(factor, constant(1), index, formula, scales=True)
                else:
                    factors.append(applied("if", name(in_force(index)), value, constant(1)))
        if factor in self.inputs:
            factors.append(name(factor))
        self._formulas[self._live(key)] = combine("*", [_chosen(selector, choices, 0), *factors])

    def _pruned(self, tables: list[str], measures: dict[str, Measure]) -> tuple[System, list[Expression]]:
        """The system without what nothing reads, and the amounts of its effects."""
        cues = tuple(
            Cue(
                *(self.of_state(change.tests[key]) if key in change.tests else None for key in ("when", "until")),  # type: ignore[arg-type]
                moves=tuple(replace(move, rate=self.of_state(move.rate)) for move in change.moves),  # type: ignore[misc]
                once=change.once,
            )
            for change in self._changes
        )
        whole = System(self._model, (), in_order(self._formulas, self._place_of_a_circle))
        flags: list[int | str] = [*self._flags, *(index for index, cue in enumerate(cues) if cue.tests)]
        roots = [
            *self._model.parameters,
            *map(in_force, flags),
            *(key for each in measures.values() for key in each.names),
        ]
        needed = whole.needs([*map(name, roots), *(each for cue in cues for each in cue.expressions)])
        formulas = {key: formula for key, formula in whole.formulas.items() if key in needed}
        # In an order that does not depend on which of them are swept, so that one kernel serves.
        inputs = tuple(sorted(key for key in self.inputs if key in needed and key not in formulas))
        effects = [(effect, amount) for effect, amount in self._effects if effect.input in needed]
        read = tuple(key for key in tables if needed.intersection(row_inputs(key)))
        formulas = in_order(dict(sorted(formulas.items())), self._place_of_a_circle)
        system = System(self._model, inputs, formulas, cues, tuple(effect for effect, _ in effects), read, measures)
        return system, [amount for _, amount in effects]

    def _place_of_a_circle(self, key: str) -> Place:
        changing = (change for change in self._changes if key.split()[0] in change.targets)
        return next(changing, self._changes[0]).node.place


def _chosen(selector: str, choices: list[Expression], first: int) -> Expression:
    if len(choices) == 1:
        return choices[0]
    middle = len(choices) // 2
    lower, upper = _chosen(selector, choices[:middle], first), _chosen(selector, choices[middle:], first + middle)
    return applied("if", combine(">=", [name(selector), constant(first + middle)]), upper, lower)
