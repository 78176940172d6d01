"""Small pictures: gathering their pixels, and encoding them."""

import base64
import io

import numpy as np
from PIL import Image

from cloudfree.geo.grid import Window

LONGEST_SIDE = 1024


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
