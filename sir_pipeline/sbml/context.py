"""What events become, and what is known while they are translated."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sir_pipeline.model.expression import Expression, constant, name
from sir_pipeline.sbml.formulas import constant_folded
from sir_pipeline.sbml.mathml import TIME

NEVER = constant(1e30)
"""The time of a change that does not happen. An expression cannot hold infinity."""


@dataclass
class ImportedChange:
    timing: dict[str, Expression]
    sets: dict[str, Expression] = field(default_factory=dict)
    moves: dict[str, Expression] = field(default_factory=dict)
    """What each compartment gains."""


@dataclass
class Context:
    compartments: set[str]
    flowing: set[str]
    """The compartments that change between events too."""
    varying: set[str]
    """The compartments, and all that events assign."""
    initial_value: Callable[[Expression], float]
    new_id: Callable[[str], str]
    assumed: dict[Expression, None] = field(default_factory=dict)
    """Conditions that the file's values pass, and that a sweep must pass too."""
    copies: dict[str, str] = field(default_factory=dict)
    """For a parameter that events change, the name of an added parameter that keeps its initial value."""

    def is_constant(self, expression: Expression) -> bool:
        return TIME not in expression.names and self.varying.isdisjoint(expression.names)

    def assume(self, condition: Expression) -> None:
        if condition.names and constant_folded(condition).names:
            self.assumed[condition] = None

    def from_initial_values(self, expression: Expression) -> Expression:
        """Rewrite a `set` formula for `move`. A name is its initial value in `set`, and its current one in `move`."""
        changed = [key for key in expression.names if key in self.varying]
        self.copies |= {key: self.new_id(f"{key}_at_first") for key in changed if key not in self.copies}
        return expression.substitute({key: name(self.copies[key]) for key in changed})
