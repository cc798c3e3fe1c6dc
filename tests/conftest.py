import os
from pathlib import Path

from hypothesis import HealthCheck, settings

os.environ.setdefault("SIR_PIPELINE_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
