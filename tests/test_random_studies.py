"""Features in combination: a few random studies. tests/slow/test_many_random_studies.py has more."""

import json
from functools import partial

import pytest

from random_studies.chance import Chance
from random_studies.coverage import keys_of, keys_used
from random_studies.generator import draw
from random_studies.outputs import ANIMATIONS, OUTPUTS, applies, with_output
from random_studies.transformations import renamed, split_into_like_groups, with_groupings_reordered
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

FIT_KEYS = ["x", "y", "time", "weeks", "where", "origin", "interval", "cumulative", "until", "draws", "seed", "priors"]
NOT_DRAWN = {
    # The city has no flows for the reference to read.
    "model=city",
    "outputs.city",
    "outputs.city.at",
    # These shape how a fit reads its file and weighs noise. The reference makes a plain file without any.
    *(f"outputs.fit.{key}" for key in [*FIT_KEYS, "likelihood=poisson", "likelihood=negative_binomial"]),
    *(f"outputs.fit.weeks={numbering}" for numbering in ["iso", "cdc"]),
    # A random study has at most two axes.
    "outputs.surface.at",
}


def test_every_key_is_drawn():
    schema, used = json.loads((ROOT / "workflow" / "schemas" / "study.schema.json").read_text("utf-8")), set()
    for seed in range(200):
        study = draw(seed)
        for output in filter(partial(applies, study=study), [*OUTPUTS, *ANIMATIONS]):
            used |= keys_used(with_output(study, output, Chance(seed)), schema)
    assert keys_of(schema) - used == NOT_DRAWN


@pytest.mark.parametrize("batch", batches(0, 11, 11), ids=named)
def test_studies_agree_with_the_reference(batch):
    assert_mostly_agree(try_study, batch)


def test_how_a_study_is_written_does_not_matter():
    chosen = [renamed, split_into_like_groups, with_groupings_reordered]
    pairs = [(each, *seeds_to_transform(each, 22 + index, 1)) for index, each in enumerate(chosen)]
    assert_mostly_agree(lambda pair: try_transformation(*pair), pairs)


def test_outputs_are_made(tmp_path):
    outputs = [(output, *seeds_for(output, 0, 1)) for output in ["peaks", "curves", "equilibrium"]]
    assert_mostly_agree(lambda pair: try_output(pair[0], tmp_path, pair[1]), outputs)
