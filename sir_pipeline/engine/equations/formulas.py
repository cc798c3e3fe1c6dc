"""What the kernels need of a system: its derivatives, peak, conditions and moves, and what to watch within a step."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import groupby

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.algebra.flows import Flows, SimplifiedFlows
from sir_pipeline.engine.algebra.graph import Formula
from sir_pipeline.engine.algebra.magnitudes import magnitudes
from sir_pipeline.engine.algebra.readings import Readings
from sir_pipeline.engine.algebra.sparsity import Pattern, jacobian_pattern
from sir_pipeline.engine.algebra.strains import strains
from sir_pipeline.engine.algebra.tape import Tape
from sir_pipeline.engine.lanes.styles import Source, Store, Style
from sir_pipeline.engine.lanes.values import Lanes, Number, Whole, lanes
from sir_pipeline.model.expression import Expression, name
from sir_pipeline.model.functions import ALL_FUNCTIONS, JUMPING, OVER_GROUPS, Smoothness
from sir_pipeline.model.measure import Count, Measure
from sir_pipeline.model.model import Flow
from sir_pipeline.model.rows import Row
from sir_pipeline.model.schedule import in_force
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import System

NEGATIVE_BEYOND = 1e-12
"""A value is negative once it is this share of the population below 0. Less than that is rounding."""
_NEGLIGIBLE_SHARE = 1e-14
"""Under a root, fewer uninfected than this share of the population count as 0, so they run out in finite steps."""
_MOST_STRAINS = 16
"""Each strain adds its own error control to a kernel. More than this are followed as one sum."""


class _ClampedRoots(SimplifiedFlows):
    """A flow such as sqrt(S) empties its compartment in finite time, and stops there.

    The last of it goes faster than time can be resolved, so the uninfected count as gone a little sooner.
    """

    @cached_property
    def population(self) -> Formula:
        return sum(map(self.start, range(len(self.state))), self.graph.number(0)).summed(self.system.strata.all)

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        if symbol == "sqrt" or (symbol == "^" and operands[1].small_whole_number is None):
            base = self._operand(operands[0])
            number, constant, value = base.factored()
            if (node := self.graph.nodes[value]).operation == "state" and node.detail < len(self.state):
                people = self.graph.formula(value)
                infected = self.model.compartments[int(node.detail)] in self.model.infected
                left = people if infected else people - _NEGLIGIBLE_SHARE * self.population
                base = self.graph.number(number) * self.graph.formula(constant) * left.pick(people, 0)
            operands = [base, *operands[1:]]
        # A tie takes the second. If max(0, -sin(t)) took the sine at the start, it would seed some negative infected.
        if symbol == "max" and not operands[0].terms:
            operands = operands[::-1]
        return super()._apply(symbol, operands)


class Formulas(Readings):
    """Compartments are known by their rows, and formulas by their nodes in the graph."""

    def __init__(self, system: System) -> None:
        model, flows = system.model, _ClampedRoots(system)
        super().__init__(flows)
        self._population = flows.population
        rows = system.compartment_rows
        self.infected = [rows[key] for key in model.infected]
        self.uninfected = [each for key, each in rows.items() if key not in model.infected]
        found = [[self.rows[index] for index in strain] for strain in strains(system)]
        self.strains = found if 0 < len(found) <= _MOST_STRAINS else [self.infected]
        """Each is held to a share of its own sum."""
        self.other_infected = [each for each in self.infected if not any(each in strain for strain in self.strains)]
        self.derivatives = [each.varying_node for each in [*flows.derivatives, *map(self._integrand, system.integrals)]]
        self.infections = list(dict.fromkeys(rate.varying_node for rate in flows.infections))
        self.move_terms: dict[float, list[tuple[Row, int, Row]]] = {-1.0: [], 1.0: []}
        """What moves take from the state and add to it: the change, the amount and the place."""
        for change, amount, move in self.moves:
            people = self.graph.formula(amount)
            for integral, counted in zip(system.integrals, system.integral_rows, strict=True):
                if system.counted(integral.subject, move):
                    self._add_move_term(1.0, change, self._count(integral, [(move, people)]), counted)
            if move.source:
                self._add_move_term(-1.0, change, people, rows[move.source])
            if move.target:
                self._add_move_term(1.0, change, flows.routed(move, people), rows[move.target])
        self.infecting = [(change, amount) for change, amount, move in self.moves if model.is_infection(move)]

    def _add_move_term(self, sign: float, change: Row, people: Formula, place: Row) -> None:
        self.move_terms[sign].append((change, people.varying_node, place))
        if people.varying_node not in self.between_steps:
            self.between_steps.append(people.varying_node)

    def _count(self, integral: Measure, rates: list[tuple[Flow, Formula]]) -> Formula:
        """In each group that people leave, or without a source enter."""
        assert isinstance(integral.subject, Count)
        parts = (rate if flow.source else self._flows.routed(flow, rate) for flow, rate in rates)
        people, weight = sum(parts, self.graph.number(0)), integral.subject.weight
        return people * self._flows.convert(weight) if weight else people

    def _integrand(self, integral: Measure) -> Formula:
        system = self.system
        if isinstance(integral.subject, Expression):
            return self._flows.convert(integral.subject)
        pairs = zip(system.model.flows, self._flows.rates, strict=True)
        people = self._count(integral, [(flow, rate) for flow, rate in pairs if system.counted(integral.subject, flow)])
        return people.summed(system.strata.all - system.by(integral))

    @cached_property
    def _maxima(self) -> list[int]:
        return list(dict.fromkeys([self.peak, *(node for _, node in self.measured("max", "time_of_max"))]))

    @cached_property
    def _followed(self) -> dict[int, Formula]:
        """The nodes that are followed through a step, each with a gate that is above 0 while the node matters."""
        graph, gates = self.graph, dict[int, Formula]()
        for change, (_, when, until) in zip(self.system.triggered, self.triggers, strict=True):
            on = self._flows.convert(name(in_force(change)))
            for node, gate in ((when, 1 - on), (until, on + graph.formula(when).call("above"))):
                gates[node] = gates.get(node, graph.number(0)) + gate
        always = [*self.derivatives, *self._maxima, *self.recorded, *(node for _, node in self.measured("first"))]
        return gates | dict.fromkeys(always, graph.number(1))

    def is_linear(self, node: int) -> bool:
        """Whether it is linear in the compartments."""
        operations = {self.graph.nodes[place].operation for place in self.varying([node])}
        return operations <= {"state", "sum", "sum_over", "member"}

    @property
    def is_eventful(self) -> bool:
        """Whether anything but the clock can interrupt a run, or it has more results than its peak and total."""
        system = self.system
        keeps_more = system.accumulated or len(system.integrals) > 1 or system.counts_new or system.history_names
        return bool(self.jumps or self.between_steps or keeps_more)

    def _derivatives_of(self, nodes: list[int]) -> list[int]:
        graph, flows = self.graph, self._flows
        seeds = {each: {0: graph.formula(slope)} for each, slope in zip(self.state, self.derivatives, strict=True)}
        for index, key in enumerate(self.system.lags):
            seeds[flows.past(key).node] = {0: graph.leaf("past_slope", index, groupings_of(key))}
        found = derivatives(graph, nodes, seeds | {flows.time.node: {0: graph.number(1)}})
        return [slope.get(0, graph.number(0)).varying_node for slope in found]

    @cached_property
    def peak_slope(self) -> int:
        return self._derivatives_of([self.peak])[0]

    @cached_property
    def tracked(self) -> dict[int, int]:
        """What fixed steps look at between their ends besides the state, each with its slope."""
        nodes = list(dict.fromkeys([*self._maxima, *self.jumps, *self.recorded, *self.past_values]))
        return dict(zip(nodes, self._derivatives_of(nodes), strict=True))

    @property
    def derivatives_by_row(self) -> list[tuple[Row, int]]:
        return list(zip(self.rows, self.derivatives, strict=True))

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        """Which rows of the state (rows) have derivatives that depend on which (columns).

        The integrals have columns only if some derivative reads a running total.
        """
        count = len(self._flows.state)
        reads_a_total = not set(self.state[count:]).isdisjoint(self.varying(self.derivatives))
        return jacobian_pattern(
            self.graph,
            self.state if reads_a_total else self.state[:count],
            list(zip(self.derivatives, self.state, strict=True)),
            [each.pattern for each in self.system.model.matrices.values()],
        )

    @cached_property
    def decay_rates(self) -> list[tuple[Row, int]]:
        """The compartments whose entry on the Jacobian's diagonal is constant, each with the negative of that entry."""
        parts = zip(self.rows, self.state, self._flows.derivatives, strict=False)
        entries = [(rows, derivative.linear_coefficient(state)) for rows, state, derivative in parts]
        return [(rows, (-entry).node) for rows, entry in entries if entry is not None and entry.terms]

    @property
    def is_autonomous(self) -> bool:
        """Whether the derivatives depend on the state alone, between two changes."""
        operations = {self.graph.nodes[place].operation for place in self.varying(self.derivatives)}
        return operations.isdisjoint({"time", "past"})

    def derivative_slots(self, tape: Tape) -> list[tuple[Row, Row]]:
        return [(rows, tape.slots[slope]) for rows, slope in self.derivatives_by_row]

    def by_compartment(self, style: Style, value: Callable[[Whole], Number]) -> Iterator[Lanes]:
        """Something of each row of the state, such as its error, summed over the stages of each compartment.

        `value` is called once for each row of a compartment.
        """
        if not self.system.has_stages:
            yield from (lanes(value(index)) for index in style.range(0, self.compartments))
            return
        rows = self.system.compartment_rows
        for _, alike in groupby(sorted(self.system.model.stated_compartments.values(), key=len), len):
            for line in style.rows_of([[rows[each] for each in stages] for stages in alike]):
                yield lanes(sum(map(value, line[1:]), value(line[0])))

    def derivatives_in(self, values: Source, evaluator: Evaluator, copies: int = 1) -> Store:
        """The derivatives among `values`, indexed by row of the state."""
        derivatives = evaluator.style.values(self.size, copies)
        for index, slot in evaluator.style.rows_of(self.derivative_slots(evaluator.tape)):
            derivatives[index] = values[slot]
        return derivatives

    def _levels_in(self, targets: list[int]) -> list[int]:
        return [place for place in self.varying(targets) if self.graph.nodes[place].operation in JUMPING]

    @cached_property
    def levels(self) -> list[int]:
        """The conditions and floors. Each keeps its value through a step."""
        return self._levels_in([*self._followed, *self.jumps])

    @cached_property
    def jumps(self) -> list[int]:
        """A level jumps where one of these passes from above 0 to not, or back. Each is 1 while it is idle."""
        graph, gates, found = self.graph, dict[int, list[Formula]](), []
        for target, gate in self._followed.items():
            # A condition that is summed or chosen from may matter to another group than its own.
            across = [place for place in self.varying([target]) if graph.nodes[place].operation in OVER_GROUPS]
            shared = self._levels_in(across)
            for level in self._levels_in([target]):
                gates.setdefault(level, []).append(gate.summed(graph.groupings[gate.node]) if level in shared else gate)
        for level, its_gates in gates.items():
            if graph.is_continuous[operand := graph.nodes[level].operands[0]]:
                x, height = graph.formula(operand), graph.formula(level)
                always = any(gate.small_whole_number == 1 for gate in its_gates)
                switches = [x]
                if graph.nodes[level].operation == "floor":
                    # 1 is added first. Else an x just below 0 would be rounded away, and its jump would seem past.
                    switches = [height - x, graph.formula((height + 1).node) - x]
                for switch in switches:
                    found.append((switch if always else sum(its_gates, graph.number(0)).pick(switch, 1)).node)
        return list(dict.fromkeys(found))

    @cached_property
    def state_jumps(self) -> list[int]:
        """The jumps that depend on the state, and whose times therefore have an error."""
        graph, levels = self.graph, set(self.levels)
        return [
            jump
            for jump in self.jumps
            if any(
                graph.nodes[place].operation in ("state", "past") for place in graph.needed_by([jump], without=levels)
            )
        ]

    @cached_property
    def forcing(self) -> list[int]:
        """The outermost functions of time alone. A step's end shares them with the next one's start."""
        graph, needed = self.graph, self.varying(self.derivatives)
        of_state: set[int] = set()
        for place in needed:
            if graph.nodes[place].operation == "state" or of_state.intersection(graph.nodes[place].operands):
                of_state.add(place)
        calls = [place for place in needed if place not in of_state and graph.nodes[place].operation in ALL_FUNCTIONS]
        inner = set(graph.needed_by(each for place in calls for each in graph.nodes[place].operands))
        return [place for place in calls if place not in inner]

    def _first_operands(self, operations: set[str], operand: int = 0) -> list[int]:
        nodes = (self.graph.nodes[place] for place in self.varying(list(self._followed)))
        found = (node.operands[operand] for node in nodes if node.operation in operations)
        return [place for place in dict.fromkeys(found) if self.graph.is_continuous[place]]

    @cached_property
    def switches(self) -> list[int]:
        """A step ends where one of these changes sign: at a kink, or where what must not go negative does."""
        return list(dict.fromkeys([*self._first_operands({"pick"}), *self._floors()]))

    @cached_property
    def _drained(self) -> set[int]:
        """The compartments with an outflow that does not vanish with them."""
        model, plain, drained = self.system.model, Flows(self.system), set[int]()
        for flow, rate in zip(model.flows, plain.rates, strict=True):
            if flow.source and any(
                residues(plain.graph, [rate.node], [model.positions[flow.source]], everywhere=False)
            ):
                drained.add(model.positions[flow.source])
        return drained

    @property
    def infected_are_a_difference(self) -> bool:
        """Whether they leave as they came some time before, so that the errors of their peak never fade."""
        model = self.system.model
        return self.system.flows_use_history and any(model.positions[key] in self._drained for key in model.infected)

    def _floors(self) -> list[int]:
        """What must be watched for turning negative. Most compartments need not be: their outflows vanish with them."""
        graph, flows, model = self.graph, self._flows, self.system.model
        depth = 2 * NEGATIVE_BEYOND * self._population
        floors = [flows.state[index] + depth for index in sorted(self._drained)]
        for flow, rate in zip(model.flows, flows.rates, strict=True):
            if model.is_infection(flow) and "t" in model.needs([flow.rate]):
                floors.append(rate + depth / graph.leaf("span"))
        return [each.varying_node for each in floors]

    def arguments(self, smoothness: Smoothness) -> list[int]:
        """The arguments of the functions that turn sharply in this way."""
        found = self._first_operands(
            {key for key, function in ALL_FUNCTIONS.items() if function.smoothness == smoothness}
        )
        if smoothness == Smoothness.SINGULAR_AT_ZERO:
            found += [each for each in self._first_operands({"quotient"}, 1) if not self._is_logistic(each)]
        return list(dict.fromkeys(found))

    @cached_property
    def singular(self) -> list[int]:
        """Divisors, and the arguments of roots and logarithms. Where one is 0, what is made of it has no series."""
        return self.arguments(Smoothness.SINGULAR_AT_ZERO)

    @property
    def _final_divisors(self) -> list[int]:
        """A ratio at the end, such as R/N in a group that has all but emptied, needs them accurate all along."""
        nodes = (self.graph.nodes[place] for place in self.varying([node for _, node in self.measured("final")]))
        divisors = [node.operands[1] for node in nodes if node.operation == "quotient"]
        return [each for each in divisors if self.graph.varies[each] and self.is_linear(each)]

    def _is_logistic(self, divisor: int) -> bool:
        """Whether it is like 1 + exp(x). There x is watched already, and watching both would take ten times the
        steps."""
        node = self.graph.nodes[divisor]
        parts = [self.graph.nodes[each].operation for each in node.operands if self.graph.varies[each]]
        return node.operation == "sum" and not node.detail and set(parts) == {"exp"}

    @cached_property
    def watched(self) -> list[int]:
        """The nodes besides the state whose series must be accurate over a step."""
        pairs = zip(self.system.integrals, self.derivatives[len(self._flows.state) :], strict=True)
        summed = [
            slope for each, slope in pairs if not isinstance(each.subject, Count) and self.graph.is_continuous[slope]
        ]
        curved = [node for node in [*self._maxima, *summed, *self.recorded] if not self.is_linear(node)]
        turns = [*self.arguments(Smoothness.STEEP_NEAR_ZERO), *self.singular]
        return list(dict.fromkeys([*self.switches, *self.jumps, *turns, *curved, *self._final_divisors]))

    @cached_property
    def expanded(self) -> list[int]:
        """All that needs a series besides the derivatives."""
        return [*self._maxima, *self.watched, *self.levels, *self.recorded, *self.past_values]

    @cached_property
    def recorded_magnitudes(self) -> list[int]:
        return [each.varying_node for each in magnitudes(self.graph, self.recorded)]

    def tape(self, *more: int) -> Tape:
        return Tape(
            self.graph,
            self.state,
            [
                *self.derivatives,
                *self.infections,
                *self.expanded,
                *self.between_steps,
                *self.subjects,
                *self.of_the_history,
                *self.recorded_magnitudes,
                *(rate for _, rate in self.decay_rates),
                *more,
            ],
        )
