"""The notebook in a real kernel, and its answer against scipy."""

import re

import nbformat
import numpy as np
from nbclient import NotebookClient
from pytest import approx
from scipy.integrate import solve_ivp

from support import ROOT

_LONG_SWEEP = """
study["parameters"]["start"]["n"] = 5000
long = sir_pipeline.sweep(study | {"trajectories": False})"""


def peak(start, cut):
    def slopes(t, state):
        infections = 2 / 7 * (1 - cut * (start <= t < start + 90)) * state[0] * state[1] / 1e6
        return [-infections, infections - state[1] / 7]

    return solve_ivp(slopes, [0, 730], [1e6 - 10, 10], t_eval=np.arange(0, 730, 0.01), rtol=1e-10, atol=1e-9).y[1].max()


def test_the_tutorial(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(_LONG_SWEEP))
    NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    pages = [output.get("data", {}).get("text/html", "") for output in outputs]
    cut, start, size = re.search(r"Cut by (\d+)% from day (\d+), for a peak of ([\d,]+)", printed).groups()
    assert float(size.replace(",", "")) == approx(peak(int(start), int(cut) / 100), abs=2)
    assert (
        sum('<img src="data:image/png' in page for page in pages) == 3 and sum("<iframe" in page for page in pages) == 1
    )
    assert "%|" in notebook.cells[-1].outputs[0].text and (tmp_path / "tutorial_report/report.html").exists()
