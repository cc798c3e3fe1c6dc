import numpy as np
import pandas as pd
import pytest
from pytest import approx

from sir_pipeline import analyse
from sir_pipeline.analysis.factors import switches
from sir_pipeline.analysis.sensitivity import study_sensitivity
from sir_pipeline.pipeline.target import read_section
from sir_pipeline.study.reader import read_study

from support import axis, made, own_model, study

OUTBREAKS = study(
    parameters={"b": axis(0.8, 2, 2), "k": axis(0.1, 0.6, 2)}, population=1, initial={"I": "0.1%"}, time={"end": 200}
)


def test_indices_of_the_sir_peak(tmp_path):
    table = pd.read_csv(made(tmp_path, OUTBREAKS | {"outputs": ["sensitivity"]}).folder / "sensitivity.csv")
    assert table.output.unique().tolist() == ["peak_size", "peak_time", "total_infected"]
    peak = table[table.output == "peak_size"]
    assert peak["first"].tolist() == approx([0.239, 0.757], abs=0.002)
    assert peak.total.tolist() == approx([0.243, 0.761], abs=0.002)
    assert ((table.first_low < table["first"]) & (table["first"] < table.first_high)).all()


def test_log_scales_and_cases_against_the_variances_of_a_sum():
    model = own_model({"S -> I": "0*S", "-> I": "log(x) + y + z"}, "x y z")
    keys = {"parameters": {"x": axis(1, np.exp(2), 3, scale="log")}, "cases": [{"z": 0}, {"z": 1}], "time": {"end": 1}}
    content = study(model=model, sample={"n": 2, "ranges": {"y": {"from": 0, "to": 1}}}, **keys)
    table = study_sensitivity(read_study(content), ["final_I", "final_S"], 4096, 0).table
    variances = {"x": 4 / 12, "y": 1 / 12, "case": 1 / 4}
    assert dict(zip(table.parameter[:3], table.total[:3], strict=True)) == approx(
        {name: 1.5 * each for name, each in variances.items()}, abs=0.005
    )
    assert table.total[3:].isna().all(), "what does not vary has no indices"


def test_one_input_explains_everything():
    table = study_sensitivity(read_study(study(parameters={"b": [0.5, 1], "k": 0.1})), ["peak_size"], 512, 0).table
    assert table["first"].item() == approx(1, abs=0.01)


def test_marked_runs_and_unfinished_peaks_are_reported(tmp_path):
    target = made(tmp_path, OUTBREAKS | {"time": {"end": 20, "step": 0.5}, "outputs": {"sensitivity": {"n": 200}}})
    flagged, unfinished, vague = read_section(target.stamp("sensitivity")).warnings
    assert "poorly determined" in vague
    assert "of the design's 1,024 runs are flagged" in flagged and "still rising" in unfinished
    table = pd.read_csv(target.folder / "sensitivity.csv")
    assert (table.marked_runs > 0).all() and (table.unfinished_peaks > 0).all()


@pytest.mark.parametrize("keys", [{}, {"method": "rk4"}, {"time": {"end": 1000, "step": 1}, "estimate_error": False}])
def test_noise_has_no_indices(keys):
    """The final size does not depend on the latent period. The peak does."""
    parameters = {"b": 0.5, "k": 0.2, "sigma": axis(0.1, 1, 5)}
    content = study(model="seir", parameters=parameters, initial={"E": 1}, time={"end": 1000}) | keys
    found = study_sensitivity(read_study(content), ["total_infected", "final_S", "peak_size", "peak_time"], 256, 0)
    assert found.table["first"].tolist() == approx([np.nan, np.nan, 1, 1], abs=0.05, nan_ok=True)
    assert found.unvarying == ["total_infected", "final_S"]


@pytest.mark.parametrize(
    ("switch", "values", "discrete", "share"),
    [("z", [0, 1], None, 3 / 4), ("z >= 2", [0, 1, 2], None, 8 / 11), ("z >= 2", [0, 1, 2], [], 0)],
)
def test_a_switch_is_sampled_from_its_own_values(switch, values, discrete, share):
    model = own_model({"S -> I": "0*S", "-> I": "y + x"}, "x y")
    content = study(model=model, parameters={"y": [0, 1], "z": values, "x": f"if({switch}, 1, 0)"}, time={"end": 1})
    table = study_sensitivity(read_study(content), ["final_I"], 1024, 0, discrete).table
    assert table.total.tolist() == approx([1 - share, share], abs=0.01)


def test_a_threshold_is_no_switch():
    content = study(parameters={"b": "if(t > day, 1, 2)", "k": 1, "day": [1, 2], "limit": [10, 20]})
    assert not switches(read_study(content | {"changes": [{"when": "I/N > limit/1000", "scale": {"b": 0}}]}))


def test_a_measure_that_is_not_asked_for_takes_no_index_away():
    content = study(parameters={"b": [2, 3], "k": [0.1, 0.3]}, population=1e6, time={"end": 2000})
    plain, measured = (
        analyse(content | keys, "sensitivity", of=["total_infected"], n=256).data.total.to_numpy()
        for keys in ({}, {"measures": {"left": {"final": "S"}}})
    )
    assert measured == approx(plain) and plain.min() > 0.3


def test_indices_that_rest_on_a_few_runs_get_a_warning():
    parameters = {"b": [0.05, 1], "k": [0.1, 0.3], "size": {"from": 1e3, "to": 1e9, "n": 2, "scale": "log"}}
    content = study(parameters=parameters, population="size", time={"end": 2000})
    found = analyse(content, "sensitivity", of=["total_infected", "final_I"])
    assert "The indices for final_I are poorly determined" in " ".join(found.warnings)
