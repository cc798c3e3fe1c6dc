"""The workflow inside other people's workflows, and under Snakemake's own flags."""

import re
import shutil
import sys

import pytest
from pytest import approx

import oracle
from support import ROOT, run, study, write

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", "all"]
[MODULE] = re.findall(r"```snakemake\n(.*?)```", (ROOT / "docs/clusters.md").read_text("utf-8"), re.DOTALL)
INCLUDE = re.sub(r"module sir:.*?sir_\*", "include: sir_pipeline.SNAKEFILE", MODULE, flags=re.DOTALL)
INCLUDE = f'config.update(studies="my.yaml", samples=["a"])\nonsuccess:\n    print("mine too")\n{INCLUDE}'
CUBE = "results/my/cube.zarr"


def computed_at(folder, store=CUBE, array="status"):
    return next((folder / store / array).glob("c*")).stat().st_mtime_ns


@pytest.mark.parametrize("snakefile", [MODULE, INCLUDE], ids=["module", "include"])
def test_a_users_rule_takes_the_cube_and_follows_the_study(tmp_path, snakefile):
    def highest(b):
        write(tmp_path, study(parameters={"b": b, "k": 0.2}))
        done = run(*SNAKEMAKE, cwd=tmp_path)
        assert float((tmp_path / "highest.txt").read_text()) == approx(oracle.sir_peak(b, 0.2, 1000, 1))
        return done

    (tmp_path / "Snakefile").write_text(snakefile)
    assert ("mine too" in highest(0.5).stdout) == (snakefile == INCLUDE)
    assert "Nothing to be done" in highest(0.5).stderr
    highest(0.9)
    highest(0.5)
    shutil.rmtree(tmp_path / CUBE)
    highest(0.5)

    # This study passes its checks at the corners, and fails in its job.
    before, values = computed_at(tmp_path), {"from": 0, "to": 1, "n": 2001}
    parameters = {"x": values, "y": values, "b": "abs(x - 0.001) + abs(y - 0.3) - 1e-9", "k": 0.1}
    write(tmp_path, study(parameters=parameters, time={"end": 1, "step": 1}, trajectories=False))
    assert "b is -1e-09" in run(*SNAKEMAKE, cwd=tmp_path, expect=1).stderr
    highest(0.5)
    assert computed_at(tmp_path) == before


def test_a_dry_run_changes_nothing_and_forcing_computes_again(tmp_path):
    def times():
        return computed_at(tmp_path), computed_at(tmp_path, "results/my/equilibrium.zarr", "answer")

    write(tmp_path, study(outputs=["equilibrium"]))
    snakemake = [*SNAKEMAKE, "--snakefile", ROOT / "Snakefile", "--config", "studies=my.yaml", "--scheduler", "greedy"]
    run(*snakemake, "results/my/equilibrium.zarr", cwd=tmp_path)
    first = times()
    run(*snakemake, "--forceall", "--dry-run", cwd=tmp_path)
    run(*snakemake, cwd=tmp_path)
    assert times() == first
    run(*snakemake, "--forceall", cwd=tmp_path)
    second = times()
    assert second[0] > first[0] and second[1] > first[1]
    run(*snakemake, "--force", CUBE, cwd=tmp_path)
    assert times()[0] > second[0]

    shutil.rmtree(tmp_path / CUBE)
    files = sorted((tmp_path / "results").rglob("*"))
    assert "rule sweep:" in run(*snakemake, "--dry-run", cwd=tmp_path).stdout
    assert sorted((tmp_path / "results").rglob("*")) == files
