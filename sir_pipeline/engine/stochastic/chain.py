"""What the kernels need of a system: its flows as channels between rows of the state, and bounds where time enters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows, SimplifiedFlows
from sir_pipeline.engine.algebra.graph import Formula
from sir_pipeline.engine.algebra.intervals import intervals
from sir_pipeline.engine.algebra.readings import Readings
from sir_pipeline.engine.algebra.tape import Tape
from sir_pipeline.engine.stochastic.work import rises_between_events
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.functions import JUMPING
from sir_pipeline.model.measure import Count
from sir_pipeline.model.model import Flow
from sir_pipeline.model.rows import Row, interleaved, row_range
from sir_pipeline.model.strata import NO_GROUPINGS, Groupings
from sir_pipeline.model.symbols import groupings_of, stated_name
from sir_pipeline.model.system import System
from sir_pipeline.model.transitions import transitions

_OUTSIDE, _UNTIL, _SINCE = range(3)
_EPSILON = 1e-200
"""Added to divisors, so that 0/0 is no flow in a population that has died out."""
OVER_NOBODY = 1e150
"""A larger value came of dividing by that alone, and stands for infinity."""
_SMOOTH = 0.01
"""By how much of its size so far a measure's expression may vary over a window."""


class _WholePeople(SimplifiedFlows):
    def _changes_of(self, system: System) -> list[int]:
        """Births that balance deaths on average do not keep N, so each flow counts as unrelated to the others."""
        changes = dict.fromkeys([*system.model.compartments, None], 0)
        for index, flow in enumerate(system.model.flows):
            arbitrary = pow(3, 2**64 + index**2 * 2**32 + index, 2**127 - 1)
            changes[flow.source] -= arbitrary
            changes[flow.target] += arbitrary**2 if flow.routes else arbitrary
        return [changes[name] for name in system.model.compartments]

    def further_state(self, index: int, groupings: Groupings = NO_GROUPINGS) -> Formula:
        return self.graph.leaf("state", len(self.state) + len(self.system.integrals) + index, groupings)

    def past_and_slope(self, name: str) -> list[Formula]:
        first = _SINCE + 1 + 2 * list(self.system.lags).index(name)
        return [self.further_state(index, groupings_of(name)) for index in (first, first + 1)]

    def past(self, name: str) -> Formula:
        return self.past_and_slope(name)[0]

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        """A population can die out, and 0/0 is then no flow."""
        if symbol == "/" and self.graph.varies[(divisor := self._operand(operands[1])).node]:
            operands = [operands[0], divisor + _EPSILON]
        return super()._apply(symbol, operands)


class _BetweenEvents(_WholePeople):
    """The total of an expression goes on rising between two events, in a straight line, and so does its past."""

    def _running_total(self, index: int) -> Formula:
        if not isinstance(subject := self.system.integrals[index].subject, Expression):
            return self.integral(index)
        return self._line(self.integral(index), _WholePeople(self.system, self.graph).convert(subject))

    def past(self, name: str) -> Formula:
        value, slope = self.past_and_slope(name)
        return self._line(value, slope) if rises_between_events(self.system, name) else value

    def _line(self, value: Formula, slope: Formula) -> Formula:
        # As a node of its own, the difference of the times is taken first, and no digits are lost.
        return value + slope * self.graph.formula((self.time - self.further_state(_SINCE)).node)


@dataclass(frozen=True)
class Channel:
    """One person's way from a row of the state to another."""

    rate: int
    offset: int
    """Of its group among the slots of that node."""
    share: float
    """Of that rate."""
    group: int
    source: int
    target: int
    counts: list[int]
    """The integrals that count those who pass."""


class FlowInGroups(NamedTuple):
    """A flow has an outflow from each group, which is split over one or more channels."""

    outflows: Row
    """The numbers of those outflows."""
    rate: int
    checked_source: Row | None
    """Its source, unless the flow is known to vanish with it."""


