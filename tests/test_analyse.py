"""Outputs from Python."""

import html
import logging

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from pytest import approx

from sir_pipeline import StudyError, analyse, result, sweep
from sir_pipeline.cube import in_memory
from sir_pipeline.cube.verify import faults
from sir_pipeline.outputs.table import OUTPUTS

import oracle
from support import AWKWARD, STUDIES, axis, city, grouped, made, study

GRID = study(parameters={"b": [0.5, 1, 1.5], "k": [0.1, 0.2]}, time={"end": 100, "save_every": 50})


@pytest.fixture(scope="module")
def cube():
    return sweep(GRID)


@pytest.mark.parametrize("output", sorted(OUTPUTS.keys() - {"fit"}))
def test_each_output_has_its_parts_and_saves_the_workflows_files(cube, tmp_path, output):
    options = {"sensitivity": {"n": 64}, "convergence": {"steps": [0.5, 0.25]}}.get(output, {})
    found = analyse(city(time={"end": 2}) if output == "city" else cube, output, **options)
    assert (found.data is not None) == (output in ("peaks", "equilibrium", "sensitivity", "convergence", "compare"))
    assert isinstance(found.figure, Figure) == (output not in ("surface", "evolution", "city", "explore", "report"))
    saved = found.save(tmp_path / "new")
    assert {path.name for path in saved} >= set(OUTPUTS[output].files) and all(path.exists() for path in saved)


def test_the_files_are_the_workflows_to_the_byte(tmp_path):
    target = made(tmp_path, GRID | {"outputs": {"peaks": {"x": "k"}}, "figures": ["svg"]})
    for path in analyse(target.source, "peaks").save(tmp_path / "mine"):
        assert path.read_bytes() == (target.folder / path.name).read_bytes()
    stored = analyse(target.folder / "cube.zarr", "peaks")
    assert stored.data.peak_size[0] == approx(oracle.sir_peak(0.5, 0.1, 1000, 1)) and "peaks of my" in repr(stored)


def test_equilibria_need_no_sweep_and_outlive_their_result(tmp_path, monkeypatch):
    monkeypatch.setattr(in_memory, "sweep_to_memory", None)
    content = study(model="sir_vaccination", parameters={"b": [0.5, 1], "k": 0.2, "mu": 0.01, "v": 0})
    found = analyse(content, "equilibrium", threshold="v")
    for _ in range(2):
        found.save(tmp_path)
    data, scratch = found.data, found._folder
    del found
    assert not scratch.exists() and data.critical_v.values == approx([1 - 0.21 / 0.5, 1 - 0.21])
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "equilibrium.zarr"), data)
    assert not list(faults(tmp_path / "equilibrium.zarr"))


def test_options_add_to_the_studys_own():
    found = analyse(STUDIES / "school_fit.yaml", "fit", until=9)
    assert found.data.value[0] == approx(1.67, abs=0.05) and found.data.value[2] < 4121


def test_a_helper_may_be_there_for_the_fit_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = sweep(study(time={"end": 100, "save_every": 10}))
    pd.DataFrame({"time": truth.time, "seen": 0.3 * truth.I}).to_csv("seen.csv", index=False)
    content = study(parameters={"b": 0.5, "k": 0.2, "share": axis(0.1, 1, 2)})
    assert analyse(content, "fit", data="seen.csv", observe={"seen": "share*I"}).data.value[0] == approx(0.3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda cube: cube.isel(b=[0, 1]), "other values of b"),
        (lambda cube: cube.sortby("k", ascending=False), "other values of k"),
        (lambda cube: cube.sel(k=0.1), "lost a dimension"),
        (lambda cube: cube.where(cube.b > 0.5), "masked"),
        (lambda cube: cube.drop_vars("status"), "status is missing"),
        (lambda cube: cube.drop_attrs(), "lacks the attributes"),
        (lambda cube: cube.I, "takes a study or a whole cube"),
        (lambda cube: "nowhere.zarr", "there is no cube"),
        (lambda cube: STUDIES, "there is no cube"),
    ],
)
def test_what_is_not_a_whole_cube_is_refused(cube, change, words):
    with pytest.raises(StudyError, match=words):
        analyse(change(cube), "peaks")


def test_a_transposed_cube_is_still_whole():
    keys = {"parameters": {"b": [0.5, 1], "k": 0.2}, "initial": {"I": [1, 2, 3]}}
    cube = sweep(grouped([[1, 0.5], [0.5, 1]], {"population": [400, 600]}, **keys))
    turned = cube.transpose().assign(mine=cube.peak_size * 2)
    assert analyse(turned, "explore")._repr_html_() == analyse(cube, "explore")._repr_html_()


@pytest.mark.parametrize(
    ("output", "options", "words"),
    [
        ("peeks", {}, 'Did you mean "peaks"'),
        ("peaks", {"z": "b"}, "analyse, peaks.z: unknown key"),
        ("peaks", {"at": {"b": np.float64(0.6)}}, "The nearest is 0.5"),
        ("city", {}, "does not apply"),
        ("fit", {"data": pd.DataFrame({"time": [1]}), "observe": {"x": "I"}}, 'no column "x"'),
    ],
)
def test_bad_options_are_refused(cube, output, options, words):
    with pytest.raises(StudyError, match=words):
        analyse(cube, output, **options)


def test_a_result_shows_itself_with_its_warnings_and_leaves_the_users_settings(caplog):
    cases = [{"name": AWKWARD, "b": 3}, {"name": "slow", "b": 0.5}]
    content = study(parameters={"k": 0.2}, cases=cases, time={"end": 100, "step": 0.5})
    with mpl.rc_context({"font.size": 30}), caplog.at_level(logging.WARNING):
        found = analyse(content, "peaks")
        shown = found._repr_html_()
        assert mpl.rcParams["font.size"] == 30 and mpl.rcParams["text.parse_math"]
        assert found.figure._repr_png_().startswith(b"\x89PNG")
    assert max(text.get_size() for text in found.figure.findobj(mpl.text.Text)) == 12
    assert "1 run flagged inaccurate" in found.warnings[0] and found.warnings[0] in html.unescape(shown)
    assert "<b>" not in shown and "data:image/png" in shown and isinstance(found, result.Result)
