"""Someone who types the field's word, or another tool's, is told our key."""

import pytest

from support import refusal, study, write


@pytest.mark.parametrize(
    ("keys", "ours"),
    [
        ({"interventions": []}, "changes"),
        ({"Scenarios": []}, "cases"),
        ({"incidence": "S -> I"}, "measures"),
        ({"measures": {"daily": {"incidence": "infections"}}}, "new"),
        ({"measures": {"daily": {"new": "incidence"}}}, "infections"),
        ({"measures": {"effective": {"curve": "Rt"}}}, "reproduction_number"),
        ({"method": "tau_leap"}, "binomial"),
        ({"method": "tau-leaping"}, "binomial"),
        ({"solver": "rk4"}, "method"),
        ({"time": {"end": 10, "dt": 1}}, "step"),
        ({"outputs": ["calibration"]}, "fit"),
    ],
)
def test_the_fields_word_leads_to_our_key(tmp_path, keys, ours):
    assert f'Did you mean "{ours}"?' in refusal(write(tmp_path, study(**keys)))
