"""Timing contestants against each other on one core."""

import itertools
import logging
import os
import platform
import statistics
import time
from pathlib import Path

import llvmlite.binding as llvm


def use_one_core():
    """Call before importing numpy's users: thread pools size themselves at import."""
    os.environ |= dict.fromkeys(["DASK_NUM_WORKERS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    logging.getLogger("sir_pipeline").setLevel(logging.ERROR)  # Some workloads have troughs, to be warned of.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def processor():
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    features = llvm.get_host_cpu_features()
    held = os.environ.get("NUMBA_CPU_NAME")
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "no known vector unit")
    return f"{names[0] if names else platform.machine()} ({llvm.get_host_cpu_name()}, {vectors})" + (
        f", with numba held to {held}" if held else ""
    )


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def touch_memory(floats=2**27):
    """A virtual machine hands idle memory back to its host. Whoever runs after a pause would pay to get it again."""
    import numpy as np  # Not before `use_one_core`. Its arrays get huge pages, as the contestants' do.

    np.ones(floats)


def interleaved(contestants, rounds=3, before_each=lambda: None):
    """Median seconds for each. They take turns, so that a slow spell of the machine falls on all alike."""
    seconds = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, function in contestants.items():
            before_each()
            seconds[name].append(timed(function)[0])
    return {name: statistics.median(each) for name, each in seconds.items()}


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
