"""A study's numeric axes and sampled ranges as continuous spans, for sensitivity and fitting."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.model.system import Floats
from sir_pipeline.study.designs import stretch
from sir_pipeline.study.study import Study


@dataclass(frozen=True)
class Factor:
    name: str
    low: float
    high: float
    logarithmic: bool

    def value(self, unit: Floats) -> Floats:
        return stretch(unit, self.low, self.high, self.logarithmic)

    def unit(self, value: float) -> float:
        low, high, value = np.log([self.low, self.high, value]) if self.logarithmic else (self.low, self.high, value)
        return float((value - low) / (high - low))

    def slope(self, value: Any) -> Any:
        """The change in value per unit."""
        return value * float(np.log(self.high / self.low)) if self.logarithmic else self.high - self.low

    def reach(self, unit: Any) -> Any:
        """The units over which the model may change much. A tiny value in a wide range may matter by its own size."""
        value = self.value(unit)
        return np.where(
            self.logarithmic or self.low < 0, 1, np.where(value > 0, np.minimum(value / self.slope(value), 1), 1e-3)
        )


def factors(study: Study) -> list[Factor]:
    found = []
    for name, dimension in study.grid.swept.items():
        if dimension.name == "sample":
            ends = [dimension.stated["ranges"][name][end] for end in ("from", "to")]
        elif dimension.is_numeric_axis:
            ends = [dimension.labels.min(), dimension.labels.max()]
        else:
            continue
        if ends[0] != ends[1]:
            found.append(Factor(name, float(min(ends)), float(max(ends)), name in dimension.logarithmic))
    return found
