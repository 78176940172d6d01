"""Command-line options, made from a job model's fields so that the two cannot drift apart."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, TypeVar, get_origin

import typer
from pydantic.fields import FieldInfo

from cloudfree.jobs.options import Options, help_of

Command = TypeVar("Command", bound=Callable[..., None])

JobFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="JOB.yaml",
        help="A job file, if you have one. Options override it.",
        show_default=False,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary alone, as JSON, on stdout.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show the run's log on stderr.")]
NoTrack = Annotated[
    bool, typer.Option("--no-track", help="Run without Prefect: no server, and the same files.")
]

_METAVARS = {
    "bbox": "W S E N",
    "stretch": "LOW HIGH",
    "start": "DATE",
    "end": "DATE",
    "like": "FILE",
    "store_limit": "SIZE",
    "max_wait": "TIME",
    "out": "FOLDER",
    "exclude": "WHAT",
    "max_size": "GIGAPIXELS",
    "memory": "SIZE",
    "fill": "HOW",
    "combine": "HOW",
    "scl_keep": "CLASSES",
}
#: The options that take several values after one flag, and how many.
_VALUES = {"--bbox": 4, "--stretch": 2}
#: By how an option's title ends.
_UNITS = {"(m)": "METRES", "(%)": "PERCENT", "(pixels)": "PIXELS", "(days)": "DAYS"}


def _metavar(name: str, field: FieldInfo) -> str:
    unit = _UNITS.get((field.title or "").rpartition(" ")[2])
    return unit or _METAVARS.get(name, name.split("_")[-1].upper())


def with_values_split(arguments: list[str]) -> list[str]:
    """Let ``--bbox W,S,E,N`` stand for its four values, and likewise ``--stretch``."""
    split = []
    for before, each in zip(["", *arguments], arguments, strict=False):
        flag, _, text = each.rpartition("=")
        is_whole = _VALUES.get(flag or before) == text.count(",") + 1
        split += [*filter(None, [flag]), *text.split(",")] if is_whole else [each]
    return split


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Values stay text, for the job model to read and to explain when they are wrong."""
    flag = "--" + name.replace("_", "-")
    kind: Any = str
    if field.annotation is bool:
        kind, flag = bool, f"{flag}/--no-{flag[2:]}" if field.default else flag
    elif flag in _VALUES:
        kind = GenericAlias(tuple, (str,) * _VALUES[flag])
    elif get_origin(field.annotation) is tuple or name == "source":
        kind = list[str]
    option = typer.Option(
        flag,
        help=help_of(field),
        metavar=None if kind is bool else _metavar(name, field),
        show_default=False,
    )
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def job_options(
    kind: type[Options], leave_out: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Give a command's ``**options`` one flag for each field. A flag not given is None."""

    def decorate(command: Command) -> Command:
        own = [
            each
            for each in inspect.signature(command).parameters.values()
            if each.kind is not each.VAR_KEYWORD
        ]
        added = [
            _parameter(name, field)
            for name, field in kind.model_fields.items()
            if name not in leave_out
        ]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
        return command

    return decorate
