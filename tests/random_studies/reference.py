"""What the cube should hold for one run."""

from functools import partial

import numpy as np

from random_studies.builtins import bare
from random_studies.equations import Equations
from random_studies.expressions import evaluate
from random_studies.reproduction import reproduction_number
from random_studies.runs import saved_times
from random_studies.solution import solve
from random_studies.strata import listed

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


def kind_of(measure):
    return next(key for key in measure if key not in ("by", "in", "description", "unit"))


def counts_people(measure):
    subject = measure[kind_of(measure)]
    return isinstance(subject, list) or subject == "infections" or "->" in subject


def is_reproduction_number(measure):
    return measure[kind_of(measure)] == "reproduction_number"


class Reference:
    """Results have an axis of saved times if they are curves, and then those of the groupings that they are by."""

    def __init__(self, run, rtol=1e-11):
        self.equations = equations = Equations(run)
        self.strata, self.times = equations.strata, saved_times(run)
        measures = {"total_infected": {"total": "infections"}, "peak_size": {"max": equations.peak_of}}
        measures |= {"peak_time": {"time_of_max": equations.peak_of}} | run.get("measures", {})
        watched = [partial(self._value, each) for each in measures.values() if not is_reproduction_number(each)]
        self.stretches, self.moved = solve(equations, watched, rtol)
        self.starts = np.array([stretch.steps[0] for stretch in self.stretches])
        self.population = equations.initial_state().sum() or max(self.states()[-1].sum(), 1)
        """The scale of errors."""
        self.measures = {name: each for name, each in measures.items() if self._is_defined(each)}

    def _is_defined(self, measure):
        """The reproduction number is infinite if an infection never ends, and an empty group has no rates per head."""
        sources = {source for source, _ in self.equations.ends.values()}
        return not is_reproduction_number(measure) or (
            set(self.equations.infected) <= sources and self._saved(lambda now: now.group["N"]).all()
        )

    def _counts(self, measure, arrow):
        subject = measure[kind_of(measure)]
        if subject == "infections":
            return self.equations.is_infection(arrow)
        return arrow is not None and (arrow in listed(subject) or bare(arrow) in listed(subject))

    def _gathered(self, measure, values):
        """From (time, every grouping) to (time, the measure's groupings)."""
        summed = self.strata.axes - self.strata.axes_of(measure.get("by"))
        return ((values + self.strata.zeros) * self.strata.mask(measure.get("in"))).sum(tuple(summed))

    def _value(self, measure, now):
        strata, subject, zeros = self.strata, measure[kind_of(measure)], np.zeros_like(now.t, float)
        if is_reproduction_number(measure):
            return reproduction_number(now)
        if counts_people(measure):
            flows = (now.flow(*flow)[0] for flow in self.equations.flows if self._counts(measure, flow[0]))
            return self._gathered(measure, sum(flows, zeros))
        others = strata.axes - strata.axes_of(measure.get("by"))
        summed = others - strata.axes_in(measure.get("in"))
        values = evaluate(subject, now.summed(summed)) + zeros + strata.zeros
        return strata.at(strata.at(values, measure.get("in")), strata.first(summed)).squeeze(tuple(others))

    def _saved(self, quantity, shift=0):
        # A saved time that is a change's but for rounding comes after it.
        owners = self.starts.searchsorted(self.times + 1e-12, "right") - 1
        parts = (self.stretches[each].at(self.times[owners == each], shift=shift) for each in np.unique(owners))
        return np.concatenate([quantity(now) for now in parts])

    def is_near_a_switch(self, distance, or_on_it=False):
        """For each saved time: whether an error in the time of a switch could put it on the other side."""
        gaps = abs(self.times[:, None] - self.starts)
        return (((gaps > 1e-9) | or_on_it) & (gaps < distance)).any(axis=1)

    def states(self):
        """(time, compartment, every grouping)."""
        return self._saved(lambda now: np.stack([now.group[name] for name in self.equations.compartments], axis=1))

    def curve(self, measure):
        return self._saved(partial(self._value, measure))

    def play(self, measure, error):
        """How far a curve can move if each compartment of each group is off by `error`."""
        # The reproduction number is too slow to work out for each group, and is shifted in all at once.
        groups = (1,) * len(self.strata.shape) if is_reproduction_number(measure) else self.strata.shape
        shape, curve = (len(self.equations.rows), 1, *groups), self.curve(measure)
        shifts = error * np.eye(np.prod(shape)).reshape(-1, *shape)
        return sum(abs(self._saved(partial(self._value, measure), shift) - curve) for shift in shifts)

    def new(self, measure):
        new = np.zeros_like(self.curve(measure))
        for stretch in self.stretches[:-1]:
            edges = np.union1d(stretch.steps, self.times.clip(stretch.steps[0], stretch.steps[-1]))
            middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
            values = self._value(measure, stretch.at((middles[:, None] + np.outer(halves, NODES)).ravel()))
            parts = np.einsum("s,n,sn...->s...", halves, WEIGHTS, values.reshape(-1, len(NODES), *new.shape[1:]))
            np.add.at(new, self.times.searchsorted(middles).clip(1), parts)
        for t, arrow, amount in self.moved if counts_people(measure) else []:
            if self._counts(measure, arrow):
                new[max(1, self.times.searchsorted(t - 1e-12))] += self._gathered(measure, amount)
        return new

    def highest(self, measure, start=-np.inf, end=np.inf):
        """Between two times, including what is only approached before a jump."""
        highest = -np.inf
        for stretch in self.stretches:
            if stretch.steps[0] <= end and start <= stretch.steps[-1]:
                edges = np.clip(stretch.steps, start, end)
                times = np.unique(np.linspace(edges[:-1], edges[1:], 17))
                values = self._value(measure, stretch.at(times))
                for top in np.unique(values.argmax(axis=0)):
                    near = np.linspace(times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)], 1001)
                    highest = np.maximum(highest, self._value(measure, stretch.at(near)).max(axis=0))
        return highest

    def first(self, measure):
        """A test turns true where a stretch starts, or where one ends if it sets off a change that undoes it."""
        times = np.array([(each.steps[0], each.steps[-1]) for each in self.stretches])
        moments = (each.at(pair, hold=False) for each, pair in zip(self.stretches, times, strict=True))
        true = np.concatenate([self._value(measure, now) for now in moments]) > 0
        return np.where(true.any(axis=0), times.ravel()[true.argmax(axis=0)], np.nan)

    def result(self, measure):
        return {
            "curve": self.curve,
            "new": self.new,
            "total": lambda measure: self.new(measure).sum(axis=0),
            "start": lambda measure: self.curve(measure)[0],
            "final": lambda measure: self.curve(measure)[-1],
            "max": self.highest,
            "first": self.first,
        }[kind_of(measure)](measure)
