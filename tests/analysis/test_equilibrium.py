import mpmath
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytest import approx

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis.equilibrium import store
from sir_pipeline.analysis.equilibrium.steady import SearchStatus
from sir_pipeline.study.reader import read_study

from support import axis, own_model, study

RATES = [1e-5, 3e-3, 0.7, 1e3]
NUMBERS = [0.01, 1 - 1e-6, 1 + 1e-6, 1.01, 3, 1e4]
N = 1000


@pytest.fixture
def solved(tmp_path):
    def solve(threshold=None, **keys):
        content = study(**{"time": {"end": 1, "step": 1}} | keys)
        store.write_equilibria(read_study(content), threshold, tmp_path / "equilibrium.zarr")
        return xr.open_zarr(tmp_path / "equilibrium.zarr").load()

    return solve


def close(found, expected, rtol=1e-8):
    assert_allclose(
        found, (expected + xr.zeros_like(found)).transpose(*found.dims), rtol=rtol, atol=1e-20, err_msg=found.name
    )


def check_states(found, number, free, endemic, persists=True):
    close(found.reproduction_number, number)
    is_endemic = (number > 1) & persists
    close(found.endemic, is_endemic * 1.0)
    for name in endemic:
        close(found[name], N * xr.where(is_endemic, endemic[name], free.get(name, 0)))
    close(found.stable, ((number < 1) | is_endemic) * 1.0)
    assert (found.answer == 0).all()


def check_spiral(found, trace, determinant):
    """Against the roots of x^2 + trace*x + determinant, where there is an endemic state."""
    gap = determinant - trace**2 / 4
    root = np.sqrt(abs(gap))
    endemic = found.endemic == 1
    close(found.period.where(endemic), (2 * np.pi / root).where(endemic & (gap > 0)))
    close(
        found.damping_time.where(endemic), xr.where(gap > 0, 2 / trace, (trace / 2 + root) / determinant).where(endemic)
    )


def test_sis(solved):
    found = solved(model="sis", parameters={"R0": NUMBERS, "k": RATES, "b": "R0*k"})
    check_states(found, found.R0, {"S": 1}, {"S": 1 / found.R0, "I": 1 - 1 / found.R0})
    close(found.damping_time, 1 / abs(found.k * (found.R0 - 1)))
    assert found.period.isnull().all()


def test_sirs(solved):
    found = solved(model="sirs", parameters={"R0": NUMBERS, "k": RATES, "w": [0, *RATES], "b": "R0*k"})
    R0, k, w = found.R0, found.k, found.w
    I = (1 - 1 / R0) * w / (k + w)
    check_states(found, R0, {"S": 1}, {"S": 1 / R0, "I": I, "R": k * I / w}, persists=w > 0)
    check_spiral(found, R0 * k * I + w, R0 * k * I * (k + w))


def test_sir_vital(solved):
    found = solved(model="sir_vital", parameters={"R0": NUMBERS, "k": RATES, "mu": [0, *RATES], "b": "R0*(k + mu)"})
    R0, k, mu = found.R0, found.k, found.mu
    I = (1 - 1 / R0) * mu / (k + mu)
    check_states(found, R0, {"S": 1}, {"S": 1 / R0, "I": I, "R": k * I / mu}, persists=mu > 0)
    check_spiral(found, mu * R0, mu * (k + mu) * (R0 - 1))


def test_sir_vaccination(solved):
    parameters = {"R0": NUMBERS, "k": RATES, "mu": RATES, "v": [0, 0.5, 0.999], "u": [0, *RATES]}
    found = solved(model="sir_vaccination", parameters=parameters | {"b": "R0*(k + mu)*(mu + u)/(mu*(1 - v))"})
    R0, k, mu, v, u = (found[name] for name in parameters)
    free = (1 - v) * mu / (mu + u)
    S, I = free / R0, (1 - 1 / R0) * (1 - v) * mu / (k + mu)
    check_states(found, R0, {"S": free, "R": (v * mu + u) / (mu + u)}, {"S": S, "I": I, "R": v + (k * I + u * S) / mu})
    check_spiral(found, (mu + u) * R0, (mu + u) * (k + mu) * (R0 - 1))


def test_sir_vaccination_without_births_or_with_everyone_vaccinated(solved):
    found = solved(
        "v", model="sir_vaccination", parameters={"b": RATES, "k": 0.1, "mu": [0, 0.01], "v": [0, 1], "u": [0, 0.1]}
    )
    b, mu, v, u = found.b, found.mu, found.v, found.u
    free = xr.where(mu > 0, (1 - v) * mu / (mu + u), (u == 0) * 1.0)
    number = b * free / (0.1 + mu)
    close(found.reproduction_number, number)
    close(found.S, N * xr.where((number > 1) & (mu > 0), (0.1 + mu) / b, free))
    critical = 1 - (0.1 + mu) * (mu + u) / (b * mu)
    close(found.critical_v, critical.where((mu > 0) & (critical >= 0)))


