"""A function's keywords, types and help, made from a job model's fields so that none can drift.

Jupyter reads them from the function. Editors read commands.pyi, which ``make format`` writes.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from cloudfree.jobs.options import Options, help_of

Function = TypeVar("Function", bound=Callable[..., Any])

_STUB_HEAD = '''"""Made by `make format` from cloudfree/jobs. Edit the options there."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias

import xarray

from cloudfree.jobs.files import JobLike
from cloudfree.ui.api.summary import Summary

class Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...

Path: TypeAlias = str | PathLike[str]
'''
#: What the validators take beside a field's own type.
_BY_TYPE = {str: "str", int: "int", float: "float", bool: "bool", date: "date | str | int"}
_BY_NAME = {
    "source": "Path | Iterable[Any]",
    "bbox": "Iterable[float] | Mapping[str, float] | str",
    "region": "Path | Geometry | Sequence[Geometry] | Mapping[str, Any]",
    "exclude": "str | date | Iterable[Any]",
    "query": "str | Sequence[str] | Mapping[str, Any]",
    "bands": "str | Sequence[str | Mapping[str, str]] | Mapping[str, str]",
    "mask": "Path | Sequence[Path]",
    "product": "Path | Sequence[Path]",
    "labels": "Path",
    "reference": "Path",
    "crs": "object",
    "labels_crs": "str",
    "train": "Mapping[str, Any]",
}
#: For a function's keywords that are no part of the job.
_OWN_HELP = {"track": "With False, run without Prefect: no server, and the same files."}


def _spelled(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _spelled(parts[0])
    if origin in (Union, UnionType):
        return " | ".join(_spelled(each) for each in parts if each is not NoneType)
    if origin is Literal:
        return f"Literal[{', '.join(f'{chr(34)}{each}{chr(34)}' for each in parts)}]"
    return f"str | Sequence[{_spelled(parts[0])}]" if origin is tuple else _BY_TYPE[kind]


def _type_of(kind: type[Options], name: str, field: FieldInfo) -> str:
    is_path = name in getattr(kind, "_paths", ())
    return f"{_BY_NAME.get(name) or ('Path' if is_path else _spelled(field.annotation))} | None"


class _Spelled(str):
    """A type that a signature shows without quotes."""

    __repr__ = str.__str__


def _help(kind: type[Options]) -> Iterator[str]:
    for name, field in kind.model_fields.items():
        unit = (field.title or "").rpartition(" ")[2]
        text = f"{name}{f' {unit}' if unit.startswith('(') else ''}: {help_of(field)}"
        yield textwrap.fill(text, 96, initial_indent="    ", subsequent_indent="        ")


def keywords_of(kind: type[Options]) -> Callable[[Function], Function]:
    """Give a function's ``**options`` one keyword for each field, and their help."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        job, *own, options = signature.parameters.values()
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=_Spelled(_type_of(kind, name, field)),
            )
            for name, field in kind.model_fields.items()
        ]
        own = [each.replace(annotation=_Spelled(each.annotation.__name__)) for each in own]
        job = job.replace(annotation=_Spelled("JobLike"))
        function.__signature__ = signature.replace(parameters=[job, *keywords, *own, options])  # type: ignore[attr-defined]
        helps = [*_help(kind), *(f"    {each.name}: {_OWN_HELP[each.name]}" for each in own)]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args:", *helps])
        return function

    return decorate


def stub(functions: Iterable[Callable[..., Any]]) -> str:
    """The text of commands.pyi. It has no ``**options``, so that a misspelt keyword is an error."""
    lines = [_STUB_HEAD]
    for function in functions:
        signature = inspect.signature(function)
        _, *keywords, _ = signature.parameters.values()
        returns = getattr(signature.return_annotation, "__name__", signature.return_annotation)
        lines += [f"def {function.__name__}(", "    job: JobLike = None,", "    /,", "    *,"]
        lines += [f"    {each.name}: {each.annotation} = {each.default}," for each in keywords]
        lines += [f") -> {returns}:", textwrap.indent(f'"""{function.__doc__}\n"""\n', "    ")]
    return "\n".join(lines)
