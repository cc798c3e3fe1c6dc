"""Running the packaged workflow in any folder."""

import json
import os
import signal
import subprocess
from pathlib import Path

import click

from sir_pipeline.cube.cores import usable_cores
from sir_pipeline.errors import Place, StudyError
from sir_pipeline.files import SNAKEFILE, digest, write_text
from sir_pipeline.pipeline import lock
from sir_pipeline.pipeline.project import RESULTS
from sir_pipeline.pipeline.python_path import PYTHON, SAFE_PATH
from sir_pipeline.pipeline.session import check_python_for_clusters
from sir_pipeline.pipeline.stopping import stoppable
from sir_pipeline.pipeline.target import Target
from sir_pipeline.pipeline.watch import LOG, watch


def launch(
    targets: list[Target], directory: Path, scheduler: str | None, slurm: bool, verbose: bool, extra: list[str]
) -> int:
    results = directory / RESULTS
    if slurm:
        check_python_for_clusters()
    for target in targets:
        if "{" in str(target.source.resolve()) + str(directory.resolve()):
            raise StudyError(
                "Snakemake cannot use a path that holds braces.", "Rename the folder.", Place(str(target.source))
            )
        target.check_ready()
    lock.acquire(results).release()  # Snakemake takes the lock. Trying it first leaves a live run undisturbed.
    config = {
        "studies": [str(target.source.absolute()) for target in targets],
        "scheduler": scheduler,
        "summary": False,
    }
    config_file = (directory / ".snakemake" / f"sir-pipeline-{digest(config)}.json").absolute()
    config_file.parent.mkdir(exist_ok=True)
    write_text(config_file, json.dumps(config))
    command: list[object] = [*PYTHON, "-m", "snakemake", "--snakefile", SNAKEFILE]
    command += ["--configfile", config_file, "--directory", directory.absolute()]
    command += ["--profile", SNAKEFILE.parent / "profiles" / "slurm"] if slurm else ["--cores", usable_cores()]
    # Only a profile in `extra` counts: not one that the environment names, nor profiles/default in the working folder.
    command += ["--workflow-profile", "none"]
    environment = {key: value for key, value in os.environ.items() if key != "SNAKEMAKE_PROFILE"} | SAFE_PATH
    # The workflow's own lock takes the place of Snakemake's, which outlives a kill.
    command += ["--nolock", "--rerun-incomplete", "--keep-going", "--scheduler", "greedy"]
    for target in targets:
        if not verbose and (notice := target.upgrade_notice()):
            click.echo(f"{target.study.name}: {notice}", err=True)
    options = {"stderr": None if verbose else subprocess.PIPE, "text": True, "errors": "replace", "env": environment}
    with stoppable([*map(str, command), *extra], **options) as (snakemake, signals):
        if not verbose and (cause := watch(snakemake, targets, results)) and not signals:
            click.echo(f"{cause}\nSnakemake's own lines are in {results / LOG}.", err=True)
        code = snakemake.wait()
    return next((-number for number in signals if number != signal.SIGINT), code)
