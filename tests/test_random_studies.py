"""Features in combination: a few random studies. tests/slow/test_many_random_studies.py has more."""

import json
from functools import partial

import pytest

from random_studies.chance import Chance
from random_studies.coverage import keys_of, keys_used
from random_studies.files import in_files
from random_studies.generator import draw
from random_studies.outputs import ANIMATIONS, OUTPUTS, applies, with_output
from random_studies.trial import (
    assert_mostly_agree,
    batches,
    named,
    try_study,
)
from support import ROOT

NOT_DRAWN = {
    # The city has no flows for the reference to read.
    "model=city",
    "outputs.city",
    "outputs.city.at",
    # A random study has at most two axes.
    "outputs.surface.at",
}


def test_every_key_is_drawn(tmp_path):
    schema, used = json.loads((ROOT / "workflow" / "schemas" / "study.schema.json").read_text("utf-8")), set()
    for seed in range(200):
        study = draw(seed)
        if seed < 40 or "weeks" in str(study):
            used |= keys_used(in_files(study, tmp_path, Chance(seed)), schema)
        used |= keys_used(study, schema)
        for output in filter(partial(applies, study=study), [*OUTPUTS, *ANIMATIONS]):
            for variant in range(6 if output == "fit" else 1):
                used |= keys_used(with_output(study, output, Chance(seed, variant)), schema)
    assert keys_of(schema) - used == NOT_DRAWN


@pytest.mark.parametrize("batch", batches(0, 2, 2), ids=named)
def test_studies_agree_with_the_reference(batch):
    assert_mostly_agree(try_study, batch)
