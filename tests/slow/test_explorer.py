"""The explorer in a real browser, against the cube."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from pytest import approx

from sir_pipeline import analyse, sweep

from support import AWKWARD, axis, grouped, study

_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_PIXEL = """([x, y]) => { const map = document.getElementById("map"), { xaxis, yaxis } = map._fullLayout;
const box = map.getBoundingClientRect();
return [box.left + xaxis._offset + xaxis.d2p(x), box.top + yaxis._offset + yaxis.d2p(y)] }"""
GRID = study(
    model="sir_vital",
    parameters={"b": axis(0.1, 1, 10), "k": axis(0.1, 0.4, 4), "mu": axis(1e-4, 1e-2, 5, scale="log")},
    measures={"cases": {"new": "infections"}, "alarm": {"first": "I > 100"}},
    outputs=["equilibrium"],
)


class Explorer:
    def __init__(self, page):
        self.page = page
        self.settle()

    def settle(self):
        self.page.wait_for_selector("body[aria-busy=false]")

    def choose(self, **menus):
        for menu, label in menus.items():
            self.page.select_option(f"#{menu}", label=label)
        self.settle()

    def slide(self, name, index):
        self.page.fill(f"input[name={name}]", str(index))
        self.settle()

    def drawn(self, place="#map"):
        return self.page.eval_on_selector(place, "plot => plot.data")

    def cells(self, name=None):
        """(across, up)"""
        return np.array(next(each for each in self.drawn() if each.get("name") == name)["z"], float).T

    def hover(self, x, y):
        self.page.locator("#map").scroll_into_view_if_needed()
        self.page.mouse.move(0, 0)
        self.page.wait_for_selector("#tip", state="hidden")
        self.page.wait_for_timeout(400)  # Two clicks in less time would be a double one.
        self.page.mouse.move(*self.page.evaluate(_PIXEL, [float(x), float(y)]))
        return self.page.wait_for_selector("#tip").inner_text()

    def click(self, x, y):
        self.hover(x, y)
        self.page.mouse.down()
        self.page.mouse.up()
        self.settle()

    def curves(self, panel):
        return np.array([each["y"] for each in self.drawn(f"#panels > :nth-child({panel})")], float)

    def pinned(self, label):
        return self.page.locator("#pins tr", has_text=label).locator("td").all_inner_texts()[1:]


def number(text):
    return float(text.split()[0].replace(",", ""))


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("not installed: chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@pytest.fixture(params=[1200, 360], ids=["desktop", "phone"])
def explore(browser, tmp_path, request):
    page, faults = browser.new_page(viewport={"width": request.param, "height": 800}, offline=True), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on(
        "request", lambda sent: None if sent.url.startswith(("file:", "data:", "blob:")) else faults.append(sent.url)
    )

    def explore(content, **options):
        page.goto(analyse(content, "explore", **options).save(tmp_path)[-1].as_uri())
        return sweep(content), Explorer(page)

    yield explore
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    assert not faults and page.evaluate("document.documentElement.scrollWidth") <= request.param
    page.close()


def test_a_grid(explore):
    cube, shown = explore(GRID, x="b", y="k")
    for index in (2, 4):
        here = cube.isel(mu=index)
        assert shown.cells() == approx(here.peak_size.where(here.peak_kind == 0).values, nan_ok=True)
        assert ((shown.cells("noOutbreak") == 1) == (here.peak_kind == 1)).all()
        shown.slide("mu", 4)
    run = cube.isel(b=6, k=1, mu=4)
    assert number(tip := shown.hover(0.7, 0.2)) == approx(float(run.peak_size), rel=1e-5) and "mu = 0.01" in tip
    shown.click(0.7, 0.2)
    shown.click(0.5, 0.3)
    both = [run, cube.isel(b=4, k=2, mu=4)]
    assert shown.curves(2) == approx(np.array([each.I for each in both]), rel=2e-4)
    assert shown.curves(4) == approx(np.array([each.cases for each in both]), rel=2e-4, nan_ok=True)
    assert shown.pinned("alarm") == [f"{float(run.alarm):.6g}", "–"]
    shown.click(0.7, 0.2)
    assert len(shown.curves(2)) == 1
    shown.choose(quantity="reproduction_number", up="mu")
    assert shown.cells() == approx((cube.b / (0.2 + cube.mu)).values)
    assert number(shown.hover(0.7, 1e-3)) == approx(0.7 / 0.201, rel=1e-5)


def test_differences_from_a_baseline(explore):
    cube, shown = explore(GRID | {"outputs": {"compare": {"baseline": {"b": 1}}}}, x="b", y="k")
    shown.choose(quantity="averted total_infected (people)")
    total = cube.total_infected.isel(mu=2)
    assert shown.cells() == approx((total.sel(b=1) - total).transpose("b", "k").values, abs=1e-3)


def test_a_sample(explore):
    ranges = {"b": {"from": 0.3, "to": 1}, "k": {"from": 0.02, "to": 0.2, "scale": "log"}}
    cube, shown = explore(study(parameters={}, sample={"n": 64, "ranges": ranges}, initial={"I": [1, 10]}))
    shown.choose(quantity="total_infected (people)")
    shown.slide("initial_I", 1)
    dots, here = shown.drawn()[0], cube.isel(initial_I=1)
    assert np.array([dots["x"], dots["y"], dots["marker"]["color"]]) == approx(
        np.array([here.b, here.k, here.total_infected])
    )
    shown.click(here.b[20], here.k[20])
    assert shown.curves(1)[0] == approx(here.S[20].values, rel=2e-4)


def test_groups(explore):
    keys = {"parameters": {"b": axis(0.4, 1, 7), "k": axis(0.1, 0.3, 5)}}
    cube, shown = explore(grouped([[1, 0.5], [0.1, 0.6]], {"population": [400, 600]}, **keys))
    shown.choose(quantity="final_R (people)")
    assert shown.cells() == approx(cube.final_R.sum("age").values)
    shown.slide("age", 2)
    assert shown.cells() == approx(cube.final_R.sel(age="g1").values)
    shown.choose(up="age")
    assert shown.cells() == approx(cube.final_R.isel(k=2).values)
    shown.click(0.6, 1)
    assert shown.curves(2)[0] == approx(cube.I.isel(b=2, k=2, age=0).values, rel=2e-4)


def test_two_groupings(explore):
    content = grouped([[1, 0.5], [0.1, 0.6]], {"population": [400, 600]}, parameters={"b": axis(0.4, 1, 7), "k": 0.2})
    members = [{"name": "none", "share": 0.7}, {"name": "one", "share": 0.2, "b": "b/2"}, {"name": "two", "share": 0.1}]
    content["groups"]["vaccine"] = {"members": members}
    cube, shown = explore(content | {"measures": {"cases": {"total": "infections", "by": "vaccine"}}})
    shown.choose(quantity="final_R (people)", up="vaccine")
    assert shown.cells() == approx(cube.final_R.sum("age").values)
    shown.slide("age", 1)
    assert shown.cells() == approx(cube.final_R.sel(age="g0").values)
    shown.choose(quantity="cases (people)")
    assert shown.cells() == approx(cube.cases.values)
    shown.choose(quantity="final_R (people)", across="age")
    assert shown.cells() == approx(cube.final_R.isel(b=3).values)


def test_replicates(explore):
    cube, shown = explore(study(parameters={"b": axis(0.3, 1.5, 5), "k": 0.2}, method="gillespie", replicates=30))
    medians = cube.median("replicate")
    assert shown.drawn()[0]["y"] == approx(medians.peak_size.values)
    shown.click(0.9, medians.peak_size[2])
    assert shown.curves(2)[-1] == approx(medians.I[2].values) and shown.pinned("status") == ["30 of 30 ok"]
    shown.slide("replicate", 7)
    assert shown.drawn()[0]["y"] == approx(cube.peak_size[:, 7].values)


def test_marked_runs_are_set_apart_and_text_stays_text(explore):
    cases = [{"name": AWKWARD, "b": 0.5}, {"name": "%{x} &lt;", "b": 3}, {"name": "wild", "b": 40}]
    keys = {"parameters": {"k": [0.1, 0.2, 0.3]}, "time": {"end": 100, "step": 0.5, "unit": "<b>day</b>"}}
    cube, shown = explore(study(description=AWKWARD, cases=cases, **keys), x="k", y="case")
    assert ((shown.cells("inaccurate") == 1) == (cube.status.T == 2)).all() and np.isnan(shown.cells()[:, 1:]).all()
    assert "flagged negative or diverged" in shown.hover(0.2, 2) and AWKWARD in shown.hover(0.2, 0)
    shown.click(0.2, 1)
    labels = shown.page.locator("svg text").all_text_contents()
    assert "%{x} &lt;" in labels and any("<b>day</b>" in each for each in labels)
    assert shown.pinned("status") == ["inaccurate"] and not shown.page.locator("b").count()


def test_a_lone_run_is_pinned_from_the_start(explore):
    cube, shown = explore(study(time={"end": 100, "origin": "2020-03-01"}))
    assert shown.curves(2)[0] == approx(cube.I.values, rel=2e-4)
