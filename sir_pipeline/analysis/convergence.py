"""How each method's error falls with its step, on the study's own runs."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sir_pipeline.analysis.reference import MOST_TIME_SCALES, RELATIVE_TOLERANCE, NoReference, Reference, reference
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.kind import ADAPTIVE
from sir_pipeline.engine.equations.promises import DEFAULT_TOLERANCE
from sir_pipeline.engine.equations.solve import taylor_order
from sir_pipeline.engine.equations.steps import MAX_STEPS, typical_rates
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.kind import Settings
from sir_pipeline.engine.results import Results
from sir_pipeline.errors import StudyError
from sir_pipeline.model.system import Floats, Integers, Runs, System
from sir_pipeline.study.study import Study
from sir_pipeline.study.timing import MAX_GIVEN_STEPS
from sir_pipeline.words import show

MOST_RUNS = 32
"""Each needs a reference solution by scipy, which takes far longer than our runs."""
FLOOR = 10 * RELATIVE_TOLERANCE
"""Below this, what is measured is rounding and the reference's own error."""
_ROUNDING_A_STEP = 1e-17
"""Over millions of steps, rounding adds up to more than the floor. About a tenth of this was seen for each."""
_HALVINGS = 12
"""Over so many, RK4 goes from its limit of stability to rounding, and Euler's slope is plain."""
_AGREEMENT = 1e-8
"""The error, as a share of the population, within which a reference solution is accepted."""
_MOST_RESTARTS, _MOST_CURVES = 250, 8_000
"""scipy starts afresh at each change, which is too slow beyond the first. The second bounds the memory."""
_TOLERANCES = [10.0**-exponent for exponent in range(5, 13)]


@dataclass(frozen=True)
class Convergence:
    table: pd.DataFrame
    adaptive: pd.DataFrame
    """The adaptive method's evaluations and error, at each tolerance for which its steps are explicit."""
    runs: Integers
    without_reference: int
    reference_method: str
    target: float
    recommended: dict[str, tuple[float, bool]]
    """For each method that converged: a step that meets the target, and whether it was extrapolated."""
    example_run: int
    example_step: float
    example_times: Floats
    example_curves: dict[str, Floats]
    """The infected at a coarse step by each method, and by the `reference`."""


