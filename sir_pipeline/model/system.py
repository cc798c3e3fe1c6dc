"""A model bound to a study's formulas, and the arrays that describe a batch of its runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.files import digest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.model import Model
from sir_pipeline.model.notation import as_text

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def unchanged(name: str) -> str:
    """The input that holds a study's own value, whatever `changes` set."""
    return f"{name} unchanged"


def selector(parameter: str) -> str:
    """The input that says which of a parameter's formulas is in force."""
    return f"{parameter} formula"


@dataclass(frozen=True)
class Runs:
    """A batch of runs, along the last axis. Changes cut a run's span into segments, some of which may be empty."""

    initial: Floats
    """(compartment, run)"""
    edges: Floats
    """(segment + 1, run): the times at which segments begin and end."""
    inputs: dict[str, Floats]
    """(segment, run) for each of the system's inputs."""
    replicates: Floats
    """(run): which random stream each takes."""

    def __len__(self) -> int:
        return self.initial.shape[1]

    @property
    def population(self) -> Floats:
        return self.initial.sum(axis=0)

    def take(self, runs: Any) -> "Runs":
        inputs = {name: values[:, runs] for name, values in self.inputs.items()}
        return Runs(self.initial[:, runs], self.edges[:, runs], inputs, self.replicates[runs])

    def inputs_at(self, times: Floats) -> dict[str, Floats]:
        """(run, time). A change is in force from its time on, unless that is the end."""
        changes = self.edges[1:-1, :, None]
        segments = ((changes <= times) & (changes < self.edges[-1, :, None])).sum(axis=0)
        pick = (lambda values: np.take_along_axis(values.T, segments, axis=1)) if len(changes) else np.transpose
        return {name: pick(values) for name, values in self.inputs.items()}

    def inputs_in(self, segment: int) -> dict[str, Floats]:
        return {name: values[segment] for name, values in self.inputs.items()}


@dataclass(frozen=True)
class System:
    """All that shapes the equations, and no value that could be swept: one compiled kernel serves any grid."""

    model: Model
    forced: dict[str, tuple[Expression, ...]]
    """The formulas of each parameter that depends on t: the study's first, then those that changes set."""
    aliases: dict[str, str]
    """Parameters that always equal another. Knowing that births are `mu` lets N be proved constant."""

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        names = [name for name in self.model.parameters if name not in self.forced and name not in self.aliases]
        for parameter, formulas in self.forced.items():
            names += [name for formula in formulas for name in formula.names if name != "t"]
            names += [selector(parameter)] * (len(formulas) > 1)
        return tuple(dict.fromkeys(names))

    @cached_property
    def key(self) -> str:
        forced = {name: [as_text(formula) for formula in formulas] for name, formulas in self.forced.items()}
        return digest([self.model.as_mapping(described=False), forced, self.aliases])

    @cached_property
    def size(self) -> int:
        """The terms in its formulas."""
        model = self.model
        forcing = (formula for formulas in self.forced.values() for formula in formulas)
        return sum(
            len(each.code)
            for each in [*(flow.rate for flow in model.flows), *model.stated_definitions.values(), *forcing]
        )

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def depends_on_time(self) -> bool:
        return bool(self.forced) or any("t" in self.model.expand(flow.rate).names for flow in self.model.flows)

    def parameters_at(self, inputs: Mapping[str, Any], time: Any) -> dict[str, Any]:
        values = {**inputs, "t": time}
        for parameter, formulas in self.forced.items():
            values[parameter] = formulas[0].evaluate(values)
            for index, formula in enumerate(formulas[1:], 1):
                chosen = inputs[selector(parameter)] == index
                values[parameter] = np.where(chosen, formula.evaluate(values), values[parameter])
        return values | {alias: values[original] for alias, original in self.aliases.items()}

    def values_at(self, inputs: Mapping[str, Any], time: Any, state: Any) -> dict[str, Any]:
        """Every name that the model's expressions may use."""
        values = self.parameters_at(inputs, time) | dict(zip(self.model.compartments, state, strict=True))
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
