"""Integrating a batch of runs, judging each, and redoing those that miss the tolerance."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.equations import steps
from sir_pipeline.engine.kernel import Kernel
from sir_pipeline.engine.march import Outcome, march, new_tile
from sir_pipeline.engine.results import Results
from sir_pipeline.engine.saving import new_saving
from sir_pipeline.model.system import Floats, Integers, Runs

SAFETY = 1.5
"""Richardson's estimate runs low at coarse steps, down to about half of the true error."""
NEGATIVE_BEYOND = 1e-12
_AIM = 0.9  # A retry aims below the tolerance, since a third pass costs more than a slightly finer second.
_DOUBTED_AT_ONCE = 512
_TIGHT = 1e-5
_MOST_REFINEMENT = 256
_BLIND_REFINEMENT = 4
_UNRESOLVED = 4  # A given step this many times longer than the forcing asks for can pass over it.


@dataclass(frozen=True)
class Settings:
    step: float | None
    refine: bool
    accept: float
    """The largest error of a run that is ok."""
    estimate_error: bool
    times: Floats
    saved: tuple[int, ...]
    """The compartments whose trajectories are wanted."""


def solve(kernel: Kernel, runs: Runs, settings: Settings, out: Results) -> None:
    with np.errstate(all="ignore"):  # Runs that overflow are marked, not warned about.
        _Batch(kernel, runs, settings, out).solve()


