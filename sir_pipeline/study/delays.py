"""Checking a study's lags, and refusing what cannot be computed for a model with delays."""

from sir_pipeline.errors import StudyError
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.reading.document import Node
from sir_pipeline.study.study import Study


def check_delays(study: Study, root: Node) -> None:
    for lag, place in study.resolved.lags:
        for key in sorted(study.varying_in_time.intersection(map(stated_name, lag.names))):
            fix = "Give a number or a parameter. For stays that differ from person to person, use `stages`."
            raise StudyError(f"the lag of past( ) must be fixed in a run, and {key} varies.", fix, place)
    numbers = [key for key, measure in study.measures.items() if measure.subject is None]
    if numbers and study.system.flows_use_history:
        from sir_pipeline.engine.algebra.flows import driven_by_the_past

        if flow := driven_by_the_past(study.system):
            raise root["measures"][numbers[0]].error(
                f"the reproduction number is of those who are infected now, and the flow {flow.arrows[0]} comes from "
                "the past.",
                "Remove this measure, or write the delay as a compartment with `stages`.",
            )


def history_dependence(study: Study) -> str:
    """Describe the first flow that uses a running total or past( ). Empty if flows depend only on the present."""
    model = study.model
    for flow in model.flows:
        if totals := model.needs([flow.rate]) & study.running_totals.keys():
            return f"the flow {flow.arrow} uses the running total {min(totals)}"
        if model.expand(flow.rate).uses("past"):
            return f"the flow {flow.arrow} has a delay, by past( )"
    return ""
