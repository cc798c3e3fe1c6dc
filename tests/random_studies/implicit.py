"""From a model that says who meets whom to one that leaves it to the package's rule."""

import re

from random_studies.chance import Chance

CONTACTS = re.compile(r"(?:N\*contacts\((\w+), N\))|contacts\(([^(),]+), ([^(),]+)\)")


def _plain(found):
    mass_action, *parts = found.groups()
    return mass_action or "/".join(part if part.isidentifier() else f"({part})" for part in parts)


def as_typed(study, seed):
    """In either form, at random.

    The rule has no way to say contacts(X) or a delay, nor that the infectious also damp the flow in their own group
    alone. Models with those stay as they are.
    """
    model = study["model"]
    if isinstance(model, str) or Chance(seed, 3)(0.4):
        return study
    parts = {key: model[key] for key in ("flows", "define") if key in model}
    parts = {key: {name: CONTACTS.sub(_plain, text) for name, text in each.items()} for key, each in parts.items()}
    is_beyond_the_rule = any(f"{function}(" in str(parts) for function in ("contacts", "exp", "past"))
    return study if is_beyond_the_rule else study | {"model": model | parts}
