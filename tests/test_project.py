"""The docs, the schemas and the lists of dependencies agree with the code and with each other."""

import json
import re
import runpy
import tomllib

import jsonschema
import matplotlib.pyplot as plt
import pytest
from packaging.requirements import Requirement
from ruamel.yaml import YAML

import sir_pipeline
from sir_pipeline.outputs.schema import json_schema
from sir_pipeline.outputs.table import OUTPUTS

from support import ROOT, STUDIES, made

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]


def blocks(page, language):
    """What follows the language on each fence, and the text inside."""
    return re.findall(rf"^```{language}\b ?(.*?)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def examples(language):
    found = [(page, index, text) for page in PAGES for index, (_, text) in enumerate(blocks(page, language))]
    return [pytest.param(page, text, id=f"{page.name}-{index}") for page, index, text in found]


@pytest.mark.parametrize(("page", "text"), examples("yaml"))
def test_the_studies_in_the_docs_run(tmp_path, page, text):
    for name, table in blocks(page, "csv"):
        (tmp_path / name).write_text(table)
    target = made(tmp_path, text)
    assert all((target.folder / file).exists() for name in target.requests for file in OUTPUTS[name].files)
    assert (next(iter(target.requests.values())).cube.status == 1).all()


@pytest.mark.parametrize(("page", "text"), examples("python"))
def test_the_programs_in_the_docs_run(tmp_path, monkeypatch, page, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my.yaml").write_text(blocks(PAGES[0], "yaml")[0][1])
    names = {}
    exec(text, names)
    plt.close("all")
    assert (names["cube"].status == 1).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            assert anchor in [
                title.lower().replace(" ", "-")
                for title in re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            ]


def test_generated_files_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["files"]().items():
        assert path.read_text("utf-8") == text, "run `make reference`"


def test_the_schema_accepts_real_studies_and_catches_typos():
    schema = json_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    texts = [path.read_text("utf-8") for path in STUDIES.glob("*.yaml")] + [each.values[1] for each in examples("yaml")]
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
