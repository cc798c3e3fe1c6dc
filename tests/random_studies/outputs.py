"""Random outputs for a study, and what their tables must hold."""

import numpy as np
import pandas as pd
import xarray as xr

from random_studies.builtins import model_of
from random_studies.calendar import without_dates
from random_studies.changes import conditions_in
from random_studies.equations import Moment
from random_studies.expressions import names_in
from random_studies.fits import fit_options
from random_studies.generator import STOCHASTIC
from random_studies.reference import Reference, kind_of
from random_studies.runs import axes_of, dimensions_of, ranges_of, values_at, with_values

OUTPUTS = ["peaks", "curves", "equilibrium", "phase", "fit", "convergence", "explore", "sensitivity", "compare"]
ANIMATIONS = ["surface", "evolution"]


def _long_axes(study):
    return [name for name, values in axes_of(without_dates(study)).items() if len(values) > 1]


def applies(output, study):
    axes, ranges = _long_axes(study), ranges_of(study)
    if output == "surface":
        return len(axes) == 2 and study.get("trajectories", True) is True
    if study.get("method") in STOCHASTIC:
        return output in ("peaks", "curves", "compare")
    if output in ("equilibrium", "phase"):
        return not {"past", "so_far"} & names_in(str(model_of(study)["flows"]))
    if output == "fit":
        return 1 <= len(axes) <= 2 and not ranges
    return {"sensitivity": bool(axes or ranges)}.get(output, True)


def _view(study, chance):
    axes = chance.shuffled(_long_axes(study))
    view = dict(zip(["x", "y"][: chance.whole(0, 2)], axes, strict=False))
    at = {name: float(axes_of(study)[name][0]) for name in axes[len(view) :] if chance(0.5)}
    for name, grouping in study.get("groups", {}).items():
        at |= {name: grouping["members"][0]["name"]} if chance(0.3) else {}
    return view | ({"at": at} if at else {})


def _options(output, study, chance):
    if output == "convergence":
        span = (time := without_dates(study)["time"])["end"] - time.get("start", 0)
        return {"steps": [span / 128, span / 1024]} | chance.keys(
            0.5, methods=chance.pick(["euler", "rk4"], ["rk4", "heun", "euler"])
        )
    if output == "sensitivity":
        scalars = [name for name, each in study.get("measures", {}).items() if list(each) in (["total"], ["max"])]
        discrete = chance.keys(0.4, discrete=_long_axes(study)[:1]) if _long_axes(study) else {}
        return {"n": 64} | chance.keys(0.6, seed=3, of=["peak_size", "final_S", *scalars]) | discrete
    if output == "fit":
        return fit_options(study, chance) | {key: name for key, name in _view(study, chance).items() if key != "at"}
    if output == "compare":
        axes, options = _long_axes(study), {"of": ["total_infected", "final_S"], "minimise": ["peak_size"]}
        options |= {"baseline": {name: float(axes_of(without_dates(study))[name][0]) for name in axes[:1]}}
        options |= chance.keys(0.5, **{chance.pick("over", "given"): axes[1:]})
        return options | chance.keys(0.7, require="final_S > 0.3*population", confidence=0.5)
    view = _view(study, chance)
    if output == "surface":
        return {key: value for key, value in view.items() if key != "at"}
    if output == "peaks" and "replicates" in study:
        view |= chance.keys(0.5, major_outbreak=500)
    if output == "equilibrium" and "k" in study["parameters"] and isinstance(study["parameters"]["k"], float):
        view |= chance.keys(0.6, threshold="k")
    return view | (chance.keys(0.5, log=chance(0.5)) if output == "curves" and "replicates" not in study else {})


def with_output(study, output, chance):
    outputs = {output: _options(output, study, chance), "report": None}
    return study | {"outputs": outputs} | chance.keys(0.15, figures=["png", "pdf", "svg", "mp4"])


def _last_run(study, sampled=None):
    study = without_dates(study)
    index = {name: size - 1 for name, size in dimensions_of(study).items()}
    return index, with_values(study, values_at(study, index, sampled))


def check_peaks(study, cube, folder):
    """The cube has been held against the reference, so the table need only be the cube's."""
    table, ours = pd.read_csv(folder / "peaks.csv"), cube.status.dims
    scalars = [name for name, each in study.get("measures", {}).items() if kind_of(each) not in ("curve", "new")]
    for name in ["peak_size", "peak_time", "total_infected", *scalars]:
        if cube[name].dims == ours:
            np.testing.assert_allclose(table[name], cube[name].values.ravel(), rtol=1e-5, err_msg=name)


def check_equilibrium(study, cube, folder):
    """Nothing changes in a steady state, under the timed changes that are in force at the end."""
    index, run = _last_run(study, cube)
    steady = xr.open_zarr(folder / "equilibrium.zarr").isel(index, missing_dims="ignore").load()
    if steady.answer != 0:
        return
    reference = Reference(
        run | {"changes": [each for each in run.get("changes", []) if not conditions_in(each)], "measures": {}}
    )
    equations, in_force = reference.equations, reference.stretches[-1].in_force
    owners = [name for name, own in equations.stages.items() for _ in own]
    state = np.array([steady[name].values / owners.count(name) for name in owners])
    finite, state = np.isfinite(state), np.nan_to_num(state)

    def slopes_at(state):
        return np.array(Moment(equations, reference.times[-1], state, in_force).slopes())[finite]

    # The table has the sum of a compartment's stages. Given that, the slopes are linear in how it is shared out.
    slopes, exchanges = slopes_at(state), []
    for row, *group in np.ndindex(state.shape):
        if row and owners[row] == owners[row - 1]:
            exchange = np.zeros_like(state)
            exchange[row, *group], exchange[row - 1, *group] = state[row, *group], -state[row, *group]
            exchanges.append(slopes_at(state + exchange) - slopes)
    if exchanges:
        slopes = slopes - np.linalg.lstsq(np.transpose(exchanges), slopes)[0] @ exchanges
    assert abs(slopes).max() < 1e-9 * reference.population, slopes


def check_compare(study, cube, folder):
    options, table = study["outputs"]["compare"], pd.read_csv(folder / "compare.csv")
    over = options.get("over", [name for name in ("sample", "replicate") if name in cube.dims])
    values = cube.total_infected.where(cube.status == 1)
    baseline = values.sel(options["baseline"], method="nearest", drop=True)
    for column, each in {"median": values, "averted": (baseline - values).transpose(*values.dims)}.items():
        if column in table:
            expected = (each.median(over) if over else each).values.ravel()
            np.testing.assert_allclose(table[column][table.result == "total_infected"], expected, rtol=1e-9, atol=1e-9)


def check_convergence(study, cube, folder):
    errors = pd.read_csv(folder / "convergence.csv").groupby("method").error.min()
    assert errors["rk4"] < errors["euler"] / 100 < 1e-3, errors


CHECKS = {
    "compare": check_compare,
    "peaks": check_peaks,
    "equilibrium": check_equilibrium,
    "convergence": check_convergence,
}
