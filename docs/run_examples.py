"""Run the manual's examples as a reader would, check the output that it shows, and redraw its figures.

A page's fenced blocks are taken in order, in a folder of its own:

- `csv NAME` and `yaml NAME` are written to that file. A YAML file with a `time` is a study, and is run.
- `python`, and `sh run`, are run.
- Each line of `text output` must be among those that the page has printed.

An image `images/STUDY-FILE` is the file `results/STUDY/FILE` of that run. Name pages as arguments to run only those.
"""

import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_MONTE_CARLO_ERROR = 0.05
"""Relative. Another processor's rounding can send a seeded MCMC chain another way."""


def blocks(page):
    """The language of each fenced block, the word after that, and its text."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def is_study(language, text):
    return language == "yaml" and bool(re.search(r"^time:", text, re.MULTILINE))


def agrees(shown, printed):
    def words(line):
        return _NUMBER.sub("0", line).split()

    def numbers(line):
        return [float(each.replace(",", "")) for each in _NUMBER.findall(line)]

    if words(shown) != words(printed):
        return False
    return all(
        math.isclose(*pair, rel_tol=_MONTE_CARLO_ERROR) for pair in zip(numbers(shown), numbers(printed), strict=True)
    )


def _run(command, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=environment | {"MPLBACKEND": "agg"}, capture_output=True, text=True)
    if done.returncode or re.search(r"\d flagged", done.stdout):
        raise ValueError(f"{command[-1]}\n{done.stdout}{done.stderr}")
    return done.stdout


def _copy_figure(source, target):
    if source.suffix != ".png":
        shutil.copy(source, target)
        return
    with Image.open(source) as image:
        image.thumbnail((1200, 2400))
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(target)


def run_page(page, folder):
    printed = ""
    for language, name, text in blocks(page):
        if language in ("csv", "yaml"):
            (folder / name).write_text(text, "utf-8")
        if is_study(language, text):
            printed += _run(["sir-pipeline", "run", name], folder)
        elif language == "python" or (language, name) == ("sh", "run"):
            printed += _run([language, "-c", text], folder)
        elif (language, name) == ("text", "output"):
            for line in text.splitlines():
                if not any(agrees(line, each) for each in printed.splitlines()):
                    raise ValueError(f"It shows\n{line}\nbut printed\n{printed}")
    for study, file in re.findall(r"images/(\w+)-([\w.]+)\)", page.read_text("utf-8")):
        _copy_figure(folder / "results" / study / file, DOCS / "images" / f"{study}-{file}")
    return printed


def _failure(page):
    with tempfile.TemporaryDirectory() as folder:
        try:
            run_page(page, Path(folder))
        except (ValueError, OSError) as error:
            return f"{page}: {error}"


if __name__ == "__main__":
    with ThreadPoolExecutor(min(os.cpu_count(), 4)) as pool:
        failures = list(filter(None, pool.map(_failure, list(map(Path, sys.argv[1:])) or PAGES)))
    sys.exit("\n\n".join(failures) or None)
