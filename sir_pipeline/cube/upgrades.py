"""Telling users when a new release will compute a cube again."""

from sir_pipeline.cube import chunks
from sir_pipeline.cube.staging import Staging
from sir_pipeline.study.study import Study


def upgrade_notice(study: Study, staging: Staging) -> str:
    """Empty unless what is stored, whole or in part, is from an older revision of the engine."""
    if staging.is_published:
        return ""
    for store in [staging.final, *(each.store for each in Staging.unfinished(staging.final))]:
        stored = chunks.own_attributes(store)
        if stored and stored.get("revision", 1) < study.kind.revision:
            return (
                f"the cube was computed by sir-pipeline {stored['sir_pipeline_version']}, and will be computed again: "
                f"{study.kind.last_revision}. A finished cube stays until its replacement is whole."
            )
    return ""
