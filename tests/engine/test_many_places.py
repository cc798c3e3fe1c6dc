"""Beyond some dozens of groups, matrices are solved and multiplied by sparse methods, or from event to event."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis.equilibrium import periodic
from sir_pipeline.engine.equations import kernels
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.lanes.random import first_states, mixed
from sir_pipeline.engine.matrices import solve_each
from sir_pipeline.study.reader import read_study

from support import assert_same_bits, grouped, own_model, study

PLACES = 64
_RANDOM = np.random.default_rng(0)
SIZES, CONTACTS = _RANDOM.integers(1e3, 1e6, PLACES), _RANDOM.dirichlet(np.ones(PLACES), PLACES)
SEIR = {"S -> E": "b*S*contacts(I, N)", "E -> I": "E/3", "I -> R": "k*I"}


def places(flows, **keys):
    return grouped(CONTACTS, {"population": SIZES}, model=own_model(flows, "b k", "E I"), **keys)


@pytest.mark.parametrize("density", [0.02, 0.9])
def test_large_systems_agree_with_numpy_and_a_singular_one_spoils_no_other(density):
    random = np.random.default_rng(1)
    matrices = random.normal(size=(3, 90, 90)) * (random.random((3, 90, 90)) < density) + np.eye(90)[::-1]
    matrices[:, :, 7], matrices[1, :, 30] = 1, 0
    right = random.normal(size=(3, 90, 2))
    found = np.moveaxis(solve_each(np.moveaxis(matrices, 0, 2), np.moveaxis(right, 0, 2)), 2, 0)
    assert found[::2] == approx(np.linalg.solve(matrices[::2], right[::2])) and np.isnan(found[1]).all()


def test_a_single_run_in_one_lane_has_the_bits_that_it_has_in_a_sweep(monkeypatch):
    widths, named = [], kernels.kernel_called
    monkeypatch.setattr(
        kernels, "kernel_called", lambda shape, width, write: widths.append(width) or named(shape, width, write)
    )
    closing = {"when": "total(past(I, 3)) > 2e4", "for": 20, "scale": {"b": 0.4}}
    content = places(SEIR, changes=[closing], measures={"most": {"max": "E"}})
    alone, swept = (sweep(content | {"parameters": {"b": b, "k": 0.2}}) for b in (0.7, [0.5, 0.7]))
    assert widths[0] == 1 < widths[-1] and alone.status == 1
    assert_same_bits(alone, swept.sel(b=0.7))


def test_products_that_share_a_pass_over_a_matrix_agree_with_scipy():
    """Each stage has a product of its own with the contacts, and each compartment one with the moves."""
    flows = SEIR | {"S -> E": "b*S*(contacts(I, N) + contacts(E, N)^2)"}
    contacts, moves, sizes = CONTACTS[:11, :11] * 5, CONTACTS[11:22, :11] * (1 - np.eye(11)) / 9, SIZES[:11]
    content = grouped(contacts, {"population": sizes, "initial_I": range(11)}, model=own_model(flows, "b k", "E I"))
    content["groups"]["age"]["moves"] = moves.tolist()
    cube = sweep(content | {"initial": None})

    def slopes(_, y):
        S, E, I, _ = y = y.reshape(4, -1)
        new = 0.5 * S * (contacts @ (I / y.sum(axis=0)) + (contacts @ (E / y.sum(axis=0))) ** 2)
        return ([-new, new - E / 3, E / 3 - 0.2 * I, 0.2 * I] + y @ moves - y * moves.sum(axis=1)).ravel()

    start = np.concatenate([sizes - range(11), [0] * 11, range(11), [0] * 11])
    truth = solve_ivp(slopes, (0, 100), start, "DOP853", cube.time.values, rtol=1e-11, atol=1e-9).y
    found = cube[list("SEIR")].to_dataarray().transpose("variable", "age", "time").values.reshape(44, -1)
    assert cube.status == 1 and abs(found - truth).max() <= 1e-6 * sizes.sum() < cube.peak_size / 1e4


@pytest.mark.parametrize(("weight", "products"), [(0.5, 2), ([0.2, 0.5, 3], 3)], ids=["shared", "by member"])
def test_compartments_that_infect_alike_take_one_product_with_each_matrix(weight, products):
    """The weight of E is that of the age that is infected, so it can pass the matrix of places and not the other."""
    by_age, by_place, weights = CONTACTS[:3, :3] * 20, CONTACTS[3:7, :4] * 15, np.broadcast_to(weight, 3)
    ages = [{"name": f"a{n}", "population": 4000} | ({"w": weights[n]} if products > 2 else {}) for n in range(3)]
    towns = [{"name": f"p{n}", "share": 0.25, "initial_I": n} for n in range(4)]
    content = study(
        model=own_model(SEIR | {"S -> E": "b*S*(contacts(I, N) + w*contacts(E, N))"}, "b k w", "E I"),
        groups={"age": {"members": ages, "contacts": by_age}, "place": {"members": towns, "contacts": by_place}},
        parameters={"b": 0.5, "k": 0.2} | ({} if products > 2 else {"w": weight}),
        population=None,
        initial=None,
    )
    cube, formulas = sweep(content), Formulas(read_study(content).system)
    assert [formulas.graph.nodes[n].operation for n in formulas.varying(formulas.derivatives)].count("mix") == products

    def slopes(_, y):
        S, E, I, _ = y.reshape(4, 3, 4)
        new = 0.5 * S * ((by_age @ I + weights[:, None] * (by_age @ E)) @ by_place.T) / 1000
        return np.ravel([-new, new - E / 3, E / 3 - 0.2 * I, 0.2 * I])

    start = cube[list("SEIR")].isel(time=0).to_dataarray().values.ravel()
    truth = solve_ivp(slopes, (0, 100), start, "DOP853", cube.time.values, rtol=1e-11, atol=1e-9).y
    assert abs(cube.I.transpose("age", "place", "time").values.reshape(12, -1) - truth[24:36]).max() < 1e-6 * 12000
    assert cube.peak_size > 1000


def test_rt_is_the_spectral_radius():
    cube = sweep(places(SEIR, measures={"Rt": {"curve": "reproduction_number"}}, time={"end": 300, "save_every": 100}))
    shares = cube.S.transpose("time", "age").values / SIZES
    expected = [abs(np.linalg.eigvals(2.5 * each[:, None] * CONTACTS)).max() for each in shares]
    assert cube.Rt.values == approx(expected, rel=1e-9) and expected[-1] < 0.5


def test_an_endemic_state_is_stable_though_it_fades_to_nothing_along_a_chain():
    contacts, rates = np.eye(40) + 0.01 * (np.eye(40, k=1) + np.eye(40, k=-1)), np.append(np.full(39, 0.1), 0.5)
    content = grouped(contacts, {"population": [1e5] * 40, "b": rates}, model="sirs", parameters={"k": 0.2, "w": 0.01})
    found = analyse(content, "equilibrium").data
    assert found.I.min() == 0 and found.I.max() > 1000
    assert found.stable == 1 and found.damping_time == approx(100)  # Far from the outbreak, immunity just wanes.


def test_the_figure_of_equilibria_keeps_the_axes_that_matter_and_no_others():
    keys = {"parameters": {"b": [0.1, 0.5, 1], "k": 0.2, "w": 0.01}, "initial": {"I": [1, 10]}, "model": "sirs"}
    found = analyse(grouped(np.full((80, 80), 1 / 80), {"population": [1e4] * 80}, **keys), "equilibrium")
    fixed = found.figure.texts[-1].get_text().partition("Fixed:")[2]
    assert "initial_I" in fixed and "b =" not in fixed


def test_seasons_that_differ_by_place_agree_with_floquet_multipliers(monkeypatch):
    monkeypatch.setattr(periodic, "_VALUES_AT_ONCE", 5000)  # In some parts of the season, a place has no infection.
    contacts, phases = np.eye(4) + 0.3 * np.eye(4, k=1) + 0.1 * np.eye(4, k=-3), np.arange(4.0)
    keys = {"model": own_model(SEIR, "b k", "E I"), "parameters": {"b": "max(0, cos(t/5 + phase))^3", "k": 0.2}}
    content = grouped(contacts, {"population": [1e4] * 4, "phase": phases}, **keys)
    number = analyse(content, "equilibrium").data.reproduction_number.item()

    def slopes(t, y):
        E, I = y.reshape(2, 4, 8)
        infections = np.maximum(0, np.cos(t / 5 + phases))[:, None] ** 3 * (contacts @ I) / number
        return np.ravel([infections - E / 3, E / 3 - 0.2 * I])

    monodromy = solve_ivp(slopes, (0, 10 * np.pi), np.eye(8).ravel(), rtol=1e-10, atol=1e-13).y[:, -1].reshape(8, 8)
    assert abs(np.linalg.eigvals(monodromy)).max() == approx(1, abs=1e-5)


def test_places_with_equal_contact_rates_share_one_endemic_state():
    data = analyse(places(SEIR | {"R -> S": "R/100"}), "equilibrium").data
    assert data.I.values / SIZES == approx(np.full(PLACES, (1 - 1 / 2.5) * 5 / (3 + 5 + 100)), rel=1e-9)
    assert data.stable == 1


def by_the_direct_method(replicate, people, contacts, travel, end):
    """SIR in (compartment, age, place), with every rate worked out afresh, from the same random numbers."""
    turns = np.arange(1, 10**5, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    draws = ((mixed(first_states(7, np.array([replicate])).view(np.uint64) + turns) >> 12) + 0.5) / 2**52
    time, (S, I, _) = 0.0, people
    for waiting, choosing in draws[:-1].reshape(-1, 2):
        force = contacts[0] @ (I / np.maximum(people.sum(axis=0), 1)) @ contacts[1].T
        own, away = np.stack([0.5 * S * force, 0.2 * I], -1), np.moveaxis(people, 0, -1)[..., None] * travel[:, None]
        sums = np.append(own, away).cumsum()
        if (time := time - np.log(waiting) / max(sums[-1], 1e-99)) > end:
            return people
        if (chosen := sums.searchsorted(choosing * sums[-1])) < own.size:
            age, place, source = np.unravel_index(chosen, own.shape)
            people[[source, source + 1], age, place] += -1, 1
        else:
            age, place, source, target = np.unravel_index(chosen - own.size, away.shape)
            people[source, age, [place, target]] += -1, 1


@pytest.mark.parametrize(("travelling", "end"), [(0.002, 60), (0, 1e12)], ids=["with travel", "long after the end"])
def test_events_among_many_places_are_those_of_the_direct_method(travelling, end):
    """Couplings span 20 orders of magnitude. Rounding that a product kept would bring the infection back."""
    count, random = 21, np.random.default_rng(2)
    contacts = np.array([[1.0, 0.3], [0.2, 0.8]]), np.eye(count) + 10 ** random.uniform(-21, -0.5, (count, count))
    travel = travelling * random.random((count, count)) * (random.random((count, count)) < 0.7) * (1 - np.eye(count))
    travel[3] = 0
    ages = [{"name": name, "population": 20 * count} for name in ("young", "old")]
    towns = [{"name": f"p{n}", "share": f"1/{count}", "initial_I": 2 * (n < 4)} for n in range(count)]
    groups = {
        "age": {"members": ages, "contacts": contacts[0]},
        "place": {"members": towns, "contacts": contacts[1]} | ({"moves": travel} if travelling else {}),
    }
    keys = {"method": "gillespie", "seed": 7, "time": {"end": end, "save_every": end}}
    content = study(groups=groups, population=None, initial=None, **keys)
    cube = sweep(content | {"replicates": 40})
    people = cube[["S", "I", "R"]].to_dataarray().transpose("replicate", "time", "variable", "age", "place").values
    assert (cube.status == 1).all() and cube.total_infected.median() > 300
    for replicate in (0, 39):
        start, final = people[replicate]
        assert (final == by_the_direct_method(replicate, start.copy(), contacts, travel, end)).all()
    assert_same_bits(sweep(content | {"replicates": 3}), cube.isel(replicate=slice(3)))
