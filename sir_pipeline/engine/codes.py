"""The coded results. Their numbers are stored in cubes, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    """A run gets the highest that applies."""

    NOT_RUN = 0
    OK = 1
    INACCURATE = 2
    NEGATIVE = 3
    DIVERGED = 4


class Cause(IntEnum):
    """Why a run is flagged. Cubes count the runs of each."""

    NONE = 0
    ERROR = 1
    SMALL_VALUES = 2
    """The error is small beside the population, but not beside the peak, the total or the infected."""
    OVERSHOOT = 3
    """Negative, by no more than its error could explain."""
    FLOWS = 4
    """Negative by the model's own equations."""
    UNDEFINED = 5
    OUT_OF_STEPS = 6
    ENDLESS = 7
    """A condition switches back and forth without end."""

    @property
    def status(self) -> Status:
        inaccurate, negative, diverged = Status.INACCURATE, Status.NEGATIVE, Status.DIVERGED
        return [Status.OK, inaccurate, inaccurate, negative, negative, diverged, diverged, diverged][self]


class PeakKind(IntEnum):
    INSIDE = 0
    AT_START = 1
    AT_END = 2


def words(codes: type[IntEnum]) -> list[str]:
    return [code.name.lower() for code in codes]
