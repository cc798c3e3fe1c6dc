"""A study's groups as it states them: who is in them, and how they meet and move."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.strata import Groupings, Strata
from sir_pipeline.study import tables
from sir_pipeline.study.layers import Layer

INFECTIOUSNESS = "infectiousness"
Value = Expression | Tabulated


@dataclass(frozen=True)
class MemberValues:
    """What the members of one grouping give, or what `strata` gives to single combinations of all."""

    title: str
    groupings: Groupings
    values: dict[str, dict[int, Value]]
    """For each name, by the position of each member or combination that gives it."""
    places: dict[str, dict[int, Place]]

    def place_of(self, key: str) -> Place:
        return next(iter(self.places[key].values()))

    def rows(self) -> dict[int, dict[str, Any]]:
        rows: dict[int, dict[str, Any]] = {}
        for key, given in sorted(self.values.items()):
            for position, value in given.items():
                stated = as_text(value) if isinstance(value, Expression) else tables.as_mapping(key, value)
                rows.setdefault(position, {})[key] = stated
        return rows


@dataclass(frozen=True)
class Grouping:
    name: str
    axis: int
    labels: tuple[str, ...]
    given: MemberValues
    shares: MemberValues
    """The members' shares of the population, if it is divided so."""
    contacts: tuple[Layer, ...]
    moves: tuple[Layer, ...]
    normalise: bool
    born_in: int | None
    place: Place

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def scale(self) -> float:
        """The divisor that normalises contacts. It is rounded, as an eigenvalue's last bits vary by processor."""
        if not self.normalise or not self.contacts:
            return 1.0
        return float(f"{abs(np.linalg.eigvals(sum(each.matrix.values for each in self.contacts))).max():.13g}")

    def as_mapping(self) -> dict[str, Any]:
        given, shares = self.given.rows(), self.shares.rows()
        members = [{"name": label} | shares.get(n, {}) | given.get(n, {}) for n, label in enumerate(self.labels)]
        stated: dict[str, Any] = {"members": members, "normalise": self.normalise}
        for key, layers in {"contacts": self.contacts, "moves": self.moves}.items():
            stated[key] = [layer.as_mapping() for layer in layers] or None
        return stated if self.born_in is None else stated | {"born_in": self.labels[self.born_in]}


@dataclass(frozen=True)
class Groups:
    strata: Strata
    groupings: tuple[Grouping, ...] = ()
    combinations: MemberValues | None = None
    """The values given under the key `strata`."""

    def __bool__(self) -> bool:
        return bool(self.groupings)

    @cached_property
    def sources(self) -> list[MemberValues]:
        """In the order in which their values apply."""
        return [each.given for each in self.groupings] + ([self.combinations] if self.combinations else [])

    def giving(self, key: str) -> list[MemberValues]:
        return [source for source in self.sources if key in source.values]

    @cached_property
    def places(self) -> dict[str, Place]:
        """Each name that some member or combination gives, with the first place where one does."""
        return {key: self.giving(key)[0].place_of(key) for source in self.sources for key in source.values}

    def values_of(self, key: str) -> list[Value]:
        return [value for source in self.giving(key) for value in source.values[key].values()]

    @property
    def expressions(self) -> list[Expression]:
        sources = [*self.sources, *(each.shares for each in self.groupings)]
        values = (value for source in sources for given in source.values.values() for value in given.values())
        weights = [layer.weight for each in self.groupings for layer in (*each.contacts, *each.moves)]
        return [*weights, *(value for value in values if isinstance(value, Expression))]

    def as_mapping(self) -> dict[str, Any]:
        stated: dict[str, Any] = {"groups": {each.name: each.as_mapping() for each in self.groupings}}
        strata = self.strata
        for position, values in sorted(self.combinations.rows().items()) if self.combinations else ():
            members = zip(strata.names, strata.members, np.unravel_index(position, strata.shape), strict=True)
            stated.setdefault("strata", []).append({key: labels[index] for key, labels, index in members} | values)
        return stated
