"""The kinds of simulation that exist."""

from sir_pipeline.engine.city.kind import City
from sir_pipeline.engine.equations.kind import Equations
from sir_pipeline.engine.kind import Kind
from sir_pipeline.engine.stochastic.kind import Stochastic
from sir_pipeline.model.model import Model

KINDS: tuple[Kind, ...] = (Equations(), Stochastic(), City())
"""The first is the default."""
METHODS = tuple(method for kind in KINDS for method in kind.methods)
OWN_MODELS = {model.name: model for kind in KINDS for model in kind.models}


def kind_of(model: Model, method: str) -> Kind:
    by_model = [kind for kind in KINDS if model in kind.models]
    by_method = [kind for kind in KINDS if method in kind.methods]
    return [*by_model, *by_method, *KINDS][0]
