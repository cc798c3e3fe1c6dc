"""What `check` prints."""

from dataclasses import replace

import numpy as np

from sir_pipeline.cube.compute import evaluate
from sir_pipeline.cube.cores import usable_cores
from sir_pipeline.cube.tally import Tally, revival_warning
from sir_pipeline.engine.kind import Settings
from sir_pipeline.errors import shorten
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.outputs.table import OUTPUTS
from sir_pipeline.pipeline.target import Target
from sir_pipeline.report import facts
from sir_pipeline.study.changes import Change
from sir_pipeline.study.grid import Points
from sir_pipeline.study.labels import counts_people
from sir_pipeline.study.member_values import NO_TABLE
from sir_pipeline.study.study import Study
from sir_pipeline.study.study_warnings import study_warnings
from sir_pipeline.words import counted, readable_bytes, readable_seconds, show

_RUNS_TRIED = 32
"""Enough to meet most faults of a study, and few enough for `check` to stay quick."""


def _notes(study: Study) -> list[str]:
    """Notes on input that is valid but usually a mistake."""
    model, sample = study.model, study.grid.subsample(256)
    values = study.values(study.grid.points(sample))
    stated = replace(model, definitions=model.stated_definitions)  # Every compartment is in N.
    notes = [
        f"The flow {flow.arrow} does not depend on {flow.source}. Flows are whole flows, not rates per head."
        for flow in model.flows
        if flow.source and flow.source not in stated.expand(flow.rate).names
    ]
    changes = zip(study.changes, study.resolved.changes, strict=True)
    late = [change for change, resolved in changes if _is_late(study, resolved, values)]
    notes += [f"The change {change} comes after the end, and has no effect." for change in late]
    return notes + [
        f"The table of {stated_name(name)} ends at {study.time.at(table.times[-1])}. "
        f"Its last value, {show(table.values[-1])}, lasts to the end."
        for name, tables in study.resolved.tables.items()
        for table in tables
        if table is not NO_TABLE and stated_name(name) not in study.knots and table.times[-1] < study.time.end
    ]


def _is_late(study: Study, change: Change, values: Points) -> bool:
    at, end = change.times["at"].evaluate(values) if "at" in change.times else -np.inf, study.time.end
    return bool(np.all(at > end if change.moves else at >= end))


def _trial_run_warnings(study: Study) -> list[str]:
    """Warnings that only a simulation can give, from a few runs at the corners of the grid and within it."""
    if "equations" not in study.kind.traits or not counts_people(study):
        return []
    runs = study.grid.subsample(_RUNS_TRIED)
    quick = study.using(study.kind.completed(Settings("")))
    tally = Tally.of(study, 0, evaluate(quick, study.grid.points(runs), len(runs)))
    if not tally.revived:
        return []
    fewest, place = tally.deepest
    return [
        revival_warning(study, f"In {tally.revived} of the {counted(len(runs), 'run')} tried", fewest, runs[int(place)])
    ]


def describe(target: Target) -> str:
    study, plan, model = target.study, target.plan, target.study.model
    threads = plan.threads_that_fit(usable_cores())
    equations = [f"d{name}/dt = {as_text(value)}" for name, value in model.equations.items()]
    if study.groups:
        equations = [f"{flow.arrow}: {as_text(flow.rate)}" for flow in study.resolved.as_read.flows]
    equations += [f"{name} = {as_text(value)}" for name, value in model.definitions.items()]
    equations += [facts.how_mixing_was_read(study)] if study.groups else []
    values = [*facts.parameter_values(study), *facts.initial_values(study)]
    parts = {
        "Model": [
            ": ".join(filter(None, [model.name, shorten(model.description, 100)])),
            *(equations if model.flows else []),
        ],
        "Stages": facts.stays(study),
        "Groups": facts.groups(study),
        "Values": [f"{each.name} = {each.value}" for each in values],
        "Changes": list(map(str, study.changes)),
        "Measures": facts.measures(study),
        **{key: [text] for key, text in facts.settings(study).items()},
        "Compare": [],
        "Data": list(study.notes),
        "Note": [*_notes(study), *plan.notes],
        "Warning": [*study_warnings(study), *_trial_run_warnings(study)],
        "Upgrade": list(filter(None, [target.upgrade_notice()])),
        "Outputs": [", ".join(target.requests) or "the cube alone"],
        "Disk": [f"{readable_bytes(plan.bytes)} before compression, in {counted(plan.files, 'file')}"],
        "Memory": [f"up to {readable_bytes(plan.memory(threads))} on {counted(threads, 'core')}"],
        "Work": [
            f"roughly {readable_seconds(plan.seconds)} on one core, "
            f"in {counted(len(plan.blocks), 'block')} and {counted(plan.jobs(), 'job')}",
            f"and about {readable_seconds(study.kind.seconds_to_compile(study.system))} to compile, the first time",
        ],
    }
    for name, request in target.requests.items():
        for key, texts in OUTPUTS[name].describe(request).items():
            parts[key] += texts
    lines = [f"  {'' if index else key:9}{line}" for key, texts in parts.items() for index, line in enumerate(texts)]
    return "\n".join([f"{target.source}: {shorten(study.description, 100) or 'valid'}", *lines])
