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
from sir_pipeline.model.schedule import Cue, Effect, Timetable, row_inputs

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Runs:
    """A batch of runs, along the last axis."""

    initial: Floats
    """(compartment, run)"""
    inputs: dict[str, Floats]
    """(run) for each of the system's inputs, while no change is in force."""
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
    cues: tuple[Cue, ...] = ()
    """One for each change."""
    effects: tuple[Effect, ...] = ()
    tables: tuple[str, ...] = ()
    measures: dict[str, Measure] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        formulas = {name: as_text(formula) for name, formula in self.formulas.items()}
        cues = [
            [cue.when is None, cue.once, [move.arrow for move in cue.moves], list(map(as_text, cue.expressions))]
            for cue in self.cues
        ]
        kept = [*self.kept.values(), *(Measure("total", subject) for subject in self.integrals)]
        measures = [[each.kind, repr(each.subject)] for each in kept]
        # Some flows may share an arrow.
        flows = [[flow.arrow, flow.copy_of, as_text(flow.rate)] for flow in self.model.flows]
        schedule = [cues, list(map(astuple, self.effects)), self.tables]
        return digest(
            [self.model.as_mapping(described=False), flows, self.inputs, formulas, schedule, measures, self.counts_new]
        )

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def size(self) -> int:
        """The terms in its formulas."""
        model = self.model
        parts = [*(flow.rate for flow in model.flows), *model.stated_definitions.values(), *self.formulas.values()]
        parts += [test for cue in self.cues for test in cue.tests]
        return sum(len(each.code) for each in parts) + 3 * len(self.kept)

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        return self.formulas | self.model.definitions

    def needs(self, expressions: Iterable[Expression]) -> set[str]:
        """The names that these use, directly or not."""
        return needed_by((name for expression in expressions for name in expression.names), self.definitions)

    @cached_property
    def depends_on_time(self) -> bool:
        return "t" in self.needs(flow.rate for flow in self.model.flows)

    @cached_property
    def with_tables_held(self) -> "System":
        """For one moment's values taken as lasting."""
        held = {
            name: formula.substitute({"t": Expression((since,))})
            for since, *_ in map(row_inputs, self.tables)
            for name, formula in self.formulas.items()
            if since in formula.names
        }
        return replace(self, formulas=self.formulas | held)

    @cached_property
    def triggered(self) -> list[int]:
        """The changes that a test starts or ends."""
        return [index for index, cue in enumerate(self.cues) if cue.tests]

    @cached_property
    def moves(self) -> list[tuple[int, Flow]]:
        """Each with its change."""
        return [(index, move) for index, cue in enumerate(self.cues) for move in cue.moves]

    @cached_property
    def kept(self) -> dict[str, Measure]:
        """The measures that an engine keeps as a run goes."""
        return {name: measure for name, measure in self.measures.items() if not measure.is_sampled}

    @property
    def counts_new(self) -> bool:
        return any(measure.kind == "new" for measure in self.measures.values())

    def counted(self, subject: Subject, flow: Flow) -> bool:
        if not isinstance(subject, Count):
            return False
        if subject.groups and flow.group not in subject.groups:
            return False
        arrow = flow.arrow if flow.copy_of is None else flow.copy_of
        return self.model.is_infection(flow) if subject.arrows is None else arrow in subject.arrows

    def _plainly(self, subject: Subject) -> Subject:
        flows = [*self.model.flows, *(move for _, move in self.moves)]
        same = all(self.counted(subject, flow) == self.model.is_infection(flow) for flow in flows)
        return Count() if same and isinstance(subject, Count) and not subject.weight else subject

    @cached_property
    def integrals(self) -> list[Subject]:
        """What a run sums up as it goes. The first is always the infections."""
        summed = (self._plainly(measure.subject) for measure in self.measures.values() if measure.is_integral)
        return list(dict.fromkeys([Count(), *summed]))

    def integral_channel(self, subject: Subject) -> int:
        """An engine can save the compartments, the integrals, and when each triggered change began, in that order."""
        return len(self.model.compartments) + self.integrals.index(self._plainly(subject))

    def trigger_channel(self, change: int) -> int:
        return len(self.model.compartments) + len(self.integrals) + self.triggered.index(change)

    def inputs_at(
        self, runs: Runs, times: Floats, began: Mapping[int, Floats] = MappingProxyType({})
    ) -> dict[str, Any]:
        """Arrays that broadcast to (run, time), by numpy. Only a run tells when triggered changes `began`."""
        inputs, timetable = {name: values[:, None] for name, values in runs.inputs.items()}, runs.timetable
        latest: dict[str, Floats] = {}
        for effect, amount in zip(self.effects, timetable.amounts[..., None], strict=True):
            name, change = effect.input, effect.change
            since = began.get(change, np.nan) if self.cues[change].tests else timetable.began(change, times)
            applies = since >= latest.get(name, -np.inf)
            inputs[name] = np.where(applies, inputs[name] * amount if effect.multiplies else amount, inputs[name])
            if not effect.multiplies:
                latest[name] = np.where(applies, since, latest.get(name, -np.inf))
        for name in self.tables:
            inputs |= zip(row_inputs(name), (times, timetable.tables[name].at(times), np.zeros(1)), strict=True)
        return {name: inputs[name] for name in self.inputs}

    def parameters_at(self, inputs: Mapping[str, Any], time: Any) -> dict[str, Any]:
        values = {**inputs, "t": time}
        for name, formula in self.formulas.items():
            values[name] = formula.evaluate(values)
        return values

    def values_at(self, inputs: Mapping[str, Any], time: Any, state: Any) -> dict[str, Any]:
        """Every name that the model's expressions may use."""
        values = self.parameters_at(inputs, time) | self.model.matrices
        values |= dict(zip(self.model.compartments, state, strict=True))
        for name, definition in self.model.definitions.items():
            values[name] = definition.evaluate(values)
        return values

    def derivatives(self, inputs: Mapping[str, Any], time: Any, state: Any) -> Floats:
        """The right-hand side by numpy, sharing nothing with the compiled kernels."""
        values = self.values_at(inputs, time, state)
        slopes = np.empty(state.shape)
        for index, equation in enumerate(self.model.equations.values()):
            slopes[index] = equation.evaluate(values)
        return slopes
