"""The studies of one Snakemake run, as the Snakefile sees them."""

import glob
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
from pydantic import Field

from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.files import digest
from sir_pipeline.model.fields import Whole
from sir_pipeline.pipeline import lock, status
from sir_pipeline.pipeline.target import Target, read_targets
from sir_pipeline.reading.document import Form, from_mapping

RESULTS = Path("results")
GALLERY = RESULTS / "index.html"

_OUTPUT_MEGABYTES = 1500
_SLOWER_PROCESSOR = 4
_START_UP_MINUTES = 10


class ConfigForm(Form):
    studies: list[str] | str = Field(min_length=1)
    """The study files to run: paths or globs."""
    jobs_per_study: Whole | None = Field(None, ge=1)
    """How many jobs share a sweep. By default it follows from the sweep's size."""
    scheduler: str | None = None
    """The address of a dask scheduler to compute on."""
    summary: bool = True
    """Whether a run ends with a summary of its studies."""


@contextmanager
def exit_on_bad_input() -> Iterator[None]:
    """Snakemake would wrap the message in a traceback, and exit with another status."""
    try:
        yield
    except StudyError as error:
        click.echo(f"Error: {error}", err=True)
        os._exit(2)


def expand(patterns: list[str]) -> list[Path]:
    paths: list[Path] = []
    for pattern in map(os.path.expanduser, patterns):
        literal = Path(pattern).exists() or not glob.has_magic(pattern)
        found = [pattern] if literal else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207  It may be absolute.
        if not found:
            raise StudyError(f"no study file matches {quoted(pattern)}.", "Check the path, from the working directory.")
        paths += map(Path, found)
    return paths


@dataclass(frozen=True)
class OutputJob:
    rule: str
    target: Target
    output: str


class Project:
    def __init__(self, config: Mapping[str, Any], is_main_process: bool) -> None:
        with exit_on_bad_input():
            self.config = from_mapping(config, "config").parse(ConfigForm)
            patterns = self.config.studies
            sources = expand([patterns] if isinstance(patterns, str) else patterns)
            self.targets = {target.study.name: target for target in read_targets(sources, RESULTS)}
        if is_main_process:
            for target in self.targets.values():
                target.drop_false_stamps()

    def start(self) -> None:
        with exit_on_bad_input():
            self._lock = lock.acquire(RESULTS)
            for target in self.targets.values():
                target.check_room()
                for leftover in target.folder.glob(".partial-*"):
                    leftover.unlink(missing_ok=True)

    def finish(self) -> None:
        if self.config.summary:
            click.echo(summary(list(self.targets.values()), RESULTS))

    @property
    def output_jobs(self) -> list[OutputJob]:
        def rule(output: str, study: str) -> str:
            plain = re.sub(r"\W", "_", study, flags=re.ASCII)
            return f"make_{output}_of_{plain}" + f"_{digest(study)[:6]}" * (plain != study)

        return [
            OutputJob(rule(output, name), each, output)
            for name, each in self.targets.items()
            for output in each.requests
        ]

    @property
    def everything(self) -> list[str]:
        paths = [target.stamp("cube") for target in self.targets.values()]
        for job in self.output_jobs:
            paths += [job.target.stamp(job.output), *job.target.plain_files(job.output)]
        return list(map(str, paths))

    def source(self, wildcards: Any) -> str:
        return self.targets[wildcards.study].relative_source

    def _jobs(self, study: str) -> int:
        return 1 if self.config.scheduler else self.targets[study].plan.jobs(self.config.jobs_per_study)

    def parts(self, wildcards: Any) -> list[str]:
        """The stamps of a sweep's shares. A small sweep has none: the job that publishes it does it all."""
        jobs, stamp = self._jobs(wildcards.study), self.targets[wildcards.study].stamp("cube")
        return [f"{stamp}.{part}-of-{jobs}" for part in range(1, jobs + 1) if jobs > 1]

    def threads(self, wildcards: Any, cores: int) -> int:
        target = self.targets[wildcards.study]
        jobs = self._jobs(wildcards.study)
        if self.config.scheduler or (jobs > 1 and not hasattr(wildcards, "part")):
            return 1
        return min(target.plan.threads_that_fit(cores), math.ceil(len(target.plan.blocks) / jobs))

    def megabytes(self, wildcards: Any, threads: int, attempt: int) -> int:
        return math.ceil(1.25 * self.targets[wildcards.study].plan.memory(threads) / 2**20) * attempt

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        seconds = self.targets[wildcards.study].plan.seconds / self._jobs(wildcards.study) / threads
        return math.ceil(_START_UP_MINUTES + _SLOWER_PROCESSOR * seconds / 60) * attempt


def output_resources(job: OutputJob, cores: int) -> dict[str, Any]:
    """Only equilibria take time in proportion to the grid, and only they use threads."""
    runs = job.target.study.grid.size * (job.output == "equilibrium")
    threads = max(1, min(cores, 8, runs // 2**20))
    minutes = 2 * _START_UP_MINUTES + math.ceil(runs * 2e-5 / threads / 60)
    return {"threads": threads, "megabytes": _OUTPUT_MEGABYTES + 100 * threads, "minutes": minutes}


def summary(targets: list[Target], results: Path) -> str:
    gallery = results / GALLERY.name
    return "\n".join([*map(status.of_target, targets), *[f"To browse the results, open {gallery}"] * gallery.exists()])
