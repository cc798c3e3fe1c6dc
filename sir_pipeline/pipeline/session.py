"""What must happen in Snakemake's main process before a study's jobs start.

A module does not run `onstart`, and an including workflow has its own. So this is called as the jobs are planned.
"""

import atexit
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from sir_pipeline.cube import chunks
from sir_pipeline.errors import StudyError, quoted
from sir_pipeline.files import SNAKEFILE
from sir_pipeline.pipeline import lock, warm
from sir_pipeline.pipeline.python_path import SAFE_PATH
from sir_pipeline.pipeline.target import STAMPS, Target


class Session:
    """`workflow` is Snakemake's object of that name."""

    def __init__(self, workflow: Any, results: Path) -> None:
        self._workflow, self._results = workflow, results
        self._prepared: set[str] = set()
        self._until_exit = ExitStack()
        atexit.register(self._until_exit.close)

    @property
    def _will_run(self) -> bool:
        workflow = self._workflow
        return workflow.is_main_process and workflow.executor_plugin is not None and not workflow.dryrun

    @property
    def _is_own_workflow(self) -> bool:
        own = SNAKEFILE.resolve()
        return Path(self._workflow.main_snakefile).resolve() in (own, own.parents[1] / own.name)

    @cached_property
    def _lock(self) -> Any:
        if self._workflow.executor_plugin.common_settings.local_exec:
            self._until_exit.enter_context(warm.serving())
        else:
            warm.hide_server()
            check_python_for_clusters()
            if self._is_own_workflow:  # Another workflow's rules may rely on Python's usual path.
                os.environ.update(SAFE_PATH)
        return lock.acquire(self._results)

    def prepare(self, target: Target, rules: dict[Path, str]) -> None:
        """`rules` names the rule that computes each of the study's stores."""
        if not self._workflow.is_main_process or target.study.name in self._prepared:
            return
        self._prepared.add(target.study.name)
        forced = [store for store, rule in rules.items() if self._is_forced(store, rule)]
        # Snakemake notices when a plain file has been deleted, but not when a store has, or holds something else.
        for store, name in target.stores.items():
            if target.stamp(name).exists() and (store in forced or not target.is_current(store)):
                self._workflow.dag.forcefiles.add(str(target.stamp(name)))
        if not self._will_run:
            return
        self._lock  # noqa: B018  It is held until the process ends.
        for store in forced:
            chunks.supersede(store)
        target.check_ready()
        if notice := target.upgrade_notice():
            click.echo(f"{target.study.name}: {notice}", err=True)
        for leftover in target.folder.glob(".partial-*"):
            leftover.unlink(missing_ok=True)
        for stamp in (target.folder / STAMPS).glob("*"):
            if stamp.stat().st_mtime > time.time():  # Snakemake would take a store for a failed job's, and delete it.
                os.utime(stamp)

    def _is_forced(self, store: Path, rule: str) -> bool:
        asked = self._workflow.dag_settings
        named = {*asked.forcerun, *(asked.targets if asked.forcetargets else ())}
        return asked.forceall or rule in named or store in map(Path, named)

    @cached_property
    def cores(self) -> int:
        """The most that one job should ask for. SLURM keeps a job that no node can hold waiting for ever."""
        workflow = self._workflow
        cores = workflow.resource_settings.cores or 1
        if not workflow.is_main_process:  # A job works out its threads anew, and must stay within what it was given.
            return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK", cores)))
        if getattr(workflow.executor_plugin, "name", "") != "slurm":
            return cores
        defaults = " ".join(getattr(workflow.resource_settings.default_resources, "args", ()))
        asked = re.search(r"slurm_partition=['\"]?([\w.,-]+)", defaults)
        return min(cores, _cores_of_largest_node(asked[1] if asked else None) or cores)


def _cores_of_largest_node(partition: str | None) -> int | None:
    """Ask SLURM about `partition`, or about the default partition if none is given."""
    with suppress(OSError, subprocess.SubprocessError):
        command = ["sinfo", "--noheader", "--exact", "--format", "%P %c"]
        lines = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
        nodes = re.findall(r"^(\S+?)(\*?) (\d+)", lines, re.MULTILINE)
        usable = (count for name, default, count in nodes if (name in partition.split(",") if partition else default))
        return max(map(int, usable), default=None)
    return None


def check_python_for_clusters(python: str = sys.executable) -> None:
    if re.search(r"[\s'\"$&;()|<>*?`\\]", python):
        raise StudyError(
            f"Snakemake cannot start cluster jobs with {quoted(python)}, as it does not quote that path.",
            "Make the environment in a folder whose path has no spaces or shell symbols.",
        )
