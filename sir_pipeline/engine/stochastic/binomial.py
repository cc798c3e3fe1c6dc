"""Whole people in steps. Each leaves a compartment with chance 1 - exp(-step x its outflows per head)."""

from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.draws import Samplers
from sir_pipeline.engine.lanes.elementary import expm1
from sir_pipeline.engine.lanes.memory import Rows
from sir_pipeline.engine.lanes.styles import Looped
from sir_pipeline.engine.lanes.values import Mask, floor, rounded, where
from sir_pipeline.engine.stochastic.simulator import Simulator
from sir_pipeline.model.schedule import SNAP


class Binomial:
    """The leavers are split by drawing each flow in turn, against the later flows and staying put."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._draws = simulator, Samplers(simulator.stream)

    def step(self, going: Mask) -> None:
        simulator, chain, style = self._simulator, self._simulator.chain, self._simulator.style
        time, start, stop = simulator.time.value, simulator.timeline.start, simulator.stop.value
        step = simulator.batch.limits.get(0)
        until = rounded(start + (floor((time - start) / step + SNAP) + 1.0) * step)
        until = where(until + SNAP * step < stop, until, stop)
        length, found = until - time, simulator.channel_rates(0.5 * (time + until), going)

        rates, against, people = (Rows(len(chain.flows)) for _ in range(3))
        weights, left, total = Rows(chain.compartments), Rows(chain.compartments), Variable(0.0)
        leaving = [(index, flow.source) for index, flow in enumerate(chain.flows) if flow.source != chain.outside]
        sources = sorted({source for _, source in leaving})
        for index in style.range(0, len(chain.flows)):
            rates[index] = found[index]
            total.set(total.value + found[index])
        for source in style.each(sources):
            weights[source], left[source] = 0.0, simulator.state[source]
        for index, source in style.rows_of(leaving):
            weights[source] += rates[index]
        for source in style.each(sources):
            weights[source] /= expm1(length * weights[source] / left[source])
        for index, source in style.rows_of(leaving[::-1]):
            against[index] = weights[source]
            weights[source] += rates[index]
        # The samplers are long, so they are written once.
        for index, source in Looped().rows_of(leaving):
            drawing = going & (rates[index] > 0.0) & (left[source] > 0.0)
            people[index] = self._draws.binomial(left[source], rates[index], against[index], drawing)
            left[source] -= people[index]
        for index in Looped().each([index for index, flow in enumerate(chain.flows) if flow.source == chain.outside]):
            people[index] = self._draws.poisson(rounded(rates[index] * length), going)

        if not chain.is_timed:  # Once nothing flows, nothing will until the next change.
            until = where((total.value > 0.0) | (simulator.constant_until.value < stop), until, stop)
        simulator.pass_time(until, until - SNAP * step, going)
        simulator.transfer(chain.flows, people, simulator.state)
