"""The JSON Schema of study files, for editors."""

from typing import Any

from sir_pipeline.analysis.fit.options import DelayForm, ObservedForm
from sir_pipeline.engine.kinds import OWN_MODELS
from sir_pipeline.model.reader import BUILT_IN, ModelForm, ParameterForm, StayForm
from sir_pipeline.outputs.table import OUTPUTS
from sir_pipeline.reading.document import Form
from sir_pipeline.study.schema import (
    AxisForm,
    ChangeForm,
    GroupsForm,
    LayerForm,
    MeasureForm,
    RangeForm,
    SampleForm,
    SourceForm,
    StudyForm,
    TableForm,
    TimeForm,
)

FORMS: list[type[Form]] = [
    AxisForm,
    TableForm,
    SourceForm,
    TimeForm,
    ChangeForm,
    MeasureForm,
    GroupsForm,
    LayerForm,
    SampleForm,
    RangeForm,
    ModelForm,
    ParameterForm,
    StayForm,
    ObservedForm,
    DelayForm,
]


def _schema_of(form: type[Form]) -> dict[str, Any]:
    def tidy(tree: Any) -> Any:
        if isinstance(tree, list):
            return [tidy(branch) for branch in tree]
        if not isinstance(tree, dict):
            return tree
        if "form" in tree:
            return {"$ref": f"#/definitions/{tree['form']}"}
        bounds = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
        return {
            bounds.get(key, key): tidy(value) for key, value in tree.items() if key != "title" and value is not None
        }

    return tidy(form.model_json_schema())


def json_schema() -> dict[str, Any]:
    options = {name: {"anyOf": [_schema_of(output.options), {"type": "null"}]} for name, output in OUTPUTS.items()}
    outputs = [
        {"type": "array", "items": {"enum": list(OUTPUTS)}},
        {"type": "object", "properties": options, "additionalProperties": False},
    ]
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A sir-pipeline study",
        **_schema_of(StudyForm),
    }
    schema["properties"]["model"]["anyOf"].insert(0, {"enum": [*BUILT_IN, *OWN_MODELS]})
    return schema | {
        "definitions": {form.__name__: _schema_of(form) for form in FORMS} | {"Outputs": {"anyOf": outputs}}
    }
