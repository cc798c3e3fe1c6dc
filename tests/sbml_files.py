"""Small SBML files: an SIR model, and a variation of it for each feature."""

import libsbml

INFECTION, RECOVERY = ("S", "I", "beta*S*I/1000"), ("I", "R", "gamma*I")


def sbml(folder, reactions=(INFECTION, RECOVERY), values=(), species=(), size=1, edit=lambda model: None, **formulas):
    """`formulas` are `rules`, `slopes`, `starts` and `functions` by id, and `events` by their tests or as pairs."""
    document = libsbml.SBMLDocument(3, 2 if "rem(" in str(formulas) else 1)
    model = document.createModel()
    model.setName('A "model": #1\n{x}')
    place = model.createCompartment()
    place.setId("town"), place.setSize(size), place.setConstant(True), place.setSpatialDimensions(3)
    for key, amount in ({"I": 10, "S": 990, "R": 0} | dict(species)).items():
        each = model.createSpecies()
        each.setId(key.strip("$")), each.setCompartment("town"), each.setInitialAmount(amount), each.setConstant(False)
        each.setHasOnlySubstanceUnits(False), each.setBoundaryCondition(key.startswith("$"))
    for key, value in ({"beta": 0.5, "gamma": 0.2} | dict(values)).items():
        each = model.createParameter()
        each.setId(key), each.setValue(value), each.setConstant(False)
    for index, (taken, made, rate, *local) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{index}"), reaction.setReversible(False), reaction.setFast(False)
        for create, keys in ((reaction.createReactant, taken), (reaction.createProduct, made)):
            for key in keys.split():
                reference = create()
                reference.setSpecies(key), reference.setStoichiometry(1), reference.setConstant(True)
        (law := reaction.createKineticLaw()).setMath(libsbml.parseL3Formula(rate))
        for key, value in local:
            each = law.createLocalParameter()
            each.setId(key), each.setValue(value)
    makers = {"rules": (model.createAssignmentRule, "setVariable"), "slopes": (model.createRateRule, "setVariable")}
    makers |= {
        "starts": (model.createInitialAssignment, "setSymbol"),
        "functions": (model.createFunctionDefinition, "setId"),
    }
    for kind, (create, naming) in makers.items():
        for key, formula in formulas.get(kind, {}).items():
            getattr(each := create(), naming)(key), each.setMath(libsbml.parseL3Formula(formula))
    events = formulas.get("events", {})
    for test, assignments in events.items() if isinstance(events, dict) else events:
        (event := model.createEvent()).setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setMath(libsbml.parseL3Formula(test)), trigger.setInitialValue(True), trigger.setPersistent(True)
        for key, formula in assignments.items():
            (each := event.createEventAssignment()).setVariable(key), each.setMath(libsbml.parseL3Formula(formula))
    edit(model)
    (path := folder / "model.xml").write_text(libsbml.writeSBMLToString(document), "utf-8")
    return path


def without_dimensions(model):
    model.getCompartment(0).setSpatialDimensions(0)


def one_after_another(model):
    for event in model.getListOfEvents():
        event.setUseValuesFromTriggerTime(False)


def false_before_the_start(model):
    for event in model.getListOfEvents():
        event.getTrigger().setInitialValue(False)


def delayed_by(*delays, then=lambda model: None):
    def edit(model):
        for event, delay in zip(model.getListOfEvents(), delays, strict=False):
            event.createDelay().setMath(libsbml.parseL3Formula(delay))
        then(model)

    return edit


