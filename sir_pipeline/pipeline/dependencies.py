"""Studies that read the results of others, as a comparison reads a fit's draws."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from sir_pipeline.errors import StudyError
from sir_pipeline.pipeline.target import Target, distinct
from sir_pipeline.reading.log import collecting_paths


def _writers(paths: Iterable[Path], sources: Iterable[Path], results: Path) -> list[str]:
    """The names of the studies whose folders of results hold any of the paths."""
    folders = {parent for path in paths for parent in path.resolve().parents}
    return [source.stem for source in sources if (results / source.stem).resolve() in folders]


def in_dependency_order(sources: list[Path], results: Path) -> Iterator[list[Target]]:
    """The studies that can run together, in turn. Run each list before asking for the next, which is read only then."""
    waiting = distinct(sources, results)
    while waiting:
        ready, later = [], []
        for source in waiting:
            others = [each for each in waiting if each != source]
            with collecting_paths() as paths:
                try:
                    target: Target | None = Target.read(source, results)
                except StudyError:
                    if not _writers(paths, others, results):
                        raise
                    target = None  # The file may be missing or out of date.
            if target and not _writers(paths, others, results):
                ready.append(target)
            else:
                later.append(source)
        if not ready:  # They read each other's results, so no order is better than another.
            ready, later = [Target.read(source, results) for source in later], []
        yield ready
        waiting = later


def outdated(targets: list[Target], results: Path) -> Iterator[str]:
    """Warnings for the studies whose inputs were rewritten by others after they were read."""
    for target in targets:
        others = [each.source for each in targets if each is not target]
        if writers := _writers(target.paths, others, results):
            try:
                is_current = Target.read(target.source, results).stamps == target.stamps
            except StudyError:
                is_current = False
            if not is_current:
                yield (
                    f"Warning: {target.study.name} is out of date, since this run changed the results of "
                    f"{' and '.join(writers)} that it reads. Run it again."
                )
