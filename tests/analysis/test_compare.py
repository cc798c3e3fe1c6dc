"""Comparing scenarios, against plain xarray on cubes of random numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis.compare import slabs, tables
from sir_pipeline.analysis.compare.statistics import pareto_front

import oracle
from support import cli, grouped, made, refusal, study, write

KEYS = {
    "parameters": {"b": "base*(1 - cut)", "cut": [0, 0.2, 0.4], "k": [0.2, 0.25], "beds": 0.9},
    "cases": [{"base": 0.4 + n / 50} for n in range(7)],
    "measures": {"cases": {"total": "infections", "by": "age"}, "most": {"max": "I", "by": "age"}},
    "time": {"end": 10, "save_every": 5},
    "outputs": {"compare": {"require": "most < beds"}},
}
STUDY = grouped([[1, 0.5], [0.5, 1]], {"population": [400, 600]}, **KEYS)


@pytest.fixture(scope="module")
def cube():
    return sweep(STUDY)


def scrambled(cube, seed):
    generator = np.random.default_rng(seed)
    numbers = {
        name: cube[name].copy(data=generator.random(cube[name].shape)) for name in ["cases", "most", "I", "peak_size"]
    }
    return cube.assign(
        **numbers,
        status=cube.status.copy(data=np.where(generator.random(cube.status.shape) < 0.1, 2, 1).astype("int8")),
    )


@pytest.mark.parametrize(
    ("seed", "over", "baseline", "slab"),
    [(0, ["case"], {"cut": 0.2}, 2**21), (1, ["case"], {"cut": 0, "k": 0.25}, 1), (2, ["k", "case"], {"cut": 0.4}, 1)],
)
def test_the_tables_agree_with_xarray(cube, monkeypatch, seed, over, baseline, slab):
    monkeypatch.setattr(slabs, "VALUES_IN_A_SLAB", slab)
    cube = scrambled(cube, seed)
    options = {"of": ["cases", "most", "I", "peak_size"], "minimise": ["cases", "peak_size"], "confidence": 0.6}
    result = analyse(cube, "compare", over=over, baseline=baseline, **options)
    ok, table = cube.status == 1, result.data
    chance = ((cube.most < 0.9).all("age") & ok).mean(over)
    for name in options["of"]:
        values = cube[name].where(ok)
        if name in ("cases", "I"):
            values = xr.concat([values.sum("age", skipna=False).expand_dims(age=["all"]), values], "age")
        averted = values.sel(baseline, drop=True) - values
        keys = [each for each in values.dims if each not in over]
        ours = table[table.result == name].set_index(keys).to_xarray()
        for level, own, other in ((0.5, "median", ""), (0.025, "low", "_low"), (0.975, "high", "_high")):
            assert abs(ours[own] - values.quantile(level, over)).max(skipna=False) < 1e-12
            assert abs(ours[f"averted{other}"] - averted.quantile(level, over)).max(skipna=False) < 1e-12
        assert ours["median"].size == values.size // np.prod([cube.sizes[each] for each in over])
        assert (ours.chance == chance).all() and (ours.flagged == (~ok).sum(over)).all()
    costs = xr.Dataset({"cases": cube.cases.sum("age"), "peak_size": cube.peak_size}).where(ok).median(over)
    rows = costs.where(chance >= 0.6).to_dataframe().dropna()
    best = rows[[not (rows < row).all(axis=1).any() for _, row in rows.iterrows()]].sort_values("cases").reset_index()
    pd.testing.assert_frame_equal(result.tables["best"][best.columns], best)
    assert f"{int((~ok).sum())} flagged runs" in " ".join(result.warnings)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_pareto_fronts_with_ties(count):
    costs = np.random.default_rng(count).integers(0, 6, (80, count)) * 1.0
    beaten = {
        j
        for i, j in itertools.permutations(range(80), 2)
        if (costs[i] <= costs[j]).all() and (costs[i] < costs[j]).any()
    }
    assert set(pareto_front(costs)) == set(range(80)) - beaten


def plain(**options):
    parameters = {"b": "0.5*(1 - cut)", "cut": [0, 0.1, 0.3], "k": [0.2, 0.25]}
    return study(
        parameters=parameters, measures={"alarm": {"first": "I > 150"}}, outputs={"compare": options, "report": None}
    )


def test_the_report_leads_with_the_answer(tmp_path):
    options = {"require": "peak_size < 150", "minimise": "cut", "given": "k", "baseline": {"cut": 0}, "of": "peak_size"}
    page = (made(tmp_path, plain(**options)).folder / "report.html").read_text()
    averted = oracle.sir_peak(0.5, 0.2, 1000, 1) - oracle.sir_peak(0.35, 0.2, 1000, 1)
    lead = page.partition("<nav>")[0]
    assert "At k = 0.2, the best for cut is cut = 0.3" in lead and "At k = 0.25, the best for cut is cut = 0.1" in lead
    assert f"lowers peak_size by {averted:.4g}" in lead


def test_when_none_is_feasible_the_nearest_is_named():
    result = analyse(plain(require="peak_size < 5", minimise="cut", of="alarm"), "compare")
    assert "No scenario meets peak_size < 5. The nearest is cut = 0.3, k = 0.25." in repr(result)
    assert result.tables["best"].empty and result.data["median"].iloc[-1] == np.inf


def test_rounding_does_not_put_a_worse_scenario_on_the_front():
    changes = [{"name": "closed", "when": "I > limit", "once": True, "for": 28, "scale": {"b": 0.2}}]
    parameters = {"b": 0.5, "k": 0.2, "limit": {"from": 5, "to": 200, "n": 40}}
    cube = sweep(study(parameters=parameters, changes=changes, measures={"days": {"total": "closed"}}))
    assert len(np.unique(cube.days)) > 1 and cube.days.values == approx(28, abs=1e-9)
    best = analyse(cube, "compare", minimise=["days", "total_infected"]).tables["best"]
    assert best.limit.tolist() == [cube.total_infected.idxmin()]


def test_a_long_table_is_thinned_but_the_best_is_of_all(monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 5)
    monkeypatch.setattr(tables, "ROWS_WHEN_THINNED", 4)
    result = analyse(plain(minimise="abs(cut - 0.1) + k", baseline={"cut": 0.1}), "compare")
    assert result.tables["best"][["cut", "k"]].values.tolist() == [[0.1, 0.2]] and "4 of the 6" in result.warnings[0]
    assert result.data.cut.tolist() == [0, 0, 0.3, 0.3] and (np.sign(result.data.averted) == [-1, -1, 1, 1]).all()


def test_members_and_sums_in_a_requirement(cube, tmp_path):
    cube = scrambled(cube, 5)
    found = analyse(cube, "compare", over="case", require="cases[g0] < 0.7 and cases < 1.2").data.chance
    holds = (cube.cases.sel(age="g0") < 0.7) & (cube.cases.sum("age") < 1.2) & (cube.status == 1)
    assert found.values == approx(holds.mean("case").values.ravel())
    assert "most < beds in every age" in cli("check", write(tmp_path, STUDY)).output


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": {"cut": 0.15}}, ["baseline.cut", "0, 0.2, 0.4"]),
        ({"baseline": {"cot": 0}}, ["no dimension", "case, cut, k"]),
        ({"baseline": {"base": 0.4}}, ["varies along case"]),
        ({"baseline": {"case": 0}, "over": "case"}, ["uncertainty"]),
        ({"over": "draw"}, ["compare.over", "case, cut, k"]),
        ({"of": "deaths"}, ["no result", "total_infected"]),
        ({"require": "peak_size"}, ["not a condition"]),
        ({"require": "I < beds"}, ["varies in time", "max: I"]),
        ({"require": "peak_size[g0] < beds"}, ["no value for each age"]),
        ({"minimise": "most"}, ["for each age"]),
        ({"given": "case", "over": "case"}, ["also in"]),
    ],
)
def test_refusals(tmp_path, options, words):
    message = refusal(
        write(
            tmp_path,
            STUDY
            | {
                "outputs": {
                    "compare": {"minimise": "beds"} | options | {"require": options.get("require", "most < beds")}
                }
            },
        )
    )
    assert all(word in message for word in words), message


def test_a_cost_may_be_called_chance():
    content = study(parameters={"b": [0.3, 0.5], "k": 0.2}, measures={"chance": {"max": "I"}})
    best = analyse(content, "compare", minimise=["chance"], require="final_S > 0").tables["best"]
    assert best.chance_[0] == approx(oracle.sir_peak(0.3, 0.2, 1000, 1)) and best.chance[0] == 1


def test_a_cost_without_a_value_is_named(tmp_path):
    outputs = {"compare": {"minimise": ["0*final_S/(b - b)"]}}
    target = made(tmp_path, study(parameters={"b": [0.3, 0.5], "k": 0.2}, outputs=outputs))
    assert "In 2 scenarios, 0*final_S/(b - b) has no value" in target.stamp("compare").read_text()


def test_named_policies_are_paired_over_a_table_of_draws(tmp_path):
    draws = [(0.4, 0.2), (0.7, 0.3), (0.55, 0.1), (0.9, 0.25)]
    (tmp_path / "draws.csv").write_text("base,k\n" + "".join(f"{b},{k}\n" for b, k in draws))
    cases = [{"name": "none", "cut": 0}, {"name": "masks", "cut": 0.1}, {"name": "closure", "cut": 0.4}]
    outputs = {"compare": {"baseline": {"case": "none"}}, "curves": None, "peaks": None, "report": None}
    content = study(parameters={"b": "base*(1 - cut)"}, cases=cases, sample="draws.csv", outputs=outputs)
    target = made(tmp_path, content)

    def infections(b, k):
        return (
            999
            - oracle.solve(
                lambda _, y, __: [-(new := b * y[0] * y[1] / 1000), new - k * y[1]], [999, 1], np.array([0, 100.0])
            )[0, -1]
        )

    table = pd.read_csv(target.folder / "compare.csv", index_col="case")
    averted = [infections(b, k) - infections(0.6 * b, k) for b, k in draws]
    found = table.loc["closure", ["averted", "averted_low", "averted_high"]].to_numpy(float)
    assert found == approx(np.quantile(averted, [0.5, 0.025, 0.975]), abs=2e-3)
    again = analyse(target.requests["peaks"].cube, "compare", baseline={"case": "none"})
    assert again.tables["compare"].averted.to_numpy() == approx(table.averted.to_numpy())


def test_draws_are_one_input_to_sensitivity_and_have_no_names(tmp_path):
    content = study(parameters={"k": [0.2, 0.2001]}, sample=[{"b": 0.3}, {"b": 0.9}])
    table = analyse(content, "sensitivity", of=["total_infected"], n=256).tables["sensitivity"]
    assert table.total.to_numpy() == approx([0, 1], abs=0.05) and "sample" in table.iloc[1].tolist()
    assert "use `cases`" in refusal(write(tmp_path, content | {"sample": [{"name": "low", "b": 0.3}]}))


def test_a_lone_scenario_is_described_and_not_ranked():
    content = study(sample=[{"b": 0.5}, {"b": 0.6}], parameters={"k": 0.2})
    assert repr(analyse(content, "compare", of=["total_infected"])).splitlines()[1].startswith("The study has ")


@pytest.mark.parametrize(("replicates", "is_warned"), [(1, True), (10, True), (100, False)])
def test_draws_are_no_substitute_for_replicates(replicates, is_warned):
    keys = {"method": "gillespie", "replicates": replicates, "sample": [{"b": 0.4}, {"b": 0.41}]}
    warnings = analyse(study(parameters={"k": 0.2}, **keys), "compare").warnings
    assert any(f"hold only {replicates} independent" in each for each in warnings) == is_warned


def test_people_add_up_over_groups_and_days_do_not():
    measures = {"days": {"total": "t < 30", "by": "age"}, "left": {"final": "R", "by": "age"}}
    cube = sweep(grouped([[0.5, 0.5], [0.5, 0.5]], {"population": [500, 500]}, measures=measures))
    whole = float(cube.final_R.sum())

    def chance(require):
        return analyse(cube, "compare", require=require).data.chance[0]

    assert [chance("days < 31"), chance("total(days) < 31")] == [1, 0]
    assert [chance(f"left < {0.99 * whole}"), chance(f"left < {1.01 * whole}")] == [0, 1]
    table = analyse(cube, "compare", of=["days", "left"]).data
    assert table[table.age == "all"][["result", "median"]].to_numpy().tolist() == [["left", approx(whole)]]


def test_a_scenario_that_flagged_runs_keep_out_of_the_ranking_is_told():
    keys = {"parameters": {"k": 0.2, "v": [100, 800]}, "sample": [{"b": 0.3}, {"b": 0.35}, {"b": 0.9}]}
    content = study(changes=[{"at": 10, "move": {"S -> R": "v"}}], **keys)
    assert "ranking leaves out 1 scenario " in repr(analyse(content, "compare", minimise=["total_infected"]))
    lenient = analyse(content, "compare", minimise=["total_infected"], confidence=0.6)
    assert lenient.tables["best"].v.tolist() == [800] and "ranking leaves out" not in repr(lenient)


def test_the_caption_names_the_results_that_are_not_drawn(cube):
    figure = analyse(cube, "compare", of=["cases", "most"], baseline={"cut": 0}).figure
    assert "compare.csv also has most." in " ".join(figure.texts[-1].get_text().split())


@pytest.mark.parametrize(("limit", "chances"), [(0.5, [1, 1, 1]), (0.1, [0, 1, 1])])
def test_an_empty_group_neither_meets_nor_misses_a_requirement(limit, chances):
    members = [{"name": "no", "share": "1 - cover"}, {"name": "yes", "share": "cover", "b": "b/10"}]
    content = study(
        parameters={"b": 0.5, "k": 0.2, "cover": [0, 0.5, 1]},
        groups={"vaccine": {"members": members}},
        measures={"prevalence": {"max": "I/N", "by": "vaccine"}},
    )
    found = analyse(content, "compare", of=["total_infected"], require=f"prevalence < {limit}").data
    assert found.groupby("cover").chance.first().tolist() == chances


@pytest.mark.parametrize("by", ["age", ["age", "dose"]])
def test_a_result_without_a_value_in_a_group_with_people_misses_a_requirement(by):
    ages = [{"name": "young", "population": 400, "floor": 0}, {"name": "old", "population": 600, "floor": "level"}]
    doses = [{"name": "none", "share": 1}, {"name": "one", "share": 0}]
    content = study(
        parameters={"b": 0.5, "k": 0.2, "level": [0, 1e6]},
        groups={"age": {"members": ages}, "dose": {"members": doses}},
        measures={"odd": {"final": "sqrt(R - floor)/N", "by": by}},
    )
    del content["population"]
    found = analyse(content, "compare", of=["total_infected"], require="odd < 1e9").data
    assert found.groupby("level").chance.first().tolist() == [1, 0]


@pytest.mark.parametrize("keys", [{}, {"method": "gillespie", "replicates": 4}])
def test_an_empty_group_need_not_reach_a_floor(keys):
    members = [{"name": "no", "share": 1}, {"name": "yes", "share": 0}]
    measures = {"spared": {"max": "S/N", "by": "vaccine"}, "exposure": {"total": "S/N", "by": "vaccine"}}
    content = study(groups={"vaccine": {"members": members}}, measures=measures, **keys)
    found = analyse(content, "compare", of=["total_infected"], require="spared > 0.5 and exposure > 0.01").data
    assert (found.chance == 1).all()


def test_a_baseline_that_is_best_is_not_compared_with_itself_and_infinite_times_are_explained():
    content = study(parameters={"b": [0.1, 0.5], "k": 0.2}, measures={"onset": {"first": "I > 50"}})
    figure = analyse(content, "compare", of=["onset"], baseline={"b": 0.5}).figure
    caption = " ".join(figure.texts[-1].get_text().split())
    assert "No scenario does better on onset than b = 0.5." in caption and "is infinite" in caption


@pytest.mark.parametrize(("end", "is_warned"), [(10, True), (200, False)])
@pytest.mark.parametrize("keys", [{}, {"method": "gillespie", "replicates": 100}])
def test_a_maximum_that_the_span_cuts_short_is_warned_of(tmp_path, end, is_warned, keys):
    measures = {"beds": {"max": "I", "by": "age"}, "spared": {"max": "S"}}
    content = grouped([[1, 0.5], [0.5, 1]], {"population": [400, 600]}, measures=measures, time={"end": end}, **keys)
    warnings = " ".join(analyse(content, "compare", require="beds < 1000 and spared > 0").warnings)
    assert ("beds is at its highest" in warnings) == is_warned and "spared" not in warnings


def test_the_answer_tells_of_ties_and_does_not_avert_a_maximum():
    content = study(parameters={"k": 0.2}, cases=[{"b": 0.5}, {"b": 0.4}, {"b": 0.4}], measures={"beds": {"max": "I"}})
    caption = analyse(content, "compare", of=["beds"], baseline={"case": 0}).figure.texts[-1].get_text()
    assert "tied with 1 other" in (text := " ".join(caption.split())) and "lowers beds by" in text
