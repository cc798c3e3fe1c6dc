"""Differential equations as a kind of simulation."""

from dataclasses import replace
from typing import Any

import numpy as np

from sir_pipeline.engine.codes import Status
from sir_pipeline.engine.equations import steps
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.errors import StudyError
from sir_pipeline.model.system import Runs, System
from sir_pipeline.words import show

DEFAULT_TOLERANCE = 1e-6
MARKED_ABOVE = 1e-3
"""The error above which a run is marked when the study gives a step and no tolerance."""
_SECONDS_PER_TERM = 2.5e-11
_TYPICAL_ERROR_CONSTANT = 0.005


class Equations(Kind):
    title = "equations"
    revision = 1
    methods = tuple(reversed(TABLEAUX))
    keys = frozenset({"population", "changes", "method", "tolerance", "estimate_error"})
    traits = frozenset({"equations"})
    diagnostics = ("error", "step")
    fewest_in_a_block = 64

    def instead_of(self, key: str) -> str:
        return "Equations give the same result every time: remove the key."

    def completed(self, given: Settings) -> Settings:
        tolerance = given.tolerance or (None if given.step else DEFAULT_TOLERANCE)
        if tolerance and not given.estimate_error:
            fix = "Give time.step and no tolerance, or remove estimate_error."
            raise StudyError("steps cannot be chosen to a tolerance without the error estimate.", fix)
        return replace(given, method=given.method or "rk4", tolerance=tolerance)

    def stated(self, settings: Settings) -> dict[str, Any]:
        return {"method": settings.method, "tolerance": settings.tolerance, "estimate_error": settings.estimate_error}

    def describe(self, settings: Settings) -> str:
        step = f"step {show(settings.step)}" if settings.step else "steps chosen for each run"
        if settings.tolerance:
            shortened = ", shortened where needed" if settings.step else ""
            step += f"{shortened} to meet a tolerance of {show(settings.tolerance)}"
        return f"{TABLEAUX[settings.method].title}, {step}"

    def remedy(self, status: Status, settings: Settings) -> str:
        if not settings.tolerance:
            fault = {
                Status.INACCURATE: f"The error is above {MARKED_ABOVE:g} of the population.",
                Status.NEGATIVE: "A compartment fell below zero, from too long a step or by the model's own flows.",
                Status.DIVERGED: "The numbers overflowed or became undefined.",
            }[status]
            return f"{fault} Remove time.step, so that each run gets a step that suits it, or lower it."
        if status == Status.NEGATIVE:
            return "Shorter steps did not cure it: make each outflow shrink to 0 as its compartment empties."
        if status == Status.DIVERGED:
            return "Shorter steps did not cure it: look for a flow that grows without bound, or a huge rate."
        method = "Use `method: rk4`, loosen" if settings.method != "rk4" else "Loosen"
        limit = f"{steps.MAX_STEPS / 1e6:.0f} million steps"
        return (
            f"A tolerance of {show(settings.tolerance)} was not met within {limit}. {method} it, or shorten the span."
        )

    def seconds_per_run(self, system: System, sample: Runs, settings: Settings) -> float:
        tableau, lengths = TABLEAUX[settings.method], np.diff(sample.edges, axis=0)
        count = lengths.sum(axis=0).mean() / settings.step if settings.step else 0.0
        if settings.tolerance:
            reach = (settings.tolerance / _TYPICAL_ERROR_CONSTANT) ** (1 / tableau.order)
            with np.errstate(all="ignore"):
                counts = steps.first_counts(lengths, system.fastest_rates(sample), 1.0).sum(axis=0)
            count += np.minimum(counts / reach, steps.MAX_STEPS).mean()
        terms = sum(len(flow.rate.code) for flow in system.model.flows) + 40 * len(system.forced)
        return float(count * len(tableau.weights) * (1 + settings.estimate_error / 2) * terms * _SECONDS_PER_TERM)

    def compute(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        from sir_pipeline.engine.equations import solve
        from sir_pipeline.engine.kernel import Kernel

        accept, refine = settings.tolerance or MARKED_ABOVE, bool(settings.tolerance)
        own = solve.Settings(settings.step, refine, accept, settings.estimate_error, wanted.times, wanted.compartments)
        solve.solve(Kernel.of(system, settings.method), runs, own, out)
