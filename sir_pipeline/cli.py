"""The `sir-pipeline` command. Each subcommand imports what it needs, so that all start quickly."""

import errno
import signal
import sys
from pathlib import Path
from typing import Any

import click

from sir_pipeline.errors import StudyError
from sir_pipeline.pipeline import warm
from sir_pipeline.pipeline.python_path import keep_clone_importable
from sir_pipeline.progress import IS_A_JOB
from sir_pipeline.version import __version__

_SIGNAL_EXIT_BASE = 128
"""Shells report a process that signal n ended as status 128 + n. Python reports it as -n."""
_PATH = click.Path(path_type=Path, readable=False)
_directory = click.option("--directory", "-d", type=_PATH, default=".", help="The folder that holds results/.")


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except StudyError as error:
            click.echo(f"Error: {error}", err=True)
            context.exit(2)
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            fix = "\nFree some space and run the same command again: finished work is kept." if full else ""
            raise click.ClickException(f"{error}{fix}") from None


class _WithSnakemakeArguments(click.Command):
    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        split = arguments.index("--") if "--" in arguments else len(arguments)
        context.obj = arguments[split + 1 :]
        try:
            return super().parse_args(context, arguments[:split])
        except click.NoSuchOption as error:
            raise click.UsageError(f"{error.format_message()} Snakemake's options go after --.", context) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Sweep epidemic models over grids of parameters."""


@main.command(cls=_WithSnakemakeArguments)
@click.argument("studies", metavar="STUDY... [-- SNAKEMAKE ARGS]", type=_PATH, nargs=-1, required=True)
@_directory
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the dask cluster whose scheduler is here.")
@click.option("--slurm", is_flag=True, help="Submit the work as SLURM jobs.")
@click.option("--verbose", "-v", is_flag=True, help="Show Snakemake's own lines, which otherwise go to a log.")
@click.pass_context
def run(
    context: click.Context, studies: list[Path], directory: Path, scheduler: str | None, slurm: bool, verbose: bool
) -> None:
    """Run studies on all cores, or carry on with them."""
    if sys.platform == "win32":
        raise StudyError("`run` does not work on native Windows.", "Install and run sir-pipeline in WSL.")
    keep_clone_importable()
    if not slurm:
        context.with_resource(warm.serving())
    from sir_pipeline.pipeline.dependencies import in_dependency_order
    from sir_pipeline.pipeline.launch import launch
    from sir_pipeline.pipeline.project import RESULTS, summary

    targets, code = [], 0
    for ready in in_dependency_order(studies, directory / RESULTS):
        targets += ready
        if code := launch(ready, directory, scheduler, slurm, verbose, context.obj):
            break
    if code == -signal.SIGHUP:  # There is no terminal left to write to.
        context.exit(_SIGNAL_EXIT_BASE - code)
    click.echo(summary(targets, directory / RESULTS))
    if code:
        click.echo("The run did not finish. The same command carries on from here.", err=True)
    context.exit(code if code >= 0 else _SIGNAL_EXIT_BASE - code)


@main.command()
@click.argument("studies", metavar="STUDY...", type=_PATH, nargs=-1, required=True)
@_directory
def check(studies: list[Path], directory: Path) -> None:
    """Validate studies and say what they need. It tries a few runs, and writes no results."""
    from sir_pipeline.pipeline.describe import describe
    from sir_pipeline.pipeline.project import RESULTS
    from sir_pipeline.pipeline.target import read_targets

    for target in read_targets(studies, directory / RESULTS):
        click.echo(describe(target))
        target.check_ready()


@main.command()
@click.argument("directory", metavar="[DIR]", type=_PATH, default=".")
def init(directory: Path) -> None:
    """Write a small commented study to start from."""
    import json
    import shlex

    from sir_pipeline.files import write_text
    from sir_pipeline.outputs.schema import json_schema

    path, schema = directory / "study.yaml", directory / "study.schema.json"
    if path.exists():
        raise StudyError(f"{path} exists already, and was left as it is.", "Rename it, or give another folder.")
    directory.mkdir(parents=True, exist_ok=True)
    if not schema.exists():
        write_text(schema, json.dumps(json_schema(), indent=1) + "\n")
    starter = (Path(__file__).parent / "pipeline" / "starter.yaml").read_text(encoding="utf-8")
    write_text(path, f"# yaml-language-server: $schema={schema.name}\n{starter}")
    click.echo(f"Wrote {path}, and a schema for editors beside it. Next: sir-pipeline run {shlex.quote(str(path))}")


@main.command()
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the built-in models, or print one to copy and edit."""
    from sir_pipeline.engine.kinds import OWN_MODELS
    from sir_pipeline.model.reader import BUILT_IN, built_in

    if name is None:
        for model in (built_in(key, OWN_MODELS) for key in [*BUILT_IN, *OWN_MODELS]):
            click.echo(f"{model.name:18}{model.description} ({', '.join(model.parameters)})")
    elif (model := built_in(name, OWN_MODELS)).name in BUILT_IN:
        click.echo(BUILT_IN[model.name].read_text(encoding="utf-8"), nl=False)
    else:
        click.echo(f"# {model.description}.\n# It has no flows to edit. Its parameters are:")
        for key, parameter in model.parameters.items():
            choices = f": {' or '.join(parameter.words)}" if parameter.words else ""
            click.echo(f"#   {key:12}{parameter.description}{choices}")


