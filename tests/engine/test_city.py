import math
from functools import cache

import numba
import numpy as np
import pytest
from pytest import approx
from scipy import stats

from sir_pipeline import sweep
from sir_pipeline.engine.city import geometry, neighbours
from sir_pipeline.engine.city.simulate import simulate
from sir_pipeline.outputs.city import replay
from sir_pipeline.study.reader import read_study

import oracle
from support import assert_same_bits, city

RULES = {
    "size": 100,
    "shape": 0,
    "layout": 0,
    "clusters": 3,
    "cluster_sd": 5,
    "radius": 1,
    "p_infect": 1,
    "p_recover": 0,
    "move_sd": 0,
}


@numba.njit
def counted_by_cells(cells, places, members):
    neighbours.fill(cells, places, members)
    return np.array(
        [neighbours.is_near(cells, x, y) * neighbours.count_within_reach(cells, x, y, 10**9) for x, y in places]
    )


@numba.njit
def moved(x, y, dx, dy, circle):
    return geometry.moved(x, y, dx, dy, 1.0, circle)


@pytest.mark.parametrize("radius", [0, 1e-7, 0.3, 1, 7, 49, 120, 1e6])
@pytest.mark.parametrize("layout", ["uniform", "tight", "lattice"])
def test_the_cell_list_finds_what_all_pairs_do(radius, layout):
    generator = np.random.default_rng(1)
    places = generator.uniform(-50, 50, (700, 2))
    if layout == "tight":
        places = places[generator.integers(3, size=700)] + generator.normal(0, 1e-7, (700, 2))
    if layout == "lattice":  # People on the wall, on each other, and exactly a radius apart.
        places = generator.choice([-50.0, -49, -48, -1, 0, 1, 7, 49, 50], (700, 2))
    members = np.arange(0, 700, 3)
    expected = (((places[:, None] - places[members]) ** 2).sum(axis=2) <= radius**2).sum(axis=1)
    np.testing.assert_array_equal(
        counted_by_cells(neighbours.new_cells(700, 100.0, float(radius)), places, members), expected
    )


def test_bounces_are_mirror_images():
    assert moved(0.5, 0.0, 1.0, -4.5, False) == approx((0.5, -0.5))
    assert moved(0.0, 0.0, 1.25, 0.0, True) == approx((0.75, 0))
    root = math.sqrt(0.5)  # Along the sides of an inscribed square, either way round.
    assert moved(0.0, root, 2 * root, 0.0, True) == approx((root, 0), abs=1e-12)
    assert moved(0.0, root, -4 * root, 0.0, True) == approx((0, -root), abs=1e-12)


@pytest.mark.parametrize("move_sd", [3, 60, 1e7])
@pytest.mark.parametrize("circle", [0, 1])
@pytest.mark.slow
def test_a_uniform_crowd_stays_uniform_and_inside(circle, move_sd):
    places = simulate(RULES | {"shape": circle, "move_sd": move_sd}, [20_000, 0, 0], 40, 1, 0, [0, 40]).places / 50
    assert abs(places[1] - places[0]).mean() > 0.1
    for x, y in places.transpose(0, 2, 1):
        area_within = x * x + y * y if circle else np.maximum(abs(x), abs(y)) ** 2
        assert area_within.max() <= 1
        assert stats.kstest(area_within, "uniform").pvalue > 1e-3
        assert stats.kstest((np.arctan2(y, x) / np.pi + 1) / 2 if circle else (x + 1) / 2, "uniform").pvalue > 1e-3


def test_clusters_have_their_spread_and_stay_inside():
    rules = RULES | {"layout": 1, "shape": 1, "clusters": 1}
    assert simulate(rules | {"cluster_sd": 0.01}, [5000, 0, 0], 0, 1, 0, [0]).places[0].std(axis=0) == approx(
        0.01, rel=0.05
    )
    assert np.hypot(*simulate(rules | {"cluster_sd": 900}, [5000, 0, 0], 0, 1, 0, [0]).places[0].T).max() <= 50


def test_moves_have_their_spread():
    places = simulate(RULES | {"size": 1e6, "move_sd": 2}, [20_000, 0, 0], 1, 1, 0, [0, 1]).places
    assert (places[1] - places[0]).std(axis=0) == approx(2, rel=0.02)


@pytest.mark.slow
def test_final_sizes_follow_reed_frost():
    people, chance, replicates = 12, 0.13, 20_000

    @cache
    def still_to_come(susceptible, infected):
        if not infected:
            return np.eye(people)[0]
        new = stats.binom.pmf(range(susceptible + 1), susceptible, 1 - (1 - chance) ** infected)
        return sum(share * np.roll(still_to_come(susceptible - count, count), count) for count, share in enumerate(new))

    parameters = {"people": people, "radius": 40 * 1.4143, "p_infect": chance, "p_recover": 1}
    cube = sweep(city(parameters, initial={"I": 1}, time={"end": people}, replicates=replicates, trajectories=False))
    seen = np.bincount(cube.total_infected.values.astype(int), minlength=people)
    assert stats.chisquare(seen, replicates * still_to_come(people - 1, 1)).pvalue > 1e-3


def test_a_large_well_mixed_city_approaches_the_equations():
    def distance(b, k, end):
        parameters = {"people": 20_000, "radius": 1000, "p_infect": b / 20_000, "p_recover": k, "move_sd": 0}
        cube = sweep(city(parameters, initial={"I": 400}, time={"end": end}, replicates=8))
        assert (cube.S + cube.I + cube.R == 20_000).all()
        truth = oracle.built_in("sir", {"b": b, "k": k}, [19_600, 400, 0], cube.time.values)
        return abs(cube.I.mean("replicate") - truth[1]).max() / 20_000

    assert distance(0.02, 0.005, 1000) < 0.008 < 0.03 < distance(0.5, 0.125, 40)


def test_the_newly_infected_neither_infect_nor_recover_in_the_same_step():
    cube = sweep(city({"radius": 1000, "p_recover": 1}, time={"end": 3}))
    assert cube.I.values.ravel().tolist() == [2, 298, 0, 0]
    assert (cube.peak_size, cube.peak_time, cube.peak_kind, cube.total_infected) == (298, 1, 0, 298)
    assert not {"error", "step"} & set(cube)


def test_a_run_depends_on_its_seed_and_replicate_alone():
    many = sweep(city({"shape": ["square", "circle"], "radius": [1, 2]}, replicates=5, seed=3))
    few = sweep(city({"shape": "circle"}, replicates=2, seed=3))
    assert_same_bits(few, many.sel(shape="circle", radius=2, replicate=[0, 1]))
    assert not few.I[0].equals(few.I[1])
    assert not few.I.equals(sweep(city({"shape": "circle"}, replicates=2, seed=4)).I)


def test_a_replay_is_the_cubes_run():
    content = city({"layout": ["uniform", "clusters"]}, replicates=3)
    _, outbreak = replay(read_study(content), 4, 30, range(31))
    np.testing.assert_array_equal(
        (outbreak.states == 1).sum(axis=1), sweep(content).I.sel(layout="clusters", replicate=1)
    )
