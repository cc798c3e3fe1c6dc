"""A study while it is drawn, and the forms that its values and times can take."""

from datetime import date, timedelta

from random_studies.builtins import model_of
from random_studies.chance import Chance, rounded

ORIGIN = date(2020, 2, 20)


class Draft:
    def __init__(self, chance, model, size, start, span, dated):
        self.chance, self.size, self.start, self.span, self.dated = chance, size, start, span, dated
        self.study = {"model": model, "parameters": {}, "initial": {}}
        self.model, self.parameters = model_of(self.study), self.study["parameters"]
        self.axes_left, self.cases, self.ranges = chance.pick(0, 1, 1, 2, 2), {}, {}
        self.designs = ["case"] * chance(0.25) + ["sample"] * chance(0.2)
        self.groups, self.changeable = {}, []
        """The names of each grouping's members, and the values that changes may reach."""
        self.has_an_empty_group = False
        self.aside = Chance(size, span, *map(ord, str(model)))
        """For rarer forms. It is a stream of its own, so that adding one leaves the rest of each study as it is."""

    def members(self, grouping):
        """Those that can be named without their grouping."""
        return [name for name in self.groups[grouping] if sum(name in each for each in self.groups.values()) == 1]

    def member(self):
        return self.chance.pick(*self.members(self.chance.pick(*self.groups)))

    def selection(self, groupings, most):
        """For `in`: up to so many members of each of these groupings."""
        chance = self.chance
        if chance(0.3):
            chosen = {each: chance.some(self.groups[each], most) for each in groupings}
            return {each: names if len(names) > 1 else names[0] for each, names in chosen.items()}
        names = chance.shuffled(name for each in groupings for name in chance.some(self.members(each), most))
        return names[0] if len(names) == 1 and chance(0.7) else names

    def by_member(self, grouping, stem, value, spread):
        """A new helper that some members have their own value of."""
        self.put(name := self.fresh(stem), value, spread=0.05)
        for index, member in enumerate(self.chance.some(self.study["groups"][grouping]["members"], 2)):
            factor = self.chance.between(1 - spread, 1 + spread)
            member[name] = f"{factor}*{name}" if index or self.chance(0.5) else rounded(factor * value)
        return name

    def day(self, t):
        return str(ORIGIN + timedelta(t))

    def time(self, low=0.05, high=0.9):
        """Often whole, so that changes, rows and saved times meet."""
        t = self.start + self.span * self.chance.between(low, high)
        return round(t) if self.span > 20 and self.chance(0.6) else round(t, 3)

    def written(self, t):
        return self.day(t) if self.dated and isinstance(t, int) and self.chance(0.7) else t

    def put(self, name, value, is_whole=False, spread=0.2):
        """Give a parameter, a helper, an `initial_X` or the population this value, or sweep it around that."""
        chance, tidy = self.chance, round if is_whole else rounded
        low, high = tidy(value * (1 - spread)), tidy(value * (1 + spread))
        design = chance.pick(*self.designs) if self.designs and name != "population" and chance(0.4) else None
        if design == "case":
            self.cases[name] = [low, high]
        elif design == "sample" and not is_whole:
            self.ranges[name] = {"from": low, "to": high} | chance.keys(0.3, scale=chance.pick("log", "linear"))
        else:
            if self.axes_left and chance(0.35):
                self.axes_left -= 1
                ends = {"from": low, "to": high}
                ranges = [ends | {"n": 3}, ends | {"n": 3, "scale": "log"}]
                ranges.append(ends | {"step": (high - low) / 2, "scale": "linear"})
                value = chance.pick([high, low], [value], [low, value, high], *([] if is_whole else ranges))
            elif 0.01 < value < 1 and not name.startswith("initial_") and chance(0.2):
                value = chance.pick(f"{100 * value:.4g}%", f"1/{1 / value:.4g}")
            if name.startswith("initial_"):
                self.study["initial"][name.removeprefix("initial_")] = value
            else:
                (self.study if name == "population" else self.parameters)[name] = value

    def fresh(self, stem):
        taken = self.parameters | self.cases | self.ranges
        return next(name for count in range(1, 99) if (name := f"{stem}{count}") not in taken)

    def maybe_helper(self, stem, value, spread=0.2):
        if value <= 0 or self.chance(0.65):
            return value
        self.put(name := self.fresh(stem), value, spread=spread)
        return name

    def formula(self):
        """A factor near 1 that varies in time."""
        early, late = self.written(self.time(0.1, 0.4)), self.written(self.time(0.5, 0.9))
        period, since = rounded(self.span * self.chance.between(0.25, 1.5)), f"(t - ({self.start}))"
        return self.chance.pick(
            f"1 + 0.3*cos(2*pi*t/{period})",
            f"1 + 0.4*sin(2*pi*(t - {early})/{period})",
            f"1 + 0.8*exp(-((t - {early})/{rounded(period / 10)})^2)",
            f"1 - 0.4*tanh((t - {late})/{rounded(period / 20)})",
            f"if({early} <= t < {late}, 0.6, 1)",
            f"1 - 0.3*(t < {early} or t >= {late})",
            f"1 + 0.3*(t >= {early} and t < {late})",
            f"0.7 + 0.3*(mod(t, {period}) < {rounded(0.6 * period)})",
            f"1 + 0.1*floor({since}/{period})",
            f"1 + 0.2*sign(cos(6*t/{period}))",
            f"max(0.6, 1.2 - {since}/{period})",
            f"sqrt(1 + abs(t - {early})/{self.span})",
            f"1 + 0.2*log(1 + {since}/{period})**2",
        )

    def table(self, name, value=1):
        chance, keys = self.chance, {}
        times = sorted({self.start - chance.pick(0, 0, 3), *(self.time(0.05, 1.1) for _ in range(chance.whole(1, 6)))})
        if self.dated and chance(0.4):
            keys["weeks"], times = chance.pick("iso", "cdc"), [f"2020-W{week:02}" for week in range(5, 17)]
        elif self.dated and chance(0.7):
            times = [self.day(t) for t in sorted(set(map(round, times)))]
        elif self.dated and self.aside(0.7):
            keys["period"], times = "month", [f"2020-{month:02}" for month in range(1, 7)]
        values = [rounded(value * chance.between(0.6, 1.3)) for _ in times]
        if name == "mobility" and self.aside(0.4):
            self.put(knot := self.fresh("knot"), values[0])
            values[0], values[-1] = knot, f"{values[-1]}*{knot}"
        keys |= chance.keys(0.3, time="moment", column="level") | chance.keys(
            0.7, between=chance.pick("hold", "linear", "linear")
        )
        columns = {keys.get("time", "time"): times, keys.get("column", name): values}
        is_counted = name == "mobility" and "unit" not in self.study["time"] and self.aside(0.2)
        if is_counted and not isinstance(values[0], str):  # As a line list would give.
            days = list(range(self.start, self.start + self.span + 1))
            columns = dict(zip(columns, [days, [self.aside.pick(0, 1, 1, 2) for _ in days]], strict=True))
            return {"table": columns} | {key: keys[key] for key in keys.keys() - {"weeks", "period"}}
        if chance(0.25):
            columns = dict(zip(columns, [times * 2, values[::-1] + values], strict=True))
            columns["region"], keys["where"] = ["South"] * len(times) + ["North"] * len(times), {"region": "North"}
        return {"table": columns} | keys
