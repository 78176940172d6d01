"""Shaping a job's JSON schema into a form that an analyst can fill in, in the Prefect UI."""

from copy import deepcopy
from typing import Any

from cloudfree.jobs.recipes import recipe_names

_SHORT = (
    "bbox",
    "region",
    "start",
    "end",
    "source",
    "sensor",
    "period",
    "look_back",
    "bands",
    "mask",
    "rule",
)
_FIRST = (*_SHORT, "recipe", "max_cloud", "resolution", "crs", "out")
#: These take more than a drop-down can list: a model file, p33, or 7d.
_TYPED = ("mask", "rule", "period")


def mask_choices() -> list[str]:
    """Every mask that has a name."""
    # Imported here, because the job model must load without NumPy.
    from cloudfree.methods.masks import MASKS
    from cloudfree.methods.registry import registered_names
    from cloudfree.models.auto import HISTORY_MASKS

    return [*HISTORY_MASKS, "none", *MASKS, "trained", *registered_names("mask")]


def _choices() -> dict[str, list[str]]:
    """The usual values. Some fields take more, such as p33 or a model file."""
    from cloudfree.methods.registry import registered_names
    from cloudfree.methods.rules import RULES
    from cloudfree.sensors import SENSORS

    return {
        "sensor": list(SENSORS),
        "recipe": recipe_names(),
        "period": ["all", "month", "quarter", "year", "16d", "10d"],
        "mask": mask_choices(),
        "rule": [*RULES, "p10", "p25", "p40", "p75", "p90", "auto", *registered_names("rule")],
    }


def shape_form(schema: dict[str, Any]) -> None:
    """Put the usual fields first, list the choices, and leave every field empty.

    A default that the form filled in would be submitted, and would then override a recipe.
    """
    if "description" in schema:  # the model's docstring, whose markup the form would show raw
        schema["description"] = schema["description"].replace("``", "")
    fields, choices = schema["properties"], _choices()
    order = sorted(fields, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))
    for position, name in enumerate(order):
        field = fields[name] | {"position": position}
        kinds = [kind for kind in field.pop("anyOf", []) if kind != {"type": "null"}]
        field = (kinds[0] if kinds else {}) | field
        if (default := field.pop("default", None)) and not isinstance(default, dict):
            field["description"] += (
                " Default: "
                f"{', '.join(map(str, default)) if isinstance(default, list) else default}."
            )
        if name in choices:
            field.get("items", field)["enum"] = choices[name]
        field.pop("minItems", None)
        del fields[name]
        fields[name] = field


def deployed_form(parameters: dict[str, Any], is_short: bool) -> dict[str, Any]:
    """A flow's parameter schema as a deployment shows it. A short form's job takes any key too."""
    form = deepcopy(parameters)
    kind = form.get("properties", {}).get("job", {}).get("$ref", "").rpartition("/")[2]
    job = form.get("definitions", {}).get(kind, {})
    fields = job.get("properties", {})
    for name in fields.keys() & _TYPED:
        fields[name].get("items", fields[name]).pop("enum", None)
    if is_short:
        job["properties"] = {name: fields[name] for name in fields if name in _SHORT}
        job.pop("additionalProperties", None)
        for field in job["properties"].values():
            if field.pop("items", None) or field.pop("$ref", None):  # one line, with commas
                field["type"] = "string"
    return form
