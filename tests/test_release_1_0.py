"""What worked with release 1.0 (commit 8d15ebd) still does.

The archive holds that release's studies, the examples of its manual, its schemas and commands, one folder of its
results, and what it computed: `answers.json` has a dozen runs of each study, and `files.json` the names in its results.
"""

import json
import runpy
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

from sir_pipeline import analyse, sweep
from sir_pipeline.cli import main
from sir_pipeline.pipeline.gallery import make_gallery

from support import COMMAND, ROOT, cli, run

ARCHIVE = ROOT / "tests/fixtures/release-1.0.zip"


def recorded(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return json.loads(archive.read(name))


ANSWERS = recorded("answers.json")


@pytest.fixture
def old(tmp_path):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def leaves(tree, path=()):
    """Each key and choice of a schema, by the keys that lead to it."""
    if isinstance(tree, list):
        for branch in tree:
            yield from leaves(branch, path)
    elif isinstance(tree, dict):
        yield from ((*path, choice) for choice in tree.get("enum", []))
        for key, branch in (tree.get("properties", {}) | tree.get("definitions", {})).items():
            yield from [(*path, key), *leaves(branch, (*path, key))]
        yield from leaves([tree.get(key) for key in ("anyOf", "items", "additionalProperties")], path)


@pytest.mark.parametrize("name", ["study.schema.json", "config.schema.json"])
def test_its_keys_remain(name):
    then, now = (
        set(leaves(recorded(f"schemas/{name}"))),
        json.loads((ROOT / "workflow/schemas" / name).read_text("utf-8")),
    )
    assert len(then) > 3 and not then - set(leaves(now))


def test_its_commands_and_flags_remain():
    for name, flags in recorded("commands.json").items():
        assert set(flags) <= {flag for parameter in main.commands[name].params for flag in parameter.opts}


def test_its_programs_run(old, monkeypatch):
    monkeypatch.chdir(old / "examples")
    next(old.glob("examples/README_*.yaml")).rename("my.yaml")
    cubes = [runpy.run_path(str(program))["cube"] for program in sorted(old.glob("examples/*.py"))]
    plt.close("all")
    assert len(cubes) == 2 and all((cube.status == 1).all() for cube in cubes)


def test_its_results_can_be_listed_shown_and_analysed(old):
    assert "1 run, none flagged" in cli("status", "-d", old).output and cli("verify", "-d", old).exit_code == 0
    make_gallery(old / "results/index.html")
    assert "data:image/png" in (old / "results/index.html").read_text("utf-8")
    assert "212,027" in analyse(old / "results/one_year/cube.zarr", "report")._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_its_studies_give_its_answers(old, name):
    cube, answer = sweep(old / name), ANSWERS[name]
    assert {key: list(cube[key].dims) for key in answer["dimensions"]} == answer["dimensions"]
    then = {key: np.array(values) for key, values in answer["values"].items()}
    people = sum(values for key, values in then.items() if key.startswith("final_")).max()
    for key, values in then.items():
        # Each release is within its tolerance of the truth, and neither promises as much of a peak's time.
        closeness = {"status": 0, "peak_kind": 0, "peak_time": 1e-4 * float(cube.time[-1])}.get(key, 2e-6 * people)
        assert cube[key].values.ravel()[answer["runs"]] == approx(values, abs=closeness), key


@pytest.mark.slow
def test_its_studies_give_its_files_over_its_results(old):
    (old / "results/one_year/.stamps/source").write_text("../../studies/one_year.yaml")
    done = run(*COMMAND, "run", *sorted(old.glob("studies/*.yaml")), cwd=old)
    assert "one_year: the cube was computed by sir-pipeline 1.0.0" in done.stderr
    for study, files in recorded("files.json").items():
        for file, names in files.items():
            assert (path := old / "results" / study / file).exists()
            if file.endswith(".csv"):
                assert set(names) <= set(path.read_text("utf-8").partition("\n")[0].split(",")), path
            else:
                assert all((path / name).is_dir() for name in names), path