class _Batch:
    def __init__(self, kernel: Kernel, runs: Runs, settings: Settings, out: Results) -> None:
        self.kernel, self.runs, self.settings, self.out = kernel, runs, settings, out
        self.lengths = np.diff(runs.edges, axis=0)
        self.population = runs.initial.sum(axis=0)
        self.constants = kernel.constants(runs)
        self.for_forcing = steps.counts_for_forcing(self.lengths, kernel.pace(runs))
        gain = 2.0**kernel.order * settings.estimate_error
        self.tile = new_tile(kernel.addresses, len(runs.initial), len(self.constants) + kernel.steps.FORCING_ROWS, gain)
        self.outcome = Outcome(np.empty(runs.initial.shape), *np.empty((7, len(runs))))
        place = (out.curves, int(out.offset)) if out.curves.dtype == np.float64 else (np.empty(out.own_curves.shape), 0)
        self.saving = new_saving(settings.times, settings.saved, *place)
        self.steps = np.empty(self.lengths.shape)

    def solve(self) -> None:
        settings, everyone = self.settings, np.arange(len(self.runs))
        if settings.step:
            counts = np.ceil(self.lengths / settings.step)
            self.steps[:] = settings.step
            self.integrate(everyone, counts)
            self.doubt_unresolved_forcing(counts)
        else:
            rates = self.kernel.system.fastest_rates(self.runs)
            counts = steps.first_counts(self.lengths, rates, self.kernel.tableau.first_reach)
            counts = np.maximum(counts, self.for_forcing)
            self.first_attempt(everyone, counts)
        if settings.refine:
            self.refine(everyone, counts)
        self.finish()

    def first_attempt(self, everyone: Integers, counts: Floats) -> None:
        """Under a tight tolerance most runs will be redone, so only those that pass are given their curves."""
        if not self.settings.saved or self.settings.accept > _TIGHT:
            self.integrate_in(everyone, counts)
            return
        saving, self.saving = self.saving, self.saving._replace(compartments=np.empty(0, np.int64))
        self.integrate_in(everyone, counts)
        self.saving = saving
        final = everyone[~self.worth_redoing(everyone, counts, retry=0)]
        self.integrate_in(final, counts[:, final])

    def integrate_in(self, which: Integers, counts: Floats) -> None:
        """Integrate with about this many equal steps in each segment."""
        counts, lengths = steps.on_ladder(counts), self.lengths[:, which]
        self.steps[:, which] = np.where(lengths > 0, lengths / counts, 1.0)
        self.integrate(which, counts)

    def integrate(self, which: Integers, counts: Floats) -> None:
        # A tile takes as long as its slowest lane, so runs with like counts go together.
        rungs = (1024 * np.log2(1 + counts)).astype(np.int16)
        # So do those whose changes coincide, since they can then save together and share their forcing.
        ordered = which[np.lexsort([*rungs[::-1], *self.runs.edges[-2:0:-1, which]])]
        runs = self.runs
        initial, edges = np.ascontiguousarray(runs.initial), np.ascontiguousarray(runs.edges)
        march(self.tile, ordered, initial, self.constants, edges, self.steps, self.saving, self.outcome)
        self.judge(slice(None) if len(which) == len(runs) else which)

    def judge(self, which: Integers | slice) -> None:
        outcome, population = self.outcome, self.population[which]
        status = np.full(len(population), Status.OK, np.int8)
        if self.settings.estimate_error:
            lag = np.minimum(outcome.lag[which] / population, 1)
            error = SAFETY * np.maximum(outcome.gap[which] / (self.tile.gain - 1) / population, lag)
            status[error > self.settings.accept] = Status.INACCURATE
        else:
            error = np.full(len(population), np.nan)
        status[outcome.lowest[which] < -NEGATIVE_BEYOND * population] = Status.NEGATIVE
        diverged = ~np.isfinite(outcome.final[0, which] + outcome.total_infected[which] + outcome.peak_size[which])
        status[diverged] = Status.DIVERGED
        self.out.error[which] = np.where(diverged & self.settings.estimate_error, np.inf, error)
        self.out.status[which] = status

    def doubt_unresolved_forcing(self, counts: Floats) -> None:
        """A step and its double can both miss a pulse, and agree. Measure such runs against steps that do not."""
        which = np.flatnonzero((self.for_forcing > _UNRESOLVED * np.maximum(counts, 1)).any(axis=0))
        if not len(which) or not self.settings.estimate_error:
            return
        size, saved = len(self.runs.initial), self.settings.times
        times = np.union1d(np.linspace(saved[0], saved[-1], 65), saved[:: 1 + len(saved) // 1024])
        given = replace(self.settings, refine=False, estimate_error=False, times=times, saved=tuple(range(size)))
        resolved = replace(given, step=None, refine=True, estimate_error=True, accept=self.settings.accept / 10)
        for first in range(0, len(which), _DOUBTED_AT_ONCE):
            part = which[first : first + _DOUBTED_AT_ONCE]
            ours, finer = (Results.empty(len(part), size, size, len(times)) for _ in range(2))
            solve(self.kernel, self.runs.take(part), given, ours)
            solve(self.kernel, self.runs.take(part), resolved, finer)
            measured = abs(ours.curves - finer.curves).max(axis=(0, 2)) / self.population[part]
            peaks = abs(ours.peak_size - finer.peak_size) / np.maximum(abs(finer.peak_size), self.population[part])
            error = self.out.error[part] = np.fmax(self.out.error[part], np.maximum(measured, peaks) + finer.error)
            missed = part[error > self.settings.accept]
            self.out.status[missed] = np.maximum(self.out.status[missed], Status.INACCURATE)

    def worth_redoing(self, which: Integers, counts: Floats, retry: int) -> NDArray[np.bool_]:
        status, error = self.out.status[which], self.out.error[which]
        depth = -self.outcome.lowest[which] / self.population[which]
        truly_negative = (status == Status.NEGATIVE) & (error <= self.settings.accept) & (depth > 10 * error)
        hopeless = (status == Status.DIVERGED) & (retry >= steps.MAX_RETRIES_WHEN_DIVERGED)
        return (status != Status.OK) & ~truly_negative & ~hopeless & (counts.sum(axis=0) < 0.99 * steps.MAX_STEPS)

    def refine(self, which: Integers, counts: Floats) -> None:
        for retry in range(steps.MAX_PASSES - 1):
            again = self.worth_redoing(which, counts, retry)
            which, counts = which[again], counts[:, again]
            if not len(which):
                return
            status, error = self.out.status[which], self.out.error[which]
            # The error's root grows with the step. Long steps have a smaller error constant, hence the exponential.
            root = np.float_power(error, 1 / self.kernel.order)
            factor = root * np.exp(root) / (_AIM * self.settings.accept) ** (1 / self.kernel.order)
            # An error near the population's size says only that the step is far too long.
            trusted = (status == Status.INACCURATE) & (error < 0.5)
            factor = np.where(trusted, np.minimum(factor, _MOST_REFINEMENT), _BLIND_REFINEMENT)
            if retry or not self.settings.step:  # The counts that were really taken.
                counts = steps.on_ladder(counts)
            counts = steps.capped(np.maximum(counts * factor, self.for_forcing[:, which]))
            self.integrate_in(which, counts)

    def finish(self) -> None:
        out, outcome = self.out, self.outcome
        diverged = out.status == Status.DIVERGED
        for name in ("final", "peak_size", "peak_time", "total_infected"):
            target = getattr(out, name)
            target[...] = getattr(outcome, name)
            target[..., diverged] = np.nan
        out.step[:] = np.where(self.lengths > 0, self.steps, 0).max(axis=0)
        out.classify_peaks(self.settings.times[0], self.settings.times[-1])
        out.resurging[:] = outcome.growth * (self.settings.times[-1] - self.settings.times[0]) > 1
        if self.saving.curves is not out.curves:
            out.own_curves[...] = self.saving.curves
