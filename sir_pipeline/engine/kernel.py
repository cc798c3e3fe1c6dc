"""A system and a method, compiled."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from sir_pipeline.engine.equations.tableaux import TABLEAUX, Tableau
from sir_pipeline.engine.lanes.compiling import generated_module
from sir_pipeline.files import digest
from sir_pipeline.model.system import Floats, Runs, System

_PACE_SAMPLES = (0.0, 0.382, 0.707, 1.0)


def generated(kind: str, system: System, *arguments: Any) -> ModuleType:
    """The module that `generate.KIND_source` writes."""

    def write() -> str:
        return getattr(import_module("sir_pipeline.engine.generate"), f"{kind}_source")(system, *arguments)

    return generated_module(f"{kind}_{digest([system.key, repr(arguments)])}", write)


@dataclass(frozen=True)
class Kernel:
    system: System
    tableau: Tableau
    steps: ModuleType
    arrays: ModuleType

    @classmethod
    def of(cls, system: System, method: str) -> "Kernel":
        tableau = TABLEAUX[method]
        return cls(system, tableau, generated("kernel", system, tableau), generated("arrays", system))

    @property
    def addresses(self) -> tuple[int, ...]:
        return tuple(getattr(self.steps, name).address for name in ("advance", "shadow", "sample"))

    @property
    def order(self) -> int:
        """The order that the method can be trusted to have on this system."""
        return min(self.tableau.order, 2) if self.arrays.HAS_KINKS else self.tableau.order

    def _evaluate(self, function: Any, runs: Runs, time: Any) -> Floats:
        with np.errstate(all="ignore"):
            values = function(time, runs.initial, [runs.inputs[name] for name in self.system.inputs])
        result = np.empty((len(values), *runs.edges[1:].shape))
        for row, value in zip(result, values, strict=True):
            row[...] = value
        return result

    def constants(self, runs: Runs) -> Floats:
        """(constant, segment, run)"""
        return self._evaluate(self.arrays.constants, runs, None)

    def pace(self, runs: Runs) -> Floats:
        """(segment, run): the fastest rate at which the forcing turns."""
        fastest = np.zeros(runs.edges[1:].shape)
        for share in _PACE_SAMPLES if self.arrays.HAS_PACES else ():
            times = runs.edges[:-1] + share * np.diff(runs.edges, axis=0)
            for pace in self._evaluate(self.arrays.paces, runs, times):
                fastest = np.fmax(fastest, np.where(np.isfinite(pace), abs(pace), 0))
        return fastest
