"""What any kind of simulation reads from a run's state, as nodes of a graph: its peak, tests, moves and measures."""

from sir_pipeline.engine.algebra.flows import Flows
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.measure import Subject

_SPARE_ROUNDS = 64


class Readings:
    def __init__(self, flows: Flows) -> None:
        self.system, self.graph, self._flows = flows.system, flows.graph, flows
        system = self.system
        self.compartments = len(system.model.compartments)
        self.size = self.compartments + len(system.integrals)
        """In a kernel's state the integrals follow the compartments, with the infections so far first."""
        self.peak = self.node(system.model.peak_of)
        self.triggers = [
            (change, self.node(system.cues[change].when), self.node(system.cues[change].until))
            for change in system.triggered
        ]
        """Each with the tests that start and end it."""
        self.most_rounds = float(_SPARE_ROUNDS + 3 * len(self.triggers))
        """Of changes that start or end each other at one moment. With more, they would go on for ever."""
        self.moves = [(change, self.node(move.rate), move) for change, move in system.moves]
        self.cued = [*(node for _, *tests in self.triggers for node in tests), *(amount for _, amount, _ in self.moves)]
        """What is read between steps."""
        self.subjects = [self.node(measure.subject) for measure in system.kept.values()]

    def node(self, subject: Subject) -> int:
        """0 for what is no expression."""
        return (self._flows.convert(subject) if isinstance(subject, Expression) else self.graph.number(0)).varying_node

    def measured(self, *kinds: str) -> list[tuple[int, int]]:
        """The kept measures of these kinds: each one's row and its subject."""
        return [(row, self.subjects[row]) for row, each in enumerate(self.system.kept.values()) if each.kind in kinds]

    def varying(self, targets: list[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets) if self.graph.varies[place]]
