"""The effective reproduction number, as docs/methods.md defines it, from flows that say who meets whom."""

import numpy as np

from random_studies.builtins import ends
from random_studies.expressions import evaluate

TRACE = 1e-30
"""Stands in for nobody, so that there are rates per head."""


def _alone(now, name, group):
    """The same moment, but that the only infected to be met are those of one compartment in one group."""
    absent = dict.fromkeys(now.equations.infected_stages, 0.0) | {name: now.state[name] * group}
    return now.copy(now.state, met=now.copy(now.state | absent))


def _column(now, name, group):
    """Per head of one compartment in one group: the infections caused, and the changes by all else."""
    equations, strata = now.equations, now.equations.strata
    heads, alone = strata.total(now.state[name] * group), _alone(now, name, group)
    caused, changes = (dict.fromkeys(["", *now.state], 0 * now.state[name]) for _ in range(2))
    for stated, arrow, rate in equations.flows:
        source, target = ends(arrow)
        if equations.is_infection(stated):
            caused[target] = caused[target] + alone.flow(stated, arrow, rate)[1]
        elif source == name:
            leaving, entering = strata.routed(arrow, evaluate(rate, now.group) * group)
            changes[source] = changes[source] - leaving
            changes[target] = changes[target] + entering
    changes[name] = changes[name] + now.travel(now.state[name] * group)
    return [
        np.hstack([(each[other] / heads).reshape(len(heads), -1) for other in equations.infected_stages])
        for each in (caused, changes)
    ]


def _radius(caused, changes, present):
    """Over all that the infection which is present can reach."""
    reached = present if present.any() else ~present
    for _ in present:
        reached = reached | ((caused != 0) | (changes != 0))[:, reached].any(axis=1)
    caused, changes = (each[np.ix_(reached, reached)] for each in (caused, changes))
    return abs(np.linalg.eigvals(np.linalg.solve(-changes, caused))).max()


def reproduction_number(now):
    """For a moment at an array of times."""
    infected, shape = now.equations.infected_stages, now.equations.strata.shape
    present = np.hstack([now.state[name].reshape(len(now.t), -1) > 0 for name in infected])
    now = now.copy(now.state | {name: np.maximum(now.state[name], TRACE) for name in infected})
    groups = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    columns = [_column(now, name, group) for name in infected for group in groups]
    caused, changes = np.moveaxis(columns, 0, -1)
    return np.array(list(map(_radius, caused, changes, present)))
