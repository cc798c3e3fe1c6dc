import sys

import pytest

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
