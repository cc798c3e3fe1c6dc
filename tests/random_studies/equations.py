"""The values and flows of one run.

A value is an array whose last axes are the groupings: none, one or more. An axis of times may come before them.
"""

from functools import cached_property, partial

import numpy as np

from random_studies.builtins import ends, model_of
from random_studies.expressions import Scope, evaluate, names_in
from random_studies.runs import is_table


def listed(value):
    return value if isinstance(value, list) else [value]


class Grouping:
    def __init__(self, name, keys, axis):
        """`axis` counts from the end."""
        self.name, self.keys, self.axis, self.members = name, keys, axis, keys["members"]

    def mask(self, names):
        return np.reshape([each["name"] in names for each in self.members], (-1,) + (1,) * (-1 - self.axis))

    def layers(self, key):
        given = self.keys.get(key, [])
        layers = given if not given or isinstance(given[0], dict) else [{"matrix": given}]
        return [(np.array(layer["matrix"], float), layer.get("weight", 1)) for layer in layers]

    @cached_property
    def contacts(self):
        layers = self.layers("contacts")
        radius = abs(np.linalg.eigvals(sum(each for each, _ in layers))).max() if self.keys.get("normalise") else 1
        return [(matrix / radius, weight) for matrix, weight in layers]

    @cached_property
    def moves(self):
        """As matrices that take a compartment to its slopes."""
        return [(matrix.T - np.diag(matrix.sum(axis=1)), weight) for matrix, weight in self.layers("moves")]

    def product(self, layers, values, scope):
        along = values.swapaxes(self.axis, -1)
        return sum(evaluate(weight, scope) * (along @ matrix.T).swapaxes(self.axis, -1) for matrix, weight in layers)


class Equations:
    """What stays the same throughout a run."""

    def __init__(self, run):
        self.run, self.model = run, model_of(run)
        self.compartments, self.infected = self.model["compartments"], self.model["infected"]
        self.definitions = {"N": " + ".join(self.compartments)} | self.model.get("define", {})
        self.peak_of = self.model.get("peak_of", "I" if "I" in self.compartments else " + ".join(self.infected))
        groups = run.get("groups", {})
        self.groupings = [Grouping(name, keys, axis - len(groups)) for axis, (name, keys) in enumerate(groups.items())]
        self.shape = tuple(len(each.members) for each in self.groupings)
        self.axes = tuple(each.axis for each in self.groupings)
        self.of_members = {key for each in self.groupings for member in each.members for key in member}
        defaults = {name: keys["default"] for name, keys in self.model["parameters"].items() if "default" in keys}
        self.values = {"infectiousness": 1} | defaults | run["parameters"] | {"population": run.get("population")}
        self.ends = {arrow: ends(arrow) for arrow in self.model["flows"]}
        self.infections = [arrow for arrow in self.ends if self.is_infection(arrow)]

    def is_infection(self, arrow):
        source, target = ends(arrow)
        return source not in ("", *self.infected) and target in self.infected

    def mask(self, names):
        """The groups that `in` names, or all."""
        mask = np.ones(self.shape, bool)
        for grouping in self.groupings if names else []:
            if grouping.mask(listed(names)).any():
                mask = mask & grouping.mask(listed(names))
        return mask

    def total(self, values):
        return (values + np.zeros(self.shape)).sum(self.axes, keepdims=True) if self.axes else values

    def initial_state(self):
        now = Moment(self, self.run["time"].get("start", 0), None)
        given, state = self.run["initial"], np.zeros((len(self.compartments), *self.shape))
        sized = self.values["population"] is not None or "population" in self.of_members
        for row, name in enumerate(self.compartments):
            value = given.get(name, 0)
            if not self.axes or (
                "population" in names_in(value) and names_in(value) - {"population"} & self.of_members
            ):
                value = evaluate(value, now.group)
            else:
                value = evaluate(value, now.whole) * now.group["population"] / now.whole["population"]
            state[row] = now.with_members(f"initial_{name}", value)
        if sized:
            state[0] = now.group["population"] - state[1:].sum(axis=0)
        return state


