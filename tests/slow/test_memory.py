import sys

import numpy as np
import pytest
import xarray as xr

from sir_pipeline.cube.plan import Plan
from sir_pipeline.study.reader import read_study

from support import axis, run, study, write

SWEEP_AND_REPORT_PEAK_MEMORY = """
import dask, sir_pipeline
dask.config.set(num_workers=3)
sir_pipeline.sweep("my.yaml", store="my.zarr")
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_cube_larger_than_the_projected_memory_is_made_within_it(tmp_path):
    path = write(tmp_path, study(parameters={"b": axis(0.5, 2, 800), "k": axis(0.1, 0.6, 800)}))
    plan = Plan(read_study(path))
    used = 1024 * int(run(sys.executable, "-c", SWEEP_AND_REPORT_PEAK_MEMORY, cwd=tmp_path).stdout)
    assert plan.memory(threads=2) / 4 < used < plan.memory(threads=2) < plan.bytes


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_ages_by_places_by_vaccine_status_fit_in_a_gigabyte(tmp_path):
    ages = [{"name": f"a{n}", "population": 3e6} for n in range(17)]
    places = [{"name": f"p{n}", "share": "1/50", "initial_I": 10 * (n == 0)} for n in range(50)]
    statuses = [{"name": f"v{n}", "share": "1/3", "b": f"{1 - n / 3}*b"} for n in range(3)]
    groups = {
        "age": {"members": ages, "contacts": np.full((17, 17), 1 / 17).tolist()},
        "place": {"members": places, "contacts": (0.9 * np.eye(50) + 0.002).tolist()},
        "vaccine": {"members": statuses},
    }
    keys = {"parameters": {"b": axis(0.5, 1, 32), "k": 0.25, "sigma": 0.3}, "population": None, "initial": None}
    write(tmp_path, study(model="seir", groups=groups, time={"end": 3000}, **keys))
    assert 1024 * int(run(sys.executable, "-c", SWEEP_AND_REPORT_PEAK_MEMORY, cwd=tmp_path).stdout) < 1e9
    # All places and ages meet the same force in the end, so the final size follows from one equation.
    susceptibility, force = np.array([1, 2 / 3, 1 / 3]), 1.0
    for _ in range(200):
        force = (1 - np.exp(-4 * susceptibility * force)).mean()
    assert float(xr.open_zarr(tmp_path / "my.zarr").total_infected[-1]) == pytest.approx(51e6 * force, rel=1e-5)
