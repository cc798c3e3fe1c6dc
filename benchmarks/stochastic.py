"""The stochastic methods against plain numba loops, rebop and epydemix."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

import math
from functools import partial

import numba
import numpy as np

import sir_pipeline

SMALL, LARGE, DAYS, STEP = 1000, 1_000_000, 100, 0.25


def ours(method, population, runs):
    time = {"end": DAYS} | ({"step": STEP} if method == "binomial" else {})
    study = {"model": "sir", "parameters": {"b": 0.8, "k": 0.3}, "population": population, "initial": {"I": 10}}
    return sir_pipeline.sweep(
        study | {"method": method, "time": time, "replicates": runs, "trajectories": False}
    ).final_S


@numba.njit(error_model="numpy")
def events_in_a_loop(generator, runs):
    left = np.empty(runs)
    for run in range(runs):
        susceptible, infected, time = SMALL - 10.0, 10.0, 0.0
        while infected > 0:
            infections = 0.8 / SMALL * susceptible * infected
            total = infections + 0.3 * infected
            time += generator.standard_exponential() / total
            if time > DAYS:
                break
            new = generator.random() * total < infections
            susceptible, infected = susceptible - new, infected + 2 * new - 1
        left[run] = susceptible
    return left


@numba.njit(error_model="numpy")
def steps_in_a_loop(generator, runs):
    left, recovering = np.empty(runs), -math.expm1(-0.3 * STEP)
    for run in range(runs):
        susceptible, infected = LARGE - 10, 10
        for _ in range(round(DAYS / STEP)):
            if not infected:
                break
            new = generator.binomial(susceptible, -math.expm1(-0.8 * STEP / LARGE * infected))
            susceptible, infected = susceptible - new, infected + new - generator.binomial(infected, recovering)
        left[run] = susceptible
    return left


def with_rebop(runs):
    """Its core alone: the public `run` spends far longer on making a Dataset."""
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(0.8 / SMALL, ["S", "I"], ["I", "I"])
    model.add_reaction(0.3, ["I"], ["R"])
    model.gillespie.set_init({"S": SMALL - 10, "I": 10})
    return [model.gillespie.run(DAYS, 1, {}, seed=seed)[1]["S"][-1] for seed in range(runs)]


def with_epydemix(runs):
    from epydemix import EpiModel
    from epydemix.population import Population

    model, people = EpiModel(compartments=["S", "I", "R"]), Population()
    people.add_population([LARGE])
    people.add_contact_matrix(np.ones((1, 1)), layer_name="all")
    model.set_population(people)
    model.add_transition("S", "I", params=(0.8, "I"), kind="mediated")
    model.add_transition("I", "R", params=0.3, kind="spontaneous")
    start = {"S": np.array([LARGE - 10]), "I": np.array([10]), "R": np.array([0])}
    found = model.run_simulations("2020-01-01", "2020-04-10", initial_conditions_dict=start, dt=STEP, Nsim=runs)
    return found.get_stacked_compartments()["S_total"][:, -1]


def compare(title, population, contestants, units):
    """`units` gives the events or steps in a run, from the susceptible that it leaves."""
    left = {name: np.asarray(run(runs)) for name, (run, runs) in contestants.items()}
    for name, values in left.items():
        assert abs(np.median(values) / np.median(left["sweep"]) - 1) < 0.05, name
    seconds = interleaved({name: partial(*each) for name, each in contestants.items()}, 5)
    costs = {name: 1e9 * each / np.sum(units(left[name])) for name, each in seconds.items()}
    rows = [[name, f"{each:,.1f}", f"{each / costs['sweep']:,.1f}"] for name, each in costs.items()]
    print_table(f"{processor()}: sir among {population:,}", ["", title, "over sweep"], rows)


def main():
    generator = np.random.default_rng(0)
    exact = {"sweep": (partial(ours, "gillespie", SMALL), 2**17), "rebop": (with_rebop, 2**12)}
    exact["numba loop"] = partial(events_in_a_loop, generator), 2**13
    compare("ns an event", SMALL, exact, lambda left: 2 * (SMALL - left) - 10)
    steps = {"sweep": (partial(ours, "binomial", LARGE), 2**14), "epydemix": (with_epydemix, 8)}
    steps["numba loop"] = partial(steps_in_a_loop, generator), 2**13
    compare("ns a step", LARGE, steps, lambda left: np.full(len(left), DAYS / STEP))


if __name__ == "__main__":
    main()
