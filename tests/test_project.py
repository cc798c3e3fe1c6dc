"""The docs, the schemas and the lists of dependencies agree with the code and with each other."""

import json
import re
import runpy
import tomllib
from contextlib import nullcontext

import jsonschema
import numpy as np
import pytest
from packaging.requirements import Requirement
from ruamel.yaml import YAML

import sir_pipeline
from sir_pipeline.engine.equations import kernels
from sir_pipeline.engine.lanes.kernel import kernel_called
from sir_pipeline.outputs.schema import json_schema

import oracle
from support import ROOT, STUDIES, study

MANUAL = runpy.run_path(str(ROOT / "docs/run_examples.py"))
PAGES = [*MANUAL["PAGES"], ROOT / "config/README.md"]
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]


def test_a_page_that_shows_what_its_example_does_not_print_fails(tmp_path):
    page = tmp_path / "page.md"
    for shown, is_right in [("peak 1,010", True), ("peak 1,100", False), ("total 1,000", False)]:
        page.write_text(f"```python\nprint('peak', 1000)\n```\n\n```text output\n{shown}\n```\n")
        with nullcontext() if is_right else pytest.raises(ValueError, match="but printed"):
            assert MANUAL["run_page"](page, tmp_path) == "peak 1000\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_generated_files_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["files"]().items():
        assert path.read_text("utf-8") == text, "run `make reference`"


def test_the_schema_accepts_real_studies_and_catches_typos():
    schema = json_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    texts = [path.read_text("utf-8") for path in STUDIES.glob("*.yaml")]
    texts += [text for page in PAGES for kind, _, text in MANUAL["blocks"](page) if MANUAL["is_study"](kind, text)]
    studies = [json.loads(json.dumps(YAML(typ="safe", pure=True).load(text), default=str)) for text in texts]
    for content in studies:
        validator.validate(content)
    for typo in [{"methd": "rk4"}, {"time": {"ende": 1}}, {"outputs": ["peeks"]}, {"outputs": {"peaks": {"z": "b"}}}]:
        assert not validator.is_valid(studies[0] | typo)


def test_the_conda_environment_agrees_with_the_package():
    listed = YAML(typ="safe").load(ROOT / "environment.yml")["dependencies"]
    names = {re.sub("-core|-base", "", each) for each in listed if isinstance(each, str)}
    assert names == {*DEPENDENCIES, "python>=3.11", "pytest>=8", "pip"}


def test_every_dependency_is_pinned_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "requirements.txt").read_text().splitlines() if line[0] != "#"]
    for wanted in map(Requirement, DEPENDENCIES):
        versions = [next(iter(pin.specifier)).version for pin in pins if pin.name.lower() == wanted.name]
        assert versions and all(version in wanted.specifier for version in versions), wanted


def test_the_public_names():
    assert sir_pipeline.__all__ == ["SNAKEFILE", "StudyError", "__version__", "analyse", "sweep"]


def test_the_stepper_of_the_manual_keeps_the_promises(monkeypatch):
    [(_, _, code)] = MANUAL["blocks"](ROOT / "docs/architecture.md")
    exec(code, names := {})
    monkeypatch.setattr(kernels, "Rosenbrock", names["HeunEuler"])
    monkeypatch.setattr(kernels, "_kernel", lambda _, width, shape, write: kernel_called([code, shape], width, write))
    changes, times = [{"at": 30, "scale": {"b": 0.5}}], np.arange(101.0)
    cube = sir_pipeline.sweep(
        study(method="stiff", tolerance=1e-3, changes=changes, time={"end": 100, "save_every": 1})
    )

    def slopes(_, y, segment):
        new = (0.5, 0.25)[segment] * y[0] * y[1] / 1000
        return [-new, new - 0.2 * y[1]]

    error = abs(cube[["S", "I"]].to_dataarray() - oracle.solve(slopes, [999, 1], times, breaks=[30])).max() / 1000
    assert cube.status == 1 and 0 < error <= cube.error <= 1e-3
