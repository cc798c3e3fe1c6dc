"""Models in groups, against the final-size equation, the next-generation matrix and scipy."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from sir_pipeline import analyse, sweep
from sir_pipeline.study.reader import read_study

import oracle
from support import assert_same_bits, axis, grouped, made, own_model, study


def random_groups(seed, count=5):
    generator = np.random.default_rng(seed)
    contacts = generator.uniform(0, 1, (count, count)) * (generator.random((count, count)) < 0.8)
    columns = {"population": 10 ** generator.uniform(3, 7, count)}
    return contacts, columns | {name: generator.uniform(0.5, 1.5, count) for name in ("infectiousness", "s", "k")}


@pytest.mark.parametrize("seed", range(3))
def test_attack_rates_and_reproduction_numbers_on_random_matrices(tmp_path, seed):
    contacts, columns = random_groups(seed)
    sizes, infectiousness, susceptibility, k = columns.values()
    content = grouped(
        contacts,
        columns,
        parameters={"b": "b0*s", "b0": [0.8, 1.5]},
        initial={"I": "1e-4*population"},
        time={"end": 1000},
        measures={"cases": {"total": "infections", "by": "age"}, "Rt": {"start": "reproduction_number"}},
        outputs={"equilibrium": {"threshold": "b0"}},
    )
    target = made(tmp_path, content)
    cube, steady = (xr.open_zarr(target.folder / f"{name}.zarr") for name in ("cube", "equilibrium"))
    for b0 in (0.8, 1.5):
        force, infected = b0 * susceptibility[:, None] * contacts * infectiousness / k, np.ones(5)
        for _ in range(5000):
            infected = 1 - (1 - 1e-4) * np.exp(-force @ infected)
        number = abs(np.linalg.eigvals(force)).max()
        assert (cube.cases.sel(b0=b0) / sizes).values == approx(infected - 1e-4, rel=1e-4)
        assert float(cube.Rt.sel(b0=b0)) == approx(number * (1 - 1e-4), rel=1e-10)
        assert float(steady.reproduction_number.sel(b0=b0)) == approx(number, rel=1e-10)
        assert float(steady.critical_b0.sel(b0=b0)) == approx(b0 / number, rel=1e-8)
    assert cube.total_infected.values == approx(cube.cases.sum("age").values, rel=1e-9)


COUNTED_IN_FULL = own_model(
    {"S -> I": "force*S", "I -> R": "k*I"}, "b k", define={"force": "b*I/alive", "alive": "I + S + R"}
)


@pytest.mark.parametrize("model", ["sir", COUNTED_IN_FULL])
@pytest.mark.parametrize("contacts", [[[1]], [[0.2, 0.5, 0.3], [0, 1, 0], [0.6, 0.1, 0.3]]])
def test_groups_that_are_alike_give_the_ungrouped_result(model, contacts):
    cube = sweep(grouped(contacts, {"population": [1000] if len(contacts) == 1 else [200, 500, 300]}, model=model))
    plain = sweep(study())
    assert cube.I.dims == ("age", "time") and cube.I.sum("age").values == approx(plain.I.values, abs=2e-3)
    assert [float(cube.peak_size), float(cube.peak_time)] == approx(
        [float(plain.peak_size), float(plain.peak_time)], 1e-5
    )


HOME, SCHOOL = np.array([[1, 2, 0.2], [0.5, 2, 0.3], [0.1, 1, 1]]), np.array([[6, 1, 0], [0.3, 0, 0], [0, 0, 0]])
AGEING = np.array([[0, 0.002, 0], [0, 0, 0.001], [0, 0, 0]])
EVERYTHING = study(
    model="sirs",
    population=None,
    groups={
        "age": {
            "members": [
                {
                    "name": "child",
                    "population": 2e4,
                    "initial_I": 5,
                    "care": {"table": {"time": [0, 50], "care": [1, 0.6]}},
                },
                {"name": "adult", "population": 6e4, "k": "2*k"},
                {"name": "old", "population": 0},
            ],
            "contacts": [{"matrix": HOME, "weight": 0.5}, {"matrix": SCHOOL, "weight": "open"}],
            "moves": AGEING,
        }
    },
    parameters={"b": "0.1*care", "care": 1, "k": 0.2, "w": 0.02, "open": 1},
    initial=None,
    changes=[
        {"at": 10, "for": 20, "set": {"open": 0.2}},
        {"at": 20, "in": ["adult", "old"], "scale": {"b": 0.7}},
        {"at": 30, "in": "child", "move": {"S -> R": "0.3*S"}},
    ],
    measures={
        "share": {"curve": "I/N", "by": "age"},
        "leaving": {"final": "total(k*I)"},
        "most": {"max": "I", "in": "old"},
    },
)


@pytest.fixture(scope="module")
def by_scipy():
    def slopes(t, y, _):
        state = S, I, R = y.reshape(3, 3)
        b = 0.1 * np.array([0.6 if start >= 50 else 1, *[0.7 if start >= 20 else 1] * 2])
        new = b * S * ((0.5 * HOME + (0.2 if 10 <= start < 30 else 1) * SCHOOL) @ (I / (S + I + R + 1e-300)))
        recovered = np.array([0.2, 0.4, 0.2]) * I
        own = np.array([0.02 * R - new, new - recovered, recovered - 0.02 * R])
        return (own + state @ AGEING - state * AGEING.sum(axis=1)).ravel()

    curves = np.zeros((9, 101))
    curves[[0, 1, 3], 0] = 2e4 - 5, 6e4, 5
    for start, stop in ((0, 10), (10, 20), (20, 30), (30, 50), (50, 100)):
        curves[[0, 6], start] += (start == 30) * 0.3 * curves[0, start] * np.array([-1, 1])
        curves[:, start : stop + 1] = oracle.solve(slopes, curves[:, start], np.arange(start, stop + 1.0))
    return curves.reshape(3, 3, 101)


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
@pytest.mark.slow
def test_layers_moves_changes_tables_and_a_group_that_starts_empty(by_scipy, method):
    cube = sweep(EVERYTHING | {"method": method})
    assert cube.status == 1
    assert abs(np.array([cube.S, cube.I, cube.R]) - by_scipy).max() <= 1e-6 * 8e4
    assert cube.share.values[:, 1:] == approx((by_scipy[1] / (by_scipy.sum(axis=0) + 1e-300))[:, 1:], rel=1e-3)
    assert float(cube.leaving) == approx(by_scipy[1, :, -1] @ [0.2, 0.4, 0.2], rel=1e-4)
    assert float(cube.most) == approx(by_scipy[1, 2].max(), rel=2e-3)


@pytest.mark.slow
def test_the_stored_study_runs_again_to_the_same_bits_on_disk(tmp_path):
    cube = sweep(EVERYTHING)
    assert_same_bits(cube, sweep(json.loads(cube.attrs["study"]), store=tmp_path / "my.zarr"))


def test_other_numbers_need_no_other_kernel():
    first, second = (read_study(grouped(*random_groups(seed), parameters={"b": "s"})).system for seed in (0, 1))
    assert first.key == second.key and first != second


def test_an_endemic_state_with_travel_and_an_empty_group(tmp_path):
    contacts, moves = [[1, 0.2, 0.1], [0.1, 0.5, 0.1], [1, 1, 1]], [[0, 0.01, 0], [0.03, 0, 0], [0, 0, 0]]
    content = grouped(contacts, {"population": [1000, 3000, 0]}, model="sis", time={"end": 2000}, outputs="equilibrium")
    content["groups"]["age"]["moves"] = moves
    target = made(tmp_path, content)
    cube, steady = (xr.open_zarr(target.folder / f"{name}.zarr") for name in ("cube", "equilibrium"))
    assert (cube.status, steady.answer, steady.stable) == (1, 0, 1)
    assert (steady.S + steady.I).values == approx([3000, 1000, 0])
    assert steady.I.values == approx(cube.final_I.values, rel=1e-5)


@pytest.mark.slow
def test_every_output_takes_groups(tmp_path):
    seen = sweep(grouped(HOME, {"population": [200, 500, 300]}, parameters={"b": 0.2, "k": 0.25})).I.sel(age="g1")
    pd.DataFrame({"time": seen.time, "ill": seen}).to_csv(tmp_path / "ill.csv")
    outputs = {name: {"at": {"age": "g2"}} for name in ("peaks", "curves", "phase")}
    outputs |= {"convergence": {"methods": ["heun"], "steps": [0.1, 0.05]}, "report": {}}
    outputs |= {"sensitivity": {"n": 64, "of": ["final_R"]}, "fit": {"data": "ill.csv", "observe": {"ill": "second"}}}
    keys = {"parameters": {"b": axis(0.1, 0.4, 3), "k": axis(0.1, 0.4, 3)}, "outputs": outputs}
    content = grouped(HOME, {"population": [200, 500, 300]}, measures={"second": {"curve": "I", "in": "g1"}}, **keys)
    folder = made(tmp_path, content).folder
    assert pd.read_csv(folder / "fit.csv").value[:2].tolist() == approx([0.2, 0.25], rel=1e-4)
    assert pd.read_csv(folder / "convergence.csv").order[1] == approx(2, abs=0.05)
    table = pd.read_csv(folder / "groups.csv")
    assert (table.final_S + table.final_I + table.final_R).tolist() == approx([200, 500, 300] * 9)
    assert r"b\,S\,\operatorname{contacts}(I, N)" in (folder / "report.tex").read_text()


BY_AGE, BY_PLACE = np.array([[9, 3.5], [1.5, 5]]), np.array([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0.3, 0.7]])
THREE_GROUPINGS = study(
    model=own_model(
        {"S -> I": "b*S*contacts(I, N)", "I -> R": "k*I", "S[none] -> S[jabbed]": "0.01*S"},
        "b k",
        compartments=list("SIR"),
    ),
    groups={
        "age": {
            "members": [
                {"name": "young", "population": 3e4, "seen": 0.2},
                {"name": "old", "population": 7e4, "seen": 0.6},
            ],
            "contacts": BY_AGE,
        },
        "place": {
            "members": [
                {"name": "a", "share": 0.5, "initial_I": 20},
                {"name": "b", "share": 0.3},
                {"name": "c", "share": 0.2},
            ],
            "contacts": BY_PLACE,
        },
        "vaccine": {"members": [{"name": "none", "share": 1}, {"name": "jabbed", "share": 0, "b": "0.4*b"}]},
    },
    parameters={"b": 0.06, "k": 0.2},
    population=None,
    initial=None,
    changes=[{"at": 30, "in": ["old", "b"], "scale": {"infectiousness": 0.5}}],
    measures={"cases": {"new": "infections", "by": ["place", "age"]}, "reported": {"final": "total(seen*R)"}},
    time={"end": 90, "save_every": 10},
)


@pytest.fixture(scope="module")
def three_groupings():
    """(compartment or count, age, place, vaccine, time), with the product of the matrices formed in full."""

    def slopes(t, y, segment):
        S, I, R, _ = y.reshape(4, 2, 3, 2)
        weights = np.array([[1, 1, 1], [1, 0.5 if segment else 1, 1]])
        met = np.kron(BY_AGE, BY_PLACE) @ (weights * I.sum(axis=2) / (S + I + R).sum(axis=2)).ravel()
        new, doses = 0.06 * np.array([1, 0.4]) * S * met.reshape(2, 3, 1), 0.01 * S[..., :1] * np.array([-1, 1])
        return np.ravel([doses - new, new - 0.2 * I, 0.2 * I, new])

    start = np.zeros((4, 2, 3, 2))
    start[1, :, 0, 0] = 6, 14
    start[0, ..., 0] = np.outer([3e4, 7e4], [0.5, 0.3, 0.2]) - start[1, ..., 0]
    return oracle.solve(slopes, start.ravel(), np.arange(0.0, 91, 10), [30]).reshape(4, 2, 3, 2, -1)


def test_three_groupings_with_vaccination_and_a_change_of_infectiousness(three_groupings):
    cube = sweep(THREE_GROUPINGS)
    assert cube.I.dims == ("age", "place", "vaccine", "time") and cube.cases.dims == ("age", "place", "time")
    assert abs(np.array([cube.S, cube.I, cube.R]) - three_groupings[:3]).max() < 1e-6 * 1e5
    assert cube.cases.values[..., 1:] == approx(np.diff(three_groupings[3].sum(axis=2)), abs=0.2)


@pytest.mark.parametrize(
    "observe", ["total(seen*cases)", "seen*new_infections", "0.2*total(cases[young]) + total(cases[old])*seen[old]"]
)
@pytest.mark.slow
def test_a_fit_to_cases_that_are_reported_by_age(tmp_path, three_groupings, observe):
    counts = np.array([0.2, 0.6]) @ np.diff(three_groupings[3].sum(axis=(1, 2)))
    pd.DataFrame({"time": range(10, 91, 10), "y": counts}).to_csv(tmp_path / "seen.csv")
    content = THREE_GROUPINGS | {"parameters": {"b": [0.03, 0.1], "k": 0.2}}
    found = analyse(content, "fit", data=tmp_path / "seen.csv", observe={"y": observe}).data
    assert found.value.tolist() == approx([0.06, 0], abs=1e-6)
