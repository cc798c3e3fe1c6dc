"""Write the files that are made from the classes that read studies. A test fails when they are out of date."""

import json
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
TABLES = {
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


def _table(title, form):
    rows = [f"## {title}", "", "| Key | Default | Meaning |", "| --- | --- | --- |"]
    for name, field in form.model_fields.items():
        default = "" if field.default in (None, "", {}, []) else f"`{json.dumps(field.default, default=str)}`"
        default = "required" if field.is_required() else default.replace('"', "")
        rows.append(f"| `{field.alias or name}` | {default} | {' '.join(field.description.split())} |")
    return "\n".join(rows)


def files():
    head = "# Keys\n\nEvery key that a study, a model or an output takes. `make reference` writes this page."
    schemas = {"study": json_schema(), "config": ConfigForm.model_json_schema()}
    made = {f"workflow/schemas/{name}.schema.json": json.dumps(each, indent=1) for name, each in schemas.items()}
    made["docs/keys.md"] = "\n\n".join([head, *(_table(*each) for each in TABLES.items())])
    return {ROOT / name: f"{text}\n" for name, text in made.items()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
