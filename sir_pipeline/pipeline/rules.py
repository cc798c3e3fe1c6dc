"""What each of the Snakefile's rules needs to know: its name, its files and its resources."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sir_pipeline.files import digest
from sir_pipeline.pipeline.session import Session
from sir_pipeline.pipeline.target import Target

# What cluster jobs ask for. They are generous, since a job that passes its request is killed.
_OUTPUT_MEGABYTES, _OUTPUT_MEGABYTES_PER_THREAD = 1500, 100
_SNAKEMAKE_MEGABYTES = 300
"""A cluster job holds two Snakemake processes besides the work."""
_MEMORY_SAFETY_FACTOR = 1.25
"""The projection leaves out small arrays."""
_TIME_SAFETY_FACTOR = 4
"""A cluster's processor may be slower than the one that the estimates assume."""
_START_UP_MINUTES = 10
"""Imports from a shared disk, and compiling, can take minutes."""
_SECONDS_PER_EQUILIBRIUM = 2e-5
"""Several times what `benchmarks/equilibrium.py` measures."""


def rule_name(verb: str, study: str) -> str:
    plain = re.sub(r"\W", "_", study, flags=re.ASCII)
    return f"{verb}_of_{plain}" if plain == study else f"{verb}_of_{plain}_{digest(study)[:6]}"


@dataclass(frozen=True)
class SweepRules:
    """The sweep rules, shared by all studies through a wildcard.

    Snakemake splits wildcards at commas, so a study with a comma in its name gets its own rules.
    """

    targets: Mapping[str, Target]
    session: Session
    jobs_per_study: int | None
    has_scheduler: bool
    prepare: Callable[[Target, str], None]
    """Takes the lock and checks the room, given the name of the sweep's rule."""
    study: str | None = None

    @property
    def rule(self) -> str:
        return rule_name("sweep", self.study) if self.study else "sweep"

    @property
    def part_rule(self) -> str:
        return rule_name("sweep_part", self.study) if self.study else "sweep_part"

    @property
    def folder(self) -> str:
        return f"results/{self.study or '{study}'}"

    @property
    def constraints(self) -> dict[str, str]:
        return {"study": "[^/,]+", "fingerprint": "[0-9a-f]+"}

    def _target(self, wildcards: Any) -> Target:
        return self.targets[self.study or wildcards.study]

    def _jobs(self, wildcards: Any) -> int:
        return 1 if self.has_scheduler else self._target(wildcards).plan.jobs(self.jobs_per_study)

    def source(self, wildcards: Any) -> str:
        return self._target(wildcards).relative_source

    def parts(self, wildcards: Any) -> list[str]:
        """The stamps of a sweep's parts. A small sweep has none: the job that publishes it does it all."""
        target, jobs = self._target(wildcards), self._jobs(wildcards)
        self.prepare(target, self.rule)
        return [f"{target.stamp('cube')}.{part}-of-{jobs}" for part in range(1, jobs + 1) if jobs > 1]

    def threads(self, wildcards: Any) -> int:
        plan, jobs = self._target(wildcards).plan, self._jobs(wildcards)
        if self.has_scheduler or (jobs > 1 and not hasattr(wildcards, "part")):
            return 1
        return min(plan.threads_that_fit(self.session.cores), math.ceil(len(plan.blocks) / jobs))

    def megabytes(self, wildcards: Any, threads: int, attempt: int) -> int:
        return (
            math.ceil(_MEMORY_SAFETY_FACTOR * self._target(wildcards).plan.memory(threads) / 2**20)
            + _SNAKEMAKE_MEGABYTES
        ) * attempt

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        seconds = self._target(wildcards).plan.seconds / self._jobs(wildcards) / threads
        return math.ceil(_START_UP_MINUTES + _TIME_SAFETY_FACTOR * seconds / 60) * attempt


@dataclass(frozen=True)
class OutputRule:
    session: Session
    target: Target
    output: str

    @property
    def rule(self) -> str:
        return rule_name(f"make_{self.output}", self.target.study.name)

    @property
    def _runs(self) -> int:
        """Only equilibria take time in proportion to the grid, and only they use threads."""
        return self.target.study.grid.size if self.output == "equilibrium" else 0

    def threads(self, wildcards: Any) -> int:
        return max(1, min(self.session.cores, 8, self._runs // 2**20))

    def megabytes(self, wildcards: Any, threads: int, attempt: int) -> int:
        return (_OUTPUT_MEGABYTES + _OUTPUT_MEGABYTES_PER_THREAD * threads + _SNAKEMAKE_MEGABYTES) * attempt

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        return (2 * _START_UP_MINUTES + math.ceil(self._runs * _SECONDS_PER_EQUILIBRIUM / threads / 60)) * attempt


@dataclass(frozen=True)
class StoreRule:
    rule: str
    stamp: Path
    path: Path
