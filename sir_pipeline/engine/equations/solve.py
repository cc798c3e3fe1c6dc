"""Integrating a batch of runs, judging each, and redoing those that miss the tolerance."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.equations import steps
from sir_pipeline.engine.equations.kernels import adaptive_kernel, fixed_kernel
from sir_pipeline.engine.equations.kind import STIFF
from sir_pipeline.engine.equations.promises import allowed_errors
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.equations.tile import Batch, Outcome
from sir_pipeline.engine.equations.verdicts import judge
from sir_pipeline.engine.history import allocate_histories
from sir_pipeline.engine.kind import Settings, Wanted
from sir_pipeline.engine.lanes.kernel import Kernel
from sir_pipeline.engine.results import NUMBERS, Results
from sir_pipeline.engine.timeline import schedule_of
from sir_pipeline.model.rows import count_rows, row_slice
from sir_pipeline.model.system import Floats, Integers, Runs, System

_ADAPTIVE_PASSES, _ADAPTIVE_AIM = 6, 0.3
"""A retry aims at this share of the tolerance, so that it is seldom followed by another."""
_PROPORTIONAL = 0.1
"""Errors above this share of the population saturate, and no longer scale with the local tolerance."""
_CLEAR_PASS = 0.01
"""A long run is checked again, unless its error is under this share of the tolerance."""
_LOOSEST, _TIGHTEST = 1e-4, 1e-26
"""Bounds on the local tolerance, for a series' last terms. One below rounding still shortens the steps."""
_LOOSEST_IMPLICIT = 1e-3
"""This is looser than for a series, since the error that is controlled is far above that at a step's end."""
_LEAST_TIGHTENING, _TIGHTENING_WHEN_NEGATIVE, _MOST_TIGHTENING = 4, 1e3, 1e6
"""Factors of the local tolerance in one retry. A negative run's error does not say how much is needed."""

_FIXED_PASSES, _PASSES_WHEN_DIVERGED = 10, 5
"""Steps 256 times shorter that still diverge point to the model, and not to the step."""
_FIXED_AIM = 0.9  # A retry aims below the tolerance, since a third pass costs more than a slightly finer second.
_LEAST_REFINEMENT, _BLIND_REFINEMENT, _MOST_REFINEMENT = 1.1, 4, 256
"""Factors of the number of steps in one retry. The middle one is for a run whose error says nothing."""
_TIGHT = 1e-5
"""Below this tolerance, a first pass at the guessed step usually misses."""


def taylor_order(tolerance: float) -> int:
    return 12 if tolerance > 3e-9 else 16


