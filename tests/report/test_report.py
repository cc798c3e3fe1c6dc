import base64
import html
import io
import re

import matplotlib.pyplot as plt
import pytest
from PIL import Image

from sir_pipeline.model.parser import parse
from sir_pipeline.pipeline.gallery import make_gallery
from sir_pipeline.report.typeset import Latex, MathML, latex_text

from support import AWKWARD, made, study


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    cases = [{"name": AWKWARD, "b": 0.5}, {"name": "too fast", "b": 3}]
    content = study(description=AWKWARD, parameters={"k": 0.2}, cases=cases, time={"end": 100, "step": 0.5})
    return made(tmp_path_factory.mktemp("report"), content).folder


def test_the_page_holds_everything_and_needs_nothing(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "<b>50%" not in page
    text = html.unescape(page)
    for words in [
        AWKWARD,
        "<mfrac>",
        "recovery rate",
        "RK4, step 0.5",
        "Run time",
        "1 run flagged inaccurate, within case = too fast",
    ]:
        assert words in text
    assert page.count('<tr class="flagged">') == 1
    assert [link[:15] for link in re.findall(r'(?:src|href)="([^#"][^"]*)', page)] == [
        "data:,",
        "data:image/png;",
        "data:image/png;",
    ]


def test_the_lines_that_open_the_cube_work(folder, monkeypatch):
    monkeypatch.chdir(folder.parents[1])
    lines = html.unescape(re.search(r"<pre>(.*)</pre>", (folder / "report.html").read_text("utf-8"), re.DOTALL)[1])
    names = {}
    exec(lines, names)
    assert plt.gca().lines[0].get_ydata().tolist() == names["cube"].I[0].values.tolist()
    plt.close()


def test_latex_has_the_description_as_text(folder):
    source = (folder / "report.tex").read_text("ascii")
    assert r"\textless{}b\textgreater{}50\% \& \$x\_1\$ \textbackslash{}input\{y\}\textless{}/b\textgreater{}" in source
    assert r"\input" not in source
    assert r"\frac{dI}{dt} = \frac{b\,S\,I}{N} - k\,I" in source


def test_the_gallery_links_to_files_that_exist(folder):
    make_gallery(folder.parent / "index.html")
    page = (folder.parent / "index.html").read_text("utf-8")
    assert AWKWARD in html.unescape(page) and "<b>50%" not in page
    links = re.findall(r'(?:src|href)="(\./[^"]*)', page)
    thumbnail = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1])))
    assert 0.3 < thumbnail.width / plt.imread(folder / "curves.png").shape[1] < 0.6, "one of its two panels"
    assert "./my/report.html" in links and all((folder.parent / link).is_file() for link in links)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("beta_h*R0/(1 - v)", r"\frac{{\beta}_{h}\,R_{0}}{1 - v}"),
        ("(a + b)^2*3", r"{(a + b)}^{2} \times 3"),
        ("a - (b - c)", "a - (b - c)"),
        ("2e-5*sqrt(force)", r"2 \times {10}^{-5}\,\sqrt{\textit{force}}"),
    ],
)
def test_equations_as_latex(text, latex):
    assert Latex().write(parse(text)) == latex


def test_equations_as_mathml():
    assert (
        MathML().write(parse("mu/N_1"))
        == "<mfrac><mrow><mi>μ</mi></mrow><mrow><msub><mi>N</mi><mi>1</mi></msub></mrow></mfrac>"
    )


def test_letters_beyond_ascii():
    assert latex_text("é μ 日") == r"\'{e} \ensuremath{\mu} {[}U+65E5{]}"
