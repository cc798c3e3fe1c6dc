"""Fast, checked, resumable parameter sweeps of epidemic models. Only the names here are public."""

import sys

# `python -m sir_pipeline` puts the working folder first on the path, where a user's random.py would hide the library.
# __main__.py runs too late to undo that.
if sys.argv[:1] == ["-m"] and not sys.flags.safe_path and sys.orig_argv[-len(sys.argv)] == __name__:
    del sys.path[0]

from sir_pipeline.api import analyse, sweep
from sir_pipeline.engine import sources as _sources  # noqa: F401  Records the engine's files before they are imported.
from sir_pipeline.errors import StudyError
from sir_pipeline.files import SNAKEFILE
from sir_pipeline.version import __version__

__all__ = ["SNAKEFILE", "StudyError", "__version__", "analyse", "sweep"]
