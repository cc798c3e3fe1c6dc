"""Whether a run of the equations keeps the promises of `ok`, as docs/accuracy.md has them."""

import numpy as np

from random_studies.generator import ADAPTIVE
from random_studies.reference import kind_of

FLOOR = 1e-12
"""Of the population. The reference does not follow smaller amounts to a share of themselves."""


def method_of(study):
    return study.get("method", "rk4" if "step" in study["time"] else "adaptive")


def promises(study):
    """The error allowed in a compartment, over the population, and in a summary, over its own size."""
    if "step" in study["time"] and "tolerance" not in study and method_of(study) not in ADAPTIVE:
        return 1e-3, 0.05
    return study.get("tolerance", 1e-6), 1000 * study.get("tolerance", 1e-6)


def array(variable, reference):
    """With its axes as the reference has them."""
    order = ["replicate", "time", *(each.name for each in reference.strata.groupings)]
    return variable.transpose(*order, missing_dims="ignore").values.astype(float)


def stored_compartments(study, compartments):
    stored = study.get("trajectories", True)
    return stored if isinstance(stored, list) else compartments * stored


def _states(study, run, reference, error, rounding):
    (_, own), equations = promises(study), reference.equations
    states = dict(zip(equations.compartments, reference.states().swapaxes(0, 1), strict=True))
    stored = stored_compartments(study, equations.compartments)
    for name, true in states.items():
        yield f"final_{name}", array(run[f"final_{name}"], reference), true[-1], error
        if name in stored:
            yield name, array(run[name], reference), true, error + rounding * abs(true)
    if method_of(study) in ADAPTIVE and set(equations.infected) <= set(stored):
        found = reference.strata.total(sum(array(run[name], reference) for name in equations.infected))
        true = reference.strata.total(sum(states[name] for name in equations.infected))
        yield "the infected", found, true, (own + rounding) * true + FLOOR * reference.population


def _heights(reference, measure, times, window):
    """The time of a flat peak is ill-conditioned, but the height at that time is not.

    A peak may be at a trigger's jump, whose time is only as good as a `first`: hence the window.
    """
    heights = np.empty_like(times)
    for index, t in np.ndenumerate(times):
        heights[index] = np.asarray(reference.highest(measure, t - window, t + window))[index]
    return heights


def _measure(study, found, reference, measure, error, rounding):
    (tolerance, own), kind, times = promises(study), kind_of(measure), reference.times
    # Euler's tolerances would allow any value at all.
    own, span = min(own, 0.1), times[-1] - times[0]
    if kind == "time_of_max":
        true = reference.highest(measure)
        return _heights(reference, measure, found, min(own, 0.01) * span), true, 2 * own * abs(true)
    true = reference.result(measure)
    if kind == "curve":
        allowed = reference.play(measure, error) + (rounding + 1e-10) * abs(true)
        allowed[reference.is_near_a_switch(tolerance * span)] = np.inf
        return found, true, allowed
    if kind == "new":
        return found, true, (own + rounding) * abs(true).sum(axis=0)
    return found, true, own * (np.maximum(abs(true), true - times[0]) if kind == "first" else abs(true))


def quantities(study, run, reference):
    """The name, the value found, the true value and the difference allowed, of all that a run has."""
    rounding = 2.0**-23 if study.get("precision") == "float32" else 0
    # The promise is for each compartment of each group, so in a sum over groups the errors may add up.
    error = promises(study)[0] * reference.population * run.attrs.get("groups_summed", 1)
    yield from _states(study, run, reference, error, rounding)
    for name, measure in reference.measures.items():
        found, true, allowed = _measure(study, array(run[name], reference), reference, measure, error, rounding)
        yield name, found, true, allowed + FLOOR * min(reference.population, 1)


def misses(quantities):
    """A sentence for each that is further off than is allowed."""
    for name, found, true, allowed in quantities:
        assert np.shape(found) == np.shape(true), f"{name} has the shape {np.shape(found)}, not {np.shape(true)}"
        found, true, allowed = np.broadcast_arrays(found, true, allowed)
        wrong = ~((abs(found - true) <= allowed) | (np.isnan(found) & np.isnan(true)))
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            yield f"{name}{list(at) or ''} is {found[at]:.10g}, not {true[at]:.10g} within {allowed[at]:.2g}"


def is_in_doubt(quantities, again):
    """Whether the reference, at another tolerance, moves by a good part of what is allowed."""
    pairs = zip(quantities, again, strict=True)
    return any(misses((name, other[2], true, allowed / 4) for (name, _, true, allowed), other in pairs))
