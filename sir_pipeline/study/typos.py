"""Typing mistakes that leave a study valid YAML, but not what was meant."""

import re
from contextlib import suppress
from itertools import islice
from typing import Any

from sir_pipeline.engine.kinds import OWN_MODELS
from sir_pipeline.errors import StudyError
from sir_pipeline.model.reader import find_model
from sir_pipeline.reading.document import Node, texts_in
from sir_pipeline.reading.log import warn
from sir_pipeline.reading.table import Cell
from sir_pipeline.study.schema import StudyForm, TimeForm

PERCENTAGE = re.compile(r"[\d.,_ ]+([eE][-+]?\d+ *)?%")


def refuse_a_members_percentage(key: str, given: Node | Cell) -> None:
    if key.startswith("initial_") and PERCENTAGE.fullmatch(str(given.value)):
        problem = f"a percentage here would be part of one person: {key} is an amount."
        raise StudyError(problem, f"For a share of the group, write {given.value} * population.", given.place)


def misplaced_keys(root: Node) -> dict[str, str]:
    """The fix for each parameter or key of `time` that may have lost its indentation."""
    if not isinstance(root.value, dict) or root.value.keys() <= StudyForm.model_fields.keys():
        return {}
    fixes = dict.fromkeys(TimeForm.model_fields, "It goes under `time`: indent it, or put it within the braces.")
    with suppress(StudyError):
        parameters = find_model(root["model"], OWN_MODELS).parameters
        fixes |= dict.fromkeys(parameters, "It goes under `parameters`: indent it like the others there.")
    return fixes


def refuse_indented_keys(root: Node) -> None:
    for key in ("population", "time"):
        node = root["parameters"][key]
        if node.value is not None and root[key].value is None:
            raise node.error(f'"{key}" is a key of the study, not a parameter.', "Remove the indentation before it.")


def warn_of_points_between_thousands(key: str, given: Any, total: str) -> None:
    """83.000.000 can only be 83 million, but 10.000 is read as ten. `total` is the name of the population."""
    if key == total or key.startswith("initial_"):
        pattern = r"[1-9][0-9]{0,2}\.[0-9]{3}" if key == total else r"[1-9][0-9]{0,2}\.[0-9]{2}0"
        for text in islice((text for text in texts_in(given) if re.fullmatch(pattern, text)), 1):
            warn(
                f'{key} is given as "{text}", which is read as {float(text):g}. '
                f"For thousands write {text.replace('.', '_')}; if {float(text):g} is meant, write that."
            )
