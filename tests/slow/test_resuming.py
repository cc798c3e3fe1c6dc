import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr

from sir_pipeline.cube.verify import faults

from support import (
    COMMAND,
    ROOT,
    assert_same_bits,
    axis,
    blocks_done,
    grouped,
    on_one_core,
    run,
    study,
    wait_until,
    write,
)

SWEEP = study(
    parameters={"b": axis(0.5, 2, 500), "k": axis(0.1, 0.6, 400)},
    time={"end": 100, "save_every": 5},
    tolerance=1e-9,
    method="rk4",
    outputs=[],
)
RUN = [*COMMAND, "run", "my.yaml"]
WORK = "results/my/.cube.zarr.work"


@pytest.fixture(scope="module")
def expected():
    return on_one_core(SWEEP)


def kill(process):
    with suppress(psutil.NoSuchProcess):
        family = [process, *process.children(recursive=True)]
        os.killpg(process.pid, signal.SIGKILL)
        wait_until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in family))
    process.wait()


def assert_whole(folder, expected):
    assert not list(faults(folder / "results/my/cube.zarr"))
    assert_same_bits(xr.open_zarr(folder / "results/my/cube.zarr"), expected)


def test_kills_at_every_stage(tmp_path, start, expected):
    """Each sweep is over an older cube, and is killed five times: starting, planning, twice computing, finalising."""
    generator, older = np.random.default_rng(0), study(outputs=[])
    run(*COMMAND, "run", write(tmp_path / "template", older), cwd=tmp_path / "template")
    old_cube = on_one_core(older)
    for attempt in range(int(os.environ.get("SIR_PIPELINE_KILLED_SWEEPS", 3))):
        folder = shutil.copytree(tmp_path / "template", tmp_path / str(attempt))
        write(folder, SWEEP)
        total = int(run(*COMMAND, "check", "my.yaml", cwd=folder).stdout.split(" blocks")[0].split()[-1])
        first, second = sorted(generator.integers(1, total - 3, 2))
        moments = [
            (lambda: True, 2.5),
            (lambda folder=folder: any(folder.glob(f"{WORK}/draft-*")) or blocks_done(folder), 0.06),
            *((lambda folder=folder, count=count: len(blocks_done(folder)) >= count, 0.1) for count in (first, second)),
            (
                lambda folder=folder, total=total: (
                    len(blocks_done(folder)) == total or any(folder.glob("results/my/.stamps/cube-*"))
                ),
                0.04,
            ),
        ]
        for stamp in folder.glob("results/my/.stamps/*"):
            stamp.unlink()
        for has_come, longest_delay in moments:
            before = blocks_done(folder)
            process = start(*RUN, "--", "--config", f"jobs_per_study={1 + attempt % 2}", cwd=folder)
            wait_until(lambda has_come=has_come, process=process: has_come() or process.poll() is not None)
            time.sleep(generator.uniform(0, longest_delay))
            kill(process)
            assert all(before.get(block, made) == made for block, made in blocks_done(folder).items()), (
                "a block was redone"
            )
            if (cube := folder / "results/my/cube.zarr").exists():
                assert_whole(folder, expected if xr.open_zarr(cube).sizes.get("b") else old_cube)
        run(*RUN, cwd=folder)
        assert_whole(folder, expected)
        assert [path.name for path in folder.glob(f"{WORK}/*")] == ["lock"]
        shutil.rmtree(folder)


def test_ctrl_c_then_a_kill_then_plain_snakemake(tmp_path, start, expected):
    write(tmp_path, SWEEP)
    process = start(*RUN, cwd=tmp_path, stderr=-1, text=True)
    wait_until(lambda: blocks_done(tmp_path))
    os.killpg(process.pid, signal.SIGINT)
    assert "rule" not in process.communicate(timeout=60)[1] and process.returncode != 0
    snakemake = [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "--cores",
        "1",
        "--config",
        "studies=my.yaml",
    ]
    before, process = len(blocks_done(tmp_path)), start(*snakemake, "--rerun-incomplete", cwd=tmp_path)
    wait_until(lambda: len(blocks_done(tmp_path)) > before)
    os.killpg(process.pid, signal.SIGSTOP)
    assert "already at work" in run(*RUN, cwd=tmp_path, expect=2).stderr
    assert "already at work" in run(*snakemake, "--nolock", "--rerun-incomplete", cwd=tmp_path, expect=2).stderr
    kill(process)
    run(*snakemake, "--nolock", "--rerun-incomplete", cwd=tmp_path)
    assert_whole(tmp_path, expected)


def test_a_full_disk(tmp_path, start, expected):
    if (
        not shutil.which("mount")
        or run("mount", "-t", "tmpfs", "-o", "size=200m", "tmpfs", tmp_path, cwd="/", expect=None).returncode
    ):
        pytest.skip("a small disk can only be mounted by root, on Linux")
    try:
        write(tmp_path, SWEEP)
        process = start(*RUN, cwd=tmp_path, stderr=-1, text=True)
        wait_until(lambda: blocks_done(tmp_path))
        with suppress(OSError):
            (tmp_path / "filler").write_bytes(bytes(200 * 2**20))
        assert "finished work is kept" in process.communicate(timeout=120)[1]
        assert process.returncode != 0 and blocks_done(tmp_path) and not (tmp_path / "results/my/cube.zarr").exists()
        (tmp_path / "filler").unlink()
        run(*RUN, cwd=tmp_path)
        assert_whole(tmp_path, expected)
    finally:
        run("umount", "--lazy", tmp_path, cwd="/")


def test_four_workers_on_a_cold_kernel_cache(tmp_path, expected):
    write(tmp_path, SWEEP)
    arguments = ["--", "--cores", "4", "--set-threads", "sweep_part=1", "--config", "jobs_per_study=4"]
    run(*RUN, *arguments, cwd=tmp_path, env=os.environ | {"SIR_PIPELINE_CACHE": str(tmp_path / "cache")})
    assert_whole(tmp_path, expected)
    assert len(list(tmp_path.glob("cache/*/kernel_*/seal"))) == 1


def test_a_killed_stochastic_sweep_in_groups_resumes_to_the_same_bits(tmp_path, start):
    keys = {"parameters": {"b": axis(0.3, 1, 8), "k": 0.2}, "method": "gillespie", "replicates": 3000, "outputs": []}
    content = grouped([[1, 0.5], [0.5, 1]], {"population": [4000, 4000]}, initial={"I": 2}, **keys)
    write(tmp_path, content)
    process = start(*RUN, cwd=tmp_path)
    wait_until(lambda: len(blocks_done(tmp_path)) > 1)
    kill(process)
    assert not (tmp_path / "results/my/cube.zarr").exists()
    run(*RUN, cwd=tmp_path)
    assert_whole(tmp_path, on_one_core(content))
