"""What the status ok promises, on families made to break it. With `-s` it prints the docs' figures."""

from collections import defaultdict

import numpy as np
import pytest
from delay_families import DELAY_FAMILIES, shares_of_promises
from stiff_families import STIFF_FAMILIES

from sir_pipeline import sweep

import policies
from families import FAMILIES, linear, misses

# For each way to run: its keys, its step as a share of the family's, and its share of the family's runs.
WAYS = {
    "adaptive, the default": ({}, None, 1),
    "adaptive, 1e-3": ({"tolerance": 1e-3}, None, 1 / 4),
    "adaptive, 1e-9": ({"tolerance": 1e-9}, None, 1 / 4),
    "stiff, 1e-6": ({"method": "stiff"}, None, 1 / 4),
    "stiff, 1e-3": ({"method": "stiff", "tolerance": 1e-3}, None, 1 / 4),
    "rk4, 1e-6": ({"method": "rk4"}, None, 1 / 8),
    "heun, 1e-4": ({"method": "heun", "tolerance": 1e-4}, None, 1 / 32),
    "euler, 1e-2": ({"method": "euler", "tolerance": 1e-2}, None, 1 / 32),
    "rk4, a given step": ({"method": "rk4"}, 1, 1 / 4),
    "heun, a given step": ({"method": "heun"}, 1 / 4, 1 / 4),
    "euler, a given step": ({"method": "euler"}, 1 / 40, 1 / 4),
}


def is_adaptive(way):
    return way.startswith(("adaptive", "stiff"))


def compared(family, seed):
    """For each way: whether runs are ok, their worst misses, and estimate over truth. Chaotic runs are left out."""
    whole = sweep(family.study(family.runs, seed))
    truth, rougher = family.truth(whole, 1e-13), family.truth(whole, 1e-12)
    doubt = abs(truth[0] - rougher[0]).max(axis=(1, 2)) / whole.people.values
    for way, (keys, step, share) in WAYS.items():
        count = int(family.runs * share)
        content = family.study(family.runs, seed, **keys, time={"step": step and step * family.step})
        names = content.pop("sample")["ranges"]
        cases = [{name: whole[name].values[run] for name in names} for run in range(count)]
        cube = whole if share == 1 else sweep(content | {"cases": cases}).rename(case="sample")
        tolerance = keys.get("tolerance", None if step else 1e-6)
        found = misses(family, cube, [part[:count] for part in truth], tolerance, is_adaptive(way))
        error, allowed = found["error"] * (tolerance or 1e-3), tolerance or 1e-3
        ratio = np.where(error > 1e-11 + 10 * doubt[:count], cube.error.values / error, np.nan)
        yield (
            way,
            np.array([cube.status == 1, np.max(list(found.values()), axis=0), ratio])[:, doubt[:count] < allowed / 10],
        )


def test_no_run_that_is_ok_breaks_a_promise(caplog):
    caplog.set_level("ERROR", "sir_pipeline")
    parts = defaultdict(dict)
    for seed, (name, family) in enumerate(FAMILIES.items()):
        for way, found in compared(family, seed):
            parts[way][name] = found
    print("\n| Method | Runs | Flagged | Worst ok run, over its promise | `error`/truth: 1st percentile, median |")
    worst, runs, share_ok = {}, 0, {}
    for way, families in parts.items():
        ok, miss, ratio = np.hstack(list(families.values()))
        worst |= {(way, name): found[1, found[0] == 1].max(initial=0) for name, found in families.items()}
        low, median = np.nanpercentile(ratio[ok == 1], [1, 50])
        print(f"| {way} | {len(ok):,} | {np.sum(ok == 0):,} | {miss[ok == 1].max():.2f} | {low:.1f}, {median:.1f} |")
        runs += len(ok)
        share_ok[way] = ok.mean()
    for way, share in share_ok.items():
        assert share > (0.999 if is_adaptive(way) else 0.1 if "given" in way else 0.9), way
    assert runs >= 100_000
    assert {key: miss for key, miss in worst.items() if not miss <= 1} == {}


@pytest.mark.parametrize("name", STIFF_FAMILIES)
def test_stiff_runs_keep_the_promises(name):
    family, truth = STIFF_FAMILIES[name], None
    for keys in ({}, {"method": "stiff"}, {"tolerance": 1e-3}, {"tolerance": 1e-8}):
        cube, tolerance = sweep(family.study(family.runs, 1, **keys)), keys.get("tolerance", 1e-6)
        truth = truth or family.truth(cube, 1e-11)
        worst = np.max(list(misses(family, cube, truth, tolerance, adaptive=True).values()))
        print(f"{name}, {keys}: the worst of {family.runs} runs is at {worst:.3f} of its promise")
        assert (cube.status == 1).all() and worst <= 1


@pytest.mark.parametrize("name", DELAY_FAMILIES)
def test_runs_with_delays_keep_the_promises(name):
    family = DELAY_FAMILIES[name]
    cases = family.cases(16, 3)
    truths = list(map(family.truth, cases))
    for keys in ({}, {"tolerance": 1e-3}, {"tolerance": 1e-9}, {"method": "stiff"}, {"method": "rk4"}, {"step": 1}):
        cube, is_given = sweep(family.study(cases, **keys)), "step" in keys
        shares = shares_of_promises(cube, truths, keys.get("tolerance", 1e-3 if is_given else 1e-6))
        ok = cube.status.values == 1
        # Fixed steps promise nothing of the infected at saved times, and a given one 5% of the total.
        worst = (shares[:2] * [[1], [20 if is_given else 1]] if is_given or "rk4" in keys.values() else shares)[:, ok]
        print(f"{name}, {keys}: {ok.sum()} of {len(ok)} are ok, the worst at {worst.max():.2f} of its promise")
        assert worst.max() <= 1 and ok.mean() >= (0.5 if is_given else 0.9)


def test_an_error_that_a_trough_magnifies_is_seen():
    """Decades of trough magnify the first wave's error in S, which a shadow's pushes can happen to leave out."""
    family = FAMILIES["troughs"]
    ranges = {"R0": linear(1.5, 1.9), "k": linear(0.17, 0.5), "mu": linear(3.7e-5, 4.3e-5)}
    content = family.study(64, 0)
    content["sample"]["ranges"] |= ranges
    cube = sweep(content)
    assert (cube.status == 1).all()
    assert misses(family, cube, family.truth(cube, 1e-13), 1e-6, adaptive=True)["error"].max() < 1


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_changes_tables_and_measures_keep_the_promises(between):
    cases = policies.cases(300, seed=2)
    truths = [policies.solve(case, between) for case in cases]
    # scipy misses a crossing that is over within one of its steps, so where it disagrees it takes far shorter ones.
    first = policies.shares_of_promises(sweep(policies.study(cases, between)), truths, 1e-6, 1e-3)
    for run in np.flatnonzero(first > 1)[:10]:
        truths[run] = policies.solve(cases[run], between, longest=0.02)
    for keys, *promises in policies.SETTINGS:
        cube = sweep(policies.study(cases, between, **keys))
        ok = cube.status.values == 1
        worst = policies.shares_of_promises(cube, truths, *promises)[ok].max()
        print(f"{between}, {keys}: {ok.sum()} of {len(ok)} are ok, the worst at {worst:.2f} of its promise")
        assert worst <= 1 and ok.mean() > (0.3 if "time" in keys else 0.98)
