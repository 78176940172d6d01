"""A summary as a picture, and as a notebook shows it."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from PIL import Image, ImageDraw

from cloudfree.errors import CloudfreeError, InputError, unknown_name
from cloudfree.io.dates import period_in_words
from cloudfree.io.locations import file_name
from cloudfree.outputs.pictures import data_uri, on_grey
from cloudfree.outputs.report.html import render_view
from cloudfree.outputs.report.place import extent_of
from cloudfree.ui.api.run_files import RunFiles, images_of

#: In pixels: one picture alone, a sheet of several, and the room for a label.
_ONE, _SHEET, _LABEL, _GAP = 512, 960, 20, 6
_MOST_PANELS, _MOST_TEXT = 48, 20_000


def _pictures(files: RunFiles, images: Sequence[Mapping[str, Any]]) -> list[Image.Image]:
    names = [file_name(each["quicklook"]) for each in images]
    files.check_unreplaced(names)
    return [Image.open(io.BytesIO(files.read(name))).convert("RGBA") for name in names]


def _sheet(pictures: Sequence[Image.Image], labels: Sequence[str]) -> Image.Image:
    """Labelled pictures of one size, in rows."""
    columns = min(len(pictures), 4 if len(pictures) <= 16 else 6)
    panels = [on_grey(each, min(_ONE, _SHEET // columns)) for each in pictures]
    width, height = panels[0].size
    across, down = max(width, _SHEET // 6) + _GAP, height + _LABEL + _GAP
    size = (columns * across - _GAP, math.ceil(len(pictures) / columns) * down - _GAP)
    sheet = Image.new("RGB", size, "white")
    for number, (panel, label) in enumerate(zip(panels, labels, strict=True)):
        left, top = number % columns * across, number // columns * down
        sheet.paste(panel, (left, top + _LABEL))
        ImageDraw.Draw(sheet).text((left, top + 2), period_in_words(label), "black", font_size=13)
    return sheet


def plot(
    summary: Mapping[str, Any], files: RunFiles, rule: str | None, period: str | None, ax: Any
) -> Image.Image:
    """As ``Summary.plot``. Of very many periods, an even choice is shown."""
    images = images_of(summary, rule)
    labels = [each["period"] for each in images]
    if period is not None and period not in labels:
        raise unknown_name("period", str(period), labels)
    images = [each for each in images if period in (None, each["period"])]
    if ax is not None and len(images) > 1:
        raise InputError(f"Axes take one picture. Give period, such as {labels[0]!r}.")
    images = images[:: math.ceil(len(images) / _MOST_PANELS)]
    pictures = _pictures(files, images)
    if ax is not None:
        left, bottom, right, top = extent_of(summary["grid"]).bounds
        ax.imshow(pictures[0], extent=(left, right, bottom, top))
    return _sheet(pictures, [each["period"] for each in images])


def html_view(summary: Mapping[str, Any], files: RunFiles | None) -> str:
    """The picture and the verdict. It says why, and does not fail, if the picture is gone."""
    picture = fault = ""
    if files:
        try:
            picture = data_uri(plot(summary, files, None, None, None), "WEBP", 2 * _SHEET)
        except CloudfreeError as error:
            fault = str(error)
    text = json.dumps(summary, indent=1, default=str, ensure_ascii=False)
    text = text if len(text) <= _MOST_TEXT else f"{text[:_MOST_TEXT]}\n..."
    return render_view(summary, picture, fault, text)