def solve(system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
    passes = _Passes(system, runs, settings, wanted, out)
    with np.errstate(all="ignore"):  # Runs that overflow are flagged, not warned about.
        (_solve_fixed if settings.method in TABLEAUX else _solve_adaptive)(passes)
    passes.finish()


class _Passes:
    """Runs some of a batch through a kernel, and keeps each run's latest results."""

    def __init__(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        self.system, self.runs, self.settings, self.wanted, self.out = system, runs, settings, wanted, out
        self.everyone = np.arange(len(runs))
        direct = out.curves.dtype == np.float64
        self._curves: Floats = out.curves if direct else np.empty(out.own_curves.shape)
        self._offset = out.offset if direct else 0
        self.error_ratio = np.empty(len(runs))
        self.again = np.empty(len(runs), bool)
        self.steps_ahead = np.empty(len(runs))

    def run(
        self,
        kernel: Kernel,
        which: Integers,
        lengths: Any,
        allowed: Any,
        saving: bool = True,
        at_least: Floats | None = None,
        fewest: Any = 0.0,
        attempt: int = 0,
        step_budget: float = math.inf,
    ) -> None:
        """`lengths`, `allowed` and `fewest` broadcast to a batch's fields. `at_least` is a floor for the error."""
        whole, out = which is self.everyone, self.out
        pick: Any = slice(None) if whole else which
        runs, count, times = self.runs.take(pick), len(which), self.wanted.times
        # A pass over the whole batch writes its results in place.
        in_place = {name: getattr(out, name) for name in NUMBERS} if whole else {}
        spare = [each.name for each in fields(Outcome) if each.name not in in_place]
        outcome = Outcome(**in_place, **dict(zip(spare, np.empty((len(spare), count)), strict=True)))
        batch = Batch[Floats](
            initial=runs.initial,
            schedule=schedule_of(self.system, runs),
            steps=np.broadcast_to(np.asarray(lengths, float), count),
            fewest=np.broadcast_to(fewest, count),
            allowed=np.broadcast_to(allowed, count),
            attempt=np.array(float(attempt)),
            most_steps=np.array(float(min(self.settings.most_steps, steps.MAX_STEPS))),
            step_budget=np.array(float(step_budget)),
            times=np.append(times, [np.inf] * kernel.width),
            saved=np.array(self.wanted.channels if saving else (), float),
            rows=(which + self._offset).astype(float),
            curves=self._curves,
            final=out.final if whole else np.empty((len(runs.initial), count)),
            accumulated=np.empty((count_rows(self.system.accumulated_rows), count)),
            histories=self._history_buffers(kernel.width),
            outcome=outcome,
        )
        kernel(batch)
        if len(empty := np.flatnonzero(~runs.initial.any(axis=0))):
            for values in (outcome.error, outcome.lowest):
                values[empty] /= np.fmax(batch.final[:, empty].sum(axis=0), 1)
        if at_least is not None:
            np.maximum(outcome.error, at_least, out=outcome.error)
        verdict = judge(outcome, self.settings, times[-1])
        out.status[pick], out.cause[pick] = verdict.status, verdict.cause
        self.error_ratio[pick], self.again[pick] = verdict.error_ratio, verdict.again
        self.steps_ahead[pick] = outcome.steps_ahead
        out.resurging[pick] = outcome.growth > 1 / (times[-1] - times[0])
        if not whole:
            out.final[:, pick] = batch.final
            for name in NUMBERS:
                getattr(out, name)[pick] = getattr(outcome, name)
        for (name, measure), rows in zip(self.system.accumulated.items(), self.system.accumulated_rows, strict=True):
            out.measured[name][pick] = self.system.strata.in_results(
                batch.accumulated[row_slice(rows)], self.system.by(measure)
            )
        for run in np.flatnonzero(out.status[pick] == Status.DIVERGED.value) if saving else ():
            curves = self._curves[:, self._offset + which[run]]
            curves[:, times >= outcome.reached[run]] = np.nan
            for place, channel in enumerate(self.wanted.channels):
                if channel < len(runs.initial) and np.isnan(curves[place, 0]):
                    curves[place, 0] = runs.initial[channel, run]

    def _history_buffers(self, width: int) -> Floats:
        terms = taylor_order(0) + 1
        count, numbers = (2, terms) if self.settings.method in TABLEAUX else (1, 2 * terms)
        return allocate_histories(self.system, count, numbers, width)

    def finish(self) -> None:
        out = self.out
        diverged = np.flatnonzero(out.status == Status.DIVERGED.value)
        for values in (
            out.final.T,
            out.peak_size,
            out.peak_time,
            out.total_infected,
            *(out.measured[name] for name in self.system.accumulated),
        ):
            values[diverged] = np.nan
        out.classify_peaks(self.wanted.times[0], self.wanted.times[-1])
        if self._curves is not out.curves:
            out.own_curves[...] = self._curves


def _solve_adaptive(passes: _Passes) -> None:
    if passes.settings.method == STIFF:
        _refine(passes, passes.everyone, implicit=True)
        return
    _refine(passes, passes.everyone, step_budget=steps.explicit_step_budget(passes.system))
    if len(stiff := np.flatnonzero(passes.steps_ahead)):
        within_reach = passes.steps_ahead[stiff] < min(passes.settings.most_steps, steps.MAX_STEPS)
        _refine(passes, stiff, implicit=True)
        # Explicit steps are slow here, but of higher order, and may yet meet a very tight tolerance.
        is_ok = passes.out.status[stiff] == Status.OK.value
        if len(failed := stiff[within_reach & ~is_ok]):
            _refine(passes, failed)
        passes.out.handed_over[stiff[is_ok | ~within_reach]] = 1


def _refine(passes: _Passes, which: Integers, implicit: bool = False, step_budget: float = math.inf) -> None:
    """Run with adaptive steps, and redo the runs that miss at a tighter local tolerance."""
    settings, out = passes.settings, passes.out
    assert settings.tolerance
    order = None if implicit else taylor_order(settings.tolerance)
    is_alone = settings.has_one_run and len(passes.runs) == 1  # A sweep's odd run is not worth another kernel.
    kernel = adaptive_kernel(passes.system, order, settings.estimate_error, is_alone)
    longest = settings.step or math.inf
    allowed, expected = np.array([min(settings.tolerance, _LOOSEST_IMPLICIT if implicit else _LOOSEST)]), None
    if settings.estimate_error:  # Stages' errors add up, and a second pass costs more than a finer first one.
        allowed /= max(map(len, passes.system.model.stated_compartments.values()))
        # A year of weekly rows, at two steps each, makes a long run. It would be redone unless it passed clearly.
        if not implicit and (is_long := 2 * passes.runs.timetable.segments[which] > steps.LONG_RUN).any():
            allowed = np.where(is_long, _CLEAR_PASS * allowed, allowed)
    for attempt in range(_ADAPTIVE_PASSES):
        passes.run(kernel, which, longest, allowed, at_least=expected, attempt=attempt, step_budget=step_budget)
        # An undefined run has tried the shortest step already. It gets one more try, in case noise led it there.
        hopeless = (passes.out.status[which] == Status.DIVERGED.value) & (attempt > 0)
        again = passes.again[which] & (allowed > _TIGHTEST) & ~hopeless
        # A long run could magnify an error that its first estimate has left out. The implicit method's estimate is
        # tens of times too large, which is about the margin that `_CLEAR_PASS` asks for.
        if attempt == 0 and not implicit:
            is_unconfirmed = (out.steps > steps.LONG_RUN) & (passes.error_ratio > _CLEAR_PASS)
            again |= (is_unconfirmed & (out.status == Status.OK.value))[which]
        if not again.any():
            return
        which, allowed = which[again], np.broadcast_to(allowed, again.shape)[again]
        least = np.where(
            passes.out.status[which] == Status.NEGATIVE.value, _TIGHTENING_WHEN_NEGATIVE, _LEAST_TIGHTENING
        )
        tightening = np.minimum(np.fmax(passes.error_ratio[which] / _ADAPTIVE_AIM, least), _MOST_TIGHTENING)
        allowed = np.maximum(allowed / tightening, _TIGHTEST)
        # An estimate near the population's size is past where errors are in proportion to what is allowed.
        expected = np.minimum(passes.out.error[which], _PROPORTIONAL) / tightening


def _solve_fixed(passes: _Passes) -> None:
    settings, runs, out = passes.settings, passes.runs, passes.out
    tableau, span, segments = TABLEAUX[settings.method], runs.timetable.span, runs.timetable.segments
    kernel = fixed_kernel(passes.system, settings.method, settings.estimate_error)
    allowed, _ = allowed_errors(settings)

    def run(which: Integers, counts: Floats, step: float | None = None, saving: bool = True) -> None:
        # A tile takes as long as its slowest lane, so runs with like counts, and like changes, go together.
        keys = np.vstack([runs.timetable.timings[0, :4, which].T, counts])
        # numpy sorts 16-bit integers fastest. These hold 7 bits of a float's exponent and the first 9 of its mantissa.
        keys = (keys.view(np.int64) >> 43).astype(np.int16)
        if (keys != keys[:, :1]).any():
            order = np.lexsort(keys)
            which, counts = which[order], counts[order]
        fewest = 0.0 if step else steps.fewest_in_a_segment(counts, segments[which])
        if len(which):
            passes.run(kernel, which, step or span / counts, allowed, saving, fewest=fewest)

    which = passes.everyone
    if settings.step:
        counts = np.full(len(runs), np.ceil(span / settings.step))
        run(which, counts, settings.step)
    else:
        counts = steps.rounded_up(steps.first_counts(passes.system, runs, tableau.first_reach))
        # Under a tight tolerance most runs will be redone, so only those that pass are given their curves.
        save_first_pass = not passes.wanted.channels or allowed > _TIGHT
        run(which, counts, saving=save_first_pass)
        if not save_first_pass:
            run(which[~passes.again], counts[~passes.again])

    for attempt in range(1, _FIXED_PASSES if settings.tolerance else 1):
        hopeless = (out.status[which] == Status.DIVERGED.value) & (attempt >= _PASSES_WHEN_DIVERGED)
        again = passes.again[which] & ~hopeless & (counts < 0.99 * steps.MAX_STEPS)
        if not again.any():
            return
        which, counts = which[again], counts[again]
        error = out.error[which]
        # A run that keeps missing is not converging at the method's order, as at a kink or a pulse.
        order, least = (tableau.order, _LEAST_REFINEMENT) if attempt < 3 else (min(tableau.order, 2), attempt - 1.5)
        # The error's root grows with the step. Long steps have a smaller error constant, hence the second factor.
        factor = np.float_power(passes.error_ratio[which] / _FIXED_AIM, 1 / order)
        factor *= 1 + np.float_power(error, 1 / tableau.order)
        # An error near the population's size says only that the step is far too long.
        trusted = (out.status[which] == Status.INACCURATE.value) & (error < 0.5)
        factor = np.where(trusted, np.clip(factor, least, _MOST_REFINEMENT), _BLIND_REFINEMENT)
        counts = steps.rounded_up(np.minimum(counts * factor, steps.MAX_STEPS))
        run(which, counts)
