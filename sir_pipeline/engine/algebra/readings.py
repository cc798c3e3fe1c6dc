"""What any simulation reads from a run's state, as nodes of a graph: its peak, conditions, moves and measures."""

from sir_pipeline.engine.algebra.flows import Flows
from sir_pipeline.model.expression import Expression, name
from sir_pipeline.model.measure import Subject
from sir_pipeline.model.rows import Row, count_rows

_SPARE_ROUNDS = 64
"""Beyond the three in which each trigger can wait, start and end, for triggers that restart each other."""


class Readings:
    def __init__(self, flows: Flows) -> None:
        self.system, self.graph, self._flows = flows.system, flows.graph, flows
        system = self.system
        self.compartments = system.compartment_count
        self.size = self.compartments + count_rows(system.integral_rows)
        """The rows of a kernel's state: the compartments, and then the integrals, of which infections are the first."""
        self.rows = [*system.compartment_rows.values(), *system.integral_rows]
        """The rows of each compartment and each integral."""
        self.state = [each.node for each in flows.state]
        self.state += [flows.integral(index).node for index in range(len(system.integrals))]
        self.peak = self.node(system.model.peak_of)
        self.triggers = [
            (
                system.change_rows[change],
                self.node(system.triggers[change].when),
                self.node(system.triggers[change].until),
            )
            for change in system.triggered
        ]
        """Each triggered change, with the conditions that start and end it."""
        self.most_rounds = float(_SPARE_ROUNDS + 3 * count_rows(system.trigger_rows.values()))
        """The most rounds of events at one moment. Changes that need more start and end each other for ever."""
        self.moves = [(system.change_rows[change], self.node(move.rate), move) for change, move in system.moves]
        self.movers = list(dict.fromkeys(change for change, *_ in self.moves))
        self.between_steps = [
            *(node for _, *tests in self.triggers for node in tests),
            *(amount for _, amount, _ in self.moves),
        ]
        """What is read between steps."""
        self.subjects = [self.node(measure.subject) for measure in system.accumulated.values()]
        self.past_values = [self.node(name(key)) for key in system.lags]
        self.recorded = [self.node(system.definitions[key]) for key in system.lags]
        """What the history holds: the same values as they are now."""
        self.lags = [flows.convert(lag).node for lag in system.lags.values()]
        at_first = Flows(system.as_at_the_start, self.graph)
        self.before_the_start = [at_first.convert(name(key)).varying_node for key in system.lags]

    @property
    def of_the_history(self) -> list[int]:
        return [*self.past_values, *self.recorded, *self.lags, *self.before_the_start]

    def node(self, subject: Subject) -> int:
        """The node of a subject. It is 0 for a subject that is not an expression."""
        return (self._flows.convert(subject) if isinstance(subject, Expression) else self.graph.number(0)).varying_node

    def measured(self, *kinds: str) -> list[tuple[Row, int]]:
        """The kept measures of these kinds: each one's rows and its subject."""
        kept = zip(self.system.accumulated.values(), self.system.accumulated_rows, self.subjects, strict=True)
        return [(rows, subject) for measure, rows, subject in kept if measure.kind in kinds]

    def varying(self, targets: list[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets) if self.graph.varies[place]]
