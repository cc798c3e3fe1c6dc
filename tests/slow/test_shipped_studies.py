"""Every shipped study through plain Snakemake, and then its reports in a browser and in LaTeX."""

import html
import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from support import AWKWARD, ROOT, STUDIES, made, own_model, run, study

NAMES = sorted(path.stem for path in STUDIES.glob("*.yaml"))
SNAKEMAKE = [sys.executable, "-m", "snakemake"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copy(ROOT / "Snakefile", folder)
    for name in ("config", "workflow"):
        shutil.copytree(ROOT / name, folder / name)
    run(*SNAKEMAKE, "--cores", "all", cwd=folder)
    return folder / "results"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    model = own_model({"S_1 -> I": "β*S_1*I/N*é^0.9", "I -> R0": "max(k, 1e-9)*I"}, "β k é", description=AWKWARD)
    cases = [{"name": name, "β": 1 + index} for index, name in enumerate([AWKWARD, "[x] * 日本 -- ñ"])]
    content = study(
        description=AWKWARD, model=model, parameters={"k": 0.2, "é": 1}, cases=cases, time={"end": 50, "unit": "d&y%"}
    )
    return made(tmp_path_factory.mktemp("awkward"), content).folder


def needs(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


def test_each_study_shows_what_it_says(results):
    cubes = {name: xr.open_zarr(results / name / "cube.zarr", chunks=None) for name in NAMES}
    steady = {path.parent.name: xr.open_zarr(path, chunks=None) for path in results.glob("*/equilibrium.zarr")}
    assert all((cube.status == 1).all() for cube in cubes.values())
    assert cubes["four_outbreaks"].peak_size.values == approx(
        np.c_[[497890.43, 4859052.73, 2373657.64, 2676587.45], [0] * 4], abs=0.02
    )
    assert 0.5 in pd.read_csv(results / "four_outbreaks/convergence.csv").step.values
    assert [float((cubes["contact_recovery"].peak_kind == kind).mean()) for kind in (1, 2)] == approx(
        [0.01, 0.02], abs=0.005
    )
    assert steady["births_and_vaccines"].reproduction_number.values[3] == approx(1.096, abs=5e-4)
    flagship = steady["vaccination_sweep"]
    assert cubes["vaccination_sweep"].status.size >= 300_000
    assert ((flagship.endemic == 1) == (flagship.v < 1 - (flagship.k + flagship.mu) / flagship.b - 1e-12)).all()
    assert cubes["one_year"].final_S == approx(212026.61, abs=0.005)
    assert approx((500097.85, 97.81), abs=0.005) == (steady["four_centuries"].S, steady["four_centuries"].I)
    assert "would have died out" in (results / "four_centuries/report.html").read_text("utf-8")
    assert cubes["growing_population"].final_I.values == approx([2.4e-7, 8.7e-9], rel=0.02)
    assert steady["herd_immunity"].critical_v.values[:, 0] == approx([0.75, 5 / 6], rel=1e-5)
    assert (cubes["leaky_vaccine"].peak_size.diff("v") < 0).all()
    assert steady["three_regimes"].I.values[:, 0] == approx([0, 0.0317, 0.0345], abs=5e-5)
    assert abs(cubes["three_regimes"].final_S - steady["three_regimes"].S).max() < 2e-3
    assert cubes["school"].peak_size.values == approx([291.56, 482.61, 575.36], abs=0.005)
    assert pd.read_csv(results / "school_fit/fit.csv").value.tolist() == approx([1.66923, 0.44345, 4121.94], rel=1e-5)
    assert (cubes["lockdown"].peak_size.idxmin("start") > 20).all()
    hospital = cubes["hospital_trigger"].sel(strength=0.7)
    assert ((hospital.days_over > 0) == (hospital.most_beds > 1000)).all()
    assert (
        hospital.days_over[0] == 0 < hospital.days_over[-1] and hospital.days_closed[0] > 3 * hospital.days_closed[-1]
    )
    trigger = cubes["hospital_trigger"]
    shortest = float(trigger.days_closed.where(trigger.most_beds < 1000).min())
    assert pd.read_csv(results / "hospital_trigger/best.csv").days_closed.min() == approx(shortest)
    vaccines = cubes["vaccine_priority"].sel(R0=2).median("sample")
    assert vaccines.deaths.sum(["age", "vaccine"]).idxmin() == "old first"
    assert vaccines.total_infected.idxmin() == "adults first"
    regions = cubes["regional_lockdowns"].sel(wait=7)
    assert (regions.cases.isel(limit=0) < regions.cases.isel(limit=-1)).all()
    assert (regions.days_closed.isel(limit=0) > regions.days_closed.isel(limit=-1)).all()
    waits = cubes["regional_lockdowns"].cases.isel(limit=0)
    assert (waits.sel(wait=0) < waits.sel(wait=14)).all()
    cases = cubes["school_closure"].cases.sum("time").sel(R0=1.8)
    spared = 1 - cases.min("closing") / cases.max("closing")
    assert spared.sel(age=["0-4", "5-17"]).min() > 2 * spared.sel(age=["18-64", "65+"]).max() > 0.2
    chances = pd.read_csv(results / "small_outbreaks/replicates.csv").query("R0 >= 2")
    assert abs(chances.dying_out_early - chances.R0**-chances.initial_I).max() < 0.04
    low, high = pd.read_csv(results / "school_forecast/draws.csv").k.quantile([0.025, 0.975])
    assert low < 0.44345 < high
    moving, still = (cubes["city"].total_infected.sel(radius=2, move_sd=each).median() for each in (1, 0))
    assert moving > 2 * still
    assert all(path.stat().st_size < 8e6 for path in results.glob("*/*.gif"))


def test_a_second_run_does_nothing_and_snakemakes_own_report_works(results):
    assert "Nothing to be done" in run(*SNAKEMAKE, "--cores", "all", cwd=results.parent).stderr
    run(*SNAKEMAKE, "--report", "report.html", cwd=results.parent)
    assert "surface.gif" in (results.parent / "report.html").read_text("utf-8")


def test_lint_finds_only_what_the_docs_explain(results):
    done = run(*SNAKEMAKE, "--lint", cwd=results.parent, expect=None)
    assert set(re.findall(r"^ {4}\* (.*?):?$", done.stdout + done.stderr, re.MULTILINE)) == {
        "Specify a conda environment or container for each rule.",
    }


def test_every_report_compiles(results, awkward):
    needs("pdflatex", "pdftotext")
    for folder in [*(results / name for name in NAMES), awkward]:
        log = run(
            "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex", cwd=folder, errors="replace"
        ).stdout
        assert "Overfull" not in log and "Missing character" not in log, folder.name
    assert run("pdftotext", "-layout", "report.pdf", "-", cwd=awkward).stdout.count(AWKWARD) >= 3


_PROBE = """<iframe src="{}" style="width: {}px; height: 9000px" onload="const page = contentDocument;
document.body.textContent = 'found:' + [page.documentElement.scrollWidth <= page.documentElement.clientWidth,
page.images.length > 0, [...page.images].every(image => image.loading == 'lazy' || image.naturalWidth > 0),
page.querySelector('b') == null] + page.body.innerText"></iframe>"""


@pytest.mark.parametrize("width", [360, 1200])
def test_pages_load_and_fit(results, awkward, tmp_path, width):
    needs("chromium")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-sync",
    ]
    flags += ["--disable-component-update", "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    for page in [
        results / "index.html",
        results / "four_outbreaks/report.html",
        results / "city/report.html",
        results / "school_closure/report.html",
        awkward / "report.html",
    ]:
        (tmp_path / "probe.html").write_text(_PROBE.format(page.as_uri(), width))
        shown = run(
            "chromium", *flags, *["--no-sandbox"] * (os.geteuid() == 0), "--dump-dom", "probe.html", cwd=tmp_path
        ).stdout
        assert "found:true,true,true,true" in shown, page
    assert AWKWARD in html.unescape(shown)
