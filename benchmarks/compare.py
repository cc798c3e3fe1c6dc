"""The time and memory of `compare` as a cube grows, with the uncertain dimension first, which is the hard way round."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import print_table, processor

DRAWS = 1024


def study(scenarios):
    return {
        "model": "sir",
        "parameters": {"b": "base*(1 - cut)", "cut": {"from": 0, "to": 0.5, "n": scenarios}, "k": 0.2},
        "sample": {"n": DRAWS, "ranges": {"base": {"from": 0.3, "to": 0.6}}},
        "population": 1e6,
        "initial": {"I": 100},
        "time": {"end": 200},
        "trajectories": False,
    }


def compare(store):
    from sir_pipeline import analyse

    options = {"baseline": {"cut": 0}, "require": "peak_size < 2e5", "minimise": ["cut", "total_infected"]}
    began = time.perf_counter()
    analyse(store, "compare", **options)
    print(json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def main():
    sweep = "import json, sys, sir_pipeline; sir_pipeline.sweep(json.loads(sys.argv[1]), store=sys.argv[2])"
    rows = []
    for scenarios in (100, 2500, 10_000, 30_000):
        with tempfile.TemporaryDirectory() as folder:
            store = str(Path(folder, "cube.zarr"))
            subprocess.run([sys.executable, "-c", sweep, json.dumps(study(scenarios)), store], check=True)
            command = [sys.executable, "-m", "benchmarks.compare", store]
            seconds, megabytes = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        rows.append([f"{scenarios * DRAWS:,}", f"{seconds:.1f}", f"{megabytes:.0f}"])
    print_table(processor(), ["runs", "seconds, with imports", "peak MB"], rows)


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else main()
