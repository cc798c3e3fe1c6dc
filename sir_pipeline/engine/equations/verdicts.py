"""From what a kernel found out about each run to its status."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.codes import Cause, Status
from sir_pipeline.engine.equations.formulas import NEGATIVE_BEYOND
from sir_pipeline.engine.equations.promises import EXPLAINED_BY_ERROR, allowed_errors
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.equations.tile import Outcome
from sir_pipeline.engine.kind import Settings
from sir_pipeline.model.system import Floats

_STEPS_FOR_A_SWITCH = 4
"""Locating a switch takes a few steps. A run that ran out of steps with so few for each was chattering."""


@dataclass(frozen=True)
class Verdict:
    status: NDArray[np.int8]
    cause: NDArray[np.int8]
    error_ratio: Floats
    """Each run's error over what is allowed: the larger of the ratios for `error` and `own_error`."""
    again: NDArray[np.bool_]
    """Whether shorter steps could improve on it."""


def judge(outcome: Outcome[Floats], settings: Settings, end: float) -> Verdict:
    """A run that did not reach the end has its estimated error made infinite."""
    (allowed, own_allowed), count = allowed_errors(settings), len(outcome.error)
    stopped, diverged = outcome.reached < end, ~(np.isfinite(outcome.total_infected) & np.isfinite(outcome.peak_size))
    if settings.estimate_error:
        outcome.error[stopped | diverged] = np.inf
    error_ratio = outcome.error * (1 / allowed)
    np.fmax(error_ratio, outcome.own_error * (1 / own_allowed), out=error_ratio)
    verdict = Verdict(
        np.full(count, Status.OK, np.int8), np.full(count, Cause.NONE, np.int8), error_ratio, np.zeros(count, bool)
    )
    too_large, negative = outcome.error > allowed, outcome.lowest < -NEGATIVE_BEYOND

    # Nearly all runs are ok, and need no closer look.
    runs = np.flatnonzero((error_ratio > 1) | too_large | negative | stopped | diverged | np.isinf(outcome.switches))
    inaccurate, diverged, switches = error_ratio[runs] > 1, diverged[runs], outcome.switches[runs]
    truly_negative = negative[runs] & (outcome.lowest[runs] < -EXPLAINED_BY_ERROR * outcome.error[runs])
    out_of_steps = stopped[runs] & ~diverged & (settings.method not in TABLEAUX)
    endless = ~diverged & (np.isinf(switches) | (out_of_steps & (_STEPS_FOR_A_SWITCH * switches > outcome.steps[runs])))
    for why, holds in {
        Cause.SMALL_VALUES: inaccurate,
        Cause.ERROR: too_large[runs],
        Cause.OVERSHOOT: negative[runs],
        Cause.FLOWS: truly_negative,
        Cause.UNDEFINED: diverged,
        Cause.OUT_OF_STEPS: out_of_steps,
        Cause.ENDLESS: endless,
    }.items():
        verdict.status[runs[holds]], verdict.cause[runs[holds]] = why.status, why
    hopeless = (truly_negative & ~inaccurate) | out_of_steps | endless
    verdict.again[runs] = (verdict.status[runs] != Status.OK.value) & ~hopeless
    return verdict
