"""Building a store beside its final name, block by block, so that a kill at any moment loses only work in flight.

    .cube.zarr.work/FINGERPRINT/store/      the store so far
    .cube.zarr.work/FINGERPRINT/done/12     written once block 12 is on the disk
    cube.zarr                               appears by a rename, when every block is done

Every step can be repeated, and gives the same bytes. So a job that runs twice at once does no harm.
"""

import itertools
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sir_pipeline.cube import chunks
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.errors import StudyError
from sir_pipeline.files import sync, write_text
from sir_pipeline.locks import acquired


def work_folder(final: Path) -> Path:
    return final.with_name(f".{final.name}.work")


@dataclass(frozen=True)
class Staging:
    final: Path
    fingerprint: str

    @classmethod
    def unfinished(cls, final: Path) -> list["Staging"]:
        found = (cls(final, folder.name) for folder in sorted(work_folder(final).glob("*/")))
        return [staging for staging in found if staging.is_begun]

    @property
    def folder(self) -> Path:
        return work_folder(self.final) / self.fingerprint

    @property
    def store(self) -> Path:
        return self.folder / "store"

    @property
    def is_published(self) -> bool:
        stored = chunks.own_attributes(self.final).get("fingerprint")
        return stored == self.fingerprint and not chunks.is_superseded(self.final)

    @property
    def is_begun(self) -> bool:
        return chunks.own_attributes(self.store).get("fingerprint") == self.fingerprint

    @property
    def blocks(self) -> Blocks:
        """The blocks as they were first planned."""
        return Blocks(*chunks.geometry(self.store / "status"))

    @property
    def share_done(self) -> float:
        if self.is_published:
            return 1.0
        return len(self.done()) / len(self.blocks) if self.is_begun else 0.0

    def check_replaceable(self) -> None:
        if Path.cwd().is_relative_to(self.final.resolve()):
            problem = f"a store at {self.final} would take the place of the working directory."
            raise StudyError(problem, 'Give it a name of its own, such as store="my.zarr".')
        occupied = self.final.is_file() or (self.final.is_dir() and any(self.final.iterdir()))
        if occupied and not chunks.own_attributes(self.final) and self.final.exists():
            problem = f"{self.final} is in the way: it is a copy or not from sir-pipeline, or its metadata is damaged."
            raise StudyError(problem, "Move it, or choose another place for the results.")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the work folder's lock. Only the short steps that move folders need it."""
        work_folder(self.final).mkdir(parents=True, exist_ok=True)
        lock = acquired(work_folder(self.final) / "lock", wait=True)
        try:
            yield
        finally:
            lock.release()

    def begin(self, create: Callable[[Path], object]) -> None:
        """Have `create` make the empty store, unless work on it has begun or ended."""
        with self._locked():
            if self.is_begun or self.is_published:
                return
            self.check_replaceable()
            self._discard(self.folder)
            draft = self.folder.with_name(f"draft-{uuid.uuid4().hex}")
            (draft / "done").mkdir(parents=True)
            create(draft / "store")
            for path in draft.rglob("*"):
                sync(path)
            draft.rename(self.folder)

    def done(self) -> set[int]:
        return {int(path.name) for path in (self.folder / "done").glob("[0-9]*")}

    def record(self, block: int) -> dict[str, Any]:
        return json.loads((self.folder / "done" / str(block)).read_bytes())

    def mark_done(self, block: int, record: Mapping[str, Any]) -> None:
        write_text(self.folder / "done" / str(block), json.dumps(record))

    def forget_incomplete(self, names: list[str]) -> None:
        """Unmark the blocks that have lost a file, as happens on scratch disks that purge old files."""
        blocks, done = self.blocks, self.done()
        for array in (self.store / name for name in names):
            present = {entry.name for entry in os.scandir(array)}
            per_block = sum(1 for _ in chunks.chunk_positions(array, blocks.position(0)))
            for index, position in enumerate(chunks.chunk_positions(array)):
                if index // per_block in done and chunks.chunk_name(position) not in present:
                    (self.folder / "done" / str(index // per_block)).unlink(missing_ok=True)

    def publish(self, finalise: Callable[[Path], None]) -> None:
        """Have `finalise` complete the metadata, then swap the store in and clear up. Safe to repeat."""
        work = work_folder(self.final)
        if self.is_published and not (any(work.glob("*/")) and os.access(work, os.W_OK)):
            return  # A finished cube may be on a disk that cannot be written to.
        with self._locked():
            if not self.is_published:
                self.check_replaceable()
                finalise(self.store)
                for leftover in [*self.store.rglob("*.partial"), *self.store.rglob(".partial-*")]:
                    leftover.unlink(missing_ok=True)
                sync(self.store / chunks.METADATA)
                if self.final.exists():
                    self.final.rename(work / f"replaced-{uuid.uuid4().hex}")
                self.store.rename(self.final)
                sync(self.final.parent)
            for folder in work.glob("*/"):
                if not folder.name.startswith("replaced-"):
                    self._discard(folder)
                elif not chunks.remove_own_files(folder):
                    names = (self.final.with_name(f"{self.final.name}.kept-{count}") for count in itertools.count(1))
                    folder.rename(next(name for name in names if not name.exists()))

    def _discard(self, folder: Path) -> None:
        """Rename first, so that a folder that is half deleted is never taken for work in progress."""
        discarded = folder.with_name(f"discarded-{uuid.uuid4().hex}")
        with suppress(FileNotFoundError):
            folder.rename(discarded)
        shutil.rmtree(discarded, ignore_errors=True)


def copy_store(source: Path, path: Path) -> None:
    """The copy appears whole, and replaces only a store of this package's."""
    staging = Staging(path.absolute(), chunks.own_attributes(source)["fingerprint"])
    if not staging.is_published:
        staging.begin(partial(shutil.copytree, source))
        staging.publish(lambda store: None)
