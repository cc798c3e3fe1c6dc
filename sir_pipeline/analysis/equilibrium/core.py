"""Setting aside the compartments that only collect, such as counters and the dead. They may grow for ever."""

from dataclasses import replace

from sir_pipeline.model.model import Flow
from sir_pipeline.model.system import System


def without_sinks(system: System) -> System:
    """The rest of the system, from which flows into those compartments leave for the outside."""
    model = system.model
    sources = {flow.source for flow in model.flows if flow.source != flow.target}
    sinks = {flow.target for flow in model.flows} - sources - {None, model.compartments[0], *model.infected}
    uses = [(flow, model.needs([flow.rate])) for flow in model.flows if flow.source != flow.target]
    while used := sinks & {name for flow, names in uses if flow.source or flow.target not in sinks for name in names}:
        sinks -= used
    flows = [Flow(flow.source, None, flow.rate) if flow.target in sinks else flow for flow in model.flows]
    compartments = tuple(name for name in model.compartments if name not in sinks)
    kept = tuple(flow for flow in flows if (flow.source or flow.target) and flow.source not in sinks)
    return replace(system, model=replace(model, compartments=compartments, flows=kept))
