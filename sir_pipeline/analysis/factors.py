"""A study's numeric axes and sampled ranges as continuous spans, for sensitivity and fitting."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.model.expression import name as named
from sir_pipeline.model.expression import needed_by
from sir_pipeline.model.functions import COMPARISONS
from sir_pipeline.model.system import Floats
from sir_pipeline.study.designs import from_unit_interval
from sir_pipeline.study.study import Study


@dataclass(frozen=True)
class Factor:
    name: str
    low: float
    high: float
    logarithmic: bool
    levels: tuple[float, ...] = ()
    """If it is discrete: its values, each as likely as the others."""

    def value(self, unit: Floats) -> Floats:
        if self.levels:
            return np.array(self.levels)[(unit * len(self.levels)).astype(int)]
        return from_unit_interval(unit, self.low, self.high, self.logarithmic)

    def unit(self, value: float) -> float:
        low, high, value = np.log([self.low, self.high, value]) if self.logarithmic else (self.low, self.high, value)
        return float((value - low) / (high - low))

    def slope(self, value: Any) -> Any:
        """The derivative of the value by the unit coordinate, which runs from 0 to 1 across the range."""
        return value * float(np.log(self.high / self.low)) if self.logarithmic else self.high - self.low

    def reach(self, unit: Any) -> Any:
        """The typical scale of the factor, in unit coordinates, for finite differences and damping.

        It is the whole range, except for a small value in a linear range, whose scale is its own size.
        """
        value = self.value(unit)
        return np.where(
            self.logarithmic or self.low < 0, 1, np.where(value > 0, np.minimum(value / self.slope(value), 1), 1e-3)
        )


def factors(study: Study, discrete: Collection[str] = ()) -> list[Factor]:
    found = []
    for name, dimension in study.grid.swept.items():
        if dimension.name == "sample" and not dimension.is_table:
            ends = [dimension.stated["ranges"][name][end] for end in ("from", "to")]
        elif dimension.is_numeric_axis:
            ends = [dimension.labels.min(), dimension.labels.max()]
        else:
            continue
        if ends[0] != ends[1]:
            levels = tuple(sorted(dimension.labels.tolist())) if name in discrete else ()
            found.append(Factor(name, float(min(ends)), float(max(ends)), name in dimension.logarithmic, levels))
    return found


def switches(study: Study) -> list[str]:
    """The axes that seem to choose between alternatives, so that values between their own would mean nothing.

    One does if it is a condition by itself, as in if(masks, 0.5, 1). So does a list of whole numbers that is compared
    with constants or rounded, as in if(policy > 1, 0.5, 1). A threshold, as in I > limit, does not.
    """
    conditions, compared = set[str](), set[str]()

    def apply(symbol: str, operands: list[tuple[set[str], bool]]) -> tuple[set[str], bool]:
        names = set().union(*(used for used, _ in operands))
        for used, is_name in {"if": operands[:1], "and": operands, "or": operands}.get(symbol, []):
            conditions.update(used if is_name else ())
        if symbol in (*COMPARISONS, "floor", "mod", "sign") and not names & {"t", *study.model.compartments}:
            compared.update(() if names & study.model.definitions.keys() & study.varying_in_time else names)
        return names, False

    for expression in study.expressions:
        expression.fold(lambda token: ({token} if isinstance(token, str) else set(), True), apply)
    aliases = {key: each for key, each in (study.formulas | study.model.definitions).items() if each.lone_name}
    conditions, compared = needed_by(conditions, aliases), study.needs(study.model.needs(map(named, compared)))
    return [
        axis.name
        for axis in study.grid.dimensions
        if axis.is_numeric_axis and len(axis) > 1
        if axis.name in conditions
        or (axis.name in compared and isinstance(axis.stated, list) and not (axis.labels % 1).any())
    ]
