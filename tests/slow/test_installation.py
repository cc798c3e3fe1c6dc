import os
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr

from sir_pipeline import sweep

from support import ROOT, assert_same_bits, run, study, write

_OF_OTHER_LIBRARIES = [
    *(f"tests/{folder}" for folder in ("cube", "reading", "report")),
    "tests/engine/test_known_values.py",
    "tests/test_release_1_0.py",
]
"""Those whose libraries differ between Pythons. The whole suite would take a sixth of the checks' hour."""


def other_python():
    """3.11 and 3.13 get different releases of zarr."""
    version = "3.13" if sys.version_info < (3, 12) else "3.11"
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    candidates = [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}*/bin/python")]
    return next((each for each in candidates if each and not run(each, "-V", cwd="/", expect=None).returncode), None)


def install_wheel(python, folder, versions=ROOT / "requirements.txt", source=ROOT, extras="[dev]"):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, source, cwd=folder)
    run(python, "-m", "venv", folder / "env", cwd=folder)
    # Most of the tools of the checks are never imported here, so they need no bytecode.
    options = ["--constraint", versions, *(["--no-compile"] if extras else [])]
    run(folder / "env/bin/pip", "install", *options, f"{next(folder.glob('*.whl'))}{extras}", cwd=folder)
    return folder / "env"


def test_a_wheel_from_a_git_url_runs_to_a_report_unactivated_and_writes_nothing_into_itself(tmp_path):
    environment = install_wheel(sys.executable, tmp_path, source=f"git+{ROOT.as_uri()}", extras="")
    [package] = environment.glob("lib/*/site-packages/sir_pipeline")
    installed = sorted(package.rglob("*"))
    run("chmod", "-R", "a-w", package, cwd="/")
    bare = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path / "home")}
    run(environment / "bin/sir-pipeline", "init", "première étude", cwd=tmp_path, env=bare)
    starter = tmp_path / "première étude/study.yaml"
    starter.write_text(starter.read_text("utf-8").replace("outputs: [", "outputs: [explore, "), "utf-8")
    done = run(environment / "bin/sir-pipeline", "run", "study.yaml", cwd=tmp_path / "première étude", env=bare)
    run("chmod", "-R", "u+w", package, cwd="/")
    assert "57 runs, none flagged" in done.stdout
    assert "data:image/png" in (tmp_path / "première étude/results/study/report.html").read_text("utf-8")
    assert "plotly.js v" in (tmp_path / "première étude/results/study/explore.html").read_text("utf-8")
    assert (package / "py.typed").exists() and sorted(package.rglob("*")) == installed


def test_another_python_passes_the_tests_and_each_opens_the_others_cubes(tmp_path):
    if not (python := other_python()):
        pytest.skip("this needs both Python 3.11 and 3.13")
    python = install_wheel(python, tmp_path) / "bin/python"
    run(python, "-m", "pytest", "-q", "-n", "auto", *_OF_OTHER_LIBRARIES, cwd=ROOT)
    path = write(
        tmp_path, study(parameters={"b": [0.5, 1]}, cases=[{"name": "été", "k": 0.1}, {"name": "b", "k": 0.2}])
    )
    ours = sweep(path, store=tmp_path / "ours.zarr")
    script = "import sir_pipeline, xarray as xr; theirs = sir_pipeline.sweep('my.yaml', store='theirs.zarr')"
    script += "; xr.testing.assert_equal(theirs, xr.open_zarr('ours.zarr'))"
    run(python, "-W", "error", "-c", script, cwd=tmp_path)
    assert_same_bits(xr.open_zarr(tmp_path / "theirs.zarr").sel(case="été"), ours.sel(case="été"))


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest releases have no wheels for this Python")
def test_the_lowest_versions_that_are_allowed_work_together(tmp_path):
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    (tmp_path / "lowest.txt").write_text("\n".join(each.replace(">=", "==") for each in wanted))
    python = install_wheel(sys.executable, tmp_path, tmp_path / "lowest.txt") / "bin/python"
    pytest_ = [python, "-m", "pytest", "-q", "-n", "auto", "-W", "ignore"]  # Old releases warn of each other.
    run(
        *pytest_,
        "tests/cube",
        "tests/engine/test_known_values.py",
        "tests/analysis/test_several_series.py::test_the_chains",
        "tests/figures/test_figures.py::test_a_gif_and_its_video_show_the_frames_that_were_drawn",
        "tests/test_project.py::test_the_schema_accepts_real_studies_and_catches_typos",
        cwd=ROOT,
    )
    run(*pytest_, "-m", "slow", "-k", "module", "tests/slow/test_embedding.py", cwd=ROOT)
