"""The city on one core: time per step as it grows at constant density, and a whole outbreak against a k-d tree."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from sir_pipeline.engine.city.simulate import simulate

DENSITY, RADIUS, P_INFECT, P_RECOVER, MOVE_SD, INFECTED_SHARE = 0.2, 2.0, 0.3, 0.1, 1.0, 0.001


def ours(people, steps):
    parameters = {"size": (people / DENSITY) ** 0.5, "shape": 0, "layout": 0, "clusters": 1, "cluster_sd": 0}
    parameters |= {"radius": RADIUS, "p_infect": P_INFECT, "p_recover": P_RECOVER, "move_sd": MOVE_SD}
    infected = round(INFECTED_SHARE * people)
    return simulate(parameters, [people - infected, infected, 0], steps, seed=1, replicate=0).counts[:, 1]


def with_tree(people, steps):
    """Trees of the susceptible and the infected alone, built the quick way, and their close pairs in one call."""
    random, size = np.random.default_rng(1), (people / DENSITY) ** 0.5
    places, states = size * random.random((people, 2)), np.zeros(people, np.int8)
    states[: round(INFECTED_SHARE * people)] = 1
    counts = []
    while len(ill := np.flatnonzero(states == 1)) and len(counts) < steps:
        counts.append(len(ill))
        well = np.flatnonzero(states == 0)
        trees = [cKDTree(places[group], balanced_tree=False, compact_nodes=False) for group in (well, ill)]
        exposed = well[trees[0].sparse_distance_matrix(trees[1], RADIUS, output_type="ndarray")["i"]]
        states[exposed[random.random(len(exposed)) < P_INFECT]] = 1
        states[ill[random.random(len(ill)) < P_RECOVER]] = 2
        places = size - abs(size - abs(places + MOVE_SD * random.standard_normal(places.shape)))
    return np.array(counts)


def main():
    ours(100, 1)
    sizes, steps = [10**4, 10**5, 10**6], 60
    seconds = interleaved({people: partial(ours, people, steps) for people in sizes})
    rows = [
        [f"{people:,}", f"{1e3 * each / steps:.2f}", f"{1e9 * each / steps / people:.1f}"]
        for people, each in seconds.items()
    ]
    print_table(processor(), ["people", "ms a step", "ns a person and step"], rows)

    contestants = {"ours": partial(ours, 10**5, 1000), "cKDTree": partial(with_tree, 10**5, 1000)}
    curves, seconds = {name: run() for name, run in contestants.items()}, interleaved(contestants)
    assert abs(curves["ours"].max() / curves["cKDTree"].max() - 1) < 0.15
    rows = [
        [
            name,
            np.count_nonzero(curves[name]),
            f"{curves[name].max():,}",
            f"{each:.2f}",
            f"{each / seconds['ours']:.1f}",
        ]
        for name, each in seconds.items()
    ]
    print_table(
        "A whole outbreak among 100,000 moving people", ["", "steps", "peak", "seconds", "time over ours"], rows
    )


if __name__ == "__main__":
    main()
