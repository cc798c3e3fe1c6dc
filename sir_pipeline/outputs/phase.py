from sir_pipeline.outputs.base import Output, Request, ViewOptions
from sir_pipeline.outputs.equilibrium import MAX_GROUPED_COMPARTMENTS
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section


def check(request: Request) -> None:
    if len(request.study.model.compartments) < 2:
        raise request.node.error("a phase plane needs two compartments, and the model has one.", "Remove this output.")


def make(request: Request) -> Product:
    from sir_pipeline.analysis.equilibrium.steady import steady_states
    from sir_pipeline.analysis.traces import Traces
    from sir_pipeline.figures.phase import plane_figure, rates_figure

    study, view, product = request.study, request.view, Product(Section("Phase diagrams"))
    starts = study.needs(study.initial_names) - study.needs(study.system.model.parameters)
    along = view.asked[:1] or [each for each in view.free if starts.issuperset(each.values)]
    if not along and len(view.fitting(4)) < len(view.free):
        along = [max(view.free, key=len)]
    arrangement = view.arrange(along, 12, 4)
    runs = arrangement.runs.ravel()
    traces, steady = Traces.of(study, runs, view.members), None
    if study.system.compartment_count <= MAX_GROUPED_COMPARTMENTS and not study.system.flows_use_history:
        steady = steady_states(study, study.grid.points(runs), len(runs))
    product.pictures["phase.png"] = rates_figure(traces, arrangement)
    product.pictures["phase_plane.png"] = plane_figure(traces, arrangement, steady)
    return product


OUTPUT = Output(("phase.png", "phase_plane.png"), ViewOptions, make, check)
