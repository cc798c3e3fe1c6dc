"""From the command to a report, for the starter study after an edit, against importing the libraries."""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import interleaved, print_table, processor

COMMAND = [sys.executable, "-m", "sir_pipeline"]
IMPORTS = [sys.executable, "-c", "import numba, xarray, zarr, dask.array, matplotlib.pyplot"]


def main():
    with tempfile.TemporaryDirectory() as folder:

        def printed(*command):
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "check": True}
            return subprocess.run(command, cwd=folder, **options).stdout.splitlines()

        printed(*COMMAND, "init")
        study, seeds = Path(folder, "study.yaml"), itertools.count(11)
        starter = study.read_text()

        def edit_and_run():
            study.write_text(starter.replace("{I: 10}", f"{{I: {next(seeds)}}}"))
            return printed(*COMMAND, "run", "study.yaml")

        lines = len(edit_and_run())
        seconds = interleaved({"run": edit_and_run, "imports": lambda: printed(*IMPORTS)}, rounds=7)
    row = [f"{seconds['run']:.1f}", f"{seconds['imports']:.2f}", f"{seconds['run'] / seconds['imports']:.2f}", lines]
    print_table(processor(), ["seconds to a report", "seconds to import", "ratio", "lines printed"], [row])


if __name__ == "__main__":
    main()
