"""What a comparison asks, checked against its study."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sir_pipeline.analysis.compare.quantities import Quantities
from sir_pipeline.analysis.selection import Position, View, evenly
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import Integers
from sir_pipeline.study.grid import Grid
from sir_pipeline.study.study import Study


@dataclass(frozen=True)
class Question:
    quantities: Quantities
    results: tuple[str, ...]
    baseline: Position
    over: tuple[str, ...]
    """The uncertain dimensions, in the grid's order."""
    given: tuple[str, ...]
    """The dimensions that are circumstances and not choices, so that each of their values has its own best."""
    requirement: Expression | None
    confidence: float
    costs: dict[str, Expression]

    @property
    def least_chance(self) -> float:
        """The lowest probability at which a scenario is feasible. The margin lets 19/20 meet 0.95 despite rounding."""
        return self.confidence - 1e-12

    @property
    def study(self) -> Study:
        return self.quantities.study

    @cached_property
    def scenarios(self) -> Grid:
        return Grid(tuple(each for each in self.study.grid.dimensions if each.name not in self.over))

    @cached_property
    def uncertainty(self) -> Grid:
        return Grid(tuple(self.study.grid[name] for name in self.over))

    def label(self, position: Position) -> str:
        varied = {name: index for name, index in position.items() if len(self.study.grid[name]) > 1}
        return View(self.study).label(varied) or "the study"

    def label_of(self, scenario: int) -> str:
        return self.label(self.scenarios.position(scenario))

    def is_baseline(self, scenario: int) -> bool:
        return bool(self.baseline) and self.baseline.items() <= self.scenarios.position(scenario).items()

    @property
    def expressions(self) -> list[Expression]:
        """The costs, and the requirement if there is one."""
        return [*self.costs.values(), *filter(None, [self.requirement])]

    def runs_at(self, position: Position, most: int) -> Integers:
        """Some of a scenario's runs, spread evenly over its uncertainty."""
        uncertain = self.uncertainty
        draws = dict(zip(uncertain.names, uncertain.indices(evenly(uncertain.size, most)), strict=True))
        return np.atleast_1d(View(self.study).run_at(position | draws))  # type: ignore[arg-type]
