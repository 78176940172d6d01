"""The colours that labels bring with them, in an attribute or in a QGIS style beside the file."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from PIL import ImageColor

from cloudfree.models.labels.base import as_name

#: By ``column_key``. The last two are those of GeoJSON's simplestyle.
_FIELDS = ("color", "colour", "hex", "rgb", "fillcolor", "fill", "markercolor")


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
