"""What an engine fills in for a batch of runs."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.codes import PeakKind
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.strata import Strata
from sir_pipeline.model.system import Floats

_STORED, _TEMPORARY = ("peak_size", "peak_time", "total_infected", "error", "step"), ("own_error", "steps", "trough")
NUMBERS = (*_STORED, *_TEMPORARY)
"""The fields that hold one float for each run."""


@dataclass(frozen=True)
class Results:
    peak_size: Floats
    peak_time: Floats
    peak_kind: NDArray[np.int8]
    total_infected: Floats
    error: Floats
    step: Floats
    status: NDArray[np.int8]
    cause: NDArray[np.int8]
    """Like the next five, it is not stored."""
    own_error: Floats
    """The largest error of the peak, the total and the infected, each relative to its own size."""
    steps: Floats
    trough: Floats
    """The fewest infected between two times at which there is at least one."""
    resurging: NDArray[np.int8]
    """1 if the peak expression is growing at the end, fast enough to grow e-fold in another span."""
    handed_over: NDArray[np.int8]
    """1 if `adaptive` found the run stiff, and it was integrated implicitly."""
    final: Floats
    """(compartment, run)"""
    curves: NDArray[Any]
    """(saved compartment, run, time), which may hold more runs than the other arrays."""
    measured: dict[str, NDArray[Any]]
    """(run, *groups), and for a curve then time."""
    offset: int = 0
    """The place in `curves` of the first run."""

    @classmethod
    def empty(
        cls,
        runs: int,
        compartments: int,
        saved: int,
        times: int,
        precision: str = "float64",
        measures: Mapping[str, Measure] = MappingProxyType({}),
        strata: Strata = Strata(),  # noqa: B008  It is frozen.
    ) -> "Results":
        # Large arrays get large pages, which are far cheaper. What a cube does not keep is apart, so that it is freed.
        kept, temporary = np.empty((len(_STORED) + compartments, runs)), np.empty((len(_TEMPORARY), runs))
        floats = dict(zip(_STORED, kept, strict=False)) | dict(zip(_TEMPORARY, temporary, strict=True))
        codes = {name: np.zeros(runs, np.int8) for name in ("peak_kind", "status", "cause", "resurging", "handed_over")}
        arrays: dict[str, Any] = floats | codes
        arrays["measured"] = {
            name: np.empty((*shape, times), precision) if each.is_curve else np.empty(shape)
            for name, each in measures.items()
            for shape in [(runs, *strata.lengths(strata.groupings(each.by)))]
        }
        return cls(**arrays, final=kept[len(_STORED) :], curves=np.empty((saved, runs, times), precision))

    def part(self, start: int, stop: int) -> "Results":
        """A view of some of the runs."""
        per_run = [field.name for field in fields(self) if field.name not in ("curves", "measured", "offset")]
        measured = {name: values[start:stop] for name, values in self.measured.items()}
        return replace(
            self,
            **{name: getattr(self, name)[..., start:stop] for name in per_run},
            measured=measured,
            offset=self.offset + start,
        )

    @property
    def own_curves(self) -> NDArray[Any]:
        return self.curves[:, self.offset : self.offset + len(self.status)]

    def classify_peaks(self, start: float, end: float) -> None:
        self.peak_kind[:] = PeakKind.INSIDE
        self.peak_kind[self.peak_time == start] = PeakKind.AT_START
        self.peak_kind[self.peak_time == end] = PeakKind.AT_END
