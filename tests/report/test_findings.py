import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sir_pipeline import sweep
from sir_pipeline.analysis import extremes
from sir_pipeline.analysis.selection import latin_hypercube_indices
from sir_pipeline.report.findings import findings
from sir_pipeline.study.reader import read_study

import oracle
from support import axis, grouped, study


def found(content):
    result = findings(read_study(content), sweep(content))
    return {row[0].split()[0]: row[1:] for row in result.rows}, result.note


@pytest.mark.parametrize("slab", [2**21, 7])
def test_extremes_are_told_with_their_places_and_ties(monkeypatch, slab):
    monkeypatch.setattr(extremes, "_VALUES_IN_A_SLAB", slab)
    rows, _ = found(study(parameters={"b": axis(0.1, 1, 10), "k": [0.35, 0.15, 0.25]}))
    highest = f"{oracle.sir_peak(1, 0.15, 1000, 1):.4g}"
    assert rows["peak_size"] == ["1", "b = 0.1, k = 0.35; and 5 other runs", highest, "b = 1, k = 0.15"]
    assert float(rows["peak_time"][0]) > 5, "a run without an outbreak has no time of its peak"


def test_marked_runs_are_left_out():
    rows, _ = found(study(parameters={"b": [0.3, 0.5, 3], "k": 0.2}, time={"end": 100, "step": 0.5}))
    assert rows["peak_size"][3] == "b = 0.5"
    assert found(study(time={"end": 100, "step": 5})) == ({}, "No run is ok, so there is nothing to tell.")


def test_groups_are_summed_and_a_lone_run_has_values():
    rows, _ = found(grouped([[1, 0], [0, 1]], {"population": [400, 600]}, parameters={"b": 0, "k": 1}))
    assert rows["final_S"] == ["999"]


def test_a_huge_cube_says_that_it_was_not_read_whole(monkeypatch):
    monkeypatch.setattr(extremes, "_VALUES_IN_A_SLAB", 1)
    assert "Only 128 of the 200 runs" in found(study(parameters={"b": axis(0.3, 1, 200), "k": 0.2}))[1]


@given(st.lists(st.integers(1, 200), min_size=1, max_size=6))
def test_a_spanning_table_reaches_both_ends_of_every_axis(shape):
    rows = latin_hypercube_indices(shape, 16)
    assert len(rows) <= 16 and (np.diff(rows) > 0).all()
    for length, indices in zip(shape, np.unravel_index(rows, shape), strict=True):
        assert {0, length - 1} <= set(indices) and len(set(indices)) >= min(length, 15)
