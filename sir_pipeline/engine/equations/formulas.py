"""What the kernels need of a system: its slopes, its peak, and what must be watched within a step."""

from functools import cached_property

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows, SteadySums
from sir_pipeline.engine.algebra.graph import Formula
from sir_pipeline.engine.algebra.strains import strains
from sir_pipeline.engine.algebra.tape import Tape
from sir_pipeline.model.functions import ALL_FUNCTIONS, Turn
from sir_pipeline.model.system import System

NEGATIVE_BEYOND = 1e-12
"""Of the population. Less than that below 0 is rounding."""
_GONE = 1e-14
_MOST_STRAINS = 16


class _RootsOfPeople(SteadySums):
    """A flow such as sqrt(S) empties its compartment in finite time, and stops there.

    The last of it goes faster than time can be resolved, so the uninfected count as gone a little sooner.
    """

    @cached_property
    def population(self) -> Formula:
        return sum((self.graph.leaf("start", index) for index in range(len(self.state))), self.graph.number(0))

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        if symbol == "sqrt" or (symbol == "^" and operands[1].small_whole_number is None):
            base = self._operand(operands[0])
            number, constant, value = base.factored()
            if (node := self.graph.nodes[value]).operation == "state":
                people, infected = (
                    self.graph.formula(value),
                    self.model.compartments[int(node.detail)] in self.model.infected,
                )
                left = people if infected else people - _GONE * self.population
                base = self.graph.number(number) * self.graph.formula(constant) * left.pick(people, 0)
            operands = [base, *operands[1:]]
        return super()._apply(symbol, operands)


class Formulas:
    """Compartments are known by their positions, and formulas by their nodes in the graph."""

    def __init__(self, system: System) -> None:
        model, flows = system.model, _RootsOfPeople(system)
        self.system, self.graph, self._flows = system, flows.graph, flows
        self.compartments = len(model.compartments)
        self.infected = [index for index, name in enumerate(model.compartments) if name in model.infected]
        self.uninfected = [index for index in range(self.compartments) if index not in self.infected]
        found = strains(system)
        self.strains = found if 0 < len(found) <= _MOST_STRAINS else [self.infected]
        self.pools = [*self.strains, *([] if self.strains == [self.infected] else [self.infected])]
        """Sets of compartments that are held to a share of their own sum. The last is all the infected."""
        self.slopes = [each.varying_node for each in [*flows.slopes, sum(flows.infections, self.graph.number(0))]]
        """The last is that of the infections so far, which follow the compartments in a kernel's state."""
        self.infections = list(dict.fromkeys(rate.varying_node for rate in flows.infections))
        self.peak = flows.convert(model.peak_of).varying_node

    @property
    def is_plain_peak(self) -> bool:
        """Whether the peak expression is linear in the compartments."""
        operations = {self.graph.nodes[place].operation for place in self._varying([self.peak])}
        return operations <= {"state", "sum"}

    def _varying(self, targets: list[int]) -> list[int]:
        return [place for place in self.graph.needed_by(targets) if self.graph.varies[place]]

    @cached_property
    def peak_slope(self) -> int:
        graph, flows = self.graph, self._flows
        seeds = {each.node: {0: graph.formula(slope)} for each, slope in zip(flows.state, self.slopes, strict=False)}
        [slope] = derivatives(graph, [self.peak], seeds | {flows.time.node: {0: graph.number(1)}})
        return slope.get(0, graph.number(0)).varying_node

    @cached_property
    def forcing(self) -> list[int]:
        """The outermost functions of time alone. A step's end shares them with the next one's start."""
        graph, needed = self.graph, self._varying(self.slopes)
        of_state: set[int] = set()
        for place in needed:
            if graph.nodes[place].operation == "state" or of_state.intersection(graph.nodes[place].operands):
                of_state.add(place)
        calls = [place for place in needed if place not in of_state and graph.nodes[place].operation in ALL_FUNCTIONS]
        inner = set(graph.needed_by(each for place in calls for each in graph.nodes[place].operands))
        return [place for place in calls if place not in inner]

    def _first_operands(self, operations: set[str], operand: int = 0) -> list[int]:
        nodes = (self.graph.nodes[place] for place in self._varying([*self.slopes, self.peak]))
        found = (node.operands[operand] for node in nodes if node.operation in operations)
        return [place for place in dict.fromkeys(found) if self.graph.varies[place]]

    @cached_property
    def switches(self) -> list[int]:
        """A step ends where one of these changes sign: at a kink, or where what must not go negative does."""
        return list(dict.fromkeys([*self._first_operands({"pick"}), *self._floors()]))

    def _floors(self) -> list[int]:
        """Most compartments cannot dip below 0 and come back within a step, as their outflows vanish with them."""
        graph, flows, model = self.graph, self._flows, self.system.model
        plain, drained = Flows(self.system), set()
        for flow, rate in zip(model.flows, plain.rates, strict=True):
            if flow.source and any(residues(plain.graph, [rate.node], [model.compartments.index(flow.source)])):
                drained.add(model.compartments.index(flow.source))
        depth = 2 * NEGATIVE_BEYOND * flows.population
        floors = [flows.state[index] + depth for index in sorted(drained)]
        for flow, rate in zip(model.flows, flows.rates, strict=True):
            if model.is_infection(flow) and "t" in model.expand(flow.rate).names:
                floors.append(rate + depth / graph.leaf("span"))
        return [each.varying_node for each in floors]

    def arguments(self, turn: Turn) -> list[int]:
        """Of the functions that turn in this way."""
        found = self._first_operands({name for name, function in ALL_FUNCTIONS.items() if function.turn == turn})
        if turn == Turn.AT_ZERO:
            found += [each for each in self._first_operands({"quotient"}, 1) if not self._is_logistic(each)]
        return list(dict.fromkeys(found))

    def _is_logistic(self, divisor: int) -> bool:
        """As 1 + exp(x) is. It is x that must be watched there, and watching both would take ten times the steps."""
        node = self.graph.nodes[divisor]
        parts = [self.graph.nodes[each].operation for each in node.operands if self.graph.varies[each]]
        return node.operation == "sum" and not node.detail and set(parts) == {"exp"}

    @cached_property
    def watched(self) -> list[int]:
        """Whose series must hold over a step, besides the state's."""
        peak = [] if self.is_plain_peak else [self.peak]
        return list(
            dict.fromkeys([*self.switches, *self.arguments(Turn.NEAR_ZERO), *self.arguments(Turn.AT_ZERO), *peak])
        )

    def tape(self, *more: int) -> Tape:
        return Tape(
            self.graph, self.compartments + 1, [*self.slopes, *self.infections, self.peak, *self.watched, *more]
        )
