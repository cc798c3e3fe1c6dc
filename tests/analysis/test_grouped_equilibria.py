"""Steady states of groups that differ greatly in size, hardly mix, or are empty."""

import numpy as np
import pytest
from pytest import approx

from sir_pipeline import analyse

from support import grouped, own_model, study

K, W = 0.2, 0.003


def equilibria(content):
    return analyse(content, "equilibrium").data


@pytest.mark.parametrize("seed", [1, 5, 9, 13, 85, 109])
def test_the_endemic_state_is_the_greatest_fixed_point_of_the_force_of_infection(seed):
    random, rates = np.random.default_rng(seed), np.array([0.1, 0.21, 2])
    count = random.integers(2, 6)
    sizes, contacts = np.round(10 ** random.uniform(2, 8, count)), np.diag(10 ** random.uniform(-0.7, 1, count))
    is_linked = random.random((count, count)) < random.choice([0, 0.2, 0.5])
    contacts += is_linked * 10 ** random.uniform(-7, 0, (count, count))
    found = equilibria(grouped(contacts, {"population": sizes}, model="sirs", parameters={"b": rates, "k": K, "w": W}))
    prevalence = np.ones((len(rates), count))
    for _ in range(20_000):
        force = rates[:, None] * prevalence @ contacts.T
        prevalence = force / (K + force * (1 + K / W))
    assert found.I.values / sizes == approx(prevalence, rel=1e-6, abs=1e-14) and (found.stable == 1).all()


def test_a_village_with_more_contacts_does_not_hide_a_citys_infection():
    content = grouped([[1, 0], [0, 3]], {"population": [1e6, 100]}, model="sis", parameters={"b": 0.3, "k": K})
    assert equilibria(content).I.values == approx([1e6 * (1 - K / 0.3), 100 * (1 - K / 0.9)])


@pytest.mark.parametrize("size", [0, 1e-9])
@pytest.mark.parametrize(
    "keys",
    [
        {"model": "sir_vital", "parameters": {"b": [0.1, 0.5], "k": K, "mu": 1 / 25550}},
        {"model": "sirs", "parameters": {"b": 0.3, "k": K, "w": [1 / 365, 1 / 7300]}, "stages": {"R": 50}},
    ],
    ids=["slow births", "oscillating"],
)
def test_an_empty_or_tiny_group_does_not_change_the_stability(keys, size):
    alone = equilibria(study(population=1e6, **keys))
    found = equilibria(grouped([[1, 1e-9 if size else 1], [1, 0]], {"population": [1e6, size]}, **keys))
    assert found.stable.values.tolist() == alone.stable.values.tolist()
    assert found.damping_time.values == approx(alone.damping_time.values, rel=1e-3, nan_ok=True)


def test_the_rates_of_an_empty_group_do_not_count():
    content = grouped(np.eye(2), {"population": [1e6, 0], "w": [W, 1e-6]}, model="sirs", parameters={"b": 0.1, "k": K})
    assert equilibria(content).damping_time == approx(1 / W)


def supply_limited(vaccination):
    flows = {"S -> I": "b*S*contacts(I, N)", "V -> I": "0.3*b*V*contacts(I, N)", "I -> R": "I/5", "S -> V": vaccination}
    columns = {"population": [1.2e5, 3.2e5, 8.4e5, 3.8e5, 3.4e5], "eligible": [0, 0, 1, 1, 0]}
    model = own_model(flows, "b eligible doses")
    return grouped(np.eye(5), columns, model=model, parameters={"b": [0.05, 0.1], "doses": np.arange(1, 9) * 500})


def test_a_limited_supply_of_vaccine_reaches_all_who_are_eligible_in_the_end():
    found = equilibria(supply_limited("min(doses*eligible*N/total(eligible*N), 0.2*S)"))
    assert (found.answer == 0).all()
    assert found.V.isel(b=0, doses=0).values == approx([0, 0, 8.4e5, 3.8e5, 0], abs=1e-6)
    assert abs(found.reproduction_number / (5 * found.b) - 1).max() < 1e-9
    assert found.period.isnull().all(), "eigenvalues of 0 are split by rounding, which is no oscillation"


def test_a_study_without_any_disease_free_state_says_so():
    assert (equilibria(supply_limited("doses*eligible")).answer == 2).all()
