"""A model bound to a study's formulas, and the arrays that describe a batch of its runs."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.files import digest
from sir_pipeline.model.expression import Expression, needed_by
from sir_pipeline.model.measure import Count, Measure, Subject
from sir_pipeline.model.model import Flow, Model
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.rows import Row, allocate, count_rows, row_slice
from sir_pipeline.model.schedule import Effect, Timetable, Trigger, row_inputs
from sir_pipeline.model.strata import Groupings, Strata
from sir_pipeline.model.symbols import groupings_of

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Runs:
    """A batch of runs, along the last axis."""

    initial: Floats
    """(row, run): each compartment has a row for each group."""
    inputs: dict[str, Floats]
    """(run, *groups) for each of the system's inputs, while no change is in force."""
    timetable: Timetable
    replicates: Floats
    """(run): which random stream each takes."""

    def __len__(self) -> int:
        return self.initial.shape[1]

    @property
    def population(self) -> Floats:
        return self.initial.sum(axis=0)

    def take(self, runs: Any) -> "Runs":
        inputs = {name: values[runs] for name, values in self.inputs.items()}
        return Runs(self.initial[:, runs], inputs, self.timetable.take(runs), self.replicates[runs])


@dataclass(frozen=True)
class System:
    """All that shapes the equations, and no value that could be swept: one compiled kernel serves any grid."""

    model: Model
    inputs: tuple[str, ...]
    """The numbers that a run is given. They are constant from one change, or row of a table, to the next."""
    formulas: dict[str, Expression] = field(default_factory=dict)
    """The values that follow from the inputs and t, each after those that it uses."""
    triggers: tuple[Trigger, ...] = ()
    """One for each change."""
    effects: tuple[Effect, ...] = ()
    tables: tuple[str, ...] = ()
    measures: dict[str, Measure] = field(default_factory=dict)
    running_totals: dict[str, Measure] = field(default_factory=dict)
    """The measures that expressions name."""
    lags: dict[str, Expression] = field(default_factory=dict)
    """The lag of each definition that stands for a past( ) value."""

    @property
    def strata(self) -> Strata:
        return self.model.strata

    @cached_property
    def key(self) -> str:
        formulas = {name: as_text(formula) for name, formula in self.formulas.items()}
        triggers = [
            [
                trigger.when is None,
                trigger.once,
                trigger.waits,
                sorted(trigger.groupings),
                [[move.arrow, move.routes] for move in trigger.moves],
                list(map(as_text, trigger.expressions)),
            ]
            for trigger in self.triggers
        ]
        measures = [[each.kind, repr(each.subject), each.by] for each in [*self.accumulated.values(), *self.integrals]]
        # Some flows may share an arrow.
        flows = [[flow.arrow, flow.routes, as_text(flow.rate)] for flow in self.model.flows]
        schedule = [triggers, list(map(astuple, self.effects)), self.tables]
        inputs = [[name, sorted(groupings_of(name))] for name in self.inputs]
        groups = [self.strata.names, self.strata.shape, list(self.model.matrices)]
        model = self.model.as_mapping(described=False)
        totals = [[name, self.integrals.index(self.integral_of(each))] for name, each in self.running_totals.items()]
        lags = [[name, sorted(groupings_of(name)), as_text(lag)] for name, lag in self.lags.items()]
        return digest([model, flows, inputs, formulas, schedule, measures, self.counts_new, groups, totals, lags])

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def size(self) -> int:
        """The number of terms in its formulas, not multiplied by the number of groups. A measure counts as three."""
        model = self.model
        parts = [*(flow.rate for flow in model.flows), *model.stated_definitions.values(), *self.formulas.values()]
        parts += [test for trigger in self.triggers for test in trigger.conditions]
        return sum(len(each.code) for each in parts) + 3 * len(self.accumulated)

    @cached_property
    def matrix_operations(self) -> int:
        """Roughly how many entries of matrices one evaluation of its formulas multiplies by."""
        parts = [*self.model.definitions.values(), *(flow.arrivals for flow in self.model.flows)]
        matrices = [self.model.matrices[name] for each in parts for name in each.names if name in self.model.matrices]
        return self.strata.size * sum(int(np.count_nonzero(each.values)) // len(each.values) for each in matrices)

    @property
    def operations(self) -> int:
        """Roughly how many operations one evaluation of its formulas takes, over all groups."""
        return self.strata.size * self.size + self.matrix_operations

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        return self.formulas | self.model.definitions

    @property
    def expressions(self) -> list[Expression]:
        """Every expression that is evaluated from the state."""
        measured = filter(None, (each.expression for each in [*self.measures.values(), *self.running_totals.values()]))
        return [
            *self.model.expressions,
            *(each for trigger in self.triggers for each in trigger.expressions),
            *measured,
        ]

    def needs(self, expressions: Iterable[Expression]) -> set[str]:
        """The names that these use, directly or not."""
        return needed_by((name for expression in expressions for name in expression.names), self.definitions)

    @cached_property
    def depends_on_time(self) -> bool:
        return "t" in self.needs(flow.rate for flow in self.model.flows)

    @cached_property
    def history_names(self) -> list[str]:
        """The names whose values depend on the run's history, and not on the current state alone."""
        return [*self.running_totals, *self.lags]

    @cached_property
    def flows_use_history(self) -> bool:
        return not self.needs(flow.rate for flow in self.model.flows).isdisjoint(self.history_names)

    @cached_property
    def as_at_the_start(self) -> "System":
        """The system with running totals of 0, and with past values equal to current ones."""
        return replace(self, running_totals={}, lags={}) if self.history_names else self

    @cached_property
    def with_the_past_given(self) -> "System":
        """The system with its running totals and past values as inputs, for the caller to supply."""
        if not self.history_names:
            return self
        definitions = {name: each for name, each in self.model.definitions.items() if name not in self.history_names}
        model = replace(self.model, definitions=definitions)
        return replace(self.as_at_the_start, model=model, inputs=(*self.inputs, *self.history_names))

    @cached_property
    def with_tables_held(self) -> "System":
        """The system with each table held at its current value, and not interpolated in time."""
        held = {
            name: formula.substitute({"t": Expression((since,))})
            for since, *_ in map(row_inputs, self.tables)
            for name, formula in self.formulas.items()
            if since in formula.names
        }
        return replace(self, formulas=self.formulas | held)

    @cached_property
    def triggered(self) -> list[int]:
        """The changes that a condition starts or ends."""
        return [index for index, trigger in enumerate(self.triggers) if trigger.conditions]

    @cached_property
    def moves(self) -> list[tuple[int, Flow]]:
        """Every move, with the index of its change."""
        return [(index, move) for index, trigger in enumerate(self.triggers) for move in trigger.moves]

    @cached_property
    def accumulated(self) -> dict[str, Measure]:
        """The measures that an engine keeps as a run goes."""
        return {name: measure for name, measure in self.measures.items() if not measure.is_sampled}

    @property
    def counts_new(self) -> bool:
        return any(measure.kind == "new" for measure in self.measures.values())

    def counted(self, subject: Subject, flow: Flow) -> bool:
        if not isinstance(subject, Count):
            return False
        if subject.arrows is None:
            return self.model.is_infection(flow)
        return any(arrow in subject.arrows for arrow in flow.arrows)

    def integral_of(self, measure: Measure) -> Measure:
        subject, flows = measure.subject, [*self.model.flows, *(move for _, move in self.moves)]
        if isinstance(subject, Count) and all(self.counted(subject, f) == self.model.is_infection(f) for f in flows):
            subject = replace(subject, arrows=None)
        return Measure("total", subject, measure.by)

    @cached_property
    def integrals(self) -> list[Measure]:
        """What a run sums up as it goes. The first is always the infections."""
        measures = [*self.measures.values(), *self.running_totals.values()]
        summed = (self.integral_of(measure) for measure in measures if measure.is_integral)
        return list(dict.fromkeys([Measure("total", Count()), *summed]))

    def by(self, measure: Measure) -> Groupings:
        return self.strata.groupings(measure.by)

    def _rows(self, groupings: Iterable[Groupings], first: int = 0) -> list[Row]:
        return allocate(map(self.strata.shape_of, groupings), first)

    @cached_property
    def compartment_rows(self) -> dict[str, Row]:
        """The first rows of a saved state. Integrals, start times of triggered changes and past values follow."""
        names = self.model.compartments
        return dict(zip(names, self._rows([self.strata.all] * len(names)), strict=True))

    @property
    def compartment_count(self) -> int:
        """The number of compartments times the number of groups."""
        return len(self.model.compartments) * self.strata.size

    @property
    def has_stages(self) -> bool:
        return len(self.model.stated_compartments) < len(self.model.compartments)

    @property
    def _first_stages(self) -> list[int]:
        return [self.model.positions[stages[0]] for stages in self.model.stated_compartments.values()]

    def summed_over_stages(self, state: Floats) -> Floats:
        """From (row, ...) to the rows of the compartments as they are stated, which are those that results have."""
        if not self.has_stages:
            return state
        firsts = self._first_stages
        return np.add.reduceat(state.reshape(len(self.model.compartments), -1), firsts).reshape(-1, *state.shape[1:])

    def in_first_stages(self, state: Floats) -> Floats:
        """From the rows of the stated compartments to those of the stages, with everyone in the first stage."""
        if not self.has_stages:
            return state
        firsts = self._first_stages
        staged = np.zeros((len(self.model.compartments), self.strata.size, *state.shape[1:]))
        staged[firsts] = state.reshape(len(firsts), *staged.shape[1:])
        return staged.reshape(-1, *state.shape[1:])

    @cached_property
    def integral_rows(self) -> list[Row]:
        return self._rows(map(self.by, self.integrals), self.compartment_count)

    def integral_row(self, measure: Measure) -> Row:
        return self.integral_rows[self.integrals.index(self.integral_of(measure))]

    @cached_property
    def trigger_rows(self) -> dict[int, Row]:
        first = self.compartment_count + count_rows(self.integral_rows)
        rows = self._rows((self.triggers[change].groupings for change in self.triggered), first)
        return dict(zip(self.triggered, rows, strict=True))

    @cached_property
    def past_rows(self) -> dict[str, Row]:
        first = self.compartment_count + count_rows([*self.integral_rows, *self.trigger_rows.values()])
        return dict(zip(self.lags, self._rows(map(groupings_of, self.lags), first), strict=True))

    @cached_property
    def history_rows(self) -> list[Row]:
        """The rows of the past values, like `past_rows` but counted from 0."""
        return self._rows(map(groupings_of, self.lags))

    @property
    def saved_triggers(self) -> list[tuple[Row, Row]]:
        """For each triggered change, the rows at which it is saved and those that it has among the changes."""
        return [(rows, self.change_rows[change]) for change, rows in self.trigger_rows.items()]

    @cached_property
    def input_rows(self) -> dict[str, Row]:
        return dict(zip(self.inputs, self._rows(map(groupings_of, self.inputs)), strict=True))

    @cached_property
    def change_rows(self) -> list[Row]:
        return self._rows(trigger.groupings for trigger in self.triggers)

    @cached_property
    def effect_rows(self) -> list[Row]:
        return self._rows(groupings_of(effect.input) for effect in self.effects)

    @cached_property
    def table_rows(self) -> list[Row]:
        return self._rows(map(groupings_of, self.tables))

    @cached_property
    def accumulated_rows(self) -> list[Row]:
        return self._rows(map(self.by, self.accumulated.values()))

    def amounts(self, timetable: Timetable) -> list[Floats]:
        """(run, 1, *groups) for each effect."""
        return [
            self.strata.from_rows(timetable.amounts[row_slice(rows), :, None], groupings_of(effect.input))
            for effect, rows in zip(self.effects, self.effect_rows, strict=True)
        ]

    def inputs_at(
        self, runs: Runs, times: Floats, began: Mapping[int, Floats] = MappingProxyType({})
    ) -> dict[str, Any]:
        """The inputs at these times, as arrays that broadcast to (run, time, *groups).

        When a triggered change began is known only from a run, so such a change applies only if it is in `began`.
        """
        inputs, timetable = {name: values[:, None] for name, values in runs.inputs.items()}, runs.timetable
        latest, strata = dict[str, Floats](), self.strata
        for effect, amount in zip(self.effects, self.amounts(timetable), strict=True):
            name, trigger, rows = effect.input, self.triggers[effect.change], row_slice(self.change_rows[effect.change])
            if trigger.conditions and effect.change not in began:
                continue
            since = strata.from_rows(
                began[effect.change] if trigger.conditions else timetable.began(rows, times), trigger.groupings
            )
            applies = (since >= latest.get(name, -np.inf)) & ~np.isnan(amount)
            inputs[name] = np.where(applies, inputs[name] * amount if effect.multiplies else amount, inputs[name])
            if not effect.multiplies:
                latest[name] = np.where(applies, since, latest.get(name, -np.inf))
        for name in self.tables:
            values = strata.from_rows(np.array([each.at(times) for each in timetable.tables[name]]), groupings_of(name))
            inputs |= zip(row_inputs(name), (strata.with_axes(times), values, np.zeros(1)), strict=True)
        return {name: inputs[name] for name in self.inputs}

    def parameters_at(self, inputs: Mapping[str, Any], time: Any) -> dict[str, Any]:
        values = {**inputs, "t": self.strata.with_axes(time)}
        for name, formula in self.formulas.items():
            values[name] = formula.evaluate(values)
        return values

    def compartments_in(self, state: Floats) -> list[Floats]:
        """From (row, ...) to (..., *groups) for each compartment."""
        strata = self.strata
        return [strata.from_rows(state[row_slice(rows)], strata.all) for rows in self.compartment_rows.values()]

    def values_at(self, inputs: Mapping[str, Any], time: Any, state: Floats) -> dict[str, Any]:
        """Every name that the model's expressions may use."""
        values = self.parameters_at(inputs, time) | self.model.matrices
        values |= zip(self.model.compartments, self.compartments_in(state), strict=True)
        for name, definition in self.model.definitions.items():
            values[name] = definition.evaluate(values)
        return values

    def derivatives(self, inputs: Mapping[str, Any], time: Any, state: Floats) -> Floats:
        """The right-hand side by numpy, sharing nothing with the compiled kernels."""
        values, derivatives = self.values_at(inputs, time, state), np.empty(state.shape)
        for view, equation in zip(
            derivatives.reshape(-1, self.strata.size, *state.shape[1:]), self.model.equations.values(), strict=True
        ):
            rate = equation.evaluate(values)
            view[...] = self.strata.to_rows(rate, self.strata.all, state.shape[1:]) if self.strata else rate
        return derivatives
