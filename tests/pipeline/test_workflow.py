"""The workflow through real Snakemake."""

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sir_pipeline import StudyError, sweep
from sir_pipeline.pipeline.dependencies import in_dependency_order

from support import COMMAND, ROOT, assert_same_bits, axis, run, study, write

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile", "--cores", "all"]


def written(folder):
    files = (path for path in (folder / "results").glob("*/**/*") if path.is_file())
    return {
        str(path.relative_to(folder / "results")): path.stat().st_mtime_ns
        for path in files
        if "/." not in str(path.relative_to(folder)) and path.suffix != ".log"
    }


@pytest.mark.slow
def test_only_what_an_edit_affects_is_redone(tmp_path):
    def redone(expect=0):
        before, done = written(tmp_path), run(*SNAKEMAKE, cwd=tmp_path, expect=expect)
        return {"/".join(name.split("/")[:2]) for name, _ in written(tmp_path).items() ^ before.items()}, done

    write(tmp_path / "config", {"studies": ["*.yaml"]}, "config")
    write(tmp_path, study(outputs=["peaks"]), "one")
    write(tmp_path, study(outputs=[]), "two")
    changed, done = redone()
    assert changed == {"one/cube.zarr", "one/peaks.csv", "one/peaks.png", "two/cube.zarr"}
    assert "In results/one: cube.zarr, peaks.csv, peaks.png" in done.stdout
    changed, done = redone()
    assert not changed and "Nothing to be done" in done.stderr

    shutil.rmtree(tmp_path / ".snakemake")
    write(tmp_path, study(outputs=["peaks", "curves"]), "one")
    write(tmp_path, study(outputs=[], population=5), "two")
    assert redone()[0] == {"one/curves.png", "two/cube.zarr"}

    shutil.rmtree(tmp_path / "results/two/cube.zarr")
    (tmp_path / "results/one/curves.png").unlink()
    assert redone()[0] == {"one/curves.png", "two/cube.zarr"}

    write(tmp_path, study(methd="euler"), "one")
    changed, done = redone(expect=2)
    assert not changed and "one.yaml, line" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_run_in_an_awkward_folder_with_several_jobs(tmp_path):
    name, folder = "-l'été $HOME; [1]", tmp_path / "mes études"
    content = study(parameters={"b": axis(0.5, 2, 300), "k": axis(0.1, 0.6, 200)}, outputs=["report"])
    path = write(folder, content, name)
    done = run(
        *COMMAND, "run", path, "--directory", folder / "out put", "--", "--config", "jobs_per_study=2", cwd=tmp_path
    )
    results = folder / "out put" / "results" / name
    assert "60,000 runs, none flagged" in done.stdout and str(results) in done.stdout
    assert len(list(results.glob("logs/sweep-*-of-2.log"))) == 2
    assert (results / "report.html").exists()
    assert "rule" not in done.stdout + done.stderr and "rule sweep" in (results.parent / ".snakemake.log").read_text()
    assert_same_bits(xr.open_zarr(results / "cube.zarr"), sweep(content))


@pytest.mark.slow
def test_a_failed_job_shows_its_cause_and_no_more(tmp_path):
    values = axis(0, 1, 2001)  # It passes its checks at the corners.
    parameters = {"x": values, "y": values, "b": "abs(x - 0.001) + abs(y - 0.3) - 1e-9", "k": 0.1}
    path = write(tmp_path, study(parameters=parameters, time={"end": 1}, trajectories=False, outputs=[]))
    done = run(*COMMAND, "run", path, cwd=tmp_path, expect=1)
    assert "b is -1e-09" in done.stderr and ".snakemake.log" in done.stderr and len(done.stderr.splitlines()) < 10


@pytest.mark.slow
def test_a_study_that_reads_a_fits_draws_waits_for_the_fit_or_is_told(tmp_path):
    def observe(*cases):
        (tmp_path / "cases.csv").write_text("time,y\n" + "".join(f"{7 * n},{y}\n" for n, y in enumerate(cases, 1)))

    def used_the_latest_draws():
        draws = pd.read_csv(tmp_path / "results/fit/draws.csv")
        return np.allclose(xr.open_zarr(tmp_path / "results/use/cube.zarr").b, draws.b)

    fit = {"data": "cases.csv", "observe": {"y": "new_infections"}, "likelihood": "poisson", "draws": 20}
    write(tmp_path, study(parameters={"b": axis(0.25, 0.8, 3), "k": 0.2}, outputs={"fit": fit}), "fit")
    write(tmp_path, study(parameters={"k": 0.2}, sample="results/fit/draws.csv", outputs=[]), "use")
    for cases in [(3, 6, 11), (7, 40, 170)]:
        observe(*cases)
        run(*COMMAND, "run", "use.yaml", "fit.yaml", cwd=tmp_path)
        assert used_the_latest_draws()

    write(tmp_path / "config", {"studies": ["*.yaml"]}, "config")
    observe(3, 6, 11)
    assert "use is out of date" in run(*SNAKEMAKE, cwd=tmp_path).stderr and not used_the_latest_draws()
    assert "out of date" not in run(*SNAKEMAKE, cwd=tmp_path).stderr and used_the_latest_draws()


def test_studies_are_ordered_by_the_results_that_they_read(tmp_path):
    def reading(name, other):
        return write(tmp_path, study(parameters={"k": 0.2}, sample=f"results/{other}/draws.csv"), name)

    results, order = tmp_path / "results", []
    sources = [reading("c", "b"), reading("b", "a"), write(tmp_path, study(), "a"), write(tmp_path, study(), "z")]
    for ready in in_dependency_order(sources, results):
        order.append([each.study.name for each in ready])
        for each in ready:
            each.folder.mkdir(parents=True)
            (each.folder / "draws.csv").write_text("b\n0.4\n0.5\n")
    assert order == [["a", "z"], ["b"], ["c"]]
    assert list(map(len, in_dependency_order([reading("a", "b"), reading("b", "a")], results))) == [2]
    with pytest.raises(StudyError, match="give both studies"):
        next(in_dependency_order([reading("a", "absent"), reading("b", "a")], results))
