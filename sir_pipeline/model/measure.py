"""What a study records besides its compartments."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.strata import Selection

MeasureKind = Literal["curve", "new", "total", "start", "final", "max", "time_of_max", "first"]
MEASURE_KINDS = get_args(MeasureKind)
REPRODUCTION_NUMBER, INFECTIONS = "reproduction_number", "infections"


@dataclass(frozen=True)
class Count:
    """The people who pass along some arrows, by flows and by moves."""

    arrows: tuple[str, ...] | None = None
    """None stands for all infections."""
    members: Selection = field(default_factory=Selection)
    """The groups counted: those that people leave or, for a flow without a source, those that they enter."""
    weight: Expression | None = None
    """The weight of each person on passing, such as a reporting share. Once resolved, it is 0 outside `members`."""


Subject = Expression | Count | None
"""None stands for the reproduction number."""


@dataclass(frozen=True)
class Measure:
    kind: MeasureKind
    subject: Subject
    by: tuple[str, ...] = ()
    """The groupings by which the measure is broken down, in the study's order."""
    members: Selection = field(default_factory=Selection)
    """The members to which the measure is restricted."""
    place: Place | None = field(default=None, compare=False)
    description: str = field(default="", compare=False)
    unit: str = field(default="", compare=False)

    @property
    def is_curve(self) -> bool:
        return self.kind in ("curve", "new")

    @property
    def is_integral(self) -> bool:
        return self.kind in ("new", "total")

    @property
    def is_time(self) -> bool:
        return self.kind in ("first", "time_of_max")

    @property
    def is_sampled(self) -> bool:
        """Whether it is worked out from saved states. The others are kept as a run goes."""
        return self.is_curve or self.subject is None

    @property
    def expression(self) -> Expression | None:
        return self.subject.weight if isinstance(self.subject, Count) else self.subject

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> "Measure":
        if not self.expression:
            return self
        new = rewrite(self.expression)
        return replace(self, subject=replace(self.subject, weight=new) if isinstance(self.subject, Count) else new)

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.names if self.expression else ()

    @property
    def stated(self) -> str | list[str]:
        """Its subject as a study would give it."""
        if isinstance(self.subject, Count):
            return INFECTIONS if self.subject.arrows is None else list(self.subject.arrows)
        return REPRODUCTION_NUMBER if self.subject is None else as_text(self.subject)

    def as_mapping(self, described: bool = True) -> dict[str, object]:
        by = self.by[0] if len(self.by) == 1 else list(self.by)
        stated: dict[str, object] = {self.kind: self.stated, "by": by, "in": self.members.as_mapping()}
        stated |= {"description": self.description, "unit": self.unit} if described else {}
        return {key: value for key, value in stated.items() if value}

    def __str__(self) -> str:
        subject = self.stated if isinstance(self.stated, str) else " and ".join(self.stated)
        subject = "reproduction number" if self.subject is None else subject
        if self.is_integral and isinstance(self.subject, Expression):
            subject = f"time with {subject}" if self.subject.is_condition else f"integral of {subject}"
        where = (f", in {self.members}" if self.members else "") + (f", by {' and '.join(self.by)}" if self.by else "")
        return {
            "curve": "{}",
            "new": "{} since the previous saved time",
            "total": "{} over the span",
            "start": "{} at the start",
            "final": "{} at the end",
            "max": "highest {}",
            "time_of_max": "time of highest {}",
            "first": "first time with {}",
        }[self.kind].format(subject) + where