def study_convergence(study: Study, methods: list[str], steps: list[float] | None) -> Convergence:
    study = replace(study, measures={})
    count = MOST_RUNS if study.grid.size <= MOST_RUNS else max(16, min(2 ** len(study.grid.shape), MOST_RUNS))
    wanted = study.grid.subsample(min(count, max(4, _MOST_CURVES // study.system.compartment_count)))
    batch = study.runs(study.grid.points(wanted), len(wanted))
    times = np.linspace(study.time.start, study.time.end, 1001)

    def solved(runs: Integers, settings: Settings) -> Results:
        return evaluate(study.using(settings), study.grid.points(runs), len(runs), times)

    rates, check = typical_rates(study.system, batch), solved(wanted, Settings(ADAPTIVE, tolerance=_TOLERANCES[-1]))
    references, by_scipy = {}, _suits_scipy(study.system, batch, rates, check)
    for index in range(len(wanted)):
        with suppress(NoReference):
            own = check.part(index, index + 1)
            if by_scipy:
                references[index] = _confirmed_reference(study.system, batch.take([index]), times, own)
            elif own.error[0] < _AGREEMENT:
                references[index] = Reference(own.own_curves[:, 0], own.peak_size[0])
    if not references:
        problem = "there is no reference solution: these runs diverge, or cannot be solved accurately enough."
        raise StudyError(problem, "Remove the convergence output.")
    runs, population = wanted[list(references)], batch.population[list(references)]
    truth = np.stack([each.curves for each in references.values()], axis=1)
    peaks = np.array([each.peak_size for each in references.values()])
    steps = sorted(set(steps or _default_steps(study, rates[list(references)].max())), reverse=True)

    def at(method: str, step: float) -> Results:
        return solved(runs, Settings(method, step, estimate_error=False))

    def errors_of(results: Results) -> Floats:
        with np.errstate(all="ignore"):
            errors = abs(results.curves - truth).max(axis=(0, 2)) / population
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    adaptive = []
    for tolerance in _TOLERANCES:
        results = solved(runs, Settings(ADAPTIVE, tolerance=tolerance))
        if results.handed_over.any():  # An implicit step's work is in its linear algebra, and cannot be compared.
            continue
        # Each term of a series is a pass through the flows, and so is the check at the step's end.
        adaptive.append((tolerance, results.steps.max() * (taylor_order(tolerance) + 1), errors_of(results).max()))

    rows, worst = [], {}
    for method in methods:
        for step in steps:
            results = at(method, step)
            errors = errors_of(results)
            unstable = errors.max() > (1e-3 if (results.status > Status.OK).any() else 1)
            is_rounding = errors.max() < max(FLOOR, _ROUNDING_A_STEP * results.steps.max())
            worst[method, step] = int(errors.argmax())
            rows.append(
                {
                    "method": method,
                    "step": step,
                    "error": errors.max(),
                    "order": np.nan,
                    "evaluations": int(results.steps.max()) * len(TABLEAUX[method].weights),
                    "peak_error": (abs(results.peak_size - peaks) / population).max(),
                    "note": "unstable" if unstable else "rounding" if is_rounding else "",
                }
            )
    table = _with_orders(pd.DataFrame(rows))
    target = study.settings.tolerance or DEFAULT_TOLERANCE
    advice = {method: _recommend(table[table.method == method], target) for method in methods}
    unstable_steps = set(table.step[table.note == "unstable"])
    coarse = next((step for step in steps if step not in unstable_steps), steps[-1])
    example = worst[methods[0], coarse]
    infected = study.rows_of(study.model.infected)
    curves = {method: at(method, coarse).curves for method in methods} | {"reference": truth}
    return Convergence(
        table,
        pd.DataFrame(adaptive, columns=["tolerance", "evaluations", "error"]),
        runs,
        len(wanted) - len(runs),
        "DOP853" if by_scipy else f"the adaptive method at {show(_TOLERANCES[-1])}",
        target,
        {method: step for method, step in advice.items() if step and study.time.span / step[0] <= MAX_GIVEN_STEPS},
        int(runs[example]),
        coarse,
        times,
        {name: values[infected, example].sum(axis=0) for name, values in curves.items()},
    )


def _suits_scipy(system: System, batch: Runs, rates: Floats, check: Results) -> bool:
    """Whether DOP853 can be restarted at every switch, and finish all the runs in good time."""
    if check.handed_over.any() or rates.max(axis=1).sum() * batch.timetable.span > MOST_TIME_SCALES:
        return False
    if (
        system.history_names
        or system.triggered
        or system.moves
        or system.strata
        or batch.timetable.segments.max() > _MOST_RESTARTS
    ):
        return False
    return not Formulas(system).jumps


def _confirmed_reference(system: System, run: Runs, times: Floats, check: Results) -> Reference:
    """DOP853 can step over a pulse, so its steps are shortened until the adaptive method agrees with it."""
    step_divisor = 1.0
    while True:
        found = reference(system, run, times, step_divisor)
        difference = abs(found.curves - check.own_curves[:, 0]).max()
        allowed = (_AGREEMENT + 10 * check.error[0]) * run.population[0]
        if not difference > allowed:  # NaN also ends the loop.
            return found
        step_divisor *= 8


def _default_steps(study: Study, fastest_rate: float) -> list[float]:
    """Powers of 2, from about where the methods turn unstable."""
    longest = min(study.time.span / 4, 3 / max(fastest_rate, 1e-30))
    first = max(math.floor(math.log2(longest)), math.ceil(math.log2(study.time.span / MAX_STEPS)) + 3)
    steps = [2.0 ** (first - halving) for halving in range(_HALVINGS)]
    return [step for step in steps if study.time.span / step <= MAX_STEPS]


def _with_orders(table: pd.DataFrame) -> pd.DataFrame:
    """Add the observed order: the log-log slope of the error from the next longer step, where both are usable."""
    # A step longer than an unstable one counts as unstable too, even if its error happens to be small.
    beyond = (table.note == "unstable")[::-1].groupby(table.method).cummax()
    table = table.assign(note=table.note.mask(beyond, "unstable"))
    usable = table[table.note == ""]
    logs = np.log(usable[["error", "step"]]).groupby(usable.method).diff()
    return table.assign(order=logs.error / logs.step)


def _recommend(rows: pd.DataFrame, target: float) -> tuple[float, bool] | None:
    meets = np.logical_and.accumulate((rows.error <= max(target, FLOOR)).to_numpy()[::-1])[::-1]
    if meets.any():
        return float(rows.step[meets].max()), False
    finest = rows.iloc[-1]
    if finest.note or finest.error > 0.1:
        return None
    order = min(TABLEAUX[finest.method].order, finest.order if finest.order > 0.5 else np.inf)
    step = finest.step * (target / finest.error) ** (1 / order)
    unit = 10.0 ** math.floor(math.log10(step))
    return float(f"{math.floor(step / unit) * unit:.1g}"), True
