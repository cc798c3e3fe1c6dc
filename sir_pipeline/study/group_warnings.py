"""Studies with groups that are valid, but do not mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.errors import shorten
from sir_pipeline.model.expression import Expression, applied, name
from sir_pipeline.model.mixing import states_its_mixing
from sir_pipeline.model.model import Flow
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.study.groups import INFECTIOUSNESS, Grouping
from sir_pipeline.study.matrix_warnings import matrix_warnings
from sir_pipeline.study.study import Study
from sir_pipeline.study.variation import acted_on

_AGES = ("age", "ages", "age_group", "agegroup", "cohort")


def group_warnings(study: Study) -> Iterator[str]:
    if study.strata.size > 1:
        yield from study.resolved.warnings
        for grouping in (each for each in study.groups.groupings if len(each) > 1):
            yield from matrix_warnings(study, grouping)
            yield from _births_at_every_age(study, grouping)
        yield from _repeated_amounts(study)
        yield from dict.fromkeys(_overcounted_totals(study))
        yield from _pooled_conditions(study)
        yield from _pooled_totals(study)
        yield from _unmixed_measures(study)
        if not states_its_mixing(study.model):
            yield from _mass_action(study)
    if INFECTIOUSNESS in study.groups.places and not study.uses_infectiousness:
        yield (
            f"The study uses {INFECTIOUSNESS} as a name of its own, so in an infection it is that of the group that "
            "is infected. To weight those who infect, give it to the members alone."
        )


def _is_an_age(study: Study, grouping: Grouping) -> bool:
    """A grouping is taken for age if it is named so, or if people only ever move on to later members."""
    one_way = [not np.tril(layer.matrix.values, -1).any() and layer.matrix.values.any() for layer in grouping.moves]
    is_promoted = any(grouping.name in change.promotions for change in study.changes)
    return grouping.name.casefold() in _AGES or is_promoted or (bool(one_way) and all(one_way))


def _births_at_every_age(study: Study, grouping: Grouping) -> Iterator[str]:
    if grouping.born_in is not None or not _is_an_age(study, grouping):
        return
    model, system, time = study.model, study.system, np.array([study.time.start])
    people = model.needs([name("N")]) - set(model.infected)
    births = [flow for flow in system.model.flows if not flow.source and stated_name(str(flow.target)) in people]
    if not births:
        return
    runs = study.sample_runs(8)
    with np.errstate(all="ignore"):
        values = system.values_at(system.inputs_at(runs, time), time, runs.initial[..., None])
    for flow in births:
        born = np.moveaxis(flow.arrivals.evaluate(values) + np.zeros(study.strata.shape), grouping.axis, 0) > 0
        if born.reshape(len(grouping), -1).any(axis=1).sum() > 1:
            yield (
                f"The flow {flow.arrows[0]} adds people to several members of {grouping.name}, so they are born at "
                f"every age. If those are births, add `born_in: {grouping.labels[0]}` to {grouping.name}."
            )
            return


def _repeated_amounts(study: Study) -> Iterator[str]:
    strata = study.strata
    transfers: list[tuple[str, Flow, dict[int, list[int]]]] = [("flow", flow, {}) for flow in study.model.flows]
    for change in (change for change in study.changes if len(change.each) < len(strata.names)):
        own = {strata.axis(grouping): [0] for grouping in change.each}
        transfers += [("move", move, strata.positions(change.members) | own) for move in change.moves]
    for what, flow, members in transfers:
        named = {axis: [each] for axis, each in strata.subscript(flow.subscripts[0 if flow.source else 1]).items()}
        count = int((strata.mask(members | named) + np.zeros(strata.shape)).sum())
        is_the_same = not any(study.resolved.variations.of(flow.rate, of_state=True))
        if count > 1 and is_the_same and flow.rate.code != (0.0,):
            yield (
                f"The {what} {flow.arrow} is the same amount in each of {count} groups, so {count} times that in "
                "all. To share it out, multiply it by N/total(N)."
            )
        elif count > 1 and (cap := _common_cap(study, flow)):
            yield (
                f"The {what} {flow.arrow} is capped at {shorten(as_text(cap))} in each of {count} groups, so {count} "
                "times that in all. To share one supply out, multiply the cap by N/total(N)."
            )


def _arguments(expression: Expression, function: str) -> list[list[Expression]]:
    """The arguments of each call of `function` in the expression."""
    found = []

    def apply(symbol: str, operands: list[Expression]) -> Expression:
        if symbol == function:
            found.append(operands)
        return applied(symbol, *operands)

    if expression.uses(function):
        expression.fold(lambda token: Expression((token,)), apply)
    return found


def _common_cap(study: Study, flow: Flow) -> Expression | None:
    """A cap on the flow that is the same in every group, such as `doses` in min(doses, S)."""
    for operands in _arguments(study.model.expand(flow.rate), "min"):
        if any(flow.source in each.names and "N" not in each.names and not each.uses("/") for each in operands):
            for each in operands:
                if not any(study.resolved.variations.of(each, of_state=True)):
                    return each
    return None


def _overcounted_totals(study: Study) -> Iterator[str]:
    """Warn of totals such as total(S[child]), which counts the children once for each age group."""
    model, strata = study.model, study.strata
    stated = [*model.definitions.values(), *(flow.rate for flow in model.flows)]
    stated += [each.subject for each in study.measures.values() if isinstance(each.subject, Expression)]
    for change in study.changes:
        stated += change.state_expressions
    for summed, *labels in (each for expression in stated for each in _arguments(expression, "total")):
        over = acted_on("total", [each.code[0] for each in labels], strata)  # type: ignore[misc]
        chosen = [each[1].code[0] for each in _arguments(model.expand(summed), "subscript")]
        repeated = over & {axis for each in chosen for axis in strata.subscript(each.text)}  # type: ignore[union-attr]
        repeated -= study.resolved.variations.of(summed, of_state=True).within(strata.all)
        if strata.count(repeated) > 1:
            text, others = shorten(as_text(summed)), ", ".join(strata.names_of(over - repeated))
            yield (
                f"A total of {text} counts it once for each member of {strata.names_of(repeated)[0]}, so "
                f"{strata.count(repeated)} times. Write {f'total({text}, {others})' if others else text}."
            )


def _pooled_conditions(study: Study) -> Iterator[str]:
    for change in (change for change in study.changes if change.members):
        local = study.strata.groupings(change.members.as_mapping()) - study.strata.groupings(change.each)
        for condition in change.conditions.values():
            summed = study.resolved.variations.of(condition, of_state=True).optional & local
            if summed and not condition.uses("subscript"):
                grouping = study.strata.names[min(summed)]
                people = next(
                    (key for key in condition.names if key in study.model.positions | study.running_totals), "I"
                )
                member = change.members.as_mapping()[grouping][0]
                yield (
                    f"The change in {shorten(str(change.members))} has the condition {shorten(as_text(condition))}, "
                    f"which is of all members of {grouping} together. For its own, add `each: {grouping}`, or write "
                    f"{people}[{member}]. If all are meant, write total({people})."
                )
                break


def _pooled_totals(study: Study) -> Iterator[str]:
    for change in study.changes:
        conditions = [each for each in change.conditions.values() if not each.uses("total", "subscript")]
        for key in sorted({key for each in conditions for key in each.names} & study.running_totals.keys()):
            if shared := [each for each in change.each if each not in study.running_totals[key].by]:
                yield (
                    f"A change for each {shared[0]} has a condition on {key}, which counts all members together. For "
                    f"each one's own, add `by: {shared[0]}` to that measure. If all are meant, write total({key})."
                )


def _divisors(expression: Expression) -> set[str]:
    """The names that stand in a denominator, or under a power, which may be negative."""
    found = set[str]()

    def apply(symbol: str, operands: list[set[str]]) -> set[str]:
        found.update({"/": operands[-1], "^": operands[0]}.get(symbol, ()))
        return set().union(*operands)

    expression.fold(lambda token: {token} if isinstance(token, str) else set(), apply)
    return found


def _mass_action(study: Study) -> Iterator[str]:
    model = study.model
    sizes = {study.population_name, *model.compartments, *study.groups.places}
    for flow in filter(model.is_infection, model.flows):
        used = model.needs([flow.rate])
        used |= study.needs(used & model.parameters.keys())
        formulas = model.definitions | study.formulas
        parts = [flow.rate, *(formulas[key] for key in used if key in formulas)]
        parts += [each for key in used for each in study.groups.values_of(key)]  # type: ignore[misc]
        divisors = model.needs(
            map(name, (key for each in parts if isinstance(each, Expression) for key in _divisors(each)))
        )
        if used & set(model.infected) and not study.needs(divisors) & sizes:
            yield (
                f"The infection {flow.arrow} is not divided by N, so its force is in proportion to each group's own "
                "size, and smaller groups make a smaller outbreak. Divide it by N, or its rate by `population`."
            )
            return


def _unmixed_measures(study: Study) -> Iterator[str]:
    model = study.model
    used = model.needs(flow.rate for flow in model.flows if model.is_infection(flow))
    for key, measure in study.measures.items():
        subject = measure.subject
        is_unmixed = isinstance(subject, Expression) and not model.expand(subject).uses("contacts")
        own_names = model.needs([subject]) if is_unmixed else set()  # type: ignore[list-item]
        if own_names & used & model.parameters.keys() and own_names & set(model.infected) and "N" in own_names:
            yield f"Contacts play no part in the measure {key}. To count infections, write `new: infections`."
