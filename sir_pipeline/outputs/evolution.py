from sir_pipeline.outputs.base import Output, Request, ViewOptions, publish
from sir_pipeline.report.section import Section

_MOST_LINES = 8


def make(request: Request) -> Section:
    from sir_pipeline.analysis.traces import Traces
    from sir_pipeline.figures.evolution import evolution_animation

    view, section = request.view, Section("Evolution")
    along = view.asked[:1] or view.fitting(_MOST_LINES) or sorted(view.free, key=len)[-1:]
    arrangement = view.arrange(along, _MOST_LINES, 1)
    animation = evolution_animation(Traces.of(request.study, arrangement.runs[0], view.group), arrangement)
    publish(request, section, "evolution.gif", animation)
    return section


OUTPUT = Output(("evolution.gif",), ViewOptions, make)
