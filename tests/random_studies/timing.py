"""Random Erlang stays, delays and running totals, added to a study that is otherwise drawn."""

import re

from random_studies.builtins import bare, ends
from random_studies.chance import rounded
from random_studies.changes import is_condition
from random_studies.stages import is_a_stay

RECENT = "so_far - past(so_far, lag)"


def _stages(draft, chance):
    model, stays = draft.model, {}
    for name in chance.some([each for each in "EIAHR" if each in model["compartments"]], 2):
        leaving = [arrow for arrow in model["flows"] if ends(arrow)[0] == name != ends(arrow)[1]]
        if any(is_a_stay(model, arrow) for arrow in leaving) and chance(0.7):
            stays[name] = chance.whole(1, 4)
        elif leaving:
            stays[name] = {"count": chance.whole(2, 3), "flows": sorted(set(map(bare, chance.some(leaving, 2))))}
    owner = draft.study if isinstance(draft.study["model"], str) or chance(0.5) else draft.study["model"]
    owner |= {"stages": stays} if stays else {}


def _waits(draft, chance, change):
    if chance(0.4):
        change["after"] = draft.maybe_helper("wait", rounded(draft.span * chance.pick(0.05, chance.between(0.01, 0.1))))
    if is_condition(change.get("until")) and chance(0.5):
        change["for"] = rounded(draft.span * chance.between(0.05, 0.4))


def _remembering_trigger(chance, change):
    subject = chance.pick(f"({RECENT})", f"({RECENT})", "past(I, lag)", "so_far/3")
    for key in (each for each in ("when", "until") if is_condition(change.get(each))):
        change[key] = re.sub(r"^I(?=[ /])", subject, change[key])


def _remembering_flow(draft, chance, stochastic):
    model, flows = draft.study["model"], draft.study["model"]["flows"]
    arrow = next(each for each in flows if ends(each) in (("S", "E"), ("S", "I")))
    delayed = ["5*past(I, lag)/N", f"4*({RECENT})/{draft.size}", "5*past(I/N, lag)"]
    flows[arrow] = f"({flows[arrow]})/(1 + {chance.pick(f'so_far/{draft.size}', *delayed * (not stochastic))})"
    if "lag" in flows[arrow]:
        listing = model["parameters"]
        model["parameters"] = [*listing, "lag"] if isinstance(listing, list) else listing | {"lag": {}}


def draw_timing(draft, chance, stochastic):
    study, remembers = draft.study, chance(0.4)
    if chance(0.35):
        _stages(draft, chance)
    for change in (each for each in study.get("changes", []) if "when" in each):
        if remembers and chance(0.7):
            _remembering_trigger(chance, change)
        _waits(draft, chance, change)
    if not remembers:
        return
    if not isinstance(study["model"], str) and chance(0.6):
        _remembering_flow(draft, chance, stochastic)
    measures, by = study.setdefault("measures", {}), {"by": chance.pick(*draft.groups)} if draft.groups else {}
    measures["so_far"] = {"total": "infections", "description": "cases so far", "unit": "cases"} | (
        by if chance(0.6) else {}
    )
    measures["recent"] = {chance.pick("curve", "max", "final", "total"): chance.pick(RECENT, "past(I, lag)")}
    measures["recent"] |= by if chance(0.5) else {}
    draft.put("lag", rounded(draft.span * chance.pick(0.1, chance.between(0.05, 0.3))))
