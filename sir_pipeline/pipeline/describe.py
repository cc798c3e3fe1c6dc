"""What `check` prints."""

import os

from sir_pipeline.cube.plan import readable_bytes, readable_seconds
from sir_pipeline.cube.tally import counted
from sir_pipeline.errors import shorten
from sir_pipeline.model.notation import as_text
from sir_pipeline.pipeline.target import Target
from sir_pipeline.report import facts


def describe(target: Target) -> str:
    study, plan, model = target.study, target.plan, target.study.model
    threads = plan.threads_that_fit(os.cpu_count() or 1)
    equations = [f"d{name}/dt = {as_text(value)}" for name, value in model.equations.items()] * (not model.is_city)
    equations += [f"{name} = {as_text(value)}" for name, value in model.definitions.items()] * (not model.is_city)
    values = [*facts.parameter_values(study), *facts.initial_values(study)]
    parts = {
        "Model": [": ".join(filter(None, [model.name, shorten(model.description, 100)])), *equations],
        "Values": [f"{each.name} = {each.value}" for each in values],
        "Changes": list(map(str, study.changes)),
        **{key: [text] for key, text in facts.settings(study).items()},
        "Outputs": [", ".join(target.requests) or "the cube alone"],
        "Disk": [f"{readable_bytes(plan.bytes)} before compression, in {counted(plan.files, 'file')}"],
        "Memory": [f"up to {readable_bytes(plan.memory(threads))} on {counted(threads, 'core')}"],
        "Work": [
            f"roughly {readable_seconds(plan.seconds)} on one core, "
            f"in {counted(len(plan.blocks), 'block')} and {counted(plan.jobs(), 'job')}"
        ],
    }
    lines = [f"  {key * (not index):8}{line}" for key, texts in parts.items() for index, line in enumerate(texts)]
    return "\n".join([f"{target.source}: {shorten(study.description, 100) or 'valid'}", *lines])
