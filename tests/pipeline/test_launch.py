"""What `run` takes from its surroundings, and what it must not."""

import os
import shutil
import sys

import dask
import pytest

from sir_pipeline.cube import memory
from sir_pipeline.cube.cores import usable_cores
from sir_pipeline.pipeline import jobs
from sir_pipeline.pipeline.python_path import PYTHON, keep_clone_importable

from support import COMMAND, ROOT, axis, cli, run, study, write

LARGE = study(parameters={"b": axis(0.5, 2, 1000), "k": axis(0.1, 0.6, 1000)}, trajectories=False)


@pytest.mark.slow
def test_run_takes_no_modules_or_profiles_from_its_surroundings(tmp_path):
    for name in ("random", "logging", "numpy", "numba", "snakemake"):
        (tmp_path / f"{name}.py").write_text(f"open('{name}.ran', 'w')\nraise SystemExit(9)")
    for folder in ("named", "profiles/default"):
        write(tmp_path / folder, {"dry-run": True}, "config")
    environment = os.environ | {"SNAKEMAKE_PROFILE": str(tmp_path / "named")}
    run(*COMMAND, "run", write(tmp_path, study(outputs=[])), cwd=tmp_path, env=environment)
    assert (tmp_path / "results/my/cube.zarr").exists() and not list(tmp_path.glob("*.ran"))


def test_a_clone_that_is_not_the_installed_copy_runs_its_own_code(tmp_path, monkeypatch):
    other = shutil.copytree(ROOT / "sir_pipeline", tmp_path / "sir_pipeline")
    where = [*PYTHON, "-c", "import sir_pipeline; print(sir_pipeline.__path__[0], end='')"]
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for folder, expected in [(tmp_path, other), (ROOT, ROOT.resolve() / "sir_pipeline")]:
        monkeypatch.chdir(folder)
        keep_clone_importable()
        assert run(*where, cwd=folder).stdout == str(expected)


def test_native_windows_is_pointed_to_wsl(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    result = cli("run", write(tmp_path, study()), "-d", tmp_path)
    assert result.exit_code == 2 and "WSL" in result.stderr


@pytest.fixture
def container(tmp_path, monkeypatch):
    """On a machine of 64 cores, of which 8 are allowed."""
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)

    def enter(line, files):
        for name, text in {"cgroup": line, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return enter


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "2000000 100000"}, 8),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/pod/box", {"pod/cpu.max": "250000 100000", "pod/box/cpu.max": "max 100000"}, 3),
        ("1:cpu:/", version_1("cpu", -1), 8),
        ("1:cpu:/job\n0::/", version_1("cpu/job", 400_000), 4),
        ("4:cpu,cpuacct:/docker/abc", version_1("cpu,cpuacct", 200_000), 2),
    ],
)
def test_quotas_and_affinity_limit_the_cores(container, line, files, cores):
    container(line, files)
    assert usable_cores() == cores


def test_check_run_and_jobs_keep_to_a_quota(container, tmp_path, capfd):
    container("0::/", {"cpu.max": "300000 100000"})
    path = write(tmp_path, LARGE)
    assert "on 3 cores" in cli("check", path, "-d", tmp_path).output
    with dask.config.set(num_workers=None):
        jobs.use_cores(64)
        assert dask.config.get("num_workers") == 4
    # The profile makes it a dry run, which shows that one after -- is obeyed.
    profile = write(tmp_path / "profile", {"dry-run": True}, "config").parent
    assert "not started" in cli("run", path, "-d", tmp_path, "--", "--profile", profile).output
    assert "threads: 3" in capfd.readouterr().out
