from sir_pipeline.outputs.base import Output, Request, ViewOptions
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section

_MOST_LINES = 8
"""More would share colours."""


def make(request: Request) -> Product:
    from sir_pipeline.analysis.traces import Traces
    from sir_pipeline.figures.evolution import evolution_animation

    view = request.view
    along = view.asked[:1] or view.fitting(_MOST_LINES) or sorted(view.free, key=len)[-1:]
    arrangement = view.arrange(along, _MOST_LINES, 1)
    animation = evolution_animation(Traces.of(request.study, arrangement.runs[0], view.members), arrangement)
    return Product(Section("Evolution"), pictures={"evolution.gif": animation})


OUTPUT = Output(("evolution.gif",), ViewOptions, make)
