"""How many cores this process may use. A container or a batch job can have far fewer than its machine.

Snakemake's count ignores quotas. dask's misses a quota on a group above the process, and most layouts of version 1.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress

from sir_pipeline.cube.memory import control_groups

# For versions 2 and 1 of control groups: the files that hold the quota and its period.
_LAYOUTS = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}


def _quotas() -> Iterator[int]:
    for controller, files in _LAYOUTS.items():
        for folder in control_groups(controller):
            with suppress(OSError, ValueError):  # No such file, or "max" for no limit.
                quota, period = (int(word) for file in files for word in (folder / file).read_text().split())
                if quota > 0:
                    yield math.ceil(quota / period)


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_quotas()])
