"""Which changes are in force, as a run goes on."""

import bisect

import numpy as np

from random_studies.equations import Moment
from random_studies.expressions import evaluate
from random_studies.stages import divided


def is_condition(value):
    return isinstance(value, str) and any(sign in value for sign in "<>")


def conditions_in(change):
    return [change[key] for key in ("when", "until") if is_condition(change.get(key))]


def seen_by(change, now):
    """The scope of its tests."""
    return now.summed(now.strata.axes - now.strata.axes_of(change.get("each")))


def _one_for_each(changes, strata):
    for change in changes:
        for member in strata.combinations(change.get("each")):
            if (where := strata.mask(member) * strata.mask(change.get("in"))).any():
                yield change | {"member": member, "where": where}


class Timeline:
    def __init__(self, equations):
        self.equations, self.strata = equations, equations.strata
        self.changes = list(_one_for_each(equations.run.get("changes", []), self.strata))
        self.start, self.end = equations.run["time"].get("start", 0), equations.run["time"]["end"]
        self.turns = {}
        """For each change in force: when it began, and when it is due to end."""
        self.held = {}
        """For each change that no condition may end yet: until when."""
        self.triggered = set()
        self.moved = []
        """The time, arrow and amounts of each move."""
        self.coming = sorted(turn for index, change in enumerate(self.changes) for turn in self._timed(index, change))

    def _time(self, change, key):
        if key not in change or is_condition(change[key]):
            return np.inf
        return self._own(change, key, Moment(self.equations, self.start, None).study)

    def _own(self, change, key, scope):
        (value,) = np.unique(self.strata.at(evaluate(change[key], scope), change["member"]))
        return float(value)

    def _holds(self, change, key, now):
        return is_condition(change.get(key)) and self._own(change, key, seen_by(change, now)) > 0

    def _timed(self, index, change):
        at, length, until, every = (self._time(change, key) for key in ("at", "for", "until", "every"))
        if "every" in change and "for" not in change and ("set" in change or "scale" in change):
            length, until = until - at, np.inf
        count = 0
        while (begins := at + count * every if count else at) <= self.end and begins < until:
            yield begins, index, min(begins + length, until)
            count += 1

    def in_force(self):
        """In the order in which they began."""
        return [self.changes[index] for index in sorted(self.turns, key=lambda index: (self.turns[index][0], index))]

    def next_stop(self):
        dues = [due for _, due in self.turns.values()] + list(self.held.values())
        return min([self.end, *(turn[0] for turn in self.coming[:1]), *dues])

    def _move(self, t, state, indices, before):
        state, equations = state.copy(), self.equations
        people = len(equations.rows) - len(equations.totals)
        for change in (self.changes[index] for index in indices):
            for stated, arrow, amount in divided(change.get("move", {}), equations.stages):
                leaving, entering = self.strata.routed(arrow, evaluate(amount, before.group) * change["where"])
                self.moved.append((t, stated, leaving))
                for name, gain in equations.gains(stated, arrow, leaving, entering):
                    state[equations.rows.index(name)] += gain
            for name, share in change.get("promote", {}).items():
                grouping, share = self.strata.named[name], evaluate(share, before.group) * change["where"]
                promoted = share * np.array(list(before.state.values()))[:people]
                state[:people] += grouping.product(grouping.promotion, promoted)
        return state

    def _begin(self, index, begins, due):
        self.turns[index], change = (begins, due), self.changes[index]
        if "for" in change and is_condition(change.get("until")):
            self.held[index] = begins + self._time(change, "for")

    def _may_start(self, index):
        is_busy = index in self.turns or any(waiting == index for _, waiting, _ in self.coming)
        return not is_busy and not (self.changes[index].get("once") and index in self.triggered)

    def arrive(self, t, state, past):
        """End and start all that is due, and return the state after the moves."""
        before, starting = Moment(self.equations, t, state, self.in_force(), past=past), []
        while self.coming and self.coming[0][0] <= t:
            begins, index, due = self.coming.pop(0)
            if begins < self.end or "move" in self.changes[index] or "promote" in self.changes[index]:
                self._begin(index, begins, due)
            starting += [index] if begins == t else []
        self.turns = {index: turn for index, turn in self.turns.items() if turn[1] > t or t == self.end}
        self.held = {index: until for index, until in self.held.items() if until > t}
        # A move may set off a trigger, whose move may set off another.
        for _ in range(10):
            state = self._move(t, state, starting, before)
            before = Moment(self.equations, t, state, self.in_force(), past=past)
            starting, earlier = [], dict(self.turns)
            for index, change in enumerate(self.changes):
                until = self._time(change, "until")
                if until <= t < self.end or self._holds(change, "until", before):
                    if "every" not in change and index not in self.held:
                        self.turns.pop(index, None)
                elif t < until and self._may_start(index) and self._holds(change, "when", before):
                    self.triggered.add(index)
                    begins = t + (self._time(change, "after") if "after" in change else 0)
                    due = min(
                        begins + (np.inf if is_condition(change.get("until")) else self._time(change, "for")), until
                    )
                    if begins == t:
                        self._begin(index, t, due)
                        starting.append(index)
                    elif begins < until:
                        bisect.insort(self.coming, (begins, index, due))
            if self.turns == earlier:
                return state
        raise ArithmeticError("the triggers switch without end")
