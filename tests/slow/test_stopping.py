"""Signals to `run`, and what its jobs inherit. A few scripts stand in for SLURM."""

import os
import shutil
import signal
import sys
import time

import psutil
import pytest

from support import COMMAND, ROOT, axis, blocks_done, run, study, wait_until, write

LONG = study(parameters={"b": axis(0.5, 2, 5000), "k": axis(0.1, 0.6, 4000)}, trajectories=False, outputs=[])
RUN = [*COMMAND, "run", "my.yaml"]
SNAKEMAKE = [sys.executable, "-P", "-m", "snakemake"]
SLURM = {
    "sbatch": 'printenv PYTHONSAFEPATH > safe; echo 41; touch "submitted"',
    "scancel": 'sleep 0.5; echo "$@" > cancelled',
    "squeue": "echo '41|RUNNING'",
    "sinfo": "echo 'main* 2'",
    **dict.fromkeys(["sacct", "sacctmgr", "scontrol", "sshare", "srun"], "true"),
}


def assert_all_end(process, send, number):
    family = process.children(recursive=True)
    send(process.pid, number)
    assert process.wait(15) == 128 + number
    wait_until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in family), 2)


def test_a_signal_ends_every_process_and_the_same_command_carries_on(tmp_path, start):
    write(tmp_path, LONG)
    # As a script's background job under nohup, which ignores SIGINT and SIGHUP; then as a terminal that closes.
    deaf = ["sh", "-c", 'trap "" INT HUP; exec "$@"', "sh"]
    for prefix, send, number in [(deaf, os.kill, signal.SIGTERM), ([], os.killpg, signal.SIGHUP)]:
        before, process = blocks_done(tmp_path), start(*prefix, *RUN, cwd=tmp_path)
        wait_until(lambda before=before: len(blocks_done(tmp_path)) > len(before), 60)
        if prefix:
            os.killpg(process.pid, signal.SIGHUP)
            with pytest.raises(psutil.TimeoutExpired):
                process.wait(1)
        assert_all_end(process, send, number)
        assert before.items() < blocks_done(tmp_path).items() and not (tmp_path / "results/my/cube.zarr").exists()


@pytest.fixture
def slurm(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, script in SLURM.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    write(tmp_path, study(outputs=[]))
    return os.environ | {"PATH": f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize(("send", "number"), [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGHUP)])
def test_a_signal_cancels_cluster_jobs(tmp_path, start, slurm, send, number):
    process = start(*RUN, "--slurm", "--", "--slurm-init-seconds-before-status-checks", 100, cwd=tmp_path, env=slurm)
    wait_until((tmp_path / "submitted").exists, 60)
    time.sleep(0.5)  # For Snakemake to note the job.
    assert_all_end(process, send, number)
    assert "41" in (tmp_path / "cancelled").read_text() and (tmp_path / "safe").read_text() == "1\n"


@pytest.mark.parametrize("is_own", [True, False])
def test_cluster_jobs_of_plain_snakemake_get_a_safe_path_unless_the_workflow_is_another(tmp_path, start, slurm, is_own):
    (tmp_path / "Snakefile").write_text("import sir_pipeline\ninclude: sir_pipeline.SNAKEFILE\n")
    options = ["-s", (ROOT if is_own else tmp_path) / "Snakefile", "--profile", ROOT / "workflow/profiles/slurm"]
    start(*SNAKEMAKE, "all", *options, "--config", "studies=my.yaml", cwd=tmp_path, env=slurm)
    wait_until((tmp_path / "submitted").exists, 60)
    assert (tmp_path / "safe").read_text() == ("1\n" if is_own else "")


def test_a_change_of_the_rules_commands_keeps_a_finished_cube(tmp_path):
    def written():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/my/cube.zarr/**/[!.]*")}

    earlier = shutil.copytree(ROOT / "workflow", tmp_path / "workflow")
    for rules in earlier.glob("rules/*.smk"):
        rules.write_text(rules.read_text().replace(" -P ", " "))
    write(tmp_path, study(outputs=[]))
    options = ["all", "results/my/cube.zarr", "--cores", 1, "--config", "studies=my.yaml"]
    run(*SNAKEMAKE, "-s", earlier / "Snakefile", *options, cwd=tmp_path)
    before = written()
    (tmp_path / "random.py").write_text("raise SystemExit(9)")
    done = run(*SNAKEMAKE, "-s", ROOT / "workflow/Snakefile", *options, cwd=tmp_path)
    assert "Code has changed" in done.stderr and before and written() == before
