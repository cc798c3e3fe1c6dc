"""From a study with axes, cases and samples to its single runs."""

import numpy as np

from random_studies.expressions import number


def is_table(value):
    return isinstance(value, dict) and "table" in value


def _values(axis):
    if isinstance(axis, list):
        return np.array([number(each) for each in axis])
    low, high = number(axis["from"]), number(axis["to"])
    count = axis.get("n") or round((high - low) / axis["step"]) + 1
    return (np.geomspace if axis.get("scale") == "log" else np.linspace)(low, high, count)


def axes_of(study):
    given = study.get("parameters", {}) | {f"initial_{name}": each for name, each in study.get("initial", {}).items()}
    given["population"] = study.get("population")
    return {name: _values(each) for name, each in given.items() if isinstance(each, list | dict) and not is_table(each)}


def dimensions_of(study):
    sizes = {name: len(values) for name, values in axes_of(study).items()}
    sizes |= {"case": len(study["cases"])} if "cases" in study else {}
    sample = study.get("sample")
    return sizes | ({"sample": len(sample) if isinstance(sample, list) else sample["n"]} if sample else {})


def ranges_of(study):
    return study["sample"].get("ranges", {}) if isinstance(study.get("sample"), dict) else {}


def with_values(study, values):
    """The study without anything that is swept, and with these values in its place."""
    run = {key: each for key, each in study.items() if key not in ("cases", "sample")}
    run |= {key: dict(study.get(key, {})) for key in ("parameters", "initial")}
    for name, value in values.items():
        if name == "population":
            run[name] = value
        elif name.startswith("initial_"):
            run["initial"][name.removeprefix("initial_")] = value
        else:
            run["parameters"][name] = value
    return run


def values_at(study, index, sampled):
    """`index` has a position along each dimension. The manual leaves a sample's points open, so they are given."""
    values = {name: float(axis[index[name]]) for name, axis in axes_of(study).items()}
    if "cases" in study:
        values |= {name: each for name, each in study["cases"][index["case"]].items() if name != "name"}
    if isinstance(study.get("sample"), list):
        values |= study["sample"][index["sample"]]
    return values | {name: float(sampled[name][index["sample"]]) for name in ranges_of(study)}


def saved_times(study):
    time = study["time"]
    start, end = time.get("start", 0), time["end"]
    every = time.get("save_every", (end - start) / 100)
    return np.append(start + every * np.arange(np.ceil((end - start) / every - 1e-9)), end)
