"""Large sweeps through the workflow to disk: time, memory and the use of a second core. It needs 25 GB of disk."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import zarr

import sir_pipeline
from benchmarks.harness import print_table, processor, timed, touch_memory
from benchmarks.workloads import SIR

CORES = sorted(os.sched_getaffinity(0))


def study_of(runs, daily=False, outputs=()):
    side = round(runs**0.5)
    axes = {name: {"from": low, "to": high, "n": side} for name, (low, high) in SIR.ranges.items()}
    return SIR.study(4, daily, parameters=axes, tolerance=1e-6, outputs=list(outputs))


def start(study, folder, cores):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "sweep.yaml").write_text(json.dumps(study))
    command = [sys.executable, "-m", "sir_pipeline", "run", "sweep.yaml", "--", "--cores", str(len(cores))]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return psutil.Popen(command, cwd=folder, preexec_fn=lambda: os.sched_setaffinity(0, cores), **quiet)


def finish(*workflows):
    """Seconds until all have ended, and the most megabytes that any one process held."""
    began, most = time.perf_counter(), 0
    while running := [each for each in workflows if each.poll() is None]:
        with suppress(psutil.Error, OSError, IndexError):
            for process in running[0].children(recursive=True):
                most = max(most, int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        time.sleep(0.1)
    assert all(each.returncode == 0 for each in workflows)
    return time.perf_counter() - began, most / 1024


def on_cores(cores, function):
    os.sched_setaffinity(0, cores)
    try:
        with dask.config.set(num_workers=len(cores)):
            return function()
    finally:
        os.sched_setaffinity(0, CORES)


def in_memory(cores, runs=4000**2):
    """The seconds that `sweep` takes for a run."""
    touch_memory(11 * runs)
    return on_cores(cores, lambda: timed(lambda: sir_pipeline.sweep(study_of(runs)))[0]) / runs


def ready_made_seconds(cube, target):
    """zarr alone, writing one block of the cube's own values over and over with the same chunks and codecs."""
    seconds = 0.0
    for name in SIR.names:
        source = zarr.open_array(cube / name)
        copy = zarr.create_array(
            target / name, shape=source.shape, chunks=source.chunks, dtype=source.dtype, compressors=source.compressors
        )
        rows, middle = source.chunks[0], source.shape[0] // source.chunks[0] // 2 * source.chunks[0]
        block = source[middle : middle + rows]
        began = time.perf_counter()
        for first in range(0, source.shape[0], rows):
            copy[first : first + rows] = block[: source.shape[0] - first]
        seconds += time.perf_counter() - began
    return seconds


def summaries(scratch, start_up, largest):
    rows = []
    for runs in (largest // 100, largest // 10, largest):
        before = in_memory(CORES[:1])
        seconds, megabytes = finish(start(study_of(runs), scratch / "a", CORES[:1]))
        share = runs * (before + in_memory(CORES[:1])) / 2 / seconds
        files = [path.stat().st_size for path in (scratch / "a/results/sweep/cube.zarr").rglob("c.*")]
        beyond = 1e6 * (seconds - start_up) / runs
        sizes = [f"{megabytes:.0f}", f"{sum(files) / 1e9:.2f}", len(files)]
        rows.append([f"{runs:,}", f"{seconds:.1f}", f"{beyond:.2f}", f"{share:.0%}", *sizes])
    header = ["runs", "seconds", "µs a run beyond start-up", "of the rate in memory", "MB", "GB on disk", "files"]
    print_table("Summaries, on one core", header, rows)


def second_core(scratch, start_up, runs):
    study, ratios = study_of(runs), []
    for _ in range(3):
        one, two = (finish(start(study, scratch / "a", CORES[:count]))[0] - start_up for count in (1, 2))
        ratios.append([in_memory(CORES[:1]) / in_memory(CORES[:2]), one / two])
    header = ["sweep in memory", f"{runs:,} runs to disk, beyond start-up"]
    print_table("Two cores over one", header, [[f"{each:.2f}" for each in np.median(ratios, axis=0)]])


def trajectories(scratch, runs):
    seconds, _ = finish(start(study_of(runs, daily=True), scratch / "a", CORES[:1]))
    cube = scratch / "a/results/sweep/cube.zarr"
    alone = on_cores(CORES[:1], lambda: ready_made_seconds(cube, scratch / "zarr"))
    shutil.rmtree(scratch / "zarr")
    files = [path.stat().st_size for path in cube.rglob("*") if path.is_file()]
    array = zarr.open_array(cube / "I")
    curve, time_slice = timed(lambda: array[7, 7])[0], timed(lambda: array[..., 50])[0]
    _, megabytes = finish(
        start(study_of(runs, True, ["peaks", "curves", "surface", "report"]), scratch / "a", CORES[:2])
    )
    figures = {
        "GB": f"{3 * array.nbytes / 1e9:.1f}",
        "GB on disk": f"{sum(files) / 1e9:.1f}",
        "files": len(files),
        "seconds": f"{seconds:.1f}",
        "zarr alone": f"{alone:.1f}",
        "of zarr's rate": f"{alone / seconds:.0%}",
        "read a curve (s)": f"{curve:.2f}",
        "read a time slice (s)": f"{time_slice:.2f}",
        "MB on two cores, with figures": f"{megabytes:.0f}",
    }
    print_table(f"Daily trajectories of {runs:,} runs, on one core", list(figures), [list(figures.values())])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=float, default=1e8, help="the size of the largest sweep")
    parser.add_argument("parts", nargs="*", default=["summaries", "cores", "trajectories"])
    arguments = parser.parse_args()
    largest = int(arguments.runs)
    sir_pipeline.sweep(study_of(4))
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        start_up = min(finish(start(study_of(4), scratch / "a", CORES[:1]))[0] for _ in range(2))
        print(f"{processor()}; start-up takes {start_up:.1f} s")
        if "summaries" in arguments.parts:
            summaries(scratch, start_up, largest)
        if "cores" in arguments.parts and len(CORES) > 1:
            second_core(scratch, start_up, largest // 5)
        if "trajectories" in arguments.parts:
            trajectories(scratch, int(largest * 0.042))


if __name__ == "__main__":
    main()
