"""What must hold of the replicates of a stochastic run. Each gives quantities as `comparison` does."""

import numpy as np

from random_studies.builtins import ends
from random_studies.changes import conditions_in
from random_studies.comparison import array, stored_compartments
from random_studies.reference import counts_people, kind_of

BIAS = 0.02
"""Of a value's size: for binomial steps, and for the mean of a finite population not quite following the equations."""
JITTER = 0.25
"""How far chance and binomial steps move the time of a trigger."""


def _rounded_start(stored, run, reference, rounding):
    """Each amount goes to a whole number beside it, and so does its total. The first compartment gets the rest."""
    names, total, initial = (
        reference.equations.compartments,
        reference.strata.total,
        reference.equations.initial_state(),
    )
    nobody_moves = np.array_equal(initial, reference.states()[0])
    for name, true in zip(names, initial, strict=True):
        if name in stored and nobody_moves:
            found, allowed = array(run[name], reference)[0, 0], len(names) if name == names[0] else 1
            yield f"the first {name}", found, true, allowed + rounding * true
            yield f"the total of the first {name}", total(found), total(true), allowed + rounding * total(true)


def invariants(study, run, reference):
    equations, changes = reference.equations, study.get("changes", [])
    stored = stored_compartments(study, equations.compartments)
    finals = {name: array(run[f"final_{name}"], reference) for name in equations.compartments}
    counts = [name for name, measure in reference.measures.items() if counts_people(measure)]
    for name in [*stored, *counts, *(f"final_{name}" for name in finals)]:
        found = array(run[name], reference)
        yield f"{name}, in whole people,", found, abs(found.round()), 0
    rounding = 2.0**-23 if study.get("precision") == "float32" else 0
    for name in stored:
        yield f"the last {name}", array(run[name], reference)[:, -1], finals[name], rounding * finals[name]
    yield from _rounded_start(stored, run, reference, rounding)
    arrows = [*equations.ends, *(arrow for change in changes for arrow in change.get("move", {}))]
    if all(all(ends(arrow)) for arrow in arrows):
        people = reference.strata.total(sum(finals.values()))
        yield "the population", people, np.full_like(people, round(reference.population)), 0
    infections = array(run.total_infected, reference)
    for name in counts:
        if "infections" in reference.measures[name].values() and "in" not in reference.measures[name]:
            found = array(run[name], reference).reshape(len(infections), -1).sum(axis=1)
            yield f"the sum of {name}", found, infections, rounding * infections
    if equations.peak_of in stored:
        seen = reference.strata.total(array(run[equations.peak_of], reference)).reshape(len(infections), -1).max(axis=1)
        peak = array(run.peak_size, reference)
        yield "peak_size, against the saved times,", peak, np.maximum(peak, seen), rounding * peak


def _mean(name, found, true, size):
    error = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    return f"the mean of {name}", found.mean(axis=0), true, 6 * error + BIAS * size


def means(study, run, reference):
    """Chance decides when a trigger starts, and how often, so such runs need not follow the equations on average."""
    equations = reference.equations
    has_tests = any(conditions_in(change) for change in study.get("changes", []))
    if has_tests and study["method"] == "gillespie":
        return
    # Binomial steps see a condition such as t > 21 a step late, so after a saved time that is on it.
    clear = ~reference.is_near_a_switch(JITTER * has_tests, or_on_it=True)
    for name, true in zip(equations.compartments, reference.states().swapaxes(0, 1), strict=True):
        size = true.max(axis=0) + 0.005 * reference.population
        yield _mean(f"final_{name}", array(run[f"final_{name}"], reference), true[-1], size)
        if name in stored_compartments(study, equations.compartments):
            yield _mean(name, array(run[name], reference)[:, clear], true[clear], size)
    for name, measure in reference.measures.items():
        kind = kind_of(measure)
        # Noise raises a highest point, and moves the times at which tests are true.
        if kind in ("time_of_max", "first") or (not counts_people(measure) and set("<>") & set(measure[kind])):
            continue
        found, true = array(run[name], reference), reference.result(measure)
        size = abs(reference.curve(measure) if kind in ("start", "final") else true).max()
        if kind in ("curve", "new"):
            clear_since = clear & np.roll(clear, 1)
            found, true = found[:, clear_since], true[clear_since]
        size += 50 * counts_people(measure) + (found.std(axis=0) / BIAS if kind == "max" else 0)
        yield _mean(name, found, true, size)
