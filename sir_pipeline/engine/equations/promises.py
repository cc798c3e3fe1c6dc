"""What the status `ok` promises."""

from sir_pipeline.engine.kind import Settings

DEFAULT_TOLERANCE = 1e-6
"""One person in a million."""
OWN_SIZE_TOLERANCES = 1000
"""How many tolerances a value may be off by, relative to its own size."""
EXPLAINED_BY_ERROR = 10.0
"""A value that is negative by more than this many times its error is so by the model's own flows."""
WITHOUT_A_TOLERANCE = (1e-3, 0.05)
"""For a given step: the error, and that of the summaries over their own size. Beyond these a figure would mislead."""


def allowed_errors(settings: Settings) -> tuple[float, float]:
    """In a compartment over the population, and in a peak or a total over its own size."""
    if settings.tolerance is None:
        return WITHOUT_A_TOLERANCE
    return settings.tolerance, OWN_SIZE_TOLERANCES * settings.tolerance
