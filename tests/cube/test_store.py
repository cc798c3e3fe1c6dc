import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from sir_pipeline import StudyError, sweep
from sir_pipeline.cube import on_disk, plan
from sir_pipeline.cube.blocks import Blocks
from sir_pipeline.cube.plan import Plan
from sir_pipeline.cube.staging import Staging
from sir_pipeline.cube.storage import write_region
from sir_pipeline.cube.verify import faults
from sir_pipeline.study.reader import read_study

from support import ROOT, assert_same_bits, axis, cli, study

GRID = study(parameters={"b": axis(0.5, 2, 16), "k": axis(0.1, 0.6, 11)}, time={"end": 100, "step": 0.5})


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_BLOCK_BYTES", 100_000)
    monkeypatch.setattr(plan, "_LEAST_CHUNK_BYTES", 10_000)


@pytest.fixture
def computed(monkeypatch):
    """The first runs of the blocks computed. `fail_after` blocks, the next one fails."""

    class Log(list):
        fail_after = None

    log, compute = Log(), on_disk.compute_span

    def logged(study, start, *rest):
        if log.fail_after is not None and len(log) >= log.fail_after:
            raise OSError("interrupted")
        log.append(start)
        compute(study, start, *rest)

    monkeypatch.setattr(on_disk, "compute_span", logged)
    with dask.config.set(num_workers=1):
        yield log


def interrupted(content, path, computed, after=2):
    computed.clear()
    computed.fail_after = after
    with pytest.raises(OSError, match="interrupted"):
        sweep(content, store=path)
    computed.fail_after = None


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(1, 100))
def test_blocks_cover_the_grid_once_in_order(shape, most):
    blocks, runs = Blocks.of(tuple(shape), most), np.arange(np.prod(shape, dtype=int)).reshape(shape)
    pieces = [runs[blocks.region(block)].ravel().tolist() for block in range(len(blocks))]
    assert [run for piece in pieces for run in piece] == runs.ravel().tolist()
    assert pieces == [list(range(*blocks.span(block))) for block in range(len(blocks))]
    assert blocks.runs <= most


@pytest.mark.parametrize(
    "content",
    [
        GRID,
        study(),
        study(
            parameters={"b": [1]}, cases=[{"name": "été", "k": 0.1}, {"name": "=1+1", "k": 0.2}], precision="float32"
        ),
    ],
    ids=["grid", "one run", "cases"],
)
def test_the_stored_cube_is_the_one_in_memory(tmp_path, content):
    stored, in_memory = sweep(content, store=tmp_path / "my.zarr"), sweep(content)
    assert_same_bits(stored, in_memory)
    assert {name: each.values.tolist() for name, each in stored.coords.items()} == {
        name: each.values.tolist() for name, each in in_memory.coords.items()
    }
    assert stored.attrs["tally"] == in_memory.attrs["tally"]
    assert_same_bits(sweep(json.loads(stored.attrs["study"])), in_memory)
    assert Plan(read_study(content)).files == sum(
        len(list((tmp_path / "my.zarr" / name).glob("c*"))) for name in stored.data_vars
    )


def test_a_cube_describes_itself(tmp_path):
    cube = sweep(GRID, store=tmp_path / "my.zarr")
    assert cube.I.sel(b=0.8, k=0.3).dims == ("time",)
    assert cube.attrs["format_version"] == 1
    assert (cube.b.units, cube.I.units, cube.peak_time.units) == ("per day", "people", "day")
    assert (cube.status.dtype, cube.status.flag_values) == ("int8", [0, 1, 2, 3, 4])
    assert cube.status.flag_meanings == "not_run ok inaccurate negative diverged"
    assert all(variable.long_name for variable in cube.data_vars.values())


def test_a_sweep_carries_on_and_a_finished_one_is_not_repeated(tmp_path, computed):
    path = tmp_path / "my.zarr"
    interrupted(GRID, path, computed)
    assert not path.exists()
    assert_same_bits(sweep(GRID, store=path), sweep(GRID))
    sweep(GRID, store=path)
    assert len(computed) == len(set(computed)) == len(Plan(read_study(GRID)).blocks) > 4
    assert not Staging.unfinished(path)


def test_a_sweep_keeps_its_blocks_when_a_release_would_cut_it_otherwise(tmp_path, computed, monkeypatch):
    path, first_cut = tmp_path / "my.zarr", len(Plan(read_study(GRID)).blocks)
    interrupted(GRID, path, computed)
    monkeypatch.setattr(plan, "_MOST_BLOCK_BYTES", 30_000)
    assert_same_bits(sweep(GRID, store=path), sweep(GRID))
    assert len(computed) == first_cut < len(Plan(read_study(GRID)).blocks)


