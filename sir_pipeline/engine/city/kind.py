"""The city as a kind of simulation."""

from typing import Any

from sir_pipeline.engine.city.model import CITY
from sir_pipeline.engine.kind import Kind, Settings, Wanted
from sir_pipeline.engine.results import Results
from sir_pipeline.model.system import Runs, System

_BYTES_PER_PERSON = 64
"""Position, state and place in the cell list, with room to sort them."""
_SECONDS_PER_PERSON_STEP = 2e-8
"""A rough cost for projections, from `benchmarks/city.py`."""
_SECONDS_TO_SET_UP = 1e-4
"""This and the cost of a step are rough figures from `benchmarks/city.py`."""
_INSTEAD = {
    "population": "Its size is the parameter `people`.",
    "measures": "Work them out from its stored trajectories.",
    "changes": "Its parameters are constant; compare them along an axis.",
}


class City(Kind):
    title = "the city"
    revision = 1
    models = (CITY,)
    keys = frozenset({"replicates", "seed"})
    traits = frozenset({"places"})
    population_name = "people"
    whole_people = True
    whole_steps = True

    def instead_of(self, key: str) -> str:
        return _INSTEAD.get(key, "It has no equations to integrate: remove the key.")

    def stated(self, settings: Settings) -> dict[str, Any]:
        return {"seed": settings.seed}

    def describe(self, settings: Settings) -> str:
        return f"individual-based, in whole steps, from seed {settings.seed}"

    def seconds_per_run(self, system: System, sample: Runs, settings: Settings) -> float:
        person_steps = sample.population * sample.timetable.span
        return float(person_steps.mean()) * _SECONDS_PER_PERSON_STEP + _SECONDS_TO_SET_UP

    def seconds_to_compile(self, system: System) -> float:
        return 5

    def working_bytes(self, sample: Runs) -> float:
        return float(sample.population.max()) * _BYTES_PER_PERSON

    def compute(self, system: System, runs: Runs, settings: Settings, wanted: Wanted, out: Results) -> None:
        from sir_pipeline.engine.city.simulate import solve_city

        solve_city(runs, settings.seed, wanted, out)
