"""What to change when runs are flagged."""

from collections.abc import Collection

from sir_pipeline.engine.codes import Cause
from sir_pipeline.engine.equations.promises import allowed_errors
from sir_pipeline.engine.equations.steps import MAX_STEPS, MAX_STIFF_COMPARTMENTS
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.kind import Settings
from sir_pipeline.words import show

_LIMIT = f"{MAX_STEPS / 1e6:.0f} million steps"
_FOR_A_GIVEN_STEP = "Remove time.step and any method, so that steps follow each run, or lower the step."
_AFTER_REFINING = "No fixed step that was tried is short enough. Use `method: adaptive`, whose steps follow each run."
_AT_ANY_STEP = {
    Cause.FLOWS: "The model's own flows do this, at any step: make each outflow shrink to 0 as its compartment "
    "empties, keep infection flows from turning negative, and move no more than there is, as with min(doses, S).",
    Cause.ENDLESS: "A condition switches without end, since each side of it drives the run back to the other. "
    "End a trigger at another level than starts it, as `until: I < limit/2`, or give it `for`. "
    "In a flow, make a hard cap smooth: "
    "in place of `H < beds`, write `(1 + tanh((beds - H)/width))/2`, with a width such as beds/1000.",
}


def remedy(causes: Collection[Cause], settings: Settings) -> str:
    """Each piece of advice is given only where following it is known to help."""
    of_steps = [cause for cause in causes if cause not in _AT_ANY_STEP]
    if settings.method not in TABLEAUX:
        advice = [_for_adaptive_steps(cause, settings) for cause in of_steps]
    elif faults := list(dict.fromkeys(f"{_fault(cause, settings)}." for cause in of_steps)):
        advice = [*faults, _AFTER_REFINING if settings.tolerance else _FOR_A_GIVEN_STEP]
    else:
        advice = []
    return " ".join([*advice, *(text for cause, text in _AT_ANY_STEP.items() if cause in causes)])


def _fault(cause: Cause, settings: Settings) -> str:
    allowed, own_allowed = allowed_errors(settings)
    return {
        Cause.ERROR: f"The error is above {show(allowed)} of the population",
        Cause.SMALL_VALUES: f"The peak, total or infected are over {show(100 * own_allowed)}% off their own size",
        Cause.OVERSHOOT: "A compartment or an infection flow fell below zero",
    }.get(cause, "The numbers overflowed or became undefined")


def _for_adaptive_steps(cause: Cause, settings: Settings) -> str:
    if cause == Cause.OUT_OF_STEPS:
        if settings.step:
            return f"The run would take over {_LIMIT}. Raise or remove time.step, or shorten the span."
        return (
            f"The run would take over {_LIMIT}: some rate is huge beside the span. "
            "Check the units, or shorten the span. A fast rate is no trouble once its flows have come to balance, "
            f"unless there are over {MAX_STIFF_COMPARTMENTS} compartments, counting each group. "
            "With past( ), a run also ends once the steps within one lag fill 32 MB. That happens if both sides of a "
            "condition fade to rounding, as two weeks' cases do after an outbreak: add a margin to one, such as 0.01."
        )
    if cause == Cause.UNDEFINED:
        return (
            f"{_fault(cause, settings)}, even at the shortest step: look for a flow that grows without bound, "
            "divides by 0, or takes the root or log of a negative."
        )
    if cause == Cause.OVERSHOOT:
        return f"{_fault(cause, settings)}, though barely. Make each outflow shrink to 0 with its compartment."
    return (
        f"{_fault(cause, settings)}, even at steps so short that only rounding is left. The run magnifies rounding, "
        "as chaos, great growth or a condition that is only just met does. Shorten the span, or loosen the tolerance."
    )