def test_seir(solved):
    parameters = {"R0": NUMBERS, "sigma": RATES, "k": RATES, "mu": [0, *RATES], "w": [0, *RATES]}
    found = solved(model="seir", parameters=parameters | {"b": "R0*(k + mu)*(sigma + mu)/sigma"})
    R0, sigma, k, mu, w = (found[name] for name in parameters)
    exposed, recovered = (k + mu) / sigma, k / (mu + w)
    I = (1 - 1 / R0) / (exposed + 1 + recovered)
    check_states(found, R0, {"S": 1}, {"S": 1 / R0, "E": exposed * I, "I": I, "R": recovered * I}, persists=mu + w > 0)


@pytest.mark.parametrize(
    ("R0", "sigma", "k", "mu"), [(15, 1 / 8, 1 / 5, 1 / 25550), (1.01, 1e3, 0.7, 3e-3), (3, 1e3, 1e3, 1e-5)]
)
def test_seir_eigenvalues_against_fifty_digits(solved, R0, sigma, k, mu):
    found = solved(
        model="seir", parameters={"b": R0 * (k + mu) * (sigma + mu) / sigma, "sigma": sigma, "k": k, "mu": mu}
    )
    with mpmath.workdps(50):
        R0, sigma, k, mu = map(mpmath.mpf, (R0, sigma, k, mu))
        contact = (k + mu) * (sigma + mu) / sigma
        roots = mpmath.eig(
            mpmath.matrix([[-mu * R0, 0, -contact], [mu * (R0 - 1), -sigma - mu, contact], [0, sigma, -k - mu]]),
            right=False,
        )
        slowest = complex(max(roots, key=mpmath.re))
    assert found.damping_time == approx(-1 / slowest.real, rel=1e-7)
    assert found.period == approx(2 * np.pi / abs(slowest.imag), rel=1e-8)


def agrees_with_a_long_run(found, keys, end):
    cube = sweep(study(**keys, time={"end": end}, trajectories=False))
    for name in keys["model"]["compartments"]:
        assert_allclose(found[name], cube[f"final_{name}"], rtol=1e-6, atol=1e-6)


def test_two_groups(solved):
    flows = {
        "S1 -> I1": "c*S1*(3*I1/N1 + I2/N2)",
        "S2 -> I2": "c*S2*(0.5*I1/N1 + 2*I2/N2)",
        "I1 -> S1": "k*I1",
        "I2 -> R2": "2*k*I2",
        "R2 -> S2": "0.1*R2",
    }
    model = own_model(flows, "c k", "I1 I2", define={"N1": "S1 + I1", "N2": "S2 + I2 + R2"})
    keys = {
        "model": model,
        "parameters": {"c": [0.02, 0.2, 2], "k": 0.2},
        "population": None,
        "initial": {"S1": 299, "I1": 1, "S2": 700},
    }
    found = solved(**keys)
    close(found.reproduction_number, found.c * max(np.linalg.eigvals([[3 / 0.2, 1 / 0.4], [0.5 / 0.2, 2 / 0.4]])))
    assert found.endemic.values.tolist() == [0, 1, 1]
    agrees_with_a_long_run(found, keys, 3000)


def test_host_and_vector(solved):
    flows = {
        "Sh -> Ih": "a*0.5*Sh*Iv/Nh",
        "Ih -> Sh": "r*Ih",
        "Sv -> Iv": "a*0.4*Sv*Ih/Nh",
        "-> Sv": "emergence",
        "Sv ->": "g*Sv",
        "Iv ->": "g*Iv",
    }
    model = own_model(flows, "a r g emergence", "Ih Iv", define={"Nh": "Sh + Ih"})
    parameters = {"a": [0.01, 0.3], "r": 0.05, "g": 0.1, "emergence": 500}
    keys = {"model": model, "parameters": parameters, "population": None, "initial": {"Sh": 990, "Ih": 10, "Sv": 100}}
    found = solved("a", **keys)
    per_bite = np.sqrt(5 * 0.5 * 0.4 / (0.05 * 0.1))  # Ross and Macdonald's, with five mosquitoes a person
    close(found.reproduction_number, found.a * per_bite)
    close(found.critical_a, 1 / per_bite)
    agrees_with_a_long_run(found, keys, 3000)


