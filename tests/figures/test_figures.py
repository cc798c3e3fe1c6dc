"""What is drawn, read back from the figures."""

import sys

import imageio.v2
import imageio.v3
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from PIL import Image
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.analysis import tables
from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures import surface
from sir_pipeline.figures.animation import Animation
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import BLUE, GREEN, VERMILION, number
from sir_pipeline.pipeline.target import read_section
from sir_pipeline.study.reader import read_study

import oracle
from support import AWKWARD, STUDIES, axis, city, grouped, made, own_model, refusal, study

GRID = {"b": axis(0.1, 1, 10), "k": axis(0.1, 0.45, 8)}


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Make one output, and return the cube and what was saved under each file name."""
    pictures = {}
    for kind in (Sheet, Animation):

        def save(picture, path, save=kind.save):
            pictures[path.name] = picture
            save(picture, path)

        monkeypatch.setattr(kind, "save", save)

    def draw(output, content, **options):
        target = made(tmp_path, content | {"outputs": {output: options}})
        return target.requests[output].cube.load(), pictures

    return draw


def texts(sheet):
    return " ".join(text.get_text().replace("\n", " ") for text in sheet.figure.findobj(Text))


def line_of(axes, colour):
    return next(line for line in axes.lines if line.get_color() == colour and len(line.get_xdata()) > 2).get_data()


def meshes(axes):
    return [mesh.get_array().filled(np.nan).T for mesh in axes.collections if hasattr(mesh, "get_coordinates")]


@pytest.mark.parametrize(
    ("value", "text"),
    [(4859052.7, "4,859,053"), (0.031746, "0.0317"), (2.366e-7, "2.37×10⁻⁷"), (-0.5, "−0.5"), (0, "0")],
)
def test_numbers_read_easily(value, text):
    assert number(value) == text


def test_curves_of_a_fast_outbreak_are_smooth_right_and_marked_at_the_peak(drawn):
    content = study(
        description=AWKWARD, parameters={"b": 30, "k": 10}, time={"end": 100, "save_every": 50}, trajectories=False
    )
    cube, pictures = drawn("curves", content)
    [axes] = pictures["curves.png"].axes
    for colour, row in ((BLUE, 0), (VERMILION, 1), (GREEN, 2)):
        times, values = line_of(axes, colour)
        assert abs(np.diff(values)).max() < 0.03 * np.ptp(values)
        np.testing.assert_allclose(
            values, oracle.built_in("sir", {"b": 30, "k": 10}, [999, 1, 0], times)[row], atol=2e-3
        )
    assert axes.lines[-1].get_xydata().tolist() == [[cube.peak_time, cube.peak_size]]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (days)", "people")
    assert "b = 30, k = 10" in pictures["curves.png"].caption
    assert [text.get_parse_math() for text in pictures["curves.png"].figure.texts if text.get_text() == AWKWARD] == [
        False
    ]


def test_many_curves_become_a_median_without_the_marked_runs(drawn):
    cube, pictures = drawn("curves", study(parameters=GRID | {"b": axis(0.1, 3, 10)}, time={"end": 100, "step": 0.5}))
    times, median = line_of(pictures["curves.png"].axes[1], VERMILION)
    assert np.interp(20, times, median) == approx(cube.I.sel(time=20).where(cube.status == 1).median().item(), rel=1e-3)
    assert f"{int((cube.status > 1).sum())} flagged runs are left out" in pictures["curves.png"].caption


def test_a_map_shows_the_cube_and_sets_regions_apart(drawn):
    parameters = {"b": [3, *np.arange(1, 10) / 10], "k": GRID["k"]}
    cube, pictures = drawn(
        "peaks",
        study(parameters=parameters, initial={"I": [1, 2, 3]}, time={"end": 60, "step": 0.5}),
        at={"initial_I": 3},
    )
    cube = cube.sel(initial_I=3).sortby("b")
    values, calm, rising, flagged = meshes(pictures["peaks.png"].axes[0])
    np.testing.assert_array_equal(values, cube.peak_size.where((cube.peak_kind == 0) & (cube.status == 1)))
    for drawn_region, region in (
        (calm, cube.peak_kind == 1),
        (rising, cube.peak_kind == 2),
        (flagged, cube.status == 2),
    ):
        np.testing.assert_array_equal(drawn_region == 1, region)
    assert "initial_I = 3" in pictures["peaks.png"].caption
    assert pictures["peaks.png"].axes[0].get_xlabel() == "b, transmission rate (per day)"


def test_lines_over_a_log_axis(drawn):
    cube, pictures = drawn("peaks", study(parameters={"b": axis(0.4, 40, 9, scale="log"), "k": 0.1}))
    axes = pictures["peaks.png"].axes[1]
    np.testing.assert_array_equal(axes.lines[0].get_data(), [cube.b, cube.peak_time])
    assert axes.get_xscale() == "log"


def test_cases_are_bars_and_their_names_stay_text(drawn, tmp_path):
    cube, pictures = drawn(
        "peaks", study(parameters={"k": 0.1}, cases=[{"name": "=1+1", "b": 0.5}, {"name": "$a$, b", "b": 0.11}])
    )
    axes = pictures["peaks.png"].axes[1]
    assert [bar.get_width() for bar in axes.patches] == cube.peak_time.values.tolist()
    table = pd.read_csv(tmp_path / "results/my/peaks.csv")
    assert list(table) == ["case", "b", "peak_size", "peak_time", "peak_kind", "total_infected", "error", "status"]
    assert table.case.tolist() == ["'=1+1", "$a$, b"]
    assert (table.peak_kind.tolist(), table.status.tolist()) == (["inside", "at_end"], ["ok", "ok"])
    assert table.peak_size.tolist() == approx(cube.peak_size.values, rel=1e-15)


def test_a_table_too_long_for_a_spreadsheet_is_thinned_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 50)
    monkeypatch.setattr(tables, "ROWS_WHEN_THINNED", 20)
    target = made(tmp_path, study(parameters=GRID, outputs=["peaks"]))
    table = pd.read_csv(target.folder / "peaks.csv")
    assert len(table) == 20 and (table.b.max(), table.k.min()) == (1, 0.1)
    assert "20 of the 80 runs" in read_section(target.stamp("peaks")).warnings[0]


def test_a_sample_is_scattered(drawn):
    ranges = {"b": {"from": 0.5, "to": 1}, "k": {"from": 0.1, "to": 0.2}}
    cube, pictures = drawn("peaks", study(parameters={}, sample={"n": 32, "ranges": ranges}), x="k")
    dots = pictures["peaks.png"].axes[0].collections[0]
    np.testing.assert_array_equal(np.c_[dots.get_offsets(), dots.get_array()].T, [cube.k, cube.b, cube.peak_size])


@pytest.mark.parametrize("count", range(6))
def test_any_number_of_axes_can_be_drawn(drawn, count):
    values = {"b": [0.5, 1, 2], "sigma": [0.2, 0.4, 1], "k": [0.1, 0.2], "mu": [0, 0.01], "w": [0, 0.1]}
    parameters = {name: each if index < count else each[0] for index, (name, each) in enumerate(values.items())}
    for output in ("peaks", "curves"):
        sheet = drawn(output, study(model="seir", parameters=parameters))[1][f"{output}.png"]
        assert all(axes.has_data() for axes in sheet.axes)
        assert all(name in texts(sheet) for name in values), "each axis is drawn, or its value is stated"


def test_phase_diagrams_use_the_models_derivatives_and_equilibrium(drawn):
    content = study(
        model="sir_vital", parameters={"b": 1, "k": 0.2, "mu": 0.05}, changes=[{"at": 30, "set": {"k": 0.45}}]
    )
    _, pictures = drawn("phase", content)
    plane = pictures["phase_plane.png"].axes[0]
    S, I = plane.lines[0].get_data()
    np.testing.assert_allclose(
        line_of(pictures["phase.png"].axes[0], BLUE), [S, 0.05 * (1000 - S) - S * I / 1000], atol=1e-9
    )
    assert line_of(pictures["phase.png"].axes[1], VERMILION)[1][-1] == approx((S[-1] / 1000 - 0.5) * I[-1])
    assert plane.lines[-1].get_xydata()[0] == approx([500, 50])


def test_the_surface_shows_each_frames_slice_on_fixed_scales(drawn, tmp_path, monkeypatch):
    heights, draw = [], surface._surface
    monkeypatch.setattr(
        surface,
        "_surface",
        lambda axes, plane, values, *rest: heights.append((values, rest)) or draw(axes, plane, values, *rest),
    )
    cube, pictures = drawn("surface", study(parameters=GRID, time={"end": 50, "save_every": 12}))
    assert pictures["surface.gif"].times.tolist() == [0, 12, 24, 36, 48, 50]
    np.testing.assert_array_equal([values for values, _ in heights[4::3]], cube.I.transpose("time", ...))
    assert len({rest for _, rest in heights}) == 3
    with Image.open(tmp_path / "results/my/surface.gif") as gif:
        assert (gif.n_frames, gif.info["loop"], gif.convert("RGB").getpixel((0, 0))) == (6, 0, (255, 255, 255))
        durations = [gif.seek(frame) or gif.info["duration"] for frame in range(6)]
    assert durations == [1000, 1000, 1000, 1000, 280, 1200]


@pytest.mark.slow
def test_a_gif_and_its_video_show_the_frames_that_were_drawn(drawn, tmp_path):
    content = study(parameters=GRID, time={"end": 50, "save_every": 12}, figures=["mp4"])
    frames = np.array(drawn("surface", content)[1]["surface.gif"].frames(), float)
    gif = imageio.v3.imread(tmp_path / "results/my/surface.gif", mode="RGB")
    assert abs(gif - frames).mean() < 1 and abs(gif[0] - frames[2]).mean() > 2
    with imageio.v2.get_reader(tmp_path / "results/my/surface.mp4", "FFMPEG") as video:
        assert video.get_meta_data()["duration"] == approx(5.48, abs=0.03)
        shown = video.get_data(125)[: frames.shape[1], : frames.shape[2]]
    assert abs(shown - frames).mean(axis=(1, 2, 3)).argmin() == 2


def test_a_video_without_its_plugin_is_refused_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    assert "pip install imageio-ffmpeg" in refusal(study(figures=["mp4"]))


def test_evolution_draws_up_to_each_frames_time(drawn):
    cube, pictures = drawn("evolution", study())
    animation = pictures["evolution.gif"]
    assert len(animation.sheet.axes) == 4 and animation.times.tolist() == list(range(0, 101, 2))
    ends = [line.get_xydata()[-1] for line in animation.draw(10)]
    S, I, R = (cube[name].sel(time=20) for name in "SIR")
    np.testing.assert_allclose(ends, [[S, I], [20, S], [20, I], [20, R]], rtol=1e-4)


def test_equilibrium_maps_have_the_threshold_line(drawn):
    content = study(
        model="sir_vaccination",
        parameters={"b": axis(0.1, 1, 30), "v": axis(0, 1, 21), "k": 0.2, "mu": 0.02},
        trajectories=False,
    )
    cube, pictures = drawn("equilibrium", content, threshold="v")
    _, prevalence, _, critical = pictures["equilibrium.png"].axes
    b, v = prevalence.collections[-1].get_paths()[0].vertices.T
    assert v == approx(1 - 0.22 / b, abs=1e-9)
    expected = 100 * 0.02 * ((1 - cube.v) / 0.22 - 1 / cube.b).T
    np.testing.assert_allclose(meshes(prevalence)[0], expected.where(expected > 1e-9), rtol=1e-9)
    np.testing.assert_allclose(meshes(critical)[0][:, 0], (1 - 0.22 / cube.b).where(cube.b > 0.22), rtol=1e-9)


def test_one_axis_gives_a_bifurcation_diagram_and_cases_a_table(drawn):
    sheet = drawn("equilibrium", study(model="sis", parameters={"b": [0.1, 0.4, 0.8], "k": 0.2}))[1]["equilibrium.png"]
    stable, unstable = sheet.axes[1].lines
    np.testing.assert_allclose([stable.get_ydata(), unstable.get_ydata()], [[0, 50, 75], [np.nan, 0, 0]])
    sheet = drawn(
        "equilibrium",
        study(model="sis", parameters={"k": 0.2}, cases=[{"b": 0.25}, {"b": 0.8}], initial={"I": [1, 2, 3]}),
    )[1]["equilibrium.png"]
    assert "reproduction number 1.25 4 endemic yes yes" in texts(sheet)


def test_convergence_sensitivity_and_fit_draw_their_tables(drawn, tmp_path):
    content, folder = (
        study(parameters={"b": axis(1, 3, 5), "k": axis(0.2, 0.8, 4)}, population=763, time={"end": 14}),
        tmp_path / "results/my",
    )
    sheet = drawn("convergence", content, methods=["heun"], steps=[0.1, 0.05])[1]["convergence.png"]
    np.testing.assert_allclose(
        sheet.axes[0].lines[0].get_xydata(), pd.read_csv(folder / "convergence.csv")[["step", "error"]]
    )
    sheet = drawn("sensitivity", content, n=64, of="peak_size")[1]["sensitivity.png"]
    np.testing.assert_allclose(
        [bar.get_width() for bar in sheet.axes[0].patches],
        pd.read_csv(folder / "sensitivity.csv")[["first", "total"]].T.values.ravel(),
    )
    data = STUDIES / "data" / "boarding_school_1978.csv"
    cube, pictures = drawn(
        "fit", content | {"time": {"end": 14, "save_every": 1}}, data=str(data), time="day", observe={"in_bed": "I"}
    )
    seen = pd.read_csv(data).in_bed.values
    np.testing.assert_array_equal(pictures["fit.png"].axes[0].lines[0].get_ydata(), seen)
    np.testing.assert_allclose(meshes(pictures["fit.png"].axes[1])[0], ((cube.I[..., 1:] - seen) ** 2).sum("time"))


@pytest.mark.slow
def test_the_city_figures_show_the_cubes_runs(drawn):
    content = city({"radius": [1, 2, 3], "shape": ["square", "circle"]}, replicates=9)
    cube, pictures = drawn("city", content, at={"replicate": 4, "shape": "circle"})
    *layers, _, infected, _, _ = pictures["city.gif"].draw(10)
    run = cube.sel(radius=2, shape="circle", replicate=4)
    assert [len(layer.get_xdata()) for layer in layers] == [run[name].sel(time=10) for name in "SRI"]
    np.testing.assert_array_equal(infected.get_ydata(), run.I[:11])
    assert len(pictures["city.png"].axes) == 2
    chance = drawn("peaks", content)[1]["peaks.png"].axes[3].lines[0].get_ydata()
    np.testing.assert_allclose(
        chance, ((cube.total_infected < 29.8) & (cube.final_I == 0)).mean("replicate").sel(shape="square")
    )
    for trajectories in (True, False):
        sheet = drawn("curves", content | {"trajectories": trajectories}, at={"radius": 3})[1]["curves.png"]
        np.testing.assert_array_equal(
            line_of(sheet.axes[4], VERMILION)[1], cube.I.sel(radius=3, shape="circle").median("replicate")
        )


def test_curves_show_measures_over_dates_and_shade_a_named_change(drawn):
    content = study(
        changes=[{"name": "lockdown", "at": "2020-03-21", "until": "2020-04-10", "scale": {"b": 0.3}}],
        measures={"cases": {"new": "infections"}, "Rt": {"curve": "reproduction_number"}},
        time={"origin": "2020-03-01", "end": 101, "save_every": 2},
    )
    cube, pictures = drawn("curves", content, log=False)
    sheet = pictures["curves.png"]
    _, cases, number = sheet.axes
    assert cases.get_ylabel().replace("\n", " ") == "cases (people per 2 days)"
    assert cases.lines[0].get_ydata() == approx(cube.cases.values[1:-1])  # The last interval is cut short.
    assert number.lines[0].get_ydata()[0] == approx(2.5 * 0.999)
    for axes in sheet.axes:
        [shaded] = axes.collections[0].get_paths()
        assert shaded.get_extents().intervalx == approx([20, 40])
    ticks = dict(zip(number.get_xticks(), (each.get_text() for each in number.get_xticklabels()), strict=True))
    assert ticks == {0: "Mar\n2020", 31: "Apr", 61: "May", 92: "Jun"}


def test_overlaid_runs_get_a_row_each_for_a_trigger(drawn):
    content = study(
        parameters={"b": 0.5, "k": 0.2, "limit": [20, 100]},
        changes=[{"name": "lockdown", "when": "I > limit", "for": 200, "scale": {"b": 0.3}}],
        measures={"began": {"first": "lockdown"}},
    )
    cube, pictures = drawn("curves", content, x="limit")
    starts = [each.get_paths()[0].get_extents().x0 for each in pictures["curves.png"].axes[-1].collections]
    assert starts == approx(cube.began.values, abs=0.2)


def test_peaks_maps_measures_and_sets_apart_what_never_happens(drawn):
    cube, pictures = drawn("peaks", study(parameters=GRID, measures={"over": {"first": "I > 100"}}))
    values, never = meshes(pictures["peaks.png"].axes[3])
    np.testing.assert_array_equal(values, cube.over)
    assert ((never == 1) == (cube.peak_size <= 100)).all() and 0 < np.nansum(never) < never.size


@pytest.mark.slow
def test_figures_as_pdf_and_svg_keep_their_text_and_stay_small(tmp_path):
    content = study(parameters={"b": axis(0.1, 1, 150), "k": axis(0.1, 0.45, 150)}, outputs=["peaks", "report"])
    folder = made(tmp_path, content | {"figures": ["pdf", "svg"]}).folder
    drawing = (folder / "peaks.svg").read_text("utf-8")
    assert ">Peaks and totals</text>" in drawing and "<image" in drawing and len(drawing) < 500_000
    assert b"/FontFile2" in (folder / "peaks.pdf").read_bytes() and "{peaks.pdf}" in (folder / "report.tex").read_text()
    made(tmp_path, content)
    assert [path.name for path in sorted(folder.glob("peaks.*"))] == ["peaks.csv", "peaks.png"]


def test_the_map_of_totals_hides_no_run_that_is_ok(drawn):
    cube, pictures = drawn("peaks", study(parameters=GRID))
    assert len(np.unique(cube.peak_kind)) == 3
    np.testing.assert_array_equal(meshes(pictures["peaks.png"].axes[2]), [cube.total_infected])


def test_prevalence_by_group_leaves_the_vectors_out():
    flows = {"Sv -> Iv": "b*Sv*contacts(Ih)", "Sh -> Ih": "b*Sh*contacts(Iv)", "Ih -> Sh": "Ih", "Iv -> Sv": "Iv"}
    columns = {"initial_Sh": [90, 300], "initial_Ih": [10, 100], "initial_Sv": [5000, 70], "initial_Iv": [3, 30]}
    model = own_model(flows, "b", "Iv Ih", peak_of="Ih")
    found = read_study(grouped(np.eye(2), columns, model=model, parameters={"b": 0}, initial=None, time={"end": 1}))
    shares = Traces.of(found, np.array([0]), {}).prevalences()["age"]
    assert shares[0, :, 0] == approx([0.1, 0.25])


def test_curves_are_drawn_for_a_population_that_starts_at_nothing(drawn):
    """R stays at 0, so neither its own range nor the people at the start give it a scale."""
    arrival = {"at": 5, "move": {"-> S": 990, "-> I": 10}}
    content = study(parameters={"b": 0.5, "k": 0}, population=None, initial={"S": 0, "I": 0}, changes=[arrival])
    _, pictures = drawn("curves", content)
    assert max(np.max(line.get_ydata()) for line in pictures["curves.png"].axes[0].lines) == approx(1000, rel=1e-4)


@pytest.mark.parametrize(("baseline", "count"), [({}, 2), ({}, 4), ({"case": "p0"}, 5)])
def test_a_comparison_of_few_scenarios_draws_them_all(drawn, baseline, count):
    cases = [{"name": f"p{n}", "b": 0.8 - 0.1 * n} for n in range(count)]
    _, pictures = drawn("compare", study(parameters={"k": 0.2}, cases=cases), baseline=baseline)
    curves = [line for line in pictures["compare.png"].axes[1].lines if len(line.get_xdata()) > 2]
    assert len({line.get_color() for line in curves}) == count


def test_one_draw_is_not_called_the_middle_value(drawn):
    """The middle row is the extreme here, and a reader must not take it for the median."""
    draws = [{"k": 0.2}, {"k": 0.05}, {"k": 0.25}]
    _, pictures = drawn("curves", study(parameters={"b": [0.4, 0.6]}, sample=draws))
    caption = texts(pictures["curves.png"])
    assert "need not be typical" in caption and "middle value" not in caption


def test_cases_have_the_same_colours_in_the_comparison_as_among_the_curves(drawn):
    cases = [{"name": "none", "b": 0.8}, {"name": "some", "b": 0.6}, {"name": "much", "b": 0.4}]
    content = study(parameters={"k": 0.2}, cases=cases, measures={"cases": {"new": "infections"}})

    def colours(output, **options):
        [legend] = drawn(output, content, **options)[1][f"{output}.png"].figure.legends
        found = {
            text.get_text(): line.get_color() for text, line in zip(legend.texts, legend.get_lines(), strict=False)
        }
        return found["some"], found["much"]

    assert colours("compare", baseline={"case": "none"}) == colours("curves")


def test_a_dominated_scenario_is_not_drawn_as_one_of_the_best(drawn):
    cases = [{"cost": 1, "b": 0.8}, {"cost": 2, "b": 0.6}, {"cost": 3, "b": 0.4}, {"cost": 4, "b": 0.5}]
    cases += [{"cost": 5, "b": 0.7}]
    _, pictures = drawn("compare", study(parameters={"k": 0.2}, cases=cases), minimise=["total_infected", "cost"])
    [legend], dots = (
        pictures["compare.png"].figure.legends,
        pictures["compare.png"].axes[0].collections[1].get_facecolors(),
    )
    meanings = {
        to_hex(line.get_color()): text.get_text() for text, line in zip(legend.texts, legend.get_lines(), strict=True)
    }
    assert meanings[to_hex(dots[1])].startswith("best") and meanings[to_hex(dots[3])] == "another is better"


def test_groups_are_drawn_for_a_typical_replicate(drawn):
    members = [{"name": "a", "population": 500, "initial_I": 1}, {"name": "b", "population": 500}]
    content = {"model": "sir", "parameters": {"b": 0.8, "k": 0.2}, "groups": {"age": {"members": members}}}
    content |= {"method": "gillespie", "replicates": 32, "time": {"end": 100}}
    content["seed"] = next(seed for seed in range(50) if sweep(content | {"seed": seed}).total_infected[0] < 5)
    _, pictures = drawn("curves", content)
    assert pictures["curves_by_group.png"].axes[0].lines[1].get_ydata().max() > 20
