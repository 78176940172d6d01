"""What labels are, whichever file they come from."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from types import MappingProxyType
from typing import Any
from xml.etree import ElementTree

import numpy as np
from PIL import ImageColor

from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.io.tables import column_key
from cloudfree.models.contract import UNLABELLED
from cloudfree.sensors import classes

#: By ``column_key``. The last two are those of GeoJSON's simplestyle.
_FIELDS = ("color", "colour", "hex", "rgb", "fillcolor", "fill", "markercolor")

_CLOUD_WORDS = {column_key(name): code for code, name in classes.CLASS_NAMES.items()} | {
    **dict.fromkeys(("land", "ground", "nocloud", "noncloud", "cloudfree"), classes.CLEAR),
    **dict.fromkeys(("clouds", "thickcloud", "opaque"), classes.CLOUD),
    **dict.fromkeys(("ocean", "sea"), classes.WATER),
    "cirrus": classes.THIN_CLOUD,
    "cloudshadow": classes.SHADOW,
    "ice": classes.SNOW,
}


def _as_hex(value: Any) -> str | None:
    """From #rrggbb, rrggbb, "r,g,b" or a colour's name."""
    text = str(value).strip()
    if numbers := re.match(r"(\d{1,3})[,; ]+(\d{1,3})[,; ]+(\d{1,3})\b", text):
        text = f"rgb({','.join(numbers.groups())})"
    with suppress(ValueError):
        is_bare = re.fullmatch("[0-9A-Fa-f]{6}", text)
        return f"#{bytes(ImageColor.getrgb(f'#{text}' if is_bare else text)[:3]).hex()}"
    return None


def attribute_colour(values: Mapping[str, Any]) -> str | None:
    """A feature's colour as #rrggbb, if it has one."""
    return next(filter(None, (_as_hex(values[key]) for key in _FIELDS if key in values)), None)


def style_colours(labels: Path) -> dict[str, str]:
    """By class in lower case, the colours of the .qml file that QGIS would load with this one."""
    try:
        style = ElementTree.parse(labels.with_suffix(".qml")).getroot()
    except (OSError, ElementTree.ParseError):
        return {}
    entries = (*style.iter("paletteEntry"), *style.iterfind(".//colorrampshader/item"))
    found = {each.get("value"): each.get("color") for each in entries}
    symbols = {each.get("name"): each for each in style.iterfind(".//symbols/symbol")}
    for category in style.iter("category"):
        symbol = symbols.get(category.get("symbol"))
        for each in () if symbol is None else symbol.iter():
            if "color" in (each.get("name"), each.get("k")):  # older styles spell it with k and v
                found[category.get("value")] = each.get("value") or each.get("v")
    colours = {as_name(value).casefold(): _as_hex(colour) for value, colour in found.items()}
    return {name: colour for name, colour in colours.items() if colour}


class Labels(ABC):
    """Class codes on a grid. Labels without a date hold on every date."""

    names: dict[int, str]
    #: The dates that are labelled, with None for labels that have none.
    dates: set[date | None]
    #: For land-cover labels that hold from a date, the day on which they cease to.
    until: Mapping[date | None, date | None] = MappingProxyType({})
    #: By class code, as #rrggbb, for the classes to which the file gives a colour.
    colours: Mapping[int, str] = MappingProxyType({})
    notes: list[str]

    def check_dates(self, days: Sequence[date]) -> list[str]:
        """Refuse cloud labels that fit none of these days, or could be for any. Returns notes."""
        if None in self.dates and len(set(days)) > 1:
            raise InputError(
                f"The labels have no date, and there are {len(days)} passes. Clouds move, so give "
                "a date field, put the date in the file's name, or choose one day with --start and "
                "--end."
            )
        missed = sorted(filter(None, self.dates - set(days)))
        notes = (
            [f"There is no scene for the labels of {', '.join(map(str, missed[:10]))}."]
            if missed
            else []
        )
        if len(missed) == len(self.dates):
            raise InputError(f"{notes[0]} Check the dates.")
        return notes

    @abstractmethod
    def read(self, day: date | None, window: Window) -> np.ndarray | None:
        """int16 (rows, columns), UNLABELLED where there is no label or two that differ."""


def cloud_code(value: Any, where: str) -> int:
    """The class that a name or a number stands for."""
    text = as_name(value)
    code = int(text) if text.isdigit() else _CLOUD_WORDS.get(column_key(text))
    if code not in classes.CLASS_NAMES:
        known = ", ".join(f"{name} ({code})" for code, name in classes.CLASS_NAMES.items())
        raise InputError(f"{where} has the class {text!r}. Use one of: {known}.")
    return code


def as_name(value: Any) -> str:
    """A cell or an attribute as text, with 3.0 as 3."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(str(value).split()))


def merge(labels: np.ndarray, clash: np.ndarray, where: np.ndarray, codes: Any) -> None:
    """Lay ``codes`` into ``labels``, and set ``clash`` where they differ from what was there."""
    clash |= where & (labels != UNLABELLED) & (labels != codes)
    np.copyto(labels, codes, where=where, casting="unsafe")
