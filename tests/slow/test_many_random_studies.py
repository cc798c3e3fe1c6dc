"""Random studies by the dozen. SIR_PIPELINE_FIRST_SEED=10000 tries others."""

import os
from functools import partial

import pytest

from random_studies.outputs import ANIMATIONS, OUTPUTS
from random_studies.transformations import TRANSFORMATIONS
from random_studies.trial import (
    assert_mostly_agree,
    batches,
    named,
    seeds_for,
    seeds_to_transform,
    try_files,
    try_output,
    try_study,
    try_transformation,
)

STUDIES = int(os.environ.get("SIR_PIPELINE_RANDOM_STUDIES", 24))
"""Each compiles its own kernels, for about ten seconds."""


@pytest.mark.parametrize("batch", batches(2, STUDIES, 12), ids=named)
def test_studies_agree_with_the_reference(batch):
    assert_mostly_agree(try_study, batch)


@pytest.mark.parametrize("transform", TRANSFORMATIONS)
def test_how_a_study_is_written_does_not_matter(transform):
    batch = seeds_to_transform(transform, 300 + 30 * TRANSFORMATIONS.index(transform), 3)
    assert_mostly_agree(partial(try_transformation, transform), batch)


def test_tables_may_be_in_files_as_they_are_published(tmp_path):
    assert_mostly_agree(partial(try_files, tmp_path), *batches(5, 8, 8))


@pytest.mark.parametrize("output", [*OUTPUTS, *ANIMATIONS])
def test_outputs_are_made(output, tmp_path):
    count = 1 if output in ANIMATIONS else STUDIES // 6 if output == "fit" else 2
    assert_mostly_agree(partial(try_output, output, tmp_path), seeds_for(output, 40, count))