@main.command("import")
@click.argument("file", type=_PATH)
@click.option("--infected", metavar="E,I", default="", help="The ids of the infected species. By default a guess.")
@click.option("--end", type=click.FloatRange(0, 1e30, min_open=True), help="When runs stop. By default a guess.")
def import_(file: Path, infected: str, end: float | None) -> None:
    """Print a study with the model of an SBML file."""
    from importlib.util import find_spec

    if not find_spec("libsbml"):
        raise StudyError("importing SBML needs python-libsbml.", "Install it with: pip install python-libsbml")
    from sir_pipeline.sbml.writing import imported

    names = list(dict.fromkeys(filter(None, map(str.strip, infected.split(",")))))
    click.echo(imported(file, names, end).encode(), nl=False)


@main.command()
@click.argument("studies", metavar="[STUDY...]", type=_PATH, nargs=-1)
@_directory
def status(studies: list[Path], directory: Path) -> None:
    """Show progress and flagged runs: of these studies, or of all in results/."""
    from sir_pipeline.pipeline.project import RESULTS
    from sir_pipeline.pipeline.status import of_folder, of_target
    from sir_pipeline.pipeline.target import read_targets

    results = directory / RESULTS
    found = map(of_target, read_targets(studies, results)) if studies else map(of_folder, sorted(results.glob("*/")))
    click.echo("\n".join(filter(None, found)) or f"There are no results in {results}.")


@main.command()
@click.argument("paths", metavar="[CUBE...]", type=_PATH, nargs=-1)
@_directory
def verify(paths: list[Path], directory: Path) -> None:
    """Read cubes whole, and report missing or damaged chunks.

    CUBE is a store, a study's folder of results or a study file. The default is every store in results/.
    """
    from sir_pipeline.cube.chunks import own_attributes
    from sir_pipeline.cube.verify import faults
    from sir_pipeline.pipeline.project import RESULTS
    from sir_pipeline.pipeline.status import stores_in

    places = [directory / RESULTS / path.stem if path.is_file() else path for path in paths] or [directory / RESULTS]
    damaged = False
    for store in (store for place in places for store in stores_in(place)):
        found = list(faults(store))
        sound = "whole" if own_attributes(store) else "reads whole; it is a copy, so missing chunks cannot be told"
        click.echo("\n  ".join([f"{store}: {'damaged' if found else sound}", *found]))
        damaged |= bool(found)
    if damaged:
        raise click.ClickException("Move each damaged store away, and run its study again.")


@main.command(hidden=True)
@click.argument("descriptor", type=int)
def serve_jobs(descriptor: int) -> None:
    warm.serve(descriptor, lambda arguments: main(arguments, prog_name="sir-pipeline"))


@main.group(hidden=True)
@click.option("--threads", type=int, default=1)
def job(threads: int) -> None:
    """The workflow's own steps. They are not public."""
    from sir_pipeline.pipeline import jobs

    jobs.use_cores(threads)
    IS_A_JOB.set(True)


@job.command("sweep")
@click.argument("study", type=_PATH)
@click.argument("stamp", type=_PATH)
@click.option("--part", type=(int, int))
@click.option("--scheduler")
def sweep_job(study: Path, stamp: Path, part: tuple[int, int] | None, scheduler: str | None) -> None:
    from sir_pipeline.pipeline import jobs

    jobs.sweep(jobs.target_of(study, stamp), stamp, part, scheduler)


@job.command("output")
@click.argument("name")
@click.argument("study", type=_PATH)
@click.argument("stamp", type=_PATH)
def output_job(name: str, study: Path, stamp: Path) -> None:
    from sir_pipeline.pipeline import jobs

    jobs.make_output(jobs.target_of(study, stamp), name, stamp)


@job.command("gallery")
@click.argument("page", type=_PATH)
def gallery_job(page: Path) -> None:
    from sir_pipeline.pipeline.gallery import make_gallery

    make_gallery(page)
