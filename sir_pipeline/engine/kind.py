"""The seam between the engines and everything else. Code outside `engine/` asks a kind, and never which one it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.results import Results
from sir_pipeline.model.model import Model
from sir_pipeline.model.system import Floats, Runs, System

Trait = Literal["equations", "flows", "places"]
"""What an output may need of a kind: a smooth solution, flows that have one, or people who have positions."""


@dataclass(frozen=True)
class Settings:
    """How a study is to be computed. A kind reads those that its `keys` name."""

    method: str
    step: float | None = None
    tolerance: float | None = None
    estimate_error: bool = True
    seed: int = 0
    has_one_run: bool = False
    """Whether the study sweeps nothing. That may choose a kernel, and never changes a result."""
    most_steps: float = math.inf
    """A search sets this to give up on slow runs early. It is not a study key."""


@dataclass(frozen=True)
class Wanted:
    """The trajectories to compute."""

    times: Floats
    """From the start of the span to its end."""
    channels: tuple[int, ...]
    """Rows of the state, as a `System` lays them out."""


class Kind(ABC):
    """A kind of simulation. It imports its compiled code only in `compute`, since every command imports the kinds."""

    title: ClassVar[str]
    revision: ClassVar[int]
    """Raise this when a change alters results, so that old blocks and new never meet in one cube."""
    last_revision: ClassVar[str] = ""
    """What that change was, for those whose cubes it redoes."""
    models: ClassVar[tuple[Model, ...]] = ()
    """Built-in models that belong to this kind alone."""
    methods: ClassVar[tuple[str, ...]] = ()
    """The values of the key `method` that choose this kind for any other model."""
    keys: ClassVar[frozenset[str]]
    """The study keys that this kind takes, among those that not every kind does."""
    traits: ClassVar[frozenset[Trait]]
    diagnostics: ClassVar[tuple[str, ...]] = ()
    """The fields of `Results` that its cubes store besides the usual ones."""
    population_name: ClassVar[str] = "population"
    """The name of the starting population."""
    whole_people: ClassVar[bool] = False
    whole_steps: ClassVar[bool] = False
    fewest_in_a_block: ClassVar[int] = 1

    @property
    def is_random(self) -> bool:
        return "replicates" in self.keys

    def instead_of(self, key: str) -> str:
        """The fix for a study that has a key which this kind does not take."""
        return "Remove the key."

    def completed(self, given: Settings) -> Settings:
        """With defaults filled in. It raises StudyError for settings that do not go together."""
        return given

    def check(self, system: System, settings: Settings) -> None:  # noqa: B027  Most kinds take any.
        """It raises StudyError for a system that it cannot run."""

    def notes(self, system: System, sample: Runs, settings: Settings, count: int) -> list[str]:
        """What to know before `count` runs like these are started."""
        return []

    def warnings(self, system: System, sample: Runs, settings: Settings) -> list[str]:
        """How these settings could mislead about runs like these."""
        return []

    @abstractmethod
    def stated(self, settings: Settings) -> dict[str, Any]:
        """The settings as study keys."""

    @abstractmethod
    def describe(self, settings: Settings) -> str:
        """The method in a few words."""

    def remedy(self, causes: Collection[Cause], settings: Settings) -> str:
        """What to change when runs are flagged for these causes."""
        return ""

    @abstractmethod
    def seconds_per_run(self, system: System, sample: Runs, settings: Settings) -> float:
        """A rough mean on one core. Blocks are cut by it, so it must not depend on the machine."""

    @abstractmethod
    def seconds_to_compile(self, system: System) -> float:
        """A rough time to compile the system's kernel."""

    def working_bytes(self, sample: Runs) -> float:
        """The memory that computing takes, if it is large."""
        return 0

    @abstractmethod
    def compute(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        """Fill in `out`, with the system's accumulated measures. No run's bits may depend on the other runs."""
