"""The values and flows of one run."""

from functools import cached_property, partial

import numpy as np

from random_studies.builtins import ends, model_of
from random_studies.expressions import Scope, evaluate, names_in
from random_studies.runs import is_table
from random_studies.stages import divided, ending_flows, stages_of
from random_studies.strata import Strata


class Equations:
    """What stays the same throughout a run."""

    def __init__(self, run):
        self.run, self.model = run, model_of(run)
        self.compartments, self.infected = self.model["compartments"], self.model["infected"]
        self.definitions = {"N": " + ".join(self.compartments)} | self.model.get("define", {})
        self.peak_of = self.model.get("peak_of", "I" if "I" in self.compartments else " + ".join(self.infected))
        self.strata = Strata(run.get("groups", {}))
        rows = [*(member for each in self.strata.groupings for member in each.members), *run.get("strata", [])]
        self.of_members = {key for row in rows for key in row}
        defaults = {name: keys["default"] for name, keys in self.model["parameters"].items() if "default" in keys}
        self.values = {"infectiousness": 1} | defaults | run["parameters"] | {"population": run.get("population")}
        self.ends = {arrow: ends(arrow) for arrow in self.model["flows"]}
        self.born_in = [{each.name: each.keys["born_in"]} for each in self.strata.groupings if "born_in" in each.keys]
        self.stages = stages_of(run, self.model)
        self.definitions |= {name: " + ".join(own) for name, own in self.stages.items() if own != [name]}
        self.flows = list(divided(self.model["flows"], self.stages, ending_flows(run, self.model)))
        self.infected_stages = [stage for name in self.infected for stage in self.stages[name]]
        self.totals = {name: each for name, each in run.get("measures", {}).items() if name == "so_far"}
        self.rows = [*(stage for own in self.stages.values() for stage in own), *self.totals]
        """Of the state."""
        self.births = [
            arrow
            for arrow, (source, target) in self.ends.items()
            if not source and target in names_in(self.definitions["N"])
        ]

    def is_infection(self, arrow):
        source, target = ends(arrow or "->")
        return source not in ("", *self.infected) and target in self.infected

    def _initial(self, name, now):
        strata, value, people = self.strata, self.run["initial"].get(name, 0), now.group["population"]
        if not strata.axes or ("population" in names_in(value) and names_in(value) - {"population"} & self.of_members):
            value = evaluate(value, now.group)
        else:
            value = evaluate(value, now.whole) * people / now.whole["population"]
        for grouping in strata.groupings:
            for member in (each for each in grouping.members if f"initial_{name}" in each):
                share = people / (strata.total(people, strata.axes - {grouping.axis}) + 1e-300)
                own = evaluate(member[f"initial_{name}"], now.summed(strata.axes - {grouping.axis}))
                value = np.where(grouping.mask([member["name"]]), own * share, value)
        return now.with_strata(f"initial_{name}", value)

    def initial_state(self):
        now = Moment(self, self.run["time"].get("start", 0), None)
        state = np.array([self._initial(name, now) + self.strata.zeros for name in self.compartments])
        if self.values["population"] is not None or "population" in self.of_members:
            state[0] = now.group["population"] - state[1:].sum(axis=0)
        return state

    def initial_rows(self):
        first = dict(zip((own[0] for own in self.stages.values()), self.initial_state(), strict=True))
        return np.array([first.get(row, self.strata.zeros) for row in self.rows])

    def gains(self, stated, arrow, leaving, entering):
        """What a flow or a move adds to each row that it touches."""
        gains = [*zip(ends(arrow), (-leaving, entering), strict=True)]
        return [each for each in gains if each[0]] + [
            (name, leaving) for name in self.totals if self.is_infection(stated)
        ]


class View(Scope):
    """The names of a moment, with the compartments summed over some groupings."""

    def __init__(self, now, axes):
        super().__init__(self._look_up, partial(now.switch, axes))
        self.now, self.axes, self.strata = now, axes, now.equations.strata

    def _look_up(self, name):
        now, equations = self.now, self.now.equations
        if name in equations.totals:
            kept = self.strata.axes_of(equations.totals[name].get("by")) - self.axes
            return self.strata.total(now.state[name], self.strata.axes - kept)
        if name in now.state or name == "population":
            return self.strata.total(now.state[name] if name in now.state else now.study[name], self.axes)
        if name in equations.definitions:
            return evaluate(equations.definitions[name], self)
        if name in equations.model["parameters"]:
            return now.changed(name, now.study[name])
        if any(change.get("name") == name for change in equations.run.get("changes", [])):
            own = (self.strata.mask(change["member"]) for change in now.in_force if change.get("name") == name)
            return 1.0 * (self.strata.total(sum(own), self.axes) > 0)
        return now.study[name]

    def total(self, part, groupings):
        axes = self.strata.axes_of(groupings) or self.strata.axes
        values = part(self.now.summed(self.axes - axes))
        # Along what is summed already, every member has the same sum, and one of them will do.
        return self.strata.at(self.strata.total(values, axes), self.strata.first(self.axes - axes))

    def earlier(self):
        return self.now.earlier.summed(self.axes)

    def in_members(self, name, members):
        return self.strata.at(self.now.summed(self.axes - self.strata.axes_in(members))[name], members)

    def contacts(self, amount, size=None):
        group = self.now.group
        amount = group["infectiousness"] * amount((self.now.met or self.now).group)
        return self.strata.met(amount, size and size(group), partial(evaluate, scope=group))