class Moment:
    """A run at a time, or at an array of times, under the changes that are in force.

    `held` gives the outcomes of switches, as an earlier moment's `switches`. Without it they are as they fall.
    """

    def __init__(self, equations, t, state, in_force=(), held=None):
        self.equations, self.in_force, self.held, self.switches = equations, in_force, held or {}, {}
        self.t = np.reshape(t, (-1,) + (1,) * len(equations.shape)) if np.ndim(t) else t
        self.state = {} if state is None else dict(zip(equations.compartments, state, strict=True))
        self.study, self.group, self.mixed, self.whole = (
            Scope(look_up, partial(self._switch, look_up.__name__), lambda part: equations.total(part(self.group)))
            for look_up in (self._in_study, self._in_group, self._in_infection, self._in_whole)
        )

    def _switch(self, scope, key, value):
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
        row = scope.switch(id(value), times.searchsorted(self.t, "right") - 1)
        slopes = np.append(np.diff(values) / np.diff(times), 0) * (value.get("between") == "linear")
        return values[row] + slopes[row] * (self.t - times[row])

    def _own_name_as(self, name, value):
        return Scope(lambda other: value if other == name else self.study[other], self.study.switch)

    def with_members(self, name, value):
        for grouping in self.equations.groupings if name in self.equations.of_members else []:
            scope = self._own_name_as(name, value)
            for member in grouping.members:
                if name in member:
                    value = np.where(grouping.mask([member["name"]]), self._given(name, member[name], scope), value)
        return value

    def _own(self, name):
        value = self.equations.values.get(name)
        return self.with_members(name, np.nan if value is None else self._given(name, value, self.study))

    def _changed(self, name, own):
        value, factor = own, 1
        for change in self.in_force:
            if name in change.get("set", ()):
                new = evaluate(change["set"][name], self._own_name_as(name, own))
                value = np.where(self.equations.mask(change.get("in")), new, value)
            if name in change.get("scale", ()):
                new = evaluate(change["scale"][name], self._own_name_as(name, own))
                factor = factor * np.where(self.equations.mask(change.get("in")), new, 1)
        return value * factor

    def _in_study(self, name):
        """Other values see the changes to a helper, but not those to a parameter of the model."""
        if name == "t":
            return self.t
        own = self._own(name)
        return own if name in self.equations.model["parameters"] else self._changed(name, own)

    def _in_group(self, name):
        if name in self.state:
            return self.state[name]
        if name in self.equations.definitions:
            return evaluate(self.equations.definitions[name], self.group)
        if name in self.equations.model["parameters"]:
            return self._changed(name, self.study[name])
        if any(change.get("name") == name for change in self.equations.run.get("changes", [])):
            return float(any(change.get("name") == name for change in self.in_force))
        return self.study[name]

    def _in_infection(self, name):
        if name in self.equations.infected:
            met = self.group["infectiousness"] * self.state[name] / (self.group["N"] + 1e-300)
            for grouping in self.equations.groupings:
                met = grouping.product(grouping.contacts, met, self.group) if grouping.contacts else met
            return self.group["N"] * met
        if name in self.equations.definitions and name != "N":
            return evaluate(self.equations.definitions[name], self.mixed)
        return self.group[name]

    def _in_whole(self, name):
        if name in self.state or name == "population":
            return self.equations.total(self.group[name])
        if name in self.equations.definitions:
            return evaluate(self.equations.definitions[name], self.whole)
        return self.group[name]

    def flow(self, arrow):
        mixes = self.equations.axes and arrow in self.equations.infections
        return evaluate(self.equations.model["flows"][arrow], self.mixed if mixes else self.group)

    def slopes(self):
        slopes = dict.fromkeys(["", *self.state], np.zeros(self.equations.shape))
        for arrow, (source, target) in self.equations.ends.items():
            flow = self.flow(arrow)
            slopes[source], slopes[target] = slopes[source] - flow, slopes[target] + flow
        for grouping in self.equations.groupings:
            for name, amount in self.state.items():
                slopes[name] = slopes[name] + grouping.product(grouping.moves, amount, self.group)
        return [slopes[name] for name in self.state]
