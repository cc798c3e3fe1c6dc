"""Where a kernel keeps each node of a graph, and the order in which it works them out."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from sir_pipeline.engine.algebra.graph import LEAVES, Graph
from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING, OVER_GROUPS
from sir_pipeline.model.rows import Row, allocate, count_rows

_TO_MULTIPLY = 16
"""Operations to write down for each row of a product with a matrix."""
_INTEGRATING = 2**30
"""The level of what gives the state its next coefficient. It comes last, and nothing of the same order reads it."""


class Shape(NamedTuple):
    """What the nodes of one loop share."""

    level: int
    operation: str
    detail: int
    varying: tuple[bool, ...]
    """Which operands vary. A function's partial derivatives follow its arguments."""
    axis: int

    @property
    def orders_ahead(self) -> int:
        """How far the order of its result is beyond that of its operands."""
        return int(self.level == _INTEGRATING)


Layers = dict[Shape, list[list[Row]]]
"""For each node, its slot and then its operands' slots."""
_COPY = Shape(_INTEGRATING, "copy", 0, (True,), 0)


class Tape:
    """Slots for the nodes that some targets need, one for each group by which a node differs.

    The state has the first of those that vary, and time the next.
    """

    def __init__(self, graph: Graph, state: list[int], targets: Iterable[int]) -> None:
        self.graph, self.state = graph, state
        self.needed = list(dict.fromkeys([*state, graph.leaf("time").node, *graph.needed_by(targets, self._partials)]))
        self.varying = [place for place in self.needed if graph.varies[place]]
        self.constant = [place for place in self.needed if not graph.varies[place]]
        self.slots: dict[int, Row] = {}
        for kind in (self.varying, self.constant):
            self.slots.update(zip(kind, allocate(map(graph.shape, kind)), strict=True))
        self.state_size, self.varying_size, self.constant_size = map(self.count, (state, self.varying, self.constant))
        self._levels: dict[int, int] = {}
        for place in sorted(self.needed):
            self._levels[place] = 1 + max((self._levels[each] for each in graph.nodes[place].operands), default=0)

    def count(self, places: list[int]) -> int:
        return count_rows(self.slots[place] for place in places)

    def _partials(self, place: int) -> list[int]:
        """The nodes that a function's series needs: its slope by each argument that varies."""
        graph, node = self.graph, self.graph.nodes[place]
        if node.operation not in ALL_FUNCTIONS or node.operation in JUMPING:
            return []
        pairs = zip(node.operands, graph.partials_of(place), strict=True)
        return [slope.varying_node for argument, slope in pairs if graph.varies[argument]]

    def shape_of(self, place: int, with_partials: bool = False) -> tuple[Shape, list[Row]]:
        """A node's shape, with its slot and then its operands' slots."""
        node = self.graph.nodes[place]
        operands = [*node.operands, *(self._partials(place) if with_partials else [])]
        varying = tuple(self.graph.varies[each] for each in operands)
        detail = int(node.detail) if operands else 0  # A leaf's slot says which it is.
        shape = Shape(self._levels[place], node.operation, detail, varying, node.axis)
        return shape, [self.slots[each] for each in [place, *operands]]

    def layers(self, places: Iterable[int], with_partials: bool = False, with_state: bool = False) -> Layers:
        """The nodes that have to be worked out. `with_state` adds the state, which then has to be read."""
        layers: Layers = {}
        for place in places:
            if (operation := self.graph.nodes[place].operation) not in LEAVES or (with_state and operation == "state"):
                shape, slots = self.shape_of(place, with_partials)
                layers.setdefault(shape, []).append(slots)
        return dict(sorted(layers.items()))

    def integrating(self, derivatives: list[tuple[Row, int]], unstored: set[int]) -> Layers:
        """What gives each part of the state its next coefficient: its derivative's, or the sum that this is."""
        layers: Layers = {}
        for rows, slope in derivatives:
            shape, slots = self.shape_of(slope) if slope in unstored else (_COPY, [rows, self.slots[slope]])
            layers.setdefault(shape._replace(level=_INTEGRATING), []).append([rows, *slots[1:]])
        return layers

    def unstored_sums(self, places: list[int], kept: list[int]) -> set[int]:
        """The sums that only go into the state. Their series need not be stored."""
        nodes = self.graph.nodes
        read = {each for place in places for each in nodes[place].operands}
        read.update(kept, *map(self._partials, places))
        return {place for place in places if nodes[place].operation == "sum" and place not in read}

    def series_needed_by(self, targets: Iterable[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets, self._partials) if self.graph.varies[place]]

    def leaves(self, operation: str) -> list[tuple[Row, Any]]:
        """The slot and detail of each."""
        nodes = ((self.slots[place], self.graph.nodes[place]) for place in self.constant)
        return [(slot, node.detail) for slot, node in nodes if node.operation == operation]

    def size(self, order: int, in_one_group: bool = False) -> int:
        """About how many operations the series of all nodes take, written out in full."""
        linear, per_order = ("sum", "pick", *OVER_GROUPS, *JUMPING, *LEAVES), 0.0
        for place in self.varying:
            node = self.graph.nodes[place]
            each = 1 + len(node.operands) // 2 if node.operation in linear else order / 2 + 2
            per_order += (_TO_MULTIPLY if node.operation == "mix" else each) * (in_one_group or self.count([place]))
        return int(order * per_order) + 4 * self.constant_size * (not in_one_group)
