"""Pictures for people: quick-looks and maps of counts."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

from cloudfree.geo.grid import Window
from cloudfree.sensors import SENSORS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NODATA, SCALE, as_int16

LONGEST_SIDE = 1024
_BRIGHTEST = 3200  # DN; one stretch for every picture, so that they can be compared
_GAMMA = 1.6
_EVERY = np.arange(2**16, dtype=np.uint16).view(np.int16)
#: The values of an index at which its picture is brown, pale and green.
_RAMP = (-2000, 2000, 9000)
#: Any other band is an index or a formula.
_MEASURED = {band.name for each in SENSORS.values() for band in each.bands} - INDICES.keys()
_COLOUR_BANDS = (
    ("red", "green", "blue"),
    ("swir22", "nir", "red"),
    ("nir", "red", "green"),
    ("red", "nir", "blue"),
)

#: (least count, colour, label). Warm colours are too few observations to trust.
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


class Thumbnail:
    """Every nth pixel of an image, gathered as its chunks go by."""

    def __init__(self, window: Window, bands: int, fill: int, dtype: str) -> None:
        self._window, self.step = window, -(-max(window.shape) // LONGEST_SIDE)
        shape = [-(-side // self.step) for side in window.shape]
        self.values = np.full((bands, *shape), fill, dtype)

    def add(self, part: Window, values: np.ndarray) -> None:
        top, left = part.top - self._window.top, part.left - self._window.left
        taken = values[:, -top % self.step :: self.step, -left % self.step :: self.step]
        row, col = -(-top // self.step), -(-left // self.step)
        self.values[:, row : row + taken.shape[1], col : col + taken.shape[2]] = taken


def _levels() -> np.ndarray:
    """From 0 to 255, for every int16 by its bits."""
    return np.clip(_EVERY / np.float32(_BRIGHTEST), 0, 1) ** (1 / _GAMMA) * 255


def visual(values: np.ndarray, bands: Sequence[str]) -> np.ndarray:
    """uint8 red, green and blue from (band, rows, columns) steps. Only a gap is 0."""
    table = np.where(_EVERY == NODATA, 0, np.rint(_levels()).clip(1)).astype(np.uint8)
    return table[as_int16(values[list(map(bands.index, _COLOUR_BANDS[0]))]).view(np.uint16)]


def _on_ramp(values: np.ndarray) -> np.ndarray:
    """A formula's steps, stretched over the ramp if they are far from an index's range."""
    known = values[values != NODATA]
    low, high = np.percentile(known, (2, 98)) if known.size else (0, 0)
    if low == high or SCALE / 100 < max(-low, high) <= SCALE:
        return values
    return np.where(values == NODATA, NODATA, np.interp(values, (low, high), _RAMP[::2]))


def colour_picture(values: np.ndarray, bands: Sequence[str]) -> Image.Image:
    """RGBA from (band, rows, columns) steps: true colour if the bands allow, and gaps clear."""
    names = next((each for each in _COLOUR_BANDS if set(each) <= set(bands)), None)
    chosen = values[[bands.index(name) for name in names] if names else [0, 0, 0]]
    if names or bands[0] in _MEASURED:
        levels = [_levels()] * 3
    else:
        chosen = chosen if chosen.dtype == np.int16 else _on_ramp(chosen)
        ramp = ((140, 246, 1), (81, 232, 102), (10, 195, 60))  # brown, pale, green
        levels = [np.interp(_EVERY, _RAMP, each) for each in ramp]
    chosen = as_int16(chosen)
    tables = np.rint([*levels, 255 * (_EVERY != NODATA)]).astype(np.uint8)
    planes = map(np.take, tables, [*chosen.view(np.uint16), chosen[0].view(np.uint16)])
    return Image.merge("RGBA", [Image.fromarray(plane) for plane in planes])


def legend_picture(values: np.ndarray, legend: Sequence[tuple[int, str, str]]) -> Image.Image:
    """RGBA from whole numbers, each coloured by the last entry it reaches. Below all is clear."""
    colours = [(0, 0, 0, 0), *((*bytes.fromhex(colour[1:]), 255) for _, colour, _ in legend)]
    entries = np.searchsorted([least for least, _, _ in legend], values, side="right")
    return Image.fromarray(np.array(colours, np.uint8).take(entries, axis=0))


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
