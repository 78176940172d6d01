"""How ``--help`` is laid out: the usual options first, and the others in panels by subject."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup, TyperOption

from cloudfree.errors import InputError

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
