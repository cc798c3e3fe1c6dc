"""Data that have been read for a fit."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from sir_pipeline.analysis.fit.reporting_delays import Delay
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import Floats


@dataclass(frozen=True)
class Observed:
    """One series, without its missing values and in order of time."""

    expression: Expression
    times: Floats
    values: Floats
    since: Floats | None
    """For counts: when each began."""
    held_out: tuple[Floats, Floats]
    """The times and values after `until`. For a binomial, those are proportions."""
    likelihood: str
    has_own_noise: bool
    """Whether it has a dispersion or a variance to itself."""
    trials: Floats | None
    delay: Delay | None


@dataclass(frozen=True)
class Observations:
    columns: dict[str, Observed]
    origin: datetime | None
    notes: list[str]
    """What was read."""
    warnings: list[str]

    @property
    def values(self) -> Floats:
        return np.concatenate([each.values for each in self.columns.values()])
