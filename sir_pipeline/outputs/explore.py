from functools import partial

from sir_pipeline.files import write_text
from sir_pipeline.outputs import equilibrium
from sir_pipeline.outputs.base import Output, Request, ViewOptions
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section


def make(request: Request) -> Product:
    from sir_pipeline.report.explorer.page import explorer_page

    equilibria = request.open(equilibrium.STORE) if "equilibrium" in request.sections else None
    baseline = request.sections["compare"].baseline if "compare" in request.sections else {}
    page = explorer_page(request.view, request.cube, equilibria, baseline)
    section = Section("Explore the runs", page="explore.html")
    return Product(section, writers={section.page: partial(write_text, text=page)})


OUTPUT = Output(("explore.html",), ViewOptions, make, needs=None, reads=lambda name: name in ("compare", "equilibrium"))
