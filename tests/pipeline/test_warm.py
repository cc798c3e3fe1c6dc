"""Jobs in forks of one process."""

import os
import subprocess
import sys

import psutil
import pytest

from sir_pipeline.pipeline import warm
from sir_pipeline.pipeline.target import Target

from support import COMMAND, axis, blocks_done, run, study, wait_until, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, jobs run by themselves")
LONG = study(parameters={"b": axis(0.5, 2, 5000), "k": axis(0.1, 0.6, 5000)}, trajectories=False)


def job(folder, content):
    target = Target.read(write(folder, content), folder / "results")
    return [*COMMAND, "job", "sweep", "my.yaml", target.stamp("cube").relative_to(folder)]


def server():
    [found] = [each for each in psutil.Process().children() if "serve-jobs" in each.cmdline()]
    return found


def test_a_fork_has_its_jobs_folder_streams_and_fate(tmp_path):
    with warm.serving():
        done = run(*COMMAND, "job", "sweep", "absent.yaml", "a/b/c/d", cwd=tmp_path, expect=2)
        assert "absent.yaml" in done.stderr
        command, own = job(tmp_path, LONG), server()
        for victim in ("command", "fork"):
            wait_until(lambda: not own.children())
            before = len(blocks_done(tmp_path))
            with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
                wait_until(lambda before=before: len(blocks_done(tmp_path)) > before)
                (process if victim == "command" else own.children()[0]).kill()
                assert ("was killed" in process.stderr.read()) == (victim == "fork")
            assert process.returncode and not (tmp_path / "results/my/cube.zarr").exists()
    assert not own.is_running() and "SIR_PIPELINE_WARM" not in os.environ


def test_without_its_server_a_job_works_by_itself(tmp_path):
    with warm.serving():
        server().kill()
        run(*job(tmp_path, study()), cwd=tmp_path)
    assert (tmp_path / "results/my/cube.zarr").exists()