class Chain(Readings):
    """After the state's own rows come the outside world and the end of a window in time.

    A system that remembers then has the time of the state, and each past value with its slope.
    """

    def __init__(self, system: System) -> None:
        flows = _BetweenEvents(system)
        super().__init__(flows)
        self.outside, self.until, self.since = (self.size + each for each in (_OUTSIDE, _UNTIL, _SINCE))
        running = [(flow, rate) for flow, rate in zip(system.model.flows, flows.rates, strict=True) if rate.terms]
        self.rates = [rate.varying_node for _, rate in running]
        self.flow_lists, self.outflow_count = list[list[FlowInGroups]](), 0
        """The model's own flows, and then travel. The outflows of each list are numbered group by group."""
        pairs, unproved = [], self._unproved([flow for flow, _ in running])
        for is_travel in (False, True):
            if not (chosen := [(flow, rate.varying_node) for flow, rate in running if is_travel != bool(flow.arrows)]):
                continue
            numbers = interleaved(system.strata.shape, len(chosen), self.outflow_count)
            self.flow_lists.append([])
            for place, (outflows, (flow, rate)) in enumerate(zip(numbers, chosen, strict=True), self.outflow_count):
                source = system.compartment_rows[flow.source] if flow.source and id(flow) in unproved else None
                self.flow_lists[-1].append(FlowInGroups(outflows, rate, source))
                pairs += [(place + each.group * len(chosen), each) for each in self.channels(flow, rate)]
            self.outflow_count += len(chosen) * system.strata.size
        pairs.sort(key=lambda pair: pair[0])
        self.outflow_of, self.flows = [outflow for outflow, _ in pairs], [channel for _, channel in pairs]
        self.integrands = [
            (rows, self.node(each.subject))
            for rows, each in zip(system.integral_rows, system.integrals, strict=True)
            if isinstance(each.subject, Expression)
        ]
        self.observed = [self.peak, *(node for _, node in self.measured("max", "time_of_max", "first"))]

        smooth = [*self.observed, *(node for _, node in self.integrands)]
        followed = [*smooth, *(test for _, *tests in self.triggers for test in tests)]
        self.state += [flows.further_state(index).node for index in range(_SINCE + bool(system.history_names))]
        self.recalled = [[each.node for each in flows.past_and_slope(name)] for name in system.lags]
        self.state += [node for pair in self.recalled for node in pair]
        in_time = derivatives(self.graph, self.recorded, {flows.time.node: {0: self.graph.number(1)}})
        self.recorded_slopes = [each.get(0, self.graph.number(0)).varying_node for each in in_time]
        found = intervals(self.graph, [*self.rates, *followed], flows.further_state(_UNTIL))
        timed = found.keys() - self.graph.padded
        self.bounds = [found[rate][1].varying_node if rate in timed else rate for rate in self.rates]
        levels = [each for each in self.varying(followed) if self.graph.nodes[each].operation in JUMPING]
        self.watched = [
            (found[node][0].varying_node, found[node][1].varying_node, share)
            for node, share in (dict.fromkeys(smooth, _SMOOTH) | dict.fromkeys(levels, 0.0)).items()
            if node in timed
        ]
        """What must hold nearly still over a window: its bounds, and the share by which they may differ."""
        self.is_timed = bool(self.watched) or self.bounds != self.rates

    def channels(self, flow: Flow, rate: int) -> list[Channel]:
        system, strata = self.system, self.system.strata
        left, entered, shares = transitions(system.model, flow)
        source, target = (
            row_range(system.compartment_rows[end]).start + groups if end else np.full(len(left), self.outside)
            for end, groups in ((flow.source, left), (flow.target, entered))
        )
        counted, counts = left if flow.source else entered, [list[int]() for _ in left]
        for integral, rows in zip(system.integrals, system.integral_rows, strict=True):
            if isinstance(integral.subject, Count) and system.counted(integral.subject, flow):
                chosen = np.broadcast_to(strata.mask(strata.positions(integral.subject.members)), strata.shape).ravel()
                places = row_range(rows).start + strata.offsets(system.by(integral))[counted]
                for index in np.flatnonzero(chosen[counted]):
                    counts[index].append(int(places[index]))
        columns = strata.offsets(self.graph.groupings[rate])[left], shares, left, source, target
        return [Channel(rate, *each) for each in zip(*(column.tolist() for column in columns), counts, strict=True)]

    def first_stage(self, row: int) -> int:
        """The row of the same compartment and group at which its stages begin."""
        if row == self.outside:
            return row
        model, (position, group) = self.system.model, divmod(row, self.system.strata.size)
        first = model.stated_compartments[stated_name(model.compartments[position])][0]
        return model.positions[first] * self.system.strata.size + group

    def _unproved(self, flows: list[Flow]) -> set[int]:
        """By their identities."""
        plain, positions = Flows(self.system), self.system.model.positions
        return {
            id(flow)
            for flow in flows
            if flow.source
            and any(residues(plain.graph, [plain.convert(flow.rate).node], [positions[flow.source]], everywhere=False))
        }

    def tape(self) -> Tape:
        ends = (end for each in self.watched for end in each[:2])
        integrands = (node for _, node in self.integrands)
        return Tape(
            self.graph,
            self.state,
            [
                *self.rates,
                *self.bounds,
                *ends,
                *integrands,
                self.peak,
                *self.between_steps,
                *self.subjects,
                *self.of_the_history,
                *self.recorded_slopes,
            ],
        )
