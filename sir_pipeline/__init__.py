"""Fast, checked, resumable parameter sweeps of epidemic models. Only the names here are public."""

from sir_pipeline.api import analyse, sweep
from sir_pipeline.engine import sources as _sources  # noqa: F401  It notes the files before any engine code is read.
from sir_pipeline.errors import StudyError
from sir_pipeline.files import SNAKEFILE
from sir_pipeline.version import __version__

__all__ = ["SNAKEFILE", "StudyError", "__version__", "analyse", "sweep"]
