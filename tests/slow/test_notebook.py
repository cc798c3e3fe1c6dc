"""A notebook in a real kernel, and its answer against scipy."""

import re

import nbformat
import numpy as np
from nbclient import NotebookClient
from pytest import approx
from scipy.integrate import solve_ivp

_STUDY = {
    "model": "sir",
    "parameters": {"b": 2 / 7, "k": 1 / 7, "start": {"from": 30, "to": 90, "n": 61}},
    "changes": [{"at": "start", "for": 90, "scale": {"b": "1 - cut"}}],
    "population": 1e6,
    "initial": {"I": 10},
    "time": {"end": 730},
}
_CELLS = [
    f"import sir_pipeline\nstudy = {_STUDY}\nstudy['parameters']['cut'] = {{'from': 0.1, 'to': 0.7, 'n': 61}}",
    "cube = sir_pipeline.sweep(study)\nbest = cube.isel(cube.peak_size.argmin(...))",
    "print(f'Cut by {best.cut:.0%} from day {best.start:.0f}, for a peak of {best.peak_size:,.0f}.')",
    "sir_pipeline.analyse(cube, 'peaks')",
    "sir_pipeline.analyse(cube, 'curves', x='cut')",
    "sir_pipeline.analyse(cube, 'explore')",
    "sir_pipeline.analyse(cube, 'report').save('report')",
    "study['parameters']['start']['n'] = 50_000\nlong = sir_pipeline.sweep(study | {'trajectories': False})",
]


def peak(start, cut):
    def slopes(t, state):
        infections = 2 / 7 * (1 - cut * (start <= t < start + 90)) * state[0] * state[1] / 1e6
        return [-infections, infections - state[1] / 7]

    return solve_ivp(slopes, [0, 730], [1e6 - 10, 10], t_eval=np.arange(0, 730, 0.01), rtol=1e-10, atol=1e-9).y[1].max()


def test_results_and_progress_show_themselves(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, _CELLS)))
    NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    pages = [output.get("data", {}).get("text/html", "") for output in outputs]
    cut, start, size = re.search(r"Cut by (\d+)% from day (\d+), for a peak of ([\d,]+)", printed).groups()
    assert float(size.replace(",", "")) == approx(peak(int(start), int(cut) / 100), abs=2)
    assert (
        sum('<img src="data:image/png' in page for page in pages) == 2 and sum("<iframe" in page for page in pages) == 1
    )
    assert "%|" in notebook.cells[-1].outputs[0].text and (tmp_path / "report/report.html").exists()
