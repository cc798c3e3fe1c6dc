"""The coded results. Their numbers are stored in cubes, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    """A run gets the highest that applies."""

    NOT_RUN = 0
    OK = 1
    INACCURATE = 2
    NEGATIVE = 3
    DIVERGED = 4


class PeakKind(IntEnum):
    INSIDE = 0
    AT_START = 1
    AT_END = 2


def words(codes: type[IntEnum]) -> list[str]:
    return [code.name.lower() for code in codes]
