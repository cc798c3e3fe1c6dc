"""Counts that add up over blocks, and the sentences that report them."""

import json
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from sir_pipeline.engine.codes import Cause, PeakKind, Status
from sir_pipeline.engine.results import Results
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.labels import counts_people
from sir_pipeline.study.study import Study
from sir_pipeline.study.study_warnings import study_warnings
from sir_pipeline.words import counted, show


@dataclass(frozen=True)
class Tally:
    statuses: list[int] = field(default_factory=lambda: [0] * len(Status))
    peak_kinds: list[int] = field(default_factory=lambda: [0] * len(PeakKind))
    """Like `largest_error`, this covers only the runs that are ok."""
    largest_error: float = 0.0
    steps: list[float] = field(default_factory=list)
    """The minimum and maximum of the runs' `step`."""
    marked_within: dict[str, list[list[int]]] = field(default_factory=dict)
    """By status: the first and last position of its flagged runs along each dimension. Cubes store this name."""
    resurging: int = 0
    """The runs that are ok, and have peaked, but are growing again at the end."""
    causes: list[int] = field(default_factory=lambda: [0] * len(Cause))
    revived: int = 0
    """The runs that are ok, in which the infected fall below one person and come back."""
    deepest: list[float] = field(default_factory=list)
    """The lowest number of infected in any revived run, and that run's index."""
    handed_over: int = 0
    """The runs that were found to be stiff."""

    @classmethod
    def of(cls, study: Study, first_run: int, results: Results) -> "Tally":
        statuses = [int(np.count_nonzero(results.status == status.value)) for status in Status]
        ok = results.status == Status.OK.value
        revived = np.flatnonzero(ok & (results.trough < 1))
        deepest = int(revived[results.trough[revived].argmin()]) if len(revived) else 0
        marked_within = {}
        for status in Status:
            if status > Status.OK and statuses[status]:
                indices = study.grid.indices(first_run + np.flatnonzero(results.status == status))
                marked_within[status.name.lower()] = [[int(index.min()), int(index.max())] for index in indices]
        return cls(
            statuses,
            [int(np.count_nonzero(ok & (results.peak_kind == kind.value))) for kind in PeakKind],
            float(np.fmax.reduce(results.error, where=ok, initial=0.0)),
            [float(results.step.min()), float(results.step.max())],
            marked_within,
            int(np.count_nonzero(ok & (results.resurging > 0) & (results.peak_kind != PeakKind.AT_END.value))),
            np.bincount(results.cause[~ok], minlength=len(Cause)).tolist(),
            len(revived),
            [float(results.trough[deepest]), first_run + deepest] if len(revived) else [],
            int(np.count_nonzero(results.handed_over)),
        )

    def __add__(self, other: "Tally") -> "Tally":
        def enclosing_range(*ranges: list) -> list:
            ends = [end for pair in ranges for end in pair]
            return [min(ends), max(ends)] if ends else []

        within = self.marked_within | other.marked_within
        for status in self.marked_within.keys() & other.marked_within.keys():
            within[status] = list(map(enclosing_range, self.marked_within[status], other.marked_within[status]))
        return Tally(
            [a + b for a, b in zip(self.statuses, other.statuses, strict=True)],
            [a + b for a, b in zip(self.peak_kinds, other.peak_kinds, strict=True)],
            max(self.largest_error, other.largest_error),
            enclosing_range(self.steps, other.steps),
            dict(sorted(within.items())),
            self.resurging + other.resurging,
            [a + b for a, b in zip(self.causes, other.causes, strict=True)],
            self.revived + other.revived,
            min(filter(None, [self.deepest, other.deepest]), default=[]),
            self.handed_over + other.handed_over,
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Tally":
        tally = cls(**json.loads(text))
        return replace(
            tally, causes=[*tally.causes, *[0] * (len(Cause) - len(tally.causes))]
        )  # Older cubes have fewer.

    @property
    def runs(self) -> int:
        return sum(self.statuses)

    @property
    def flagged(self) -> int:
        return sum(self.statuses[Status.INACCURATE :])

    def headline(self, study: Study) -> str:
        runs = counted(self.runs, "run")
        verdict = f"{runs}, {self.flagged:,} flagged" if self.flagged else f"{runs}, none flagged"
        if "error" not in study.kind.diagnostics:
            return f"{verdict if self.flagged else runs}."
        if not study.settings.estimate_error:
            return f"{verdict}; the error was not estimated."
        if not self.statuses[Status.OK]:
            return f"{verdict}."
        among = " of the others" if self.flagged else ""
        return f"{verdict}; the largest estimated error{among} is {show(self.largest_error, 2)} of the population."

    def warnings(self, study: Study) -> list[str]:
        """For each kind of flagged run: how many, where, and what to change. Then what else could mislead."""
        lines = []
        for status in (Status.INACCURATE, Status.NEGATIVE, Status.DIVERGED):
            if count := self.statuses[status]:
                ranges = zip(study.grid.dimensions, self.marked_within[status.name.lower()], strict=True)
                where = ", ".join(_range_in_words(dimension, *ends) for dimension, ends in ranges if len(dimension) > 1)
                within = f", within {where}" if where else ""
                found = f"{counted(count, 'run')} flagged {status.name.lower()}{within}."
                causes = [cause for cause in Cause if cause.status == status and self.causes[cause]]
                lines.append(f"{found} {study.kind.remedy(causes, study.settings)}".strip())
        if self.revived and counts_people(study):
            lines.append(
                revival_warning(study, f"In {counted(self.revived, 'run')}", self.deepest[0], int(self.deepest[1]))
            )
        return [*lines, *study_warnings(study)]

    def remarks(self, study: Study) -> list[str]:
        end, rising = study.time.at(study.time.end), self.peak_kinds[PeakKind.AT_END]
        still = f"In {counted(rising, 'run')} the curve is still rising at {end}. Raise time.end to reach the peak."
        again = f"In {counted(self.resurging, 'run')} another wave is growing at {end}, and may top the peak."
        stiff = (
            f"In {counted(self.handed_over, 'run')} some rate is far faster than the epidemic (the model is "
            "stiff), so an implicit method took over."
        )
        remarks = ((still, rising), (again, self.resurging), (stiff, self.handed_over))
        return [remark for remark, count in remarks if count]


def revival_warning(study: Study, among: str, fewest: float, run: int) -> str:
    where = study.grid.label(run)
    depth = f"{show(fewest, 1)} of a person" if fewest > 1e-250 else "under 1e-250 of a person"
    return (
        f"{among} the infected fall below one person and then come back, from {depth}{where and f' at {where}'}. "
        "A real outbreak would have died out there; the later waves exist only in the deterministic model."
    )


def _range_in_words(dimension: Dimension, first: int, last: int) -> str:
    labels = dimension.labels
    if first == last:
        return f"{dimension.name} = {show(labels[first])}"
    if dimension.is_numeric_axis:
        return f"{dimension.name} = {show(labels[first : last + 1].min())} to {show(labels[first : last + 1].max())}"
    return f"{dimension.name} {show(labels[first])} to {show(labels[last])}"
