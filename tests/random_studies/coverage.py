"""The keys and choices that the JSON Schema has, and those that a study uses, as `time.end` and `method=rk4`."""


def _parts(node, schema, place):
    """Each form that a value may take, with the place that names its keys."""
    if "$ref" in node:
        name = node["$ref"].rpartition("/")[2]
        yield from _parts(schema["definitions"][name], schema, name if name.endswith("Form") else place)
    for option in node.get("anyOf", []):
        yield from _parts(option, schema, place)
    yield node, place


def _within(place, key):
    return f"{place}.{key}" if place else key


def keys_of(schema, node=None, place=""):
    keys = set()
    for form, name in _parts(schema if node is None else node, schema, place):
        keys |= {f"{name}={choice}" for choice in form.get("enum", [])}
        for key, inner in form.get("properties", {}).items():
            keys |= {_within(name, key)} | keys_of(schema, inner, _within(name, key))
        for inner in (form.get("items"), form.get("additionalProperties")):
            # A list of outputs names those that the mapping has as keys.
            if isinstance(inner, dict) and name != "outputs":
                keys |= keys_of(schema, inner, name)
    return keys


def keys_used(value, schema, node=None, place=""):
    keys = set()
    for form, name in _parts(schema if node is None else node, schema, place):
        if value in form.get("enum", []):
            keys.add(f"{name}={value}")
        for each in value if isinstance(value, list) and "items" in form else []:
            keys |= keys_used(each, schema, form["items"], name)
        for key, each in value.items() if isinstance(value, dict) else []:
            if key in form.get("properties", {}):
                keys |= {_within(name, key)} | keys_used(each, schema, form["properties"][key], _within(name, key))
            elif isinstance(form.get("additionalProperties"), dict):
                keys |= keys_used(each, schema, form["additionalProperties"], name)
    return keys
