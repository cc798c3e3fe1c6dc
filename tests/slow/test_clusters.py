import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client

from sir_pipeline import sweep

from support import COMMAND, assert_same_bits, axis, blocks_done, city, on_one_core, run, study, wait_until, write

SWEEP = study(
    parameters={"b": axis(0.5, 2, 600), "k": axis(0.1, 0.6, 400)},
    time={"end": 100, "save_every": 10},
    tolerance=1e-10,
    method="rk4",
    outputs=["report"],
)
ISOLATED = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


@pytest.fixture(scope="module")
def expected():
    return on_one_core(SWEEP)


def test_slurm_with_a_job_cancelled(tmp_path, expected):
    """The node has 2 cores, and the profile would ask for 4."""
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    if missing := [
        tool
        for tool in ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare")
        if not shutil.which(tool, path=path)
    ]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    if run(*ISOLATED, "true", cwd="/", expect=None).returncode:
        pytest.skip("a private SLURM needs root, for its namespaces")
    write(tmp_path, SWEEP, "my, first")
    options = "--seconds-between-status-checks 1 --slurm-init-seconds-before-status-checks 1"
    script = f"""
        {shlex.join(COMMAND)} run 'my, first.yaml' --slurm -- {options} --config jobs_per_study=3 &
        until compgen -G 'results/my*/.*.work/*/done/[0-9]*' > /dev/null; do kill -0 $! || exit 1; sleep 0.1; done
        scancel "$(squeue --noheader --states running --format %i | head -n 1)"
        wait $! && squeue --noheader --states all --format '%T %m %l' > jobs.txt
    """
    run(
        *ISOLATED,
        "bash",
        Path(__file__).with_name("one-node-slurm.sh"),
        tmp_path / "slurm",
        "bash",
        "-c",
        script,
        cwd=tmp_path,
    )
    jobs = [line.split() for line in (tmp_path / "jobs.txt").read_text().splitlines()]
    [cancelled] = [job for job in jobs if job[0] != "COMPLETED"]
    assert cancelled[0] == "CANCELLED" and len(jobs) == 6
    assert 2 * int(cancelled[1].rstrip("M")) in [int(re.sub(r"\D", "", job[1])) for job in jobs], (
        "a retry gets more memory"
    )
    assert_same_bits(xr.open_zarr(tmp_path / "results/my, first/cube.zarr"), expected)
    assert (tmp_path / "results/my, first/report.html").exists()


def test_dask_with_a_worker_killed(tmp_path, start, expected):
    dask, contact = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    loopback = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    ]
    start(*dask, "scheduler", "--port", 0, *loopback)
    address = json.loads(wait_until(lambda: contact.exists() and contact.read_text()))["address"]
    workers = [start(*dask, "worker", "--nthreads", 1, "--no-nanny", *loopback, cwd="/") for _ in range(2)]
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        process = start(*COMMAND, "run", write(tmp_path, SWEEP), "--scheduler", address, cwd=tmp_path)
        wait_until(lambda: len(blocks_done(tmp_path)) >= 3)
        assert all(
            client.run(
                lambda dask_worker: dask_worker.state.executed_count + dask_worker.state.executing_count
            ).values()
        )
        workers[0].kill()
        assert process.wait(300) == 0
        assert_same_bits(xr.open_zarr(tmp_path / "results/my/cube.zarr"), expected)
        for content in (study(), city({"radius": [1, 2]}, replicates=200)):
            assert_same_bits(sweep(content, client=client), sweep(content))
            assert_same_bits(sweep(content, client=client, store=tmp_path / "other.zarr"), sweep(content))
