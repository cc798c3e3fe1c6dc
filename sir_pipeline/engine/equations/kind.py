"""Differential equations as a kind of simulation."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.equations import advice, steps
from sir_pipeline.engine.equations.promises import DEFAULT_TOLERANCE
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.errors import StudyError
from sir_pipeline.model.system import Runs, System
from sir_pipeline.words import show

ADAPTIVE, STIFF = "adaptive", "stiff"
TITLES = {ADAPTIVE: "Taylor series", STIFF: "Rosenbrock (implicit)"} | {
    name: tableau.title for name, tableau in TABLEAUX.items()
}
# Rough costs on one core with AVX2. `benchmarks/projections.py` holds them against measurements.
_SECONDS_PER_TERM = 4e-11
_EVALUATIONS_IN_AN_ADAPTIVE_STEP = 60
"""For projections: a series and its shadow cost about as much as this many evaluations of the flows."""
_TERMS_OF_OVERHEAD = 12
"""Choosing a step and following the peak cost as much as so many terms, which is about all of SIR's."""
_ROWS_IN_THE_CACHE = 300
"""The series of more rows do not fit the second-level cache. An entry of a matrix costs a quarter of other terms."""
_ADAPTIVE_STEPS, _SWITCHES = 30, 20
"""For projections: the steps of one epidemic wave, and those that a trigger adds."""
_SECONDS_TO_COMPILE_A_TERM = 4e-4
"""A rough figure from `benchmarks/large.py`."""
_BYTES_FOR_A_ROW = 8_000
"""A row of the state needs the series of about four nodes, for a run and its shadow in eight lanes."""
_BYTES_FOR_AN_ENTRY = 128
"""An entry of a stiff run's Jacobian is held for the run and its shadow in eight lanes."""
_TYPICAL_ERROR_CONSTANT = 0.005
"""For projections: the error is about this times (step × fastest rate) to the method's order."""


class Equations(Kind):
    title = "equations"
    revision = 3
    last_revision = "some errors, reproduction numbers and mixing between groups were wrong, and have been corrected"
    methods = tuple(TITLES)
    keys = frozenset(
        {"population", "stages", "changes", "measures", "groups", "strata", "method", "tolerance", "estimate_error"}
    )
    traits = frozenset({"equations", "flows"})
    diagnostics = ("error", "step")
    fewest_in_a_block = 64

    def instead_of(self, key: str) -> str:
        return "Equations give the same result every time. Remove the key, or add `method: gillespie`."

    def completed(self, given: Settings) -> Settings:
        method = given.method or ("rk4" if given.step else ADAPTIVE)
        tolerance = given.tolerance or (None if given.step and method in TABLEAUX else DEFAULT_TOLERANCE)
        if tolerance and not given.estimate_error and method in TABLEAUX:
            fix = "Give time.step and no tolerance, use `method: adaptive`, or remove estimate_error."
            raise StudyError("fixed steps cannot be chosen to a tolerance without the error estimate.", fix)
        return replace(given, method=method, tolerance=tolerance)

    def check(self, system: System, settings: Settings) -> None:
        if settings.method == STIFF and system.compartment_count > steps.MAX_STIFF_COMPARTMENTS:
            raise StudyError(
                f"`stiff` takes up to {steps.MAX_STIFF_COMPARTMENTS} compartments, counting each group, and there are "
                f"{system.compartment_count:,}.",
                "Remove `method`, or merge some groups.",
            )

    def stated(self, settings: Settings) -> dict[str, Any]:
        return {"method": settings.method, "tolerance": settings.tolerance, "estimate_error": settings.estimate_error}

    def describe(self, settings: Settings) -> str:
        step, to_meet = show(settings.step or 0), f"to meet a tolerance of {show(settings.tolerance or 0)}"
        if settings.method not in TABLEAUX:
            how = f"steps{f' of up to {step}' if settings.step else ''} that follow each run {to_meet}"
        elif not settings.step:
            how = f"steps chosen for each run {to_meet}"
        else:
            how = f"step {step}, shortened where needed {to_meet}" if settings.tolerance else f"step {step}"
        return f"{TITLES[settings.method]}, {how}"

    def remedy(self, causes: Collection[Cause], settings: Settings) -> str:
        return advice.remedy(causes, settings)

    def seconds_per_run(self, system: System, sample: Runs, settings: Settings) -> float:
        segments, evaluations = sample.timetable.segments.mean() + _SWITCHES * len(system.triggered), 0.0
        given = sample.timetable.span / settings.step if settings.step else 0.0
        time_scales = 0.0
        if settings.tolerance:
            time_scales = steps.first_counts(system, sample, 1.0).mean()
        is_adaptive = settings.method not in TABLEAUX
        if settings.estimate_error or is_adaptive:
            fewest = max(_ADAPTIVE_STEPS + segments, given if is_adaptive else 0)
            adaptive_steps = max(fewest, time_scales / 4)
            if settings.method == STIFF or (is_adaptive and adaptive_steps > steps.explicit_step_budget(system)):
                adaptive_steps = max(fewest, steps.IMPLICIT_STEPS) * steps.cost_of_an_implicit_step(system)
            evaluations += adaptive_steps * _EVALUATIONS_IN_AN_ADAPTIVE_STEP
        if tableau := TABLEAUX.get(settings.method):
            reach = ((settings.tolerance or 1) / _TYPICAL_ERROR_CONSTANT) ** (1 / tableau.order)
            evaluations += (given + segments + min(time_scales / reach, steps.MAX_STEPS)) * len(tableau.weights)
        own = system.size * system.strata.size
        terms = own * (2 if system.compartment_count > _ROWS_IN_THE_CACHE else 1) + system.matrix_operations / 4
        terms += _TERMS_OF_OVERHEAD * is_adaptive
        return float(evaluations * terms * _SECONDS_PER_TERM)

    def seconds_to_compile(self, system: System) -> float:
        return round(2 + system.size * _SECONDS_TO_COMPILE_A_TERM)

    def working_bytes(self, sample: Runs) -> float:
        rows = len(sample.initial)
        entries = rows**2 if rows <= steps.MAX_STIFF_COMPARTMENTS else 0
        return rows * _BYTES_FOR_A_ROW + entries * _BYTES_FOR_AN_ENTRY

    def compute(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        from sir_pipeline.engine.equations.solve import solve

        solve(system, runs, settings, wanted, out)
