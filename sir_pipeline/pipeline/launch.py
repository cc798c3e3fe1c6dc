"""Running the packaged workflow in any folder."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import click

from sir_pipeline.errors import Place, StudyError
from sir_pipeline.files import SNAKEFILE, digest, write_text
from sir_pipeline.pipeline import lock
from sir_pipeline.pipeline.project import RESULTS
from sir_pipeline.pipeline.session import check_python_for_clusters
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
    lock.acquire(results).release()  # Snakemake will hold it. Asking first spares a live run any disturbance.
    config = {
        "studies": [str(target.source.absolute()) for target in targets],
        "scheduler": scheduler,
        "summary": False,
    }
    config_file = (directory / ".snakemake" / f"sir-pipeline-{digest(config)}.json").absolute()
    config_file.parent.mkdir(exist_ok=True)
    write_text(config_file, json.dumps(config))
    command = [sys.executable, "-m", "snakemake", "--snakefile", SNAKEFILE]
    command += ["--configfile", config_file, "--directory", directory.absolute()]
    command += ["--profile", SNAKEFILE.parent / "profiles" / "slurm"] if slurm else ["--cores", "all"]
    # The workflow's own lock takes the place of Snakemake's, which outlives a kill.
    command += ["--nolock", "--rerun-incomplete", "--keep-going", "--scheduler", "greedy"]
    for target in targets:
        if not verbose and (notice := target.upgrade_notice()):
            click.echo(f"{target.study.name}: {notice}", err=True)
    lines = None if verbose else subprocess.PIPE
    with subprocess.Popen([*map(str, command), *extra], stderr=lines, text=True, errors="replace") as snakemake:
        stopped = threading.Event()

        def stop(number: int, _: object) -> None:
            stopped.set()
            if number == signal.SIGTERM:  # The terminal sends Ctrl-C to Snakemake too, which then stops its jobs.
                snakemake.send_signal(signal.SIGINT)

        signal.signal(signal.SIGINT, stop)
        signal.signal(signal.SIGTERM, stop)
        if not verbose and (cause := watch(snakemake, targets, results)) and not stopped.is_set():
            click.echo(f"{cause}\nSnakemake's own lines are in {results / LOG}.", err=True)
        return snakemake.wait()
