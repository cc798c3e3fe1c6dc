"""What events become, and what is known while they are translated."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sir_pipeline.model.expression import Expression, constant, name
from sir_pipeline.sbml.formulas import decided
from sir_pipeline.sbml.mathml import TIME

NEVER = constant(1e30)


@dataclass
class Change:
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
    at_first: Callable[[Expression], float]
    new_id: Callable[[str], str]
    assumed: dict[Expression, None] = field(default_factory=dict)
    """Conditions that the file's values pass, and that a sweep must pass too."""
    copies: dict[str, str] = field(default_factory=dict)
    """For a parameter that is changed, another that keeps its first value."""

    def is_constant(self, expression: Expression) -> bool:
        return TIME not in expression.names and self.varying.isdisjoint(expression.names)

    def assume(self, test: Expression) -> None:
        if test.names and decided(test).names:
            self.assumed[test] = None

    def from_first_values(self, expression: Expression) -> Expression:
        """In `set` a name is its first value. This is the same formula for `move`, where it is the current one."""
        changed = [key for key in expression.names if key in self.varying]
        self.copies |= {key: self.new_id(f"{key}_at_first") for key in changed if key not in self.copies}
        return expression.substitute({key: name(self.copies[key]) for key in changed})