@pytest.mark.parametrize(
    ("flows", "infected"),
    [
        (
            {
                "S -> I": "S*I/N",
                "I -> R": "k*I",
                "-> S": "0.1*N*(1 - N/5000)",
                "S ->": "0.01*S",
                "I ->": "0.03*I",
                "R ->": "0.01*R",
            },
            "I",
        ),
        ({"S -> I": "S*I/N", "I -> R": "k*I", "-> S": "20", "S ->": "0.01*S", "I ->": "0.2*I", "R ->": "0.01*R"}, "I"),
        ({"S -> I": "S*I/N/(1 + I/100)", "I -> S": "k*I"}, "I"),
        ({"S -> I": "S*I/N", "S -> J": "0.9*S*J/N", "I -> S": "k*I", "J -> S": "k*J"}, "I J"),
        ({"S -> I": "S*I/N", "S -> J": "0.5*S*J/N", "I -> S": "k*I", "J -> S": "k*J", "I -> J": "2*I*J/N"}, "I J"),
    ],
    ids=["logistic births", "deaths from disease", "saturating", "one strain wins", "superinfection"],
)
def test_other_models_settle_where_long_runs_do(solved, flows, infected):
    keys = {
        "model": own_model(flows, "k", infected),
        "parameters": {"k": [0.1, 0.3, 2]},
        "initial": dict.fromkeys(infected.split(), 1),
    }
    agrees_with_a_long_run(solved(**keys), keys, 5000)


def test_prior_immunity_counts_and_helpers_have_thresholds(solved):
    found = solved(
        "v", parameters={"b": [0.05, 0.4, 0.6], "k": 0.1, "v": 0.5}, initial={"I": 1, "R": "v*(population - 1)"}
    )
    close(found.reproduction_number, found.b * 10 * 0.5005)
    close(found.critical_v, ((1 - 0.1 / found.b) * 1000 / 999).where(found.b > 0.1))
    assert (found.endemic == 0).all()


def test_vaccination_into_two_lasting_classes_splits_as_the_flows_do(solved):
    model = own_model(
        {"S -> I": "S*I/N", "V -> I": "V*I/N", "I -> R": "k*I", "S -> V": "0.3*S", "S -> R": "0.1*S"}, "k"
    )
    found = solved(model=model, parameters={"k": 0.5})
    assert (found.V, found.R, found.reproduction_number) == approx((750, 250, 1.5))


def test_without_recovery_the_number_is_infinite_and_all_are_infected(solved):
    found = solved(model="si", parameters={"b": [0, 0.5]})
    assert found.reproduction_number.values.tolist() == [0, np.inf]
    assert found.I.values == approx([0, N])


def test_exactly_at_the_threshold_there_is_no_endemic_state(solved):
    found = solved(model="sir_vital", parameters={"k": axis(0.1, 0.9, 9), "mu": 0.03, "b": "k + mu"})
    assert (found.endemic == 0).all() and found.damping_time.isnull().all()


@pytest.mark.parametrize(
    ("keys", "answer"),
    [
        ({"model": "sir_inflow", "parameters": {"b": 2, "k": 1, "v": 0.5}}, SearchStatus.POPULATION_DOES_NOT_SETTLE),
        (
            {"model": "sir_vital", "parameters": {"b": 2, "k": 1, "mu": 0.1, "births": [0.09, 0.11]}},
            SearchStatus.POPULATION_DOES_NOT_SETTLE,
        ),
        ({"parameters": {"b": "2 + cos(t)", "k": 1}}, SearchStatus.DEPENDS_ON_TIME),
        (
            {"model": own_model({"S -> I": "b*S*(I/N + 0.01)", "I -> S": "k*I"}, "b k")},
            SearchStatus.INFECTION_IS_IMPORTED,
        ),
        (
            {"model": own_model({"S -> I": "b*S*I/N", "I ->": "k*I", "S ->": "S/90", "-> S": "N/90"}, "b k")},
            SearchStatus.ENDEMIC_STATE_NOT_FOUND,
        ),
    ],
)
def test_a_question_without_an_answer_gets_nan_and_a_reason(solved, keys, answer):
    found = solved(**keys)
    assert (found.answer == answer).all()
    assert found.S.isnull().all() and found.endemic.isnull().all() and found.stable.isnull().all()


def test_changes_count_if_they_fall_within_the_span(solved):
    found = solved(parameters={"b": 0.5, "k": 0.1, "start": [0.5, 2]}, changes=[{"at": "start", "set": {"b": "b/2"}}])
    assert found.reproduction_number.values == approx([2.5, 5])
    assert "end of the span" in found.comment


