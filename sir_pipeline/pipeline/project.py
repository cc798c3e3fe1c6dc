"""The studies of one Snakemake run, as the Snakefile sees them."""

import glob
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from pydantic import Field

from sir_pipeline.errors import StudyError, near_match, quoted
from sir_pipeline.model.fields import Whole
from sir_pipeline.pipeline import status
from sir_pipeline.pipeline.dependencies import outdated
from sir_pipeline.pipeline.python_path import keep_clone_importable
from sir_pipeline.pipeline.rules import OutputRule, StoreRule, SweepRules, rule_name
from sir_pipeline.pipeline.session import Session
from sir_pipeline.pipeline.target import Target, read_targets
from sir_pipeline.reading.document import Form, from_mapping

RESULTS = Path("results")
GALLERY = RESULTS / "index.html"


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


def _own_keys(config: Mapping[str, Any]) -> Mapping[str, Any]:
    """The config may be another workflow's too, so keys that are not ours are left alone."""
    if "sir_pipeline" in config:
        return config["sir_pipeline"]
    for key in config.keys() - ConfigForm.model_fields.keys():
        if (meant := near_match(str(key), ConfigForm.model_fields)) and meant not in config:
            click.echo(f'Warning: sir-pipeline ignores the config key {quoted(key)}. Did you mean "{meant}"?', err=True)
    return {key: value for key, value in config.items() if key in ConfigForm.model_fields}


class Project:
    """`workflow` is Snakemake's object of that name."""

    gallery = str(GALLERY)

    def __init__(self, config: Mapping[str, Any], workflow: Any) -> None:
        with exit_on_bad_input():
            if Path(workflow.modifier.modify_path(self.gallery, "output")) != GALLERY:
                raise StudyError("sir-pipeline writes to results/, and cannot take a module's prefix.", "Remove it.")
            self.config = from_mapping(_own_keys(config), "config").parse(ConfigForm)
            patterns = self.config.studies
            sources = expand([patterns] if isinstance(patterns, str) else patterns)
            self.targets = {target.study.name: target for target in read_targets(sources, RESULTS)}
        self.session, self._renamed = Session(workflow, RESULTS), workflow.modifier.modify_rulename
        keep_clone_importable()
        # These go through the environment, because a module's shell commands cannot see its variables.
        # As rule parameters, they would make Snakemake rerun finished work whenever they changed.
        os.environ["SIR_PIPELINE_PYTHON"] = sys.executable
        os.environ["SIR_PIPELINE_SCHEDULER"] = self.config.scheduler or ""

    def prepare(self, target: Target, sweep_rule: str) -> None:
        rules = {
            store: self._renamed(sweep_rule if name == "cube" else OutputRule(self.session, target, name).rule)
            for store, name in target.stores.items()
        }
        with exit_on_bad_input():
            self.session.prepare(target, rules)

    def finish(self) -> None:
        if self.config.summary:
            click.echo(summary(list(self.targets.values()), RESULTS))
        for warning in outdated(list(self.targets.values()), RESULTS):
            click.echo(warning, err=True)

    @property
    def sweeps(self) -> list[SweepRules]:
        shared = self.targets, self.session, self.config.jobs_per_study, bool(self.config.scheduler), self.prepare
        return [SweepRules(*shared), *(SweepRules(*shared, name) for name in self.targets if "," in name)]

    @property
    def output_jobs(self) -> list[OutputRule]:
        return [
            OutputRule(self.session, target, output) for target in self.targets.values() for output in target.requests
        ]

    @property
    def stores(self) -> list[StoreRule]:
        return [
            StoreRule(rule_name(f"offer_{name}", study), target.stamp(name), store)
            for study, target in self.targets.items()
            for store, name in target.stores.items()
        ]

    @property
    def everything(self) -> list[str]:
        paths = [target.stamp("cube") for target in self.targets.values()]
        for job in self.output_jobs:
            paths += [job.target.stamp(job.output), *job.target.plain_files(job.output)]
        return list(map(str, paths))


def summary(targets: list[Target], results: Path) -> str:
    gallery = results / GALLERY.name
    last = [f"To browse the results, open {gallery}"] if gallery.exists() else []
    return "\n".join([*map(status.of_target, targets), *last])