SAME_AS_SIR = {
    "plain": {},
    "function": {
        "reactions": [("S", "I", "meet(I, S, beta)"), RECOVERY],
        "functions": {"meet": "lambda(S, I, c, c*S*I/1000)"},
    },
    "rule": {"reactions": [("S", "I", "beta*S*I/N"), RECOVERY], "species": {"$N": 0}, "rules": {"N": "S + I + R"}},
    "start": {"values": {"beta": 0, "R0": 2.5}, "species": {"S": 0}, "starts": {"beta": "R0*gamma", "S": "1000 - I"}},
    "alias": {
        "reactions": [INFECTION, ("I", "R", "ModelValue_1*I")],
        "values": {"ModelValue_1": 9},
        "starts": {"ModelValue_1": "gamma"},
    },
    "boundary": {"reactions": [("S N", "I", "beta*S*I/N"), RECOVERY], "species": {"$N": 1000}},
    "size": {"reactions": [("S", "I", "town*beta*S*I/250"), ("I", "R", "town*gamma*I")], "size": 4},
    "repeated": {
        "reactions": [INFECTION, ("I", "R", "gamma*I", ("gamma", 0.15)), ("I", "R", "gamma*I", ("gamma", 0.05))]
    },
    "stoichiometry": {"reactions": [("S I", "I I", INFECTION[2]), ("I I", "R R", "gamma*I/2")]},
    "rate rules": {"reactions": [], "slopes": {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I", "R": "gamma*I"}},
    "factored rate rules": {
        "reactions": [],
        "slopes": {"S": "-beta*S*I/1000", "I": "I*(0.001*S*beta - gamma)", "R": "I*gamma"},
    },
    "no dimensions": {
        "reactions": [("S", "I", "town*beta*S*I/250"), ("I", "R", "town*gamma*I")],
        "size": 4,
        "edit": without_dimensions,
    },
    "names": {
        "reactions": [("S", "I", "(t + s + _x)*S*I/1000"), ("I", "R", "step*I")],
        "values": {"t": 0.7, "s": -0.3, "_x": 0.1, "step": 0.2},
    },
}
OTHERS = {
    "local names": {"reactions": [INFECTION, ("I", "R", "(k + r1_k)*I", ("k", 0.15), ("r1_k", 0.05))]},
    "piecewise": {"rules": {"beta": "piecewise(0.5, time < 10, 0.1, !(time > 20) && gamma == 0.2, root(3, 0.064))"}},
    "timed events": {
        "events": {"time > 12": {"beta": "beta*3"}, "gamma < 1 && time >= 5": {"beta": "beta/4", "S": "S/2"}}
    },
    "a pair of triggers": {"events": {"I > 100": {"beta": "0.1"}, "I < 40 - 35": {"beta": "0.6"}}},
    "a trigger that moves": {"events": {"I > 80": {"I": "I/4", "R": "R + 3*I/4"}}},
    "a parameter with a rate rule": {"slopes": {"beta": "-0.02*beta"}},
    "values set together": {"events": {"time >= 10": {"beta": "beta/2"}, "time > 10": {"gamma": "beta/2"}}},
    "values swapped": {"events": {"time >= 10": {"beta": "gamma"}, "0 <= time - 10": {"gamma": "beta"}}},
    "a move by a value set with it": {
        "events": {"time > 4": {"gamma": "0.1"}, "time > 9": {"gamma": "0.3"}, "9 < time": {"S": "S*(1 - gamma)"}}
    },
    "a move by its own value": {"events": {"time > 9": {"gamma": "0.3", "S": "S*(1 - gamma)"}}},
    "one compartment assigned twice": {"events": {"time >= 9": {"S": "S/2"}, "9 <= time": {"S": "S/3", "R": "R + S"}}},
    "one after another": {
        "events": {"time >= 9": {"S": "S/2", "gamma": "0.1"}, "9 <= time": {"S": "S*(1 - gamma)", "beta": "8*gamma"}},
        "edit": one_after_another,
    },
    "windows": {
        "events": {"(time > 5 && time < 8) || (time > 7 && time < 9) || !(time < 20)": {"beta": "0.8*beta", "I": "I/2"}}
    },
    "from the start": {
        "events": {"time < 3 || time > 20": {"beta": "0.8*beta", "S": "0.9*S"}},
        "edit": false_before_the_start,
    },
    "weekends": {
        "events": {"time - 7*floor(time/7) >= 5": {"beta": "0.2"}, "time - 7*floor(time/7) < 5": {"beta": "0.6"}},
        "edit": false_before_the_start,
    },
    "one trigger twice": {"events": {"I > 80": {"S": "S/2", "beta": "0.4"}, "80 < I": {"S": "S/3", "R": "R + S"}}},
    "two levels": {"events": {"I > 80": {"S": "0.9*S"}, "I > 120": {"S": "0.8*S"}, "time > 30": {"S": "0.5*S"}}},
    "a move by a triggered value": {"events": {"I > 50": {"gamma": "0.1"}, "time > 15": {"S": "S*(1 - gamma)"}}},
    "a cascade": {"events": {"time > 3": {"I": "I + 100"}, "I > 100": {"I": "I/2", "beta": "0.2"}}},
    "a delayed trigger": {"events": {"I > 50": {"beta": "0.2"}}, "values": {"wait": 4}, "edit": delayed_by("wait")},
    "a delayed pair": {
        "events": {"I > 100": {"beta": "0.1"}, "I < 30": {"beta": "0.5"}},
        "edit": delayed_by("3", "3"),
        "species": {"I": 50},
    },
    "delayed past another event": {
        "events": {"time > 3": {"beta": "beta/2"}, "time > 5": {"beta": "beta + 0.3"}},
        "edit": delayed_by("4.5", then=one_after_another),
    },
    "values from before a delay": {
        "events": {"time > 8": {"S": "0.8*S", "beta": "beta/time*6"}},
        "edit": delayed_by("4"),
    },
    "triggered again while it waits": {
        "events": {"sin(time) > 0.5 && I > 30": {"S": "S - I/50"}},
        "edit": delayed_by("15"),
    },
    "branches": {
        "reactions": [],
        "slopes": {"S": "-beta*S*I/1000", "I": "I*((1 - gamma)*beta*S/1000 - 0.1)", "R": "gamma*beta*S*I/1000 + I/10"},
    },
}
