"""Studies with groups that the release of commit 56ed69a read rightly, and a cube that it stored, still work.

The archive holds that cube, and in `answers.json` each study as that release stored it, with its summaries.
"""

import json
import zipfile

import numpy as np
import pytest
import xarray as xr
from pytest import approx

from sir_pipeline import analyse, sweep

from support import ROOT, cli

ARCHIVE = ROOT / "tests/fixtures/groups-56ed69a.zip"
ANSWERS = json.loads(zipfile.Path(ARCHIVE, "answers.json").read_text("utf-8"))


@pytest.mark.parametrize("name", ANSWERS)
def test_its_studies_give_its_answers(name):
    cube = sweep(ANSWERS[name]["study"])
    people = float(sum(cube[key] for key in cube if key.startswith("final_")).sum("age").max())
    for key, then in ANSWERS[name]["results"].items():
        # Each release is within its tolerance of the truth, and seeded runs draw the same events.
        closeness = 0 if "replicate" in cube.dims else 1e-3 if key in ("peak_time", "when") else 2e-6 * people
        assert list(cube[key].dims) == then["dimensions"]
        assert cube[key].values == approx(np.array(then["values"]), abs=closeness, rel=1e-9, nan_ok=True), key


def test_its_cube_can_be_listed_verified_and_analysed(tmp_path):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path)
    path, then = tmp_path / "results/ages/cube.zarr", ANSWERS["own_names"]["results"]
    assert "2 runs, none flagged" in cli("status", "-d", tmp_path).output and cli("verify", path).exit_code == 0
    assert xr.open_zarr(path).final_R.values == approx(np.array(then["final_R"]["values"]))
    assert analyse(path, "peaks", at={"age": "g1"}).data.old.tolist() == approx(then["old"]["values"])