class Moment:
    """A run at a time, or at an array of times, under the changes that are in force.

    `held` gives the outcomes of switches, as an earlier moment's `switches`. Without it they are as they fall.
    `past` takes times to the moment one lag before them.
    """

    def __init__(self, equations, t, state, in_force=(), held=None, past=None):
        self.times, self.past = t, past
        self.equations, self.in_force, self.held, self.switches = equations, in_force, held or {}, {}
        self.strata, self.views, self.met = equations.strata, {}, None
        self.t = np.reshape(t, (-1,) + (1,) * len(self.strata.shape)) if np.ndim(t) else t
        self.state = {} if state is None else dict(zip(equations.rows, state, strict=True))
        self.study = Scope(self._in_study, partial(self.switch, "study"))
        self.group, self.whole = self.summed(frozenset()), self.summed(self.strata.axes)

    def copy(self, state, met=None):
        """With another state. Contacts are with the people of the moment `met`, if there is one."""
        other = Moment(self.equations, self.times, state.values(), self.in_force, self.held, self.past)
        other.met = met
        return other

    @cached_property
    def earlier(self):
        return self.past(self.times)

    def summed(self, axes):
        if axes not in self.views:
            self.views[axes] = View(self, axes)
        return self.views[axes]

    def switch(self, scope, key, value):
        self.switches[scope, key] = value
        return self.held.get((scope, key), value)

    def _given(self, name, value, scope):
        if not is_table(value):
            return evaluate(value, scope)
        columns = {key: np.array(each) for key, each in value["table"].items()}
        chosen = np.ones(len(columns[value.get("time", "time")]), bool)
        for column, entry in value.get("where", {}).items():
            chosen &= columns[column] == entry
        times, values = (columns[key][chosen] for key in (value.get("time", "time"), value.get("column", name)))
        values = np.array([np.ravel(evaluate(each, scope))[0] for each in values.tolist()])
        row = scope.switch(id(value), times.searchsorted(self.t, "right") - 1)
        slopes = np.append(np.diff(values) / np.diff(times), 0) * (value.get("between") == "linear")
        return values[row] + slopes[row] * (self.t - times[row])

    def _own_name_as(self, name, value):
        return Scope(lambda other: value if other == name else self.study[other], self.study.switch)

    def with_strata(self, name, value):
        for row in (each for each in self.equations.run.get("strata", []) if name in each):
            own = self._given(name, row[name], self._own_name_as(name, value))
            value = np.where(self.strata.mask({key: row[key] for key in self.strata.named}), own, value)
        return value

    def _with_members(self, name, value):
        for grouping in self.strata.groupings:
            scope = self._own_name_as(name, value)
            for member in grouping.members:
                if name in member:
                    own = self._given(name, member[name], scope)
                elif name == "population":
                    own = scope[name] * evaluate(member["share"], scope)
                else:
                    continue
                value = np.where(self.strata.mask({grouping.name: member["name"]}), own, value)
        return self.with_strata(name, value)

    def _own(self, name):
        value = self.equations.values.get(name)
        value = np.nan if value is None else self._given(name, value, self.study)
        return self._with_members(name, value) if name in self.equations.of_members else value

    def changed(self, name, own):
        value, factor = own, 1
        for change in self.in_force:
            if name in change.get("set", ()):
                new = evaluate(change["set"][name], self._own_name_as(name, own))
                value = np.where(change["where"], new, value)
            if name in change.get("scale", ()):
                new = evaluate(change["scale"][name], self._own_name_as(name, own))
                factor = factor * np.where(change["where"], new, 1)
        return value * factor

    def _in_study(self, name):
        """Other values see the changes to a helper, but not those to a parameter of the model."""
        if name == "t":
            return self.t
        own = self._own(name)
        return own if name in self.equations.model["parameters"] else self.changed(name, own)

    def flow(self, stated, arrow, rate):
        """What it counts in each group, and what enters each."""
        born_in = self.equations.born_in * (stated in self.equations.births)
        return self.strata.routed(arrow, evaluate(rate, self.group), born_in)

    def travel(self, amount):
        layers = ((each, *layer) for each in self.strata.groupings for layer in each.moves)
        return sum(each.product(matrix, evaluate(weight, self.group) * amount) for each, matrix, weight in layers)

    def slopes(self):
        equations, zeros = self.equations, self.strata.zeros
        slopes = {
            name: zeros + (name not in equations.totals and self.travel(each)) for name, each in self.state.items()
        }
        for stated, arrow, rate in equations.flows:
            for name, gain in equations.gains(stated, arrow, *self.flow(stated, arrow, rate)):
                slopes[name] = slopes[name] + gain
        return list(slopes.values())
