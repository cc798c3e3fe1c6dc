import sys

from sir_pipeline.pipeline.project import GALLERY, Project, output_resources

project = Project(config, is_main_process=workflow.is_main_process)

# The running interpreter, whether or not its environment is on PATH.
SIR_PIPELINE = [sys.executable, "-m", "sir_pipeline"]
CORES = workflow.resource_settings.cores or 1
SCHEDULER = project.config.scheduler or ""


wildcard_constraints:
    study="[^/]+",
    fingerprint="[0-9a-f]+",
