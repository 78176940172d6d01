"""Thumbnails, pictures and their legends."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

# Unless it finds WebP registered, Pillow loads all its formats, which takes a tenth of a second.
from PIL import Image, ImageDraw, ImageFont, WebPImagePlugin  # noqa: F401

from cloudfree.geo.grid import Window

LONGEST_SIDE = 1024

#: Each entry is the least value that it stands for, its colour as #rrggbb, and its label.
Legend = Sequence[tuple[int, str, str]]

#: Warm colours are too few observations to trust.
COUNT_LEGEND = (
    (0, "#b2182b", "0"),
    (1, "#ef8a62", "1"),
    (2, "#fddbc7", "2"),
    (3, "#d1e5f0", "3-4"),
    (5, "#92c5de", "5-7"),
    (8, "#4393c3", "8-14"),
    (15, "#2166ac", "15 or more"),
)
#: The same for the largest error of a pixel's bands, in DN, and for its days to an observation.
ERROR_LEGEND = (
    (0, "#2166ac", "seen"),
    (1, "#d1e5f0", "under 0.01"),
    (100, "#fddbc7", "0.01 to 0.02"),
    (200, "#f4a582", "0.02 to 0.04"),
    (400, "#d6604d", "0.04 to 0.08"),
    (800, "#67001f", "0.08 or more"),
)
DAYS_LEGEND = (
    (0, "#2166ac", "0-2"),
    (3, "#92c5de", "3-7"),
    (8, "#fddbc7", "8-15"),
    (16, "#ef8a62", "16-31"),
    (32, "#b2182b", "32 or more"),
)
CLASS_LEGEND = (
    (0, "#3f8f4a", "clear"),
    (1, "#ffffff", "cloud"),
    (2, "#b9c7d6", "thin cloud"),
    (3, "#5b4a68", "shadow"),
    (4, "#ffe234", "snow"),
    (5, "#10243e", "water"),
)
FLAG_LEGEND = (
    (0, "#2166ac", "seen"),
    (1, "#fdb863", "from the nearest date"),
    (2, "#b2182b", "from the least cloudy observation"),
    (3, "#80cdc1", "water"),
    (4, "#9970ab", "estimated"),
)
#: Matplotlib's viridis.
_DATE_COLOURS = "#440154 #46327e #365c8d #277f8e #1fa187 #4ac16d #a0da39 #fde725".split()  # noqa: SIM905
_LINE, _KEY, _GAP = 20, 12, 6  # pixels


class Thumbnail:
    """Every nth pixel of an image, gathered as its chunks go by."""

    def __init__(self, window: Window, bands: int, fill: int, dtype: str, step: int = 0) -> None:
        self._window, self.step = window, step or -(-max(window.shape) // LONGEST_SIDE)
        shape = [-(-side // self.step) for side in window.shape]
        self.values = np.full((bands, *shape), fill, dtype)

    def add(self, part: Window, values: np.ndarray) -> None:
        top, left = part.top - self._window.top, part.left - self._window.left
        taken = values[:, -top % self.step :: self.step, -left % self.step :: self.step]
        row, col = -(-top // self.step), -(-left // self.step)
        self.values[:, row : row + taken.shape[1], col : col + taken.shape[2]] = taken


def on_grey(picture: Image.Image, side: int) -> Image.Image:
    """Resized to a longest side of ``side``. Gaps are grey, since white would pass for cloud."""
    width, height = (max(round(each * side / max(picture.size)), 1) for each in picture.size)
    grey = Image.new("RGBA", picture.size, "#888888")
    how = Image.Resampling.NEAREST if side > max(picture.size) else Image.Resampling.BOX
    return Image.alpha_composite(grey, picture.convert("RGBA")).resize((width, height), how)


def encode(picture: Image.Image, kind: str = "PNG", longest: int | None = None) -> bytes:
    """PNG or WEBP bytes, shrunk to ``longest`` pixels if it is larger."""
    if longest and max(picture.size) > longest:
        picture = picture.copy()
        picture.thumbnail((longest, longest))
    buffer = io.BytesIO()
    picture.save(buffer, kind, compress_level=1, quality=85, method=0)
    return buffer.getvalue()


def data_uri(picture: Image.Image, kind: str, longest: int) -> str:
    """A picture as text, to stand inside a page or an artifact."""
    text = base64.b64encode(encode(picture, kind, longest)).decode()
    return f"data:image/{kind.lower()};base64,{text}"


def from_data_uri(uri: str) -> Image.Image:
    """The picture that ``data_uri`` was given, at the size that it kept."""
    return Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2])))


def as_date(number: int) -> date:
    """From YYYYMMDD."""
    return date(number // 10_000, number // 100 % 100, number % 100)


def date_legend(days: np.ndarray) -> Legend:
    """``days`` is YYYYMMDD, or 0. Neighbouring dates share a colour when there are over eight."""
    groups = np.array_split(np.unique(days[days > 0]), len(_DATE_COLOURS))
    groups = [each for each in groups if each.size]
    return [
        (
            int(group[0]),
            _DATE_COLOURS[at * 7 // max(len(groups) - 1, 1)],
            " to ".join(dict.fromkeys(str(as_date(day)) for day in group[[0, -1]].tolist())),
        )
        for at, group in enumerate(groups)
    ]


def legend_picture(values: np.ndarray, legend: Legend) -> Image.Image:
    """RGBA from whole numbers, each coloured by the last entry it reaches. Below all is clear."""
    colours = [(0, 0, 0, 0), *((*bytes.fromhex(colour[1:]), 255) for _, colour, _ in legend)]
    entries = np.searchsorted([least for least, _, _ in legend], values, side="right")
    return Image.fromarray(np.array(colours, np.uint8).take(entries, axis=0))


def _span(values: Iterable[float]) -> str:
    return "/".join(dict.fromkeys(f"{each:.3g}" for each in values))


def stretch_text(stretch: Mapping[str, Any]) -> str:
    """Such as "red, green, blue from 0.02/0.03/0.05 to 0.3"."""
    ends = f"from {_span(stretch['lows'])} to {_span(stretch['highs'])}"
    return f"{', '.join(stretch['bands'])} {ends}"


def with_legend(
    picture: Image.Image, side: int, legend: Legend = (), stretch: Mapping[str, Any] | None = None
) -> Image.Image:
    """RGB: the picture at ``side`` pixels, above its keys or its stretch. Gaps are grey."""
    panel = on_grey(picture, side)
    width, height = panel.size
    font, across = ImageFont.load_default(13), max(width, side * 2 // 3)
    places, x, y = [], _GAP, height + _GAP
    for _, _, label in legend:
        length = _KEY + 3 * _GAP + round(font.getlength(label))
        if x > _GAP and x + length > across:
            x, y = _GAP, y + _LINE
        places.append((x, y))
        x += length
    ramp = stretch["ramp"] if stretch else ()
    sheet = Image.new("RGB", (across, y + _LINE * (1 + bool(ramp))), "white")
    sheet.paste(panel)
    draw = ImageDraw.Draw(sheet)
    for (x, y), (_, colour, label) in zip(places, legend, strict=True):
        draw.rectangle((x, y + 1, x + _KEY, y + 1 + _KEY), colour, "#888888")
        draw.text((x + _KEY + _GAP, y), label, "black", font)
    if stretch and ramp:
        stops = [list(bytes.fromhex(colour[1:])) for colour in ramp]
        bar = Image.fromarray(np.array([stops], np.uint8))
        middles = (0.5, 0, len(ramp) - 0.5, 1)
        size = (across - 2 * _GAP, _KEY)
        sheet.paste(bar.resize(size, Image.Resampling.BILINEAR, middles), (_GAP, y))
        texts = (_span(stretch["lows"]), stretch["bands"][0], _span(stretch["highs"]))
        for x, text, anchor in zip((_GAP, across // 2, across - _GAP), texts, "lmr", strict=True):
            draw.text((x, y + _LINE - 4), text, "black", font, anchor=f"{anchor}a")
    elif stretch:
        draw.text((_GAP, y), stretch_text(stretch), "black", font)
    return sheet
