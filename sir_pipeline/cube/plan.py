"""What a study will cost, and how it is cut into blocks and jobs. The cut never depends on the machine."""

import math
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sir_pipeline.cube import memory
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.engine.sampling import seconds_to_sample
from sir_pipeline.errors import Place, StudyError
from sir_pipeline.model.system import Runs
from sir_pipeline.study.study import Study
from sir_pipeline.words import readable_bytes

MAX_JOBS = 400
"""Clusters limit how many jobs one user may queue."""

_TARGET_BLOCKS = 64
"""Enough to share among the cores of a large node."""
_SHORTEST_BLOCK_SECONDS, _LONGEST_BLOCK_SECONDS = 0.25, 30
"""A shorter block does not repay writing and syncing its files. A longer one loses too much when it is killed."""
_MOST_BLOCK_BYTES = 64 * 2**20
"""Each thread holds a block in memory."""
_LEAST_CHUNK_BYTES, _TIME_CHUNKS = 2**20, 8
"""Each chunk is a file, and shared disks are slow with many small ones."""
_PROCESS_BYTES = 400 * 2**20
"""What Python takes with numba, dask and xarray loaded."""
_COPIES_OF_A_BLOCK = 2.5
"""The results, their copy for the store, and that compressed."""
# Rough costs on one core with AVX-512. They size blocks and jobs; no result depends on them.
_SECONDS_PER_BYTE = 4e-9
_SHORTEST_JOB_SECONDS = 15.0
"""A cluster takes about this long to start a job, so a shorter one is not worth it."""


@dataclass(frozen=True)
class Plan:
    study: Study

    @property
    def _curve_bytes(self) -> int:
        return len(self.study.time.saved) * np.dtype(self.study.precision).itemsize

    def _values(self, curves: bool) -> int:
        """The number of curves, or else of single values, among a run's compartments and measures in all groups."""
        study, strata = self.study, self.study.strata
        measures = (
            strata.count(strata.groupings(each.by)) for each in study.measures.values() if each.is_curve == curves
        )
        return len(study.trajectories if curves else study.model.compartments) * strata.size + sum(measures)

    @property
    def bytes_per_run(self) -> int:
        # Besides: five float64 (peak size and time, total infected, error, step) and two int8 (status, peak kind).
        return 8 * (self._values(curves=False) + 5) + 2 + self._values(curves=True) * self._curve_bytes

    @property
    def bytes(self) -> int:
        """The cube's size before compression."""
        return self.study.grid.size * self.bytes_per_run

    @cached_property
    def _sample(self) -> Runs:
        return self.study.sample_runs(256 if self.study.strata.size < 256 else 16)

    @cached_property
    def seconds(self) -> float:
        """A rough estimate of the time on one core."""
        study = self.study
        per_run = study.kind.seconds_per_run(study.system, self._sample, study.settings)
        per_run += seconds_to_sample(study.system, len(study.time.saved))
        return study.grid.size * per_run + self.bytes * _SECONDS_PER_BYTE

    @property
    def notes(self) -> list[str]:
        study = self.study
        return study.kind.notes(study.system, self._sample, study.settings, study.grid.size)

    @cached_property
    def blocks(self) -> Blocks:
        """Enough blocks to keep many cores busy, each short enough that losing it costs little."""
        size = self.study.grid.size
        seconds = min(max(self.seconds / _TARGET_BLOCKS, _SHORTEST_BLOCK_SECONDS), _LONGEST_BLOCK_SECONDS)
        by_time = max(2 ** round(math.log2(size * seconds / self.seconds)), self.study.kind.fewest_in_a_block)
        return Blocks.of(self.study.grid.shape, int(max(1, min(by_time, _MOST_BLOCK_BYTES // self.bytes_per_run))))

    @property
    def time_chunk(self) -> int:
        """Times in a chunk. Cutting time as well means that a time slice does not read the whole cube."""
        pieces = min(max(self.blocks.runs * self._curve_bytes // _LEAST_CHUNK_BYTES, 1), _TIME_CHUNKS)
        return math.ceil(len(self.study.time.saved) / pieces)

    @property
    def files(self) -> int:
        study = self.study
        pieces, curves = math.ceil(len(study.time.saved) / self.time_chunk), len(study.trajectories)
        summaries = len(study.model.compartments) + 5 + len(study.kind.diagnostics)
        measures = sum(pieces if measure.is_curve else 1 for measure in study.measures.values())
        return len(self.blocks) * (summaries + measures + pieces * curves)

    def jobs(self, wanted: int | None = None) -> int:
        """Jobs grow in number and in length alike, as the square root of the work."""
        return min(
            wanted or min(math.ceil(math.sqrt(self.seconds / _SHORTEST_JOB_SECONDS / 2)), MAX_JOBS), len(self.blocks)
        )

    def memory(self, threads: int) -> int:
        """The most that a process with this many threads, and a spare one, should use."""
        per_thread = _COPIES_OF_A_BLOCK * self.blocks.runs * self.bytes_per_run + self.study.kind.working_bytes(
            self._sample
        )
        coordinates = sum(
            values.nbytes for dimension in self.study.grid.dimensions for values in dimension.values.values()
        )
        return int(_PROCESS_BYTES + 3 * coordinates + min(threads + 1, len(self.blocks)) * per_thread)

    def threads_that_fit(self, cores: int) -> int:
        room = memory.total() / 2
        fitting = (count for count in range(cores, 1, -1) if self.memory(count) < room)
        return min(next(fitting, 1), len(self.blocks))

    def check_room(self, folder: Path, share_left: float = 1.0) -> None:
        """Refuse a sweep if what is left of it cannot fit on the disk of `folder`, or a block in memory."""
        existing = next(path for path in [folder.absolute(), *folder.absolute().parents] if path.exists())
        self._require(self.bytes * share_left, shutil.disk_usage(existing).free, "disk", "write to a larger disk")
        self._require(self.memory(1), memory.total(), "memory", "use a larger machine")

    def check_fits_in_memory(self) -> None:
        remedy = 'pass store="my.zarr" to write it to disk'
        self._require(self.bytes, memory.available(), "memory", remedy)

    def _require(self, needed: float, available: int, what: str, remedy: str) -> None:
        if needed <= available:
            return
        study, remedies = self.study, ["use coarser axes or `sample`", remedy]
        if study.trajectories:
            without = readable_bytes(
                self.bytes - study.grid.size * study.strata.size * len(study.trajectories) * self._curve_bytes
            )
            remedies[:0] = [
                f"set `trajectories: false` ({without})",
                "raise time.save_every",
                "set `precision: float32`",
            ]
        elif self._values(curves=True):
            remedies[:0] = ["drop measures of the kinds curve and new", "raise time.save_every"]
        need = f"{study.grid.size:,} runs need {readable_bytes(needed)} of {what}"
        problem = f"{need}, and there is {readable_bytes(available)}."
        raise StudyError(
            problem, f"You can {'; '.join(remedies[:-1])}; or {remedies[-1]}.", Place(study.outputs.source.name)
        )
