"""The parts of a study that say what is computed, in the user's own names."""

from dataclasses import dataclass
from functools import cached_property

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Measure
from sir_pipeline.model.model import Model
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.strata import Strata
from sir_pipeline.study.changes import Change
from sir_pipeline.study.groups import INFECTIOUSNESS, Groups
from sir_pipeline.study.tables import Knots

POPULATION = "population"


@dataclass(frozen=True)
class Statement:
    model: Model
    formulas: dict[str, Expression]
    """Every value that is not swept, `population` and `initial_X` too, each after those that it uses."""
    places: dict[str, Place]
    """Where the user gives each name. Those that are missing here were filled in."""
    tables: dict[str, Tabulated]
    knots: dict[str, Knots]
    """The tables of expressions. Each is also among the formulas, with its row numbers among the tables."""
    changes: tuple[Change, ...]
    measures: dict[str, Measure]
    running_totals: dict[str, Measure]
    """The measures that expressions name. They stay when an analysis puts measures of its own in place."""
    groups: Groups

    @property
    def strata(self) -> Strata:
        return self.groups.strata

    @cached_property
    def initial_names(self) -> list[str]:
        return [f"initial_{compartment}" for compartment in self.model.compartments]

    @property
    def final_names(self) -> list[str]:
        return [f"final_{compartment}" for compartment in self.model.compartments]

    @cached_property
    def value_names(self) -> dict[str, None]:
        """Parameters and helpers."""
        weighted = [INFECTIOUSNESS] if self.uses_infectiousness else []
        names = [*self.formulas, *self.places, *self.groups.places, *weighted]
        return dict.fromkeys(key for key in names if key != POPULATION and key not in self.initial_names)

    @cached_property
    def uses_infectiousness(self) -> bool:
        """Whether `infectiousness` is given, and is not a name of the user's own."""
        model, targets = self.model, (key for change in self.changes for key in change.targets)
        used = (key for formula in self.formulas.values() for key in formula.names)
        is_own = INFECTIOUSNESS in {*used, *model.parameters, *model.definitions, *model.compartments}
        return bool(self.groups) and not is_own and INFECTIOUSNESS in {*self.places, *self.groups.places, *targets}

    @property
    def has_arrivals(self) -> bool:
        """Whether people can come from outside, so that a population may start at 0."""
        moves = (move for change in self.changes for move in change.moves)
        return any(not flow.source for flow in [*self.model.flows, *moves])

    @property
    def expressions(self) -> list[Expression]:
        """All that the study and its model state."""
        found = [*self.formulas.values(), *self.model.expressions, *self.groups.expressions]
        for change in self.changes:
            found += [*change.expressions, *change.state_expressions]
        return found + [each.subject for each in self.measures.values() if isinstance(each.subject, Expression)]
