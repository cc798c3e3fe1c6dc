"""What the kernels need of a system: its flows as channels between rows of the state, and bounds where time enters."""

from dataclasses import dataclass

from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows, SteadySums
from sir_pipeline.engine.algebra.graph import Formula
from sir_pipeline.engine.algebra.intervals import intervals
from sir_pipeline.engine.algebra.readings import Readings
from sir_pipeline.engine.algebra.tape import Tape
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.functions import JUMPING
from sir_pipeline.model.model import Flow
from sir_pipeline.model.system import System

_NOBODY = 1e-200
_SMOOTH = 0.01
"""By how much of its size so far a measure's expression may vary over a window."""


class _WholePeople(SteadySums):
    def _changes_of(self, system: System) -> list[int]:
        """Births that balance deaths on average do not keep N, so each flow counts as unrelated to the others."""
        changes = dict.fromkeys([*system.model.compartments, None], 0)
        for index, flow in enumerate(system.model.flows):
            arbitrary = pow(3, 2**64 + index**2 * 2**32 + index, 2**127 - 1)
            changes[flow.source] -= arbitrary
            changes[flow.target] += arbitrary
        return [changes[name] for name in system.model.compartments]

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        """A population can die out, and 0/0 is then no flow."""
        if symbol == "/" and self.graph.varies[(divisor := self._operand(operands[1])).node]:
            operands = [operands[0], divisor if divisor.node in self.graph.sizes else divisor + _NOBODY]
        return super()._apply(symbol, operands)


@dataclass(frozen=True)
class Channel:
    rate: int
    source: int
    target: int
    counts: list[int]
    """The integrals that count those who pass."""


class Chain(Readings):
    """After the state's own rows come the outside world, and the end of a window in time."""

    def __init__(self, system: System) -> None:
        flows = _WholePeople(system)
        super().__init__(flows)
        self.outside, self.until = self.size, self.size + 1
        running = [(flow, rate) for flow, rate in zip(system.model.flows, flows.rates, strict=True) if rate.terms]
        self.flows = [self.channel(flow, rate.varying_node) for flow, rate in running]
        self.rates = [flow.rate for flow in self.flows]
        self.unproved = self._unproved([flow for flow, _ in running])
        """The flows that may not vanish with their sources."""
        self.integrands = [
            (self.compartments + index, self.node(subject))
            for index, subject in enumerate(system.integrals)
            if isinstance(subject, Expression)
        ]
        self.observed = [self.peak, *(node for _, node in self.measured("max", "time_of_max", "first"))]

        smooth = [*self.observed, *(node for _, node in self.integrands)]
        followed = [*smooth, *(test for _, *tests in self.triggers for test in tests)]
        found = intervals(self.graph, [*self.rates, *followed], self.graph.leaf("state", self.until))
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

    def channel(self, flow: Flow, rate: int) -> Channel:
        system = self.system
        source, target = (system.model.positions[end] if end else self.outside for end in (flow.source, flow.target))
        counts = [self.compartments + row for row, each in enumerate(system.integrals) if system.counted(each, flow)]
        return Channel(rate, source, target, counts)

    def _unproved(self, flows: list[Flow]) -> list[int]:
        plain, unproved = Flows(self.system), []
        for index, (flow, channel) in enumerate(zip(flows, self.flows, strict=True)):
            if not flow.source or flow.copy_of == "":
                continue
            if any(residues(plain.graph, [plain.convert(flow.rate).node], [channel.source])):
                unproved.append(index)
        return unproved

    def tape(self) -> Tape:
        ends = (end for each in self.watched for end in each[:2])
        integrands = (node for _, node in self.integrands)
        return Tape(
            self.graph,
            self.until + 1,
            [*self.rates, *self.bounds, *ends, *integrands, self.peak, *self.cued, *self.subjects],
        )
