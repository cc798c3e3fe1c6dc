"""Write the files that are made from the classes that read studies. A test fails when they are out of date."""

import json
import re
from pathlib import Path

from sir_pipeline.analysis.fit.options import DelayForm, ObservedForm
from sir_pipeline.model.reader import ModelForm, ParameterForm, StayForm
from sir_pipeline.outputs.schema import json_schema
from sir_pipeline.outputs.table import OUTPUTS
from sir_pipeline.pipeline.project import ConfigForm
from sir_pipeline.study.schema import (
    AxisForm,
    ChangeForm,
    GroupsForm,
    LayerForm,
    MeasureForm,
    SampleForm,
    SourceForm,
    StudyForm,
    TableForm,
    TimeForm,
)

ROOT = Path(__file__).parents[1]
FORMS = {
    "A study": StudyForm,
    "An axis, or a sampled range (which has no `n` or `step`)": AxisForm,
    "`time`": TimeForm,
    "`sample`": SampleForm,
    "An entry of `changes`": ChangeForm,
    "A measure": MeasureForm,
    "A value from a table": TableForm,
    "A table of members, strata or cases, or a matrix": SourceForm,
    "A grouping": GroupsForm,
    "A layer of contacts or moves": LayerForm,
    "A model": ModelForm,
    "A parameter of a model": ParameterForm,
    "An entry of `stages`, if it is more than a number": StayForm,
    **{f"The output `{name}`": output.options for name, output in OUTPUTS.items() if output.options.model_fields},
    "An entry of a fit's `observe`, if it is more than an expression": ObservedForm,
    "A reporting delay that is a distribution": DelayForm,
    "`config/config.yaml`, or `snakemake --config`": ConfigForm,
}


def _entry(name, field):
    default = "" if field.default in (None, "", {}, []) else f" (`{json.dumps(field.default, default=str)}`)"
    default = " (required)" if field.is_required() else default.replace('"', "")
    return f"- `{field.alias or name}`{default}: {' '.join(field.description.split())}"


def _sections():
    """A key that several forms share is explained where it first stands."""
    first = {}
    for title, form in FORMS.items():
        own, shared = [], {}
        for name, field in form.model_fields.items():
            if (earlier := first.setdefault(entry := _entry(name, field), title)) == title:
                own.append(entry)
            else:
                shared.setdefault(earlier, []).append(f"`{field.alias or name}`")
        for earlier, names in shared.items():
            anchor = re.sub(r"[^\w -]", "", earlier.lower()).replace(" ", "-")
            own.append(f"- {', '.join(names)}: as [above](#{anchor}).")
        yield "\n".join([f"## {title}", "", *own])


def files():
    head = "# Keys\n\nThese are all the keys, with their defaults in brackets. `make reference` writes this page."
    schemas = {"study": json_schema(), "config": ConfigForm.model_json_schema()}
    made = {f"workflow/schemas/{name}.schema.json": json.dumps(each, indent=1) for name, each in schemas.items()}
    made["docs/keys.md"] = "\n\n".join([head, *_sections()])
    return {ROOT / name: f"{text}\n" for name, text in made.items()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