def test_the_previous_cube_stays_and_old_blocks_never_mix(tmp_path, computed):
    path, second, third = tmp_path / "my.zarr", GRID | {"population": 2000}, GRID | {"method": "heun"}
    sweep(GRID, store=path)
    interrupted(second, path, computed)
    assert_same_bits(xr.open_zarr(path), sweep(GRID))
    assert_same_bits(sweep(third, store=path), sweep(third))


def test_a_block_whose_file_was_purged_is_redone(tmp_path, computed):
    path = tmp_path / "my.zarr"
    interrupted(GRID, path, computed)
    next((Staging.unfinished(path)[0].store / "I").glob("c.*")).unlink()
    assert_same_bits(sweep(GRID, store=path), sweep(GRID))


@pytest.mark.slow
def test_twins_do_no_harm(tmp_path):
    expected = sweep(GRID)
    for attempt in range(4):
        path = tmp_path / f"{attempt}.zarr"
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _, path=path: on_disk.sweep_to_disk(read_study(GRID), path), range(3)))
        assert not list(faults(path))
        assert_same_bits(xr.open_zarr(path), expected)


def test_what_others_wrote_is_never_deleted(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("mine")
    with pytest.raises(StudyError, match="in the way"):
        sweep(study(), store=tmp_path / "thesis")
    path = tmp_path / "my.zarr"
    sweep(study(), store=path)
    (path / "notes.txt").write_text("mine")
    zarr.create_array(path / "added", data=np.arange(3))
    sweep(study(population=5), store=path)
    assert sorted(each.name for each in (tmp_path / "my.zarr.kept-1").iterdir()) == ["added", "notes.txt"]
    assert (tmp_path / "thesis" / "draft.txt").exists()


def test_a_writer_must_own_whole_chunks(tmp_path):
    sweep(GRID, store=tmp_path / "my.zarr")
    with pytest.raises(ValueError, match="shares a chunk"):
        write_region(tmp_path / "my.zarr", (slice(0, 1), slice(0, 11)), {"peak_size": np.zeros((1, 11))})


def test_verify_finds_missing_and_damaged_chunks(tmp_path):
    path = tmp_path / "results" / "my" / "cube.zarr"
    sweep(GRID, store=path)
    assert (cli("verify", "-d", tmp_path).exit_code, list(faults(path))) == (0, [])
    (path / "I" / "c.1.0.1").unlink()
    flipped = bytearray((path / "peak_size" / "c.0.0").read_bytes())
    flipped[-20] ^= 1
    (path / "peak_size" / "c.0.0").write_bytes(flipped)
    (path / "S" / "c.0.0.0").write_bytes(b"")
    (path / "step" / "zarr.json").write_text("{")
    result = cli("verify", path)
    assert result.exit_code == 1
    for line in ["I/c.1.0.1 is missing", "peak_size/c.0.0 is damaged", "S/c.0.0.0 is damaged", "step/zarr.json"]:
        assert line in result.output


def test_a_sweep_that_cannot_fit_is_refused_with_the_ways_out(tmp_path):
    huge = study(parameters={"b": axis(1, 2, 10**6), "k": axis(0, 1, 10**6)})
    with pytest.raises(StudyError, match=r"(?s)2.49 PB of disk.*trajectories: false"):
        sweep(huge, store=tmp_path / "my.zarr")
    with pytest.raises(StudyError, match=r"(?s)of memory.*store="):
        sweep(huge)
    assert not list(tmp_path.iterdir())


def test_a_value_that_only_the_sweep_meets_stops_it():
    parameters = {"x": axis(0, 1, 2001), "y": axis(0, 1, 2001), "b": "abs(x - 0.001) + abs(y - 0.3) - 1e-9", "k": 0.1}
    content = study(parameters=parameters, time={"end": 1, "step": 1}, trajectories=False)
    read_study(content)
    with pytest.raises(StudyError, match=r"b is -1e-09 where x = 0.001, y = 0.3"):
        sweep(content)


def test_a_cube_of_format_1_opens_whole(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-1.zip", tmp_path)
    folder = tmp_path / "results" / "old"
    cube = xr.open_zarr(folder / "cube.zarr")
    assert cube.peak_size.sel(case="fast", initial_I=10).compute() == pytest.approx(4859052.728, rel=1e-6)
    assert xr.open_zarr(folder / "equilibrium.zarr").reproduction_number.sel(case="fast").values == pytest.approx(8)
    again = sweep(json.loads(cube.attrs["study"]))
    assert set(cube.variables) <= set(again.variables)
    np.testing.assert_allclose(cube.I, again.I, atol=16)
    assert cli("verify", folder).exit_code == 0
    assert "4 runs, none flagged" in cli("status", "-d", tmp_path).output


@pytest.mark.parametrize("text", ["Zürich 流感", "from a file name in Latin-1: \udcfc"])
def test_the_stored_study_keeps_any_text(text):
    cube = sweep(study(population=None, groups={"place": {"members": [{"name": text, "population": 99}]}}))
    assert json.loads(cube.attrs["study"])["groups"]["place"]["members"][0]["name"] == text
