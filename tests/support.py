"""Helpers that many tests share."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from sir_pipeline import StudyError, sweep
from sir_pipeline.cli import main
from sir_pipeline.pipeline import jobs
from sir_pipeline.pipeline.target import Target
from sir_pipeline.study.reader import read_study

ROOT = Path(__file__).parents[1]
STUDIES = ROOT / "config" / "studies"
COMMAND = [sys.executable, "-m", "sir_pipeline"]
AWKWARD = r"<b>50% & $x_1$ \input{y}</b>"


def study(**keys):
    """A small SIR study, with some keys replaced."""
    usual = {"model": "sir", "parameters": {"b": 0.5, "k": 0.2}, "population": 1000, "initial": {"I": 1}}
    return usual | {"time": {"end": 100}} | keys


def city(parameters=(), **keys):
    usual = {"people": 300, "size": 40, "radius": 2, "p_recover": 0.2, "move_sd": 1}
    return {"model": "city", "parameters": usual | dict(parameters), "initial": {"I": 2}, "time": {"end": 30}} | keys


def own_model(flows, parameters, infected="I", **keys):
    ends = (end.strip() for arrow in flows for end in arrow.split("->"))
    compartments = [end for end in dict.fromkeys(ends) if end]
    return {
        "compartments": compartments,
        "infected": infected.split(),
        "parameters": parameters.split(),
        "flows": flows,
    } | keys


def axis(low, high, n, **keys):
    return {"from": low, "to": high, "n": n} | keys


def write(folder, content, name="my"):
    path = Path(folder, f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content, indent=1, ensure_ascii=False), "utf-8")
    return path


def refusal(source):
    with pytest.raises(StudyError) as caught:
        Target.read(source, Path("results")) if isinstance(source, Path) else read_study(source)
    return str(caught.value)


def swept(folder, content):
    """The target of a study whose cube has been written."""
    target = Target.read(write(folder, content), Path(folder, "results"))
    jobs.sweep(target, target.stamp("cube"), None, None)
    return target


def made(folder, content):
    """The target of a study whose outputs have all been made, in this process."""
    target = swept(folder, content)
    for name in target.requests:
        jobs.make_output(target, name, target.stamp(name))
    return target


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def run(*command, cwd, expect=0, timeout=1800, **options):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=timeout, **options)
    assert expect is None or done.returncode == expect, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def assert_same_bits(one, other):
    assert set(one.data_vars) == set(other.data_vars)
    for name in one.data_vars:
        left, right = (np.ascontiguousarray(each[name].values) for each in (one, other))
        np.testing.assert_array_equal(left, right, err_msg=name, strict=True)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return result


def blocks_done(folder):
    """The marks of the finished blocks of the study `my`, with the times at which they were made."""
    marks = {}
    with suppress(FileNotFoundError):
        for path in Path(folder).glob("results/my/.cube.zarr.work/*/done/[0-9]*"):
            marks[path.name] = path.stat().st_mtime_ns
    return marks


def on_one_core(content):
    with dask.config.set(num_workers=1):
        return sweep(content)


def grouped(contacts, columns, **keys):
    """The small study in groups by age, called g0, g1, ... `columns` has the members' values."""
    rows = zip(*(np.asarray(each, object).tolist() for each in columns.values()), strict=True)
    members = [{"name": f"g{index}"} | dict(zip(columns, row, strict=True)) for index, row in enumerate(rows)]
    return (
        study(population=None, groups={"age": {"members": members, "contacts": np.asarray(contacts).tolist()}}) | keys
    )


def assert_drawn_from(values, cdf):
    """By a chi-squared test over up to 60 stretches of whole numbers, with the tails in stretches of their own."""
    values = np.ravel(values)
    edges = np.unique(np.quantile(values, [1e-3, *np.linspace(0.01, 0.99, 57), 0.999], method="lower"))
    edges = edges[edges < values.max()]
    counts = np.bincount(edges.searchsorted(values), minlength=len(edges) + 1)
    assert (values % 1 == 0).all() and len(edges)
    assert stats.chisquare(counts, len(values) * np.diff([0, *cdf(edges), 1])).pvalue > 1e-4
