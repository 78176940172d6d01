"""What all jobs have in common: loose input read once, and faults named by their flag."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo

from cloudfree.errors import InputError, unknown_name
from cloudfree.io.locations import printable, redact, refuse_secrets
from cloudfree.jobs.form import shape_form


def as_list(value: Any) -> Any:
    """Accept ``a,b``, ``[a, b]`` and any mix of the two."""
    values = [value] if isinstance(value, str | os.PathLike) else value
    if not isinstance(values, list | tuple):
        return value
    texts = [str(each) for each in values]
    parts = ([each] if os.path.isfile(each) else re.split("[,;]", each) for each in texts)  # noqa: PTH113
    return tuple(filter(None, (part.strip() for each in parts for part in each)))


def as_bands(value: Any) -> Any:
    """The same, but a comma within brackets belongs to a formula. A mapping names formulas."""
    values = [value] if isinstance(value, str | Mapping) else value
    if not isinstance(values, list | tuple):
        return value
    texts = (
        ",".join(map("{}={}".format, each, each.values())) if isinstance(each, Mapping) else each
        for each in values
    )
    bands: list[list[str]] = []
    depth = 0
    for part in filter(None, map(str.strip, re.split("[,;]", ",".join(map(str, texts))))):
        if depth > 0 and "=" not in part:
            bands[-1].append(part)
        else:
            bands.append([part])
            depth = 0
        depth += part.count("(") - part.count(")")
    return tuple(map(",".join, bands))


def as_text(value: Any) -> Any:
    """Accept a path object, and trim what was typed."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.strip() if isinstance(value, str) else value


def _as_keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Bands = Annotated[tuple[str, ...], BeforeValidator(as_bands)]
Text = Annotated[str, BeforeValidator(as_text)]
Keyword = BeforeValidator(_as_keyword)


def option(default: Any, title: str, description: str, **limits: Any) -> Any:
    """Declare an option once for the command line, job files and the Prefect form."""
    return Field(default, title=title, description=description, **limits)


def help_of(field: FieldInfo) -> str:
    """An option's description, with its default."""
    default = field.default
    default = ",".join(map(str, default)) if isinstance(default, tuple) else default
    is_told = default and not isinstance(default, BaseModel)
    return f"{field.description}{f' Default: {default}.' if is_told else ''}"


def normal_name(name: str) -> str:
    """Respell the name of a mask, a rule or a recipe: ``Cloud_Score`` is ``cloud-score``."""
    return name.lower().replace("_", "-")


def normal_keys(options: Mapping[Any, Any]) -> dict[str, Any]:
    """Respell ``Max-Cloud`` or ``--max-cloud`` as ``max_cloud``, and drop empty values."""
    normal: dict[str, Any] = {}
    for key, value in options.items():
        name = re.sub(r"[-\s]+", "_", str(key).strip().lstrip("-").lower())
        if name in normal:
            raise ValueError(f"the option {key!r} is given twice. Keep one")
        # What a search or a glob gives when it finds nothing must not stand for the default.
        if name in ("source", "region") and isinstance(value, list | tuple) and not value:
            raise InputError(f"{name} is an empty list. If a search or a glob made it, widen that.")
        # A form submits the fields that were left empty too.
        parts = (
            value.values()
            if isinstance(value, Mapping)
            else value
            if isinstance(value, list | tuple)
            else [value]
        )
        if any(part is not None and not (isinstance(part, str) and not part) for part in parts):
            normal[name] = value
    return normal


def _refuse_secrets(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        refuse_secrets(value, f"--{name.replace('_', '-')}")


class Options(BaseModel):
    """A frozen set of options. Unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> Any:
        schema = handler(core)
        shape_form(handler.resolve_ref_schema(schema))
        return schema

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        _refuse_secrets(options := normal_keys(given))
        return cls.presets(options)

    @field_validator("*", mode="before")
    @classmethod
    def _is_text(cls, value: Any) -> Any:
        """A name from an old share may hold bytes that are no text, which no record can keep."""
        for each in value if isinstance(value, tuple | list) else [value]:
            if isinstance(text := as_text(each), str) and re.search("[\ud800-\udfff]", text):
                raise ValueError(f"{printable(text)} is not UTF-8 text. Rename it")
        return value

    @classmethod
    def presets(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options that were given, laid over any preset that they name."""
        return dict(given)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Validate options, raising ``InputError`` with each fault under its flag's name."""
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            faults = (cls._explain(fault) for fault in error.errors())
            raise InputError("\n".join(dict.fromkeys(faults))) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        name = ".".join(map(str, fault["loc"])).replace("_", "-")
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            known = (field.replace("_", "-") for field in cls.model_fields)
            return str(unknown_name("option", name, known))
        if fault["type"] == "value_error":
            return f"{f'--{name}: ' if name else ''}{fault['ctx']['error']}."
        return f"--{name}: {redact(repr(fault['input']))} will not do. {fault['msg']}."

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """Return ``options`` with every relative path made absolute against ``folder``."""
        _refuse_secrets(options)  # before a list is split, perhaps in the middle of a password
        return dict(options)

    def options(self) -> dict[str, Any]:
        """The options that a job file needs to make this job again, as it spells them."""
        every = self.model_dump(mode="json")
        changed = self.model_dump(mode="json", exclude_defaults=True)
        # A default that overrides a preset must be said too.
        said = self.presets({key: value for key, value in changed.items() if key == "recipe"})
        return {
            key.replace("_", "-"): changed.get(key, every[key])
            for key in every
            if key in changed or key in said
        }
