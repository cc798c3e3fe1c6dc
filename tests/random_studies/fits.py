"""Random fits: their options, noisy data laid out as those say, and the likelihood of the data by scipy."""

from datetime import timedelta

import numpy as np
import pandas as pd
from scipy import stats

from random_studies.calendar import periods_within, without_dates
from random_studies.chance import Chance
from random_studies.draft import ORIGIN
from random_studies.files import in_parts, saved
from random_studies.reference import Reference
from random_studies.runs import axes_of, dimensions_of, is_table, values_at, with_values

SUBJECTS = {"ill": "I", "cases": "new_infections", "positive": "I/(S + I)"}
LIKELIHOODS = {"positive": ["binomial"]} | dict.fromkeys(["ill", "cases"], ("normal", "poisson", "negative_binomial"))
SHARED = ["likelihood", "time", "where", "rows", "interval", "dated", "period", "weeks"]
"""Where all series agree on one of these, the fit may say it for them."""


def _span(study):
    time = without_dates(study)["time"]
    return time.get("start", 0), time["end"]


def _layout(study, chance):
    """The keys of the fit, and those of its series, that say when the rows are."""
    (start, end), is_dated = _span(study), without_dates(study) is not study
    if end - start < 40 or "unit" in study["time"] or chance(0.3):
        return {}, {"interval": (end - start) / 10} | chance.keys(0.6, dated=chance.pick("start", "end"))
    fit = {"origin": str(ORIGIN)} if not is_dated or chance(0.5) else {}
    if end - start == 100 and chance(0.7):
        return fit, {"period": "month"}
    if chance(0.5):
        return fit, {"weeks": chance.pick("iso", "cdc")} | chance.keys(0.5, period="week")
    return fit, {"interval": 4} | chance.keys(0.6, dated=chance.pick("start", "end"))


def _series(name, study, layout, chance):
    series = {"is": SUBJECTS[name], "likelihood": chance.pick(*LIKELIHOODS[name])} | layout
    series |= chance.keys(0.4, time="moment", column="value")
    if name == "positive":
        return series | {"of": chance.pick("tested", 400)}
    if name == "cases" and not study.get("changes"):  # A delay is applied closely only to a smooth curve.
        lag = float(np.diff(_span(study))[0]) / 8
        series |= chance.keys(0.7, delay=chance.pick(lag, {"mean": lag, "sd": lag / 2}))
    if name == "cases" and chance(0.35):
        return series | {"rows": "count", "likelihood": chance.pick("poisson", "negative_binomial")}
    return series | ({"where": {"district": ["A", "B"]}, "rows": "sum"} if chance(0.4) else {})


def _knots(study):
    """A short table of numbers, if there is one."""
    for name, table in study["parameters"].items():
        values = table["table"][table.get("column", name)] if is_table(table) and "where" not in table else []
        if 0 < len(values) < 6 and not any(isinstance(each, str) for each in values):
            return {name: {"from": 0.8 * min(values), "to": 1.2 * max(values)}}
    return {}


def fit_options(study, chance):
    """They lack the files, and the factors that bring counts to a usual size. `Data.write` adds those."""
    (fit, layout), (start, end) = _layout(study, chance), _span(study)
    names = list(SUBJECTS) if layout == {"period": "month"} and chance(0.5) else chance.some(SUBJECTS, 3)
    observe = {name: _series(name, study, layout, chance) for name in names}
    for key in SHARED:
        first, *others = (each.get(key) for each in observe.values())
        if first is not None and all(each == first for each in others) and chance(0.5):
            fit[key] = [each.pop(key) for each in observe.values()][0]  # noqa: RUF015  All are removed.
    for owner in [fit] if len(names) == 1 and chance(0.5) else observe.values():
        owner |= {"data": "to be written"} | chance.keys(0.4, sheet="Latest")
    if "period" not in layout:
        fit |= chance.keys(0.3, until=start + 0.83 * (end - start))
        if "cases" in names and (fit | observe["cases"]).get("rows") != "count":
            fit |= chance.keys(0.5, cumulative=["cases"])
        fit |= chance.keys(0.8, knots=_knots(study)) if len(names) > 1 and _knots(study) else {}
    if chance(0.3):
        name, values = next(each for each in axes_of(without_dates(study)).items() if len(each[1]) > 1)
        prior = chance.pick({"normal": [values[-1], values[-1] / 200]}, {"lognormal": [np.log(values[-1]), 1 / 200]})
        fit |= {"draws": 100, "seed": 3, "priors": {name: {form: list(map(float, prior[form])) for form in prior}}}
    return fit | {"observe": observe}


