"""Sweeping random studies, holding them against the reference, and counting what came of it."""

import itertools
import json
import os
from collections import Counter
from contextlib import contextmanager

import dask
import numpy as np
import xarray as xr

from sir_pipeline import StudyError

from random_studies import ensembles
from random_studies.builtins import model_of
from random_studies.calendar import without_dates
from random_studies.chance import Chance
from random_studies.comparison import is_in_doubt, misses, quantities, stored_compartments
from random_studies.files import in_files
from random_studies.fits import Data
from random_studies.generator import STOCHASTIC, draw
from random_studies.implicit import as_typed
from random_studies.outputs import ANIMATIONS, CHECKS, OUTPUTS, applies, with_output
from random_studies.reference import Reference
from random_studies.runs import axes_of, dimensions_of, ranges_of, saved_times, values_at, with_values
from random_studies.transformations import NEEDS, split_into_like_groups
from support import made, on_one_core

FIRST_SEED = int(os.environ.get("SIR_PIPELINE_FIRST_SEED", "0"))
"""Set it to try other studies."""
RUNS_COMPARED = 2
OK = 1


def seeds(start, count):
    return range(FIRST_SEED + start, FIRST_SEED + start + count)


def batches(start, count, size):
    return [seeds(first, size) for first in range(start, start + count, size)]


def named(batch):
    return f"{batch[0]}-{batch[-1]}"


def _check_layout(study, cube):
    assert dict(cube.status.sizes) == dimensions_of(study) | ({"replicate": 16} if "replicates" in study else {})
    for name, values in axes_of(study).items():
        np.testing.assert_allclose(cube[name], values, rtol=1e-11, err_msg=name)
    for name, ends in ranges_of(study).items():
        assert ((ends["from"] <= cube[name]) & (cube[name] <= ends["to"])).all(), name
    if "time" in cube.dims:
        np.testing.assert_allclose(cube.time, saved_times(study), rtol=0, atol=1e-10)
    compartments = model_of(study)["compartments"]
    stored = {name: cube[name].dtype for name in compartments if name in cube}
    assert stored == dict.fromkeys(stored_compartments(study, compartments), study.get("precision", "float64"))


def _outcome(study, cube, index):
    run, single = cube.isel(index), with_values(study, values_at(study, index, cube))
    if (run.status != OK).any():
        return "not ok"
    try:
        reference = Reference(single)
    except ArithmeticError:
        return "ill-conditioned"
    if study.get("method") in STOCHASTIC:
        wrong = list(misses([*ensembles.invariants(study, run, reference), *ensembles.means(study, run, reference)]))
    else:
        found = list(quantities(study, run, reference))
        wrong = list(misses(found))
        if wrong and is_in_doubt(found, quantities(study, run, Reference(single, rtol=1e-13))):
            return "ill-conditioned"
    assert not wrong, f"in the run {index}: " + "; ".join(wrong)
    return "agreed"


def outcomes(study, cube, seed):
    """What came of a few of its runs. One that disagrees raises AssertionError."""
    study = without_dates(study)
    _check_layout(study, cube)
    sizes = dimensions_of(study)
    chosen = Chance(seed).shuffled(np.ndindex(*sizes.values()))[:RUNS_COMPARED]
    return [_outcome(study, cube, dict(zip(sizes, each, strict=True))) for each in chosen]


@contextmanager
def _naming(seed, study):
    try:
        yield
    except Exception as error:
        error.add_note(f"Seed {seed}: {json.dumps(study)}")
        raise


def try_study(seed):
    with _naming(seed, typed := as_typed(study := draw(seed), seed)):
        return outcomes(study, on_one_core(typed), seed)


def try_files(folder, seed):
    (folder := folder / str(seed)).mkdir()
    with _naming(seed, published := in_files(study := draw(seed), folder, Chance(seed, 5))):
        return outcomes(study, on_one_core(published), seed)


def seeds_to_transform(transform, start, count):
    """The first of those studies to which it applies."""
    fits = NEEDS.get(transform, lambda study: True)
    return list(itertools.islice((seed for seed in itertools.count(FIRST_SEED + start) if fits(draw(seed))), count))


def try_transformation(transform, seed):
    study = draw(seed, divisible=transform is split_into_like_groups)
    other, restored = transform(study, Chance(seed, 1))
    with _naming(seed, other := as_typed(other, seed)):
        return outcomes(study, restored(on_one_core(other)), seed)


def seeds_for(output, start, count):
    """The first of those studies to which it applies. Each output has seeds of its own."""
    first = FIRST_SEED + start + 13 * [*OUTPUTS, *ANIMATIONS].index(output)
    return list(itertools.islice((seed for seed in itertools.count(first) if applies(output, draw(seed))), count))


def try_output(output, folder, seed):
    study, folder = with_output(draw(seed), output, Chance(seed, 2)), folder / str(seed)
    folder.mkdir()
    if output == "fit":
        (data := Data(study)).write(study["outputs"]["fit"], folder)
    with _naming(seed, typed := as_typed(study, seed)), dask.config.set(num_workers=1):
        made(folder, typed)
        results = folder / "results" / "my"
        cube = xr.open_zarr(results / "cube.zarr").load()
        found = outcomes(study, cube, seed)
        assert any(file.stat().st_size for file in results.glob(f"{output}.*"))
        if output in CHECKS:
            CHECKS[output](study, cube, results)
        if output == "fit":
            data.check(results)
        return found


def assert_mostly_agree(attempt, batch):
    """A run that disagrees fails by itself. But a net that lets most studies by would catch nothing."""
    tally = Counter()
    for seed in batch:
        try:
            tally.update(attempt(seed))
        except StudyError as error:
            print(f"Seed {seed} is refused: {error}")
            tally["refused"] += 1
    print(dict(tally))
    assert tally["refused"] <= 1 and tally["ill-conditioned"] <= 2 and tally["agreed"] >= 0.6 * tally.total(), tally
