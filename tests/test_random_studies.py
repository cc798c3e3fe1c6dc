"""Features in combination: a few random studies. tests/slow/test_many_random_studies.py has more."""

import json
from functools import partial

import pytest

from random_studies.chance import Chance
from random_studies.coverage import keys_of, keys_used
from random_studies.files import in_files
from random_studies.generator import draw
from random_studies.outputs import ANIMATIONS, OUTPUTS, applies, with_output
from random_studies.transformations import renamed
from random_studies.trial import (
    assert_mostly_agree,
    batches,
    named,
    seeds_for,
    seeds_to_transform,
    try_output,
    try_study,
    try_transformation,
)
from support import ROOT

NOT_DRAWN = {
    # The city has no flows for the reference to read.
    "model=city",
    "outputs.city",
    "outputs.city.at",
    # A random study has at most two axes.
    "outputs.surface.at",
    # Its tables have neither months nor a row for each person.
    *(f"{form}.rows=count" for form in ["TableForm", "SourceForm"]),
    "TableForm.period=month",
}
# The reference's data have no noise and no calendar. tests/analysis/ holds these against scipy.
_OF_NOISE = ["likelihood=poisson", "likelihood=negative_binomial", "likelihood=binomial", "rows=count", "dated=end"]
_OF_FILES = ["sheet", "period", "period=week", "period=month", "weeks", "weeks=iso", "weeks=cdc"]
_OF_THE_FIT = ["x", "y", "origin", "cumulative", "until", "draws", "seed", "priors", "knots"]
_DRAWN_FOR_A_SERIES = ["where", "rows", "rows=sum", "interval", "dated", "dated=start"]
NOT_DRAWN |= {f"ObservedForm.{key}" for key in [*_OF_NOISE, *_OF_FILES, "of", "likelihood", "likelihood=normal"]}
NOT_DRAWN |= {f"outputs.fit.{key}" for key in [*_OF_NOISE, *_OF_FILES, *_OF_THE_FIT, *_DRAWN_FOR_A_SERIES]}


def test_every_key_is_drawn(tmp_path):
    schema, used = json.loads((ROOT / "workflow" / "schemas" / "study.schema.json").read_text("utf-8")), set()
    for seed in range(200):
        study = draw(seed)
        used |= (
            keys_used(in_files(study, tmp_path, Chance(seed)), schema) if seed < 40 or "weeks" in str(study) else set()
        )
        for output in filter(partial(applies, study=study), [*OUTPUTS, *ANIMATIONS]):
            used |= keys_used(with_output(study, output, Chance(seed)), schema)
    assert keys_of(schema) - used == NOT_DRAWN


@pytest.mark.parametrize("batch", batches(0, 5, 5), ids=named)
def test_studies_agree_with_the_reference(batch):
    assert_mostly_agree(try_study, batch)


def test_how_a_study_is_written_does_not_matter():
    chosen = [renamed]
    pairs = [(each, *seeds_to_transform(each, 22 + index, 1)) for index, each in enumerate(chosen)]
    assert_mostly_agree(lambda pair: try_transformation(*pair), pairs)


def test_outputs_are_made(tmp_path):
    outputs = [(output, *seeds_for(output, 0, 1)) for output in ["peaks", "curves", "equilibrium"]]
    assert_mostly_agree(lambda pair: try_output(pair[0], tmp_path, pair[1]), outputs)