class Series:
    """One that a fit observes, with its rows' intervals and how they are written."""

    def __init__(self, study, name):
        fit = study["outputs"]["fit"]
        self.name, self.keys, (start, end) = name, fit | fit["observe"][name], _span(study)
        self.is_total = name in fit.get("cumulative", [])
        self.noise = f"_{name}" if "likelihood" in fit["observe"][name] else ""
        if interval := self.keys.get("interval"):
            self.times = start + interval * np.arange(1, (end - start) / interval + 1e-9)
            self.since = np.append(start, self.times[:-1])
            self.labels = self.since if name == "cases" and self.keys.get("dated") == "start" else self.times
            self.labels = self.since + interval / 2 if self.keys.get("rows") == "count" else self.labels
            self.labels = [str(ORIGIN + timedelta(int(t))) for t in self.labels] if "origin" in fit else self.labels
        else:
            self.labels, self.since, self.times = periods_within(ORIGIN, start, end, self.keys.get("weeks"))
            self.labels = [each.replace("-W", "") if "period" in self.keys else each for each in self.labels]
        self.used = self.times <= fit.get("until", end)
        self.used[0] &= not self.is_total or self.since[0] == start

    def means(self, reference):
        start, end = reference.times[[0, -1]]
        reference.times = times = np.union1d(np.linspace(start, end, 1201), [*self.since, *self.times])
        if self.name != "cases":
            return reference.curve({"curve": SUBJECTS[self.name]})[times.searchsorted(self.times)]
        so_far, delay = reference.new({"new": "infections"}).cumsum(), self.keys.get("delay", 0)
        if isinstance(delay, dict):
            scale = delay["sd"] ** 2 / delay["mean"]
            delay = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, delay["mean"] / scale, scale=scale)
        return np.array(
            [
                np.mean(np.interp(last - delay, times, so_far) - np.interp(first - delay, times, so_far))
                for first, last in zip(self.since, self.times, strict=True)
            ]
        )

    def rows(self, values):
        time, column = self.keys.get("time", "time"), self.keys.get("column", self.name)
        if self.keys.get("rows") == "count":
            return [[time, "outcome"], *([label, "unknown"] for label in np.repeat(self.labels, values).tolist())]
        values = (values.cumsum() if self.is_total else values).tolist()
        rows = [
            [time, "tested", column],
            *([label, 400, each] for label, each in zip(self.labels, values, strict=True)),
        ]
        return in_parts(rows, Chance(0))[0] if "where" in self.keys else rows


class Data:
    """Drawn about the last run of the grid."""

    def __init__(self, study):
        self._study, generator = without_dates(study), np.random.default_rng(0)
        self.truth = values_at(self._study, dict.fromkeys(dimensions_of(self._study), -1), None)
        self.series = [Series(study, name) for name in study["outputs"]["fit"]["observe"]]
        reference, self.factors, self.seen = self._reference(self.truth), {}, {}
        for each in self.series:
            means = each.means(reference)
            self.factors[each.name] = factor = 1 if each.name == "positive" else float(f"{200 / means.max():.3g}")
            self.seen[each.name] = {
                "normal": lambda means: generator.normal(means, 5),
                "poisson": lambda means: generator.poisson(means).clip(1),  # A line list has no empty interval.
                "negative_binomial": lambda means: generator.negative_binomial(20, 20 / (20 + means)).clip(1),
                "binomial": lambda means: generator.binomial(400, means),
            }[each.keys["likelihood"]](factor * means.clip(0))

    def _reference(self, values):
        run = with_values(self._study, {name: values[name] for name in self.truth})
        for name in run["outputs"]["fit"].get("knots", {}):
            table = run["parameters"][name]
            column, times = table.get("column", name), table["table"][table.get("time", "time")]
            unused = np.searchsorted(times, run["time"].get("start", 0), "right") - 1
            rows = [values.get(f"{name}_{row - unused}", old) for row, old in enumerate(table["table"][column], 1)]
            run["parameters"][name] = table | {"table": table["table"] | {column: rows}}
        return Reference(run)

    def write(self, fit, folder):
        for each in self.series:
            own = fit["observe"][each.name]
            own["is"] = f"{self.factors[each.name]}*{own['is']}"
            keys = saved(each.rows(self.seen[each.name]), folder, Chance(0), "xlsx" if "sheet" in each.keys else "csv")
            (own if "data" in own else fit)["data"] = keys["table"]

    def log_likelihood(self, values):
        """A normal variance is at its best value."""
        reference, total, residuals = self._reference(values), 0.0, {}
        for each in self.series:
            means, seen = (self.factors[each.name] * each.means(reference))[each.used], self.seen[each.name][each.used]
            if (likelihood := each.keys["likelihood"]) == "normal":
                residuals.setdefault(each.noise, []).extend(seen - means)
            elif likelihood == "negative_binomial":
                size = values[f"dispersion{each.noise}"]
                total += stats.nbinom.logpmf(seen, size, size / (size + means.clip(1e-12))).sum()
            elif likelihood == "poisson":
                total += stats.poisson.logpmf(seen, means.clip(1e-12)).sum()
            else:
                total += stats.binom.logpmf(seen, 400, means.clip(1e-12, 1 - 1e-12)).sum()
        return total + sum(
            stats.norm.logpdf(each, 0, np.mean(np.square(each)) ** 0.5).sum() for each in residuals.values()
        )

    def check(self, folder):
        """The fit reports the likelihood that scipy finds at its values, and none lower than the truth's."""
        best = dict(pd.read_csv(folder / "fit.csv").set_index("name").value)
        if "sse" in best:
            count = sum(each.used.sum() for each in self.series)
            best["log_likelihood"] = -count / 2 * (1 + np.log(2 * np.pi * best["sse"] / count))
        slack = 0.2 if any("delay" in each.keys for each in self.series) else 1e-3
        assert abs(self.log_likelihood(self.truth | best) - best["log_likelihood"]) < slack
        noise = {name: value for name, value in best.items() if name.startswith("dispersion")}
        assert self.log_likelihood(self.truth | noise) < best["log_likelihood"] + slack
        for name in self._study["outputs"]["fit"].get("priors", {}):
            draws = pd.read_csv(folder / "draws.csv")
            assert len(draws) == 100 and (abs(draws[name] / self.truth[name] - 1) < 6 / 200).all()
