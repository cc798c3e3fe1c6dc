from sir_pipeline.outputs.base import Output, Request, ViewOptions
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section


def check(request: Request) -> None:
    if not request.study.trajectories:
        raise request.node.error(
            "surface needs trajectories, and they are off.", "Set `trajectories: true`, or remove it."
        )
    if (count := len(request.view.numeric_axes())) < 2:
        problem = f"surface needs two numeric axes of two values or more, and there {'is 1' if count else 'are none'}."
        raise request.node.error(problem, "Sweep another parameter, fix fewer with `at`, or remove this output.")


def make(request: Request) -> Product:
    from sir_pipeline.figures.surface import surface_animation

    return Product(Section("Surfaces"), pictures={"surface.gif": surface_animation(request.view, request.cube)})


OUTPUT = Output(("surface.gif",), ViewOptions, make, check, needs=None)
