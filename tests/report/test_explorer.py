"""What the page holds. tests/slow/test_explorer.py drives it in a browser."""

import html
import json
import re

import numpy as np

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis.selection import View
from sir_pipeline.report.explorer import page
from sir_pipeline.study.reader import read_study

from support import axis, made, study, write


def contents(text):
    return json.loads(re.search(r'id="contents">(.*?)</script>', text)[1])


def test_a_large_cube_is_thinned_evenly_to_the_limit_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_BYTES", 5_300_000)
    content = study(parameters={"b": axis(0.5, 2, 301), "k": axis(0.1, 0.6, 201)}, initial={"I": [5, 1]})
    [path] = analyse(content | {"trajectories": False}, "explore").save(tmp_path)
    text = path.read_text("utf-8")
    b, k, seeds = (each["values"] for each in contents(text)["axes"])
    assert 5_100_000 < path.stat().st_size <= 5_300_000
    assert (b[0], b[-1], seeds) == (0.5, 2, [1, 5]) and np.ptp(np.diff(b)) < 0.0051
    assert f"{len(b)} of the 301 values of b, {len(k)} of the 201 values of k. The cube" in text


def test_it_follows_the_equilibria_and_the_report_links_to_it(tmp_path):
    name = "</script><script>alert(1)</script> <!--"
    content = study(description=name, parameters={"k": 0.2}, cases=[{"name": name, "b": 1}, {"name": "two", "b": 2}])
    target = made(tmp_path, content | {"outputs": ["report", "explore", "equilibrium"]})
    text = (target.folder / "explore.html").read_text("utf-8")
    assert (
        "alert(1)<" not in text and name in html.unescape(text) and contents(text)["dimensions"][0]["labels"][0] == name
    )
    assert "reproduction_number" in [each["name"] for each in contents(text)["quantities"]]
    assert 'href="./explore.html"' in (target.folder / "report.html").read_text("utf-8")
    other = write(tmp_path, content | {"outputs": {"explore": {}, "equilibrium": {"threshold": "k"}}})
    assert target.read(other, tmp_path / "results").stamp("explore") != target.stamp("explore")


def test_thinning_ends_though_the_baseline_adds_runs(monkeypatch):
    """Each page is made to seem a little too large."""
    content = study(parameters={"b": axis(0.5, 2, 20), "k": axis(0.1, 0.6, 20)}, trajectories=False)
    view, sizes = View(read_study(content), None, None, {}), []

    def oversized(*_, **__):
        assert len(sizes) < 300
        sizes.append(1)
        return "x" * 6_001_000

    monkeypatch.setattr(page, "MOST_BYTES", 6_000_000)
    monkeypatch.setattr(page, "html", oversized)
    page.explorer_page(view, sweep(content), None, {"b": 7})
