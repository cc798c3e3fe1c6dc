"""Stores among users' own files, copies and processes."""

import errno
import fcntl
import multiprocessing
import os
import pickle
import shutil
import sys
import time

import numpy as np
import pytest
import xarray as xr
from filelock import Timeout

from sir_pipeline import StudyError, locks, sweep
from sir_pipeline.cube import chunks, memory
from sir_pipeline.cube.contents import fingerprint
from sir_pipeline.study.reader import read_study

from support import ROOT, assert_same_bits, axis, cli, run, study

ONE = study(parameters={"b": [0.5, 1]}, cases=[{"name": "été", "k": 0.1}, {"name": "slow", "k": 0.2}])
TWO = ONE | {"population": 2000}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type .*UTF32")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_dataset_never_shows_the_next_studys_numbers(tmp_path):
    first, loaded = sweep(ONE, store=tmp_path / "my.zarr"), sweep(ONE, store=tmp_path / "my.zarr").load()
    sent = pickle.loads(pickle.dumps(first))
    assert_same_bits(sent, loaded)
    sweep(TWO, store=tmp_path / "my.zarr")
    for read in (lambda: first.I.isel(b=0).values, lambda: first.k.values, sent.peak_size.max().compute):
        with pytest.raises(OSError, match="replaced or removed"):
            read()
    assert_same_bits(loaded, sweep(ONE))


@pytest.mark.parametrize("stored", [False, True], ids=["from memory", "from a store"])
def test_a_users_copy_is_refused_untouched_and_verified(tmp_path, stored):
    cube, copy = sweep(ONE, store=tmp_path / "my.zarr" if stored else None), tmp_path / "copy.zarr"
    cube.assign(I=cube.I / 1000).isel(b=[0]).to_zarr(copy)
    before = files_in(copy)
    for content in (ONE, TWO):
        with pytest.raises(StudyError, match="in the way: it is a copy"):
            sweep(content, store=copy)
    assert files_in(copy) == before
    assert "reads whole" in cli("verify", copy).output
    next(path for path in (copy / "I" / "c").rglob("*") if path.is_file()).write_bytes(b"rubbish")
    assert "I is damaged" in cli("verify", copy).output


def test_a_cube_with_a_variable_added_is_still_ours(tmp_path):
    path = tmp_path / "my.zarr"
    xr.Dataset({"attack": sweep(ONE, store=path).total_infected.load().variable / 1000}).to_zarr(path, mode="a")
    again = sweep(ONE, store=path)
    assert "attack" in again and again.attrs["study"] == sweep(ONE).attrs["study"]
    assert cli("verify", path).exit_code == 0
    assert_same_bits(sweep(TWO, store=path), sweep(TWO))
    assert (tmp_path / "my.zarr.kept-1" / "attack").is_dir()


def test_a_copy_of_a_cube_from_the_first_release_is_not_taken_for_it(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-1.zip", tmp_path)
    xr.open_zarr(tmp_path / "results/old/cube.zarr").to_zarr(tmp_path / "copy.zarr")
    assert chunks.own_attributes(tmp_path / "results/old/cube.zarr")
    assert not chunks.own_attributes(tmp_path / "copy.zarr")


def test_an_upgrade_says_why_it_redoes_a_cube(tmp_path, caplog):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-1.zip", tmp_path)
    path = tmp_path / "results/old/cube.zarr"
    (tmp_path / "old.yaml").write_text(xr.open_zarr(path).attrs["study"])
    content = study(model=xr.open_zarr(path).attrs["model"])
    assert "will be computed again: some errors" in cli("check", tmp_path / "old.yaml", "-d", tmp_path).output
    sweep(content, store=path)
    assert "computed by sir-pipeline 1.0.0, and will be computed again" in caplog.text
    caplog.clear()
    sweep(TWO, store=path)
    assert not caplog.text


def test_the_working_directory_is_no_place_for_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StudyError, match="working directory"):
        sweep(ONE, store=".")
    assert tmp_path.is_dir() and not list(tmp_path.iterdir())


