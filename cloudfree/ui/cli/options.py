"""The commands' options, made from the jobs' fields, and how their help is laid out."""

import inspect
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, TypeVar, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand, TyperGroup, TyperOption

from cloudfree.errors import InputError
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

_SCENES = "bbox region start end source sensor"
#: By command, the options that most jobs need. A command that is not here has few options.
_USUAL = {
    "composite": f"{_SCENES} period bands mask rule fill recipe max_cloud resolution crs out",
    "search": f"{_SCENES} period bands mask max_cloud",
    "classify": f"{_SCENES} mask probability out",
    "train": f"{_SCENES} labels model samples out",
    "assess": f"{_SCENES} mask rule reference out",
    "label": "bbox start end bands clusters out port browser",
}
_PANELS = {
    "Choosing scenes": "sensor collection region max_cloud exclude query requester_pays",
    "Mask": (
        "combine threshold history scl_keep buffer specks project_shadows mask_resolution "
        "l1c_source"
    ),
    "Method": "",
    "Training and labels": "labels label_field labels_crs model samples max_scenes split seed",
    "Codebook": "clusters min_sun sun_scaled repair class_vectors neighbours books",
    "Land cover and areas": "product block map design matrix",
    "Output": "out crs resolution like tile resampling stack visual stretch dtype nodata file_size",
    "Plain files": "band_order scale offset qa_codes date_order",
    "Running": (
        "dry_run json verbose no_track store store_limit max_wait strict chunk memory max_size dask"
    ),
    "Service": "submit idempotency_key each_region repeat",
}
#: For an option that no panel lists.
_OTHERS = "Method"
#: A script may set these and let its caller set them again, since no pixel depends on them.
_OVERRIDDEN = ("--out", "--store")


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


def _panel(name: str) -> str:
    return next((title for title, names in _PANELS.items() if name in names.split()), _OTHERS)


def arranged(command: str, parameters: Iterable[Any]) -> dict[str | None, list[TyperOption]]:
    """A command's options by panel, in the order of its help. The usual ones are under None."""
    options = {str(each.name): each for each in parameters if isinstance(each, TyperOption)}
    usual = _USUAL[command].split() if command in _USUAL else list(options)
    panels: dict[str | None, list[TyperOption]] = {None: [options.pop(name) for name in usual]}
    for title in _PANELS:
        if own := [each for name, each in options.items() if _panel(name) == title]:
            panels[title] = own
    return panels


def _flag_and_value(argument: str) -> list[str]:
    return argument.split("=", 1) if argument.startswith("--") else [argument]


def _without_types(parameters: list[Any]) -> list[Any]:
    """Typer shows ``<bool>`` beside a switch, as if it took a value."""
    for each in parameters:
        if getattr(each, "is_flag", False):
            each.metavar = ""
    return parameters


class ArrangedCommand(TyperCommand):
    """A command whose help is in panels. Only the order of its options changes."""

    def __init__(self, name: str, *, params: list[Any], **settings: Any) -> None:
        ordered = [each for each in params if not isinstance(each, TyperOption)]
        for title, options in arranged(name, params).items():
            for each in options:
                each.rich_help_panel = title
            ordered += options
        super().__init__(name, params=ordered, **settings)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse two values for an option that takes one. The second would win in silence."""
        given: dict[str, list[str]] = {}
        words = [part for each in args for part in _flag_and_value(each)]
        for option in (each for each in self.params if isinstance(each, TyperOption)):
            flag = option.opts[0]
            if option.is_flag or option.multiple or flag in _OVERRIDDEN:
                continue
            for at in (at for at, word in enumerate(words, start=1) if word == flag):
                values = words[at : at + option.nargs]
                if (first := given.setdefault(flag, values)) != values:
                    both = " and ".join(" ".join(each) for each in (first, values))
                    raise InputError(f"{flag} takes one value, and was given {both}. Keep one.")
        return super().parse_args(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class PlainGroup(TyperGroup):
    """The list of commands, with its own two switches shown in the same way."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))
