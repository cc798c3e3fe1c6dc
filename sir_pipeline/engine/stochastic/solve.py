"""Sending a batch of runs through a stochastic kernel."""

import hashlib
from functools import partial

import numpy as np

from sir_pipeline.engine.codes import Cause, PeakKind, Status
from sir_pipeline.engine.history import allocate_histories
from sir_pipeline.engine.kind import Settings, Wanted
from sir_pipeline.engine.lanes.kernel import kernel_called, vector_width
from sir_pipeline.engine.lanes.memory import Array
from sir_pipeline.engine.lanes.random import first_states
from sir_pipeline.engine.lanes.styles import Looped, PerGroup, Style, Unrolled
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.stochastic import work
from sir_pipeline.engine.stochastic.binomial import Binomial
from sir_pipeline.engine.stochastic.chain import OVER_NOBODY, Chain
from sir_pipeline.engine.stochastic.choice import FEW_CHANNELS
from sir_pipeline.engine.stochastic.delays import TERMS
from sir_pipeline.engine.stochastic.gillespie import Gillespie
from sir_pipeline.engine.stochastic.mixing import columns_of
from sir_pipeline.engine.stochastic.simulator import Batch, Simulator, Summary
from sir_pipeline.engine.timeline import schedule_of
from sir_pipeline.model.rows import count_rows, row_slice
from sir_pipeline.model.system import Runs, System

_MOST_UNROLLED = 150
"""The most nodes to write out in full. More are slow to compile and no faster to run."""
_MOST_PER_GROUP = 500
"""The same within a loop over groups."""
_MOST_ROWS_FOR_TWO_VECTORS = 50
"""With a larger state and AVX-512, what an event reads would overflow the first-level cache."""


def _vectors(system: System, method: str) -> int:
    """An event is one long chain of operations that wait for each other, and further vectors fill the gaps."""
    if method == work.BINOMIAL or system.lags:
        return 1
    if work.count_channels(system) <= FEW_CHANNELS:
        return 4
    # AVX2's four lanes are too few to share the cost of a loop, whatever the cache holds.
    return 1 if vector_width() > 4 and system.compartment_count > _MOST_ROWS_FOR_TWO_VECTORS else 2


def _style(chain: Chain) -> Style:
    tape = chain.tape()
    if max(tape.count(tape.needed), len(chain.flows)) <= _MOST_UNROLLED:
        return Unrolled()
    return PerGroup() if chain.system.strata.size > 1 and len(tape.varying) <= _MOST_PER_GROUP else Looped()


def _write(system: System, method: str, batch: Batch[Array]) -> None:
    chain = Chain(system)
    simulator = Simulator(chain, _style(chain), batch)
    simulator.run((Gillespie if method == work.GILLESPIE else Binomial)(simulator).step)


def solve(system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
    compartments, is_direct = len(runs.initial), out.curves.dtype == np.float64
    width = vector_width() * _vectors(system, settings.method)
    is_updated = settings.method == work.GILLESPIE and work.updates_products(system)
    batch = Batch(
        history=allocate_histories(system, 1, TERMS, width),
        initial=runs.initial,
        streams=first_states(settings.seed, runs.replicates),
        schedule=schedule_of(system, runs),
        limits=np.array([settings.step or 0.0, np.inf if settings.step else work.MAX_EVENTS]),
        columns=columns_of([each.values for each in system.model.matrices.values() if is_updated], width),
        times=np.append(wanted.times, np.inf),
        saved=np.array(wanted.channels, float),
        curves=out.own_curves if is_direct else np.empty(out.own_curves.shape),
        final=np.empty((compartments + count_rows(system.integral_rows), len(runs))),
        summaries=np.empty((len(Summary) + count_rows(system.accumulated_rows), len(runs))),
    )
    # Unlike contacts, the routes between groups are compiled in, as the channels by which people move.
    routes = sorted(
        {route.matrix for flow in [*system.model.flows, *(move for _, move in system.moves)] for route in flow.routes}
    )
    compiled_in = [hashlib.sha256(system.model.matrices[name].values.tobytes()).hexdigest() for name in routes]
    kernel_called(
        [system.key, settings.method, _MOST_UNROLLED, compiled_in], width, partial(_write, system, settings.method)
    )(batch)
    if not is_direct:
        out.own_curves[...] = batch.curves

    out.cause[:], out.steps[:] = batch.summaries[Summary.CAUSE], batch.summaries[Summary.STEPS]
    out.status[:] = np.array([cause.status for cause in Cause])[out.cause]
    batch.summaries[:, out.status == Status.DIVERGED.value] = np.nan
    out.final[:], out.total_infected[:] = batch.final[:compartments], batch.final[compartments]
    out.peak_size[:], out.peak_time[:] = batch.summaries[Summary.PEAK_SIZE], batch.summaries[Summary.PEAK_TIME]
    for (name, measure), rows in zip(system.accumulated.items(), system.accumulated_rows, strict=True):
        values = (
            batch.final[row_slice(system.integral_row(measure))]
            if measure.is_integral
            else batch.summaries[len(Summary) :][row_slice(rows)]
        )
        values = np.where(abs(values) > OVER_NOBODY, np.copysign(np.inf, values), values)
        out.measured[name][:] = system.strata.in_results(values, system.by(measure))
    out.error[:], out.own_error[:], out.step[:], out.trough[:] = np.nan, np.nan, settings.step or 0, np.inf
    out.classify_peaks(wanted.times[0], wanted.times[-1])
    out.peak_kind[(batch.summaries[Summary.LAST_HEIGHT] == out.peak_size) & (out.peak_time > wanted.times[0])] = (
        PeakKind.AT_END
    )
