"""Erlang stays, written out by hand as docs/models.md describes them."""

import re
from itertools import pairwise

from random_studies.builtins import bare, ends
from random_studies.expressions import NAME


def stages_of(run, model):
    """For each compartment, the names of its stages. One without any is its own."""
    stays = model.get("stages", {}) | run.get("stages", {})
    counts = {name: stay if isinstance(stay, int) else stay["count"] for name, stay in stays.items()}
    return {
        name: [f"{name}_stage{number}" for number in range(counts[name])] if name in counts else [name]
        for name in model["compartments"]
    }


def is_a_stay(model, arrow):
    """Whether it goes to another compartment at a rate per head that depends on none."""
    (source, target), known = ends(arrow), {"N", *model["compartments"], *model.get("define", {})}
    used = [name for name in NAME.findall(model["flows"][arrow]) if name in known]
    return target not in ("", source) and used == [source] and "min(" not in model["flows"][arrow]


def ending_flows(run, model):
    found = set()
    for name, stay in (model.get("stages", {}) | run.get("stages", {})).items():
        for arrow in (each for each in model["flows"] if ends(each)[0] == name):
            if is_a_stay(model, arrow) if isinstance(stay, int) else bare(arrow) in stay["flows"]:
                found.add(arrow)
    return found


def _between(arrow, source, target):
    """The same arrow, members and all, with other compartments at its ends."""
    sides = zip(arrow.split("->"), (source, target), strict=True)
    return "->".join(re.sub(r"^(\s*)\w+", rf"\g<1>{name}", side) for side, name in sides)


def divided(flows, stages, ending=()):
    """For each flow between stages: the stated arrow that it is a part of, if any, its own arrow, and its rate."""
    for arrow, rate in flows.items():
        source, target = ends(arrow)
        own, first = stages.get(source, [source]), stages.get(target, [target])[0]
        if own == [source]:
            yield arrow, _between(arrow, source, first), rate
        elif arrow in ending:
            yield arrow, _between(arrow, own[-1], first), f"{len(own)}*({rate})/{source}*{own[-1]}"
            for stage, later in pairwise(own):
                onward = _between(arrow.split("->")[0] + f"-> {later}", stage, later)
                yield None, onward, f"{len(own)}*({rate})/{source}*{stage}"
        else:
            for stage in own:
                yield arrow, _between(arrow, stage, stage if target == source else first), f"({rate})/{source}*{stage}"