def test_axes_without_effect_are_not_repeated_and_blocks_do_not_matter(solved, monkeypatch):
    counts, compute = [], store.steady_states
    monkeypatch.setattr(
        store, "steady_states", lambda study, points, count: counts.append(count) or compute(study, points, count)
    )
    monkeypatch.setattr(store, "_BLOCK_VALUES", 9 * 7)
    monkeypatch.setattr(store, "_CHUNK_VALUES", 12)
    found = solved(model="sis", parameters={"b": axis(1, 2, 5), "k": axis(0.1, 0.5, 3)}, initial={"I": [1, 2, 3, 4, 5]})
    assert sum(counts) == 15 and len(counts) > 1
    close(found.I, N * (1 - found.k / found.b) + 0 * found.initial_I)


def test_a_threshold_next_to_impossible_values(solved):
    initial = {"I": 5, "R": "(v + 0.04)*population"}
    found = solved("v", parameters={"R0": [8, 18, 1000], "b": "R0*k", "k": 0.1, "v": 0.5}, initial=initial)
    close(found.critical_v, 0.96 - 1 / found.R0)


VECTORS = {"Sh -> Ih": "0.2*Sh*Iv/1000", "Sv -> Iv": "0.1*Sv*Ih/1000", "Iv -> Sv": "0.1*Iv"}


def test_infected_vectors_and_reservoirs_do_not_become_people(solved):
    model = own_model(VECTORS | {"Ih -> Sh": "0.1*Ih"}, "", "Ih Iv")
    keys = {"model": model, "parameters": {}, "population": 6000, "initial": {"Sv": 4500, "Iv": [0.001, 500]}}
    found = solved(**keys)
    assert found.reproduction_number[1] == approx(np.sqrt(10))
    agrees_with_a_long_run(found, keys, 3000)
    model = own_model({"S -> I": "1e-4*S*W", "I -> S": "0.1*I", "-> W": "I", "W ->": "W/3"}, "", "I W")
    found = solved(model=model, parameters={}, population=None, initial={"S": 1000, "W": 1e5})
    assert (found.reproduction_number, found.I, found.W) == approx((3, 2000 / 3, 2000))


def test_lasting_immunity_ends_an_outbreak_that_vectors_carry(solved):
    model = own_model(VECTORS | {"Ih -> Rh": "0.1*Ih"}, "", "Ih Iv")
    found = solved(model=model, parameters={}, population=None, initial={"Sh": 1000, "Sv": 4500, "Iv": 500})
    assert (found.answer, found.endemic, found.stable, found.Sh) == (0, 0, 0, 1000)


@pytest.mark.parametrize(
    ("infection", "recovery", "number", "infected"),
    [
        ("0.5*S*max(I, 0)/N", "0.1*I", 5, 800),
        ("0.5*S*I/N", "min(I, 100*I/N)", 5, 800),
        ("0.5*S*I/N", "min(100*I/N, I)", 5, 800),
    ],
)
def test_kinks_at_the_disease_free_state(solved, infection, recovery, number, infected):
    found = solved(model=own_model({"S -> I": infection, "I -> S": recovery}, ""), parameters={})
    assert (found.reproduction_number, found.I, found.stable) == approx((number, infected, 1))


def test_incidence_that_is_infinitely_steep_at_first(solved):
    found = solved(model=own_model({"S -> I": "S*sqrt(I)/N", "I -> S": "0.09*I"}, ""), parameters={})
    assert (found.reproduction_number, found.I) == (np.inf, approx(100))


def test_rounding_noise_is_not_an_endemic_state(solved):
    flows = {
        "S -> I": "b*S*I",
        "I -> R": "0.1*I",
        "-> S": "N/1000",
        "S ->": "S/1000",
        "I ->": "0.011*I",
        "R ->": "R/1000",
    }
    found = solved(model=own_model(flows, "b"), parameters={"b": axis(2e-4, 2e-3, 40)})
    assert (found.answer == SearchStatus.ENDEMIC_STATE_NOT_FOUND).all()


def test_a_chain_of_stages_that_nobody_enters_does_not_oscillate(solved):
    flows = {"S -> E": "b*S*I/N", "E -> I": "E/3", "I -> R": "k*I"}
    model = {"compartments": list("SEIR"), "infected": ["E", "I"], "parameters": ["b", "k"], "flows": flows}
    found = solved(model=model | {"stages": {"E": 8, "I": 8}}, parameters={"b": 0, "k": 0.2})
    assert np.isnan(found.period) and found.damping_time == approx(1 / (8 * 0.2), rel=1e-12)


def test_the_summary_gives_the_reproduction_numbers_and_the_threshold():
    content = study(parameters={"b": [0.3, 0.5], "k": 0.2}, changes=[{"at": 10, "scale": {"b": 0.5}}])
    text = repr(analyse(content, "equilibrium", threshold="b"))
    assert "state is 0.75 to 1.25. At the start, it is 1.5 to 2.5. It is 1 where b is 0.4." in text
