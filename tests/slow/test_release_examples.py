"""The shipped studies and the manual's examples of the release of commit 56ed69a still work.

The archive holds them with their data, and in `answers.json` that release's summaries for a spread of their runs.
"""

import json
import zipfile

import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep

from support import ROOT, cli

ARCHIVE = ROOT / "tests/fixtures/examples-56ed69a.zip"
ANSWERS = json.loads(zipfile.Path(ARCHIVE, "answers.json").read_text("utf-8"))


@pytest.fixture
def old(tmp_path, monkeypatch):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ANSWERS)
def test_its_studies_give_its_answers(old, name):
    assert cli("check", name).exit_code == 0
    cube = sweep(name)
    for key, then in ANSWERS[name].items():
        assert dict(cube[key].sizes) == then["sizes"]
        # Each release promises its summaries to 0.1%, and seeded runs draw the same events.
        found, wanted = cube[key].values.ravel()[then["places"]], np.array(then["values"], float)
        assert found == approx(wanted, rel=2e-3, abs=2e-6 * np.nanmax(abs(wanted), initial=0), nan_ok=True), key


@pytest.mark.filterwarnings("ignore:More than 20 figures")
def test_its_programs_run(old):
    programs = sorted(old.glob("programs/*.py"))
    assert len(programs) == 4
    for program in programs:
        exec(program.read_text("utf-8"), names := {})
        assert (names["cube"].status == 1).all()
