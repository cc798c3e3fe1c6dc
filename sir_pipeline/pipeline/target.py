"""One study's folder of results, and the stamps that say what in it is up to date.

Snakemake deletes a job's outputs before it starts, so no job that runs declares a store: a stamp stands for it.
A stamp's name holds a fingerprint of all that decides the result. An edit that matters asks for a new stamp, and
any other edit for none.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from sir_pipeline.cube import chunks
from sir_pipeline.cube.contents import fingerprint
from sir_pipeline.cube.plan import Plan
from sir_pipeline.cube.staging import Staging
from sir_pipeline.cube.upgrades import upgrade_notice
from sir_pipeline.errors import Place, StudyError, quoted
from sir_pipeline.files import digest, write_text
from sir_pipeline.outputs.base import CUBE, Request
from sir_pipeline.outputs.table import OUTPUTS, requests
from sir_pipeline.reading.log import collecting_paths
from sir_pipeline.report.section import Section
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study import Study
from sir_pipeline.version import __version__

STAMPS = ".stamps"
_SOURCE = "source"


def _check_name(name: str, source: Path) -> None:
    if re.search(r"^[.\s]|\s$|[{}\\\x00-\x1f]|<\w+>", name) or name.casefold() == "index.html":
        fix = "Rename the file: no braces, backslashes, <tags> or leading dot."
        raise StudyError(f"{quoted(name)} cannot name a folder of results.", fix, Place(str(source)))


@dataclass(frozen=True)
class Target:
    source: Path
    study: Study
    folder: Path
    requests: dict[str, Request]
    inputs: dict[str, object]
    """For each output, what it reads besides the study."""
    paths: set[Path]
    """The files that the study names."""

    @classmethod
    def read(cls, source: Path, results: Path) -> "Target":
        with collecting_paths() as paths:
            study = read_study(source)
            _check_name(study.name, source)
            wanted = requests(study, results / study.name)
            inputs = {name: OUTPUTS[name].check(request) for name, request in wanted.items()}
        return cls(source, study, results / study.name, wanted, inputs, paths)

    @property
    def relative_source(self) -> str:
        """Spelt the same however it was given, since Snakemake reruns a job whose parameters change."""
        return os.path.relpath(self.source.parent.resolve() / self.source.name)

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.study)

    @cached_property
    def staging(self) -> Staging:
        return Staging(self.folder / CUBE, fingerprint(self.study))

    def stamp(self, name: str) -> Path:
        """The stamp of `cube`, or of an output."""
        if name == "cube":
            return self.folder / STAMPS / f"cube-{self.staging.fingerprint}"
        return self.folder / STAMPS / f"{name}-{self.staging.fingerprint}-{self._output_fingerprints[name]}"

    @property
    def stamps(self) -> list[Path]:
        return [self.stamp(name) for name in ["cube", *self.requests]]

    @cached_property
    def _output_fingerprints(self) -> dict[str, str]:
        study = self.study
        measures = [each.as_mapping() for each in study.measures.values()]
        words = digest(
            [__version__, study.description, study.model.name, study.model.as_mapping(), measures, study.figures]
        )
        found: dict[str, str] = {}
        for name, request in self.requests.items():
            earlier = [found[other] for other in self.read_by(name)]
            found[name] = digest([words, request.node.value or {}, self.inputs[name], self.read_by(name), earlier])
        return found

    def read_by(self, name: str) -> list[str]:
        """The other outputs that one builds on."""
        return [other for other in self.requests if OUTPUTS[name].reads(other)]

    def sources_of(self, name: str) -> list[Path]:
        """The stamps that an output waits for."""
        return [self.stamp(each) for each in ["cube", *self.read_by(name)]]

    def plain_files(self, name: str) -> list[Path]:
        files = OUTPUTS[name].files_for(self.requests[name])
        return [self.folder / file for file in files if not file.endswith(".zarr")]

    @property
    def stores(self) -> dict[Path, str]:
        """The paths of the study's stores, each with the name of its stamp."""
        others = {file: name for name in self.requests for file in OUTPUTS[name].files if file.endswith(".zarr")}
        return {self.folder / file: name for file, name in ({CUBE: "cube"} | others).items()}

    def is_current(self, store: Path) -> bool:
        if store == self.staging.final:
            return self.staging.is_published
        return bool(chunks.own_attributes(store)) and not chunks.is_superseded(store)

    def claim_folder(self) -> None:
        """Note which file the results are of, relative to them, so that a project can be moved."""
        self._check_folder_is_ours()
        (self.folder / STAMPS).mkdir(parents=True, exist_ok=True)
        write_text(self.folder / STAMPS / _SOURCE, os.path.relpath(self.source.resolve(), self.folder.resolve()))

    def _check_folder_is_ours(self) -> None:
        note = self.folder / STAMPS / _SOURCE
        if self.staging.is_published or not note.exists():
            return
        owner = (self.folder.resolve() / note.read_text(encoding="utf-8")).resolve()
        has_results = self.staging.final.exists() or Staging.unfinished(self.staging.final)
        if has_results and owner.exists() and not owner.samefile(self.source):
            problem = f"{self.folder} holds the results of {os.path.relpath(owner)}, which this study would replace."
            fix = f"Rename this file, use another --directory, or delete {self.folder} if they are not needed."
            raise StudyError(problem, fix, Place(str(self.source)))

    def check_ready(self) -> None:
        """Refuse, before any work, a sweep that would replace what is not its own or could not fit."""
        self._check_folder_is_ours()
        if not self.staging.is_published:
            self.staging.check_replaceable()
            self.plan.check_room(self.folder, 1 - self.staging.share_done)

    def upgrade_notice(self) -> str:
        return upgrade_notice(self.study, self.staging)


def stamped(folder: Path) -> Iterator[tuple[str, Path]]:
    """The outputs that have been made in a folder, with their stamps."""
    return ((name, stamp) for name in OUTPUTS for stamp in (folder / STAMPS).glob(f"{name}-*"))


def read_section(stamp: Path) -> Section:
    return Section.from_json(stamp.read_text(encoding="utf-8"))


def distinct(sources: list[Path], results: Path) -> list[Path]:
    found: dict[str, Path] = {}
    for source in sources:
        if (other := found.setdefault(source.stem.casefold(), source)).resolve() != source.resolve():
            problem = f"this study and {other} would share the folder {results / other.stem}."
            raise StudyError(problem, "Rename one of the files.", Place(str(source)))
    return list(found.values())


def read_targets(sources: list[Path], results: Path) -> list[Target]:
    return [Target.read(source, results) for source in distinct(sources, results)]
