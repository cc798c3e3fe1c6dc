"""Keeping the working folder off the path of the Pythons that we start, where a `random.py` would hide a library."""

import os
import subprocess
import sys
from pathlib import Path

PYTHON = [sys.executable, "-P"]
SAFE_PATH = {"PYTHONSAFEPATH": "1"}
"""The same as `-P`, for commands that Snakemake writes, such as those of cluster jobs."""

_PACKAGE = Path(__file__).resolve().parents[1]
_WHERE = "from importlib.util import find_spec; print(getattr(find_spec('sir_pipeline'), 'origin', ''))"


def keep_clone_importable() -> None:
    """In a clone that is not installed, the working folder is the only way to this package."""
    if Path.cwd() != _PACKAGE.parent:
        return
    found = subprocess.run([*PYTHON, "-c", _WHERE], capture_output=True, check=False).stdout.strip()
    if Path(os.fsdecode(found)).resolve().parent != _PACKAGE:
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_PACKAGE.parent), os.environ.get("PYTHONPATH")]))