def test_a_finished_cube_is_opened_without_writing(tmp_path):
    sweep(ONE, store=tmp_path / "first.zarr")
    archive = tmp_path / "archive"
    shutil.copytree(tmp_path / "first.zarr", archive / "my.zarr")
    before = sorted(archive.rglob("*"))
    assert_same_bits(sweep(ONE, store=archive / "my.zarr"), sweep(ONE))
    assert sorted(archive.rglob("*")) == before


def test_a_stored_cube_behaves_like_one_in_memory(tmp_path):
    content, path = ONE | {"time": {"end": 100, "unit": "days"}}, tmp_path / "my.zarr"
    for cube in (sweep(content), sweep(content, store=path), xr.open_zarr(path, decode_timedelta=True)):
        assert cube.peak_size.idxmax("case").values.tolist() == ["été", "été"]
        assert cube.time.dtype == cube.peak_time.dtype == float
        cube.to_netcdf(tmp_path / "my.nc")
        back = xr.load_dataset(tmp_path / "my.nc", decode_timedelta=True)
        assert_same_bits(back.sel(case="slow"), cube.sel(case="slow"))


def _peak(b):
    return sweep(study(parameters={"b": b, "k": axis(0.1, 0.2, 3)})).peak_size.max().item()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:This process")
def test_a_forked_process_can_sweep():
    expected = _peak(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_peak, [1]).get(timeout=60) == expected


def test_the_fingerprint_is_the_same_without_wide_vectors(tmp_path):
    formulas = [f"{function}({n}/97)" for function in ("exp", "tanh", "sin", "1.3^", "5 + log") for n in range(1, 90)]
    content = study(parameters={"b": formulas, "k": "1 - exp(-1/8)"})
    program = "from sir_pipeline.cube.contents import fingerprint; from sir_pipeline.study.reader import read_study"
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    narrow = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(found)}
    other = run(sys.executable, "-c", f"{program}; print(fingerprint(read_study({content})))", cwd=tmp_path, env=narrow)
    assert other.stdout.strip() == fingerprint(read_study(content))


def test_a_folder_that_cannot_be_synced_is_no_failure(tmp_path, monkeypatch):
    def fsync(descriptor, real=os.fsync):
        if os.fstat(descriptor).st_mode & 0o040000:
            raise OSError(errno.EINVAL, "Invalid argument")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    assert_same_bits(sweep(ONE, store=tmp_path / "my.zarr"), sweep(ONE))


WITHOUT_FLOCK = """
import errno, fcntl, os, pathlib, sys
def flock(*_): raise OSError(errno.ENOSYS, "not here")
fcntl.flock = flock
from sir_pipeline import locks
locks.LEASE_SECONDS = 1.0
held = locks.acquired(pathlib.Path(sys.argv[1]), wait=True)
os._exit(0)
"""


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_dead_holder_is_outwaited_and_a_live_one_is_not(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "not here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    run(sys.executable, "-c", WITHOUT_FLOCK, tmp_path / "lock", cwd=tmp_path)
    assert (tmp_path / "lock.lease").exists()
    held = locks.acquired(tmp_path / "lock", wait=False)
    time.sleep(1.1)
    with pytest.raises(Timeout):
        locks.acquired(tmp_path / "lock", wait=False)
    held.release()
    assert_same_bits(sweep(ONE, store=tmp_path / "my.zarr"), sweep(ONE))


@pytest.mark.parametrize(
    ("line", "top", "limit", "used"),
    [
        ("0::/jobs/7/step", "", "memory.max", "anon"),
        ("4:memory:/jobs/7/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_batch_jobs_memory_limit_counts(tmp_path, monkeypatch, line, top, limit, used):
    for folder, value in {"jobs/7": 3_000_000, "jobs/7/step": "max"}.items():
        (tmp_path / top / folder).mkdir(parents=True)
        (tmp_path / top / folder / limit).write_text(f"{value}\n")
        (tmp_path / top / folder / "memory.stat").write_text(f"file 5\n{used} 1000000\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.total() == 3_000_000
    with pytest.raises(StudyError, match="and there is 2 MB"):
        sweep(study(parameters={"b": axis(1, 2, 1000), "k": 0.1}))
