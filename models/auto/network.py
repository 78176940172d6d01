"""The small U-Net behind ``auto``, run by our own kernels so that it needs no other package."""

from collections.abc import Callable, Mapping
from functools import cache
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudfree.machine.compiled import kernel
from cloudfree.models.auto.convolution import convolve

WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
#: The channels at full size, and after each halving. Most lie where there are few cells.
WIDTHS = (16, 24, 32, 48)
#: The output planes. The first three are logits of one choice, and THICK is one of its own.
CLEAR, CLOUD, SHADOW, THICK = range(4)
#: Training weighs the three choices so. A missed cloud or shadow spoils a pixel, and one that is
#: imagined only costs an observation.
CLASS_WEIGHTS = (1, 1.5, 3.3)
#: By layer, float32 (output channel, 1 + input channel x row x column), with the bias first.
Weights = Mapping[str, np.ndarray]


class Operations(NamedTuple):
    """What the layers are made of, on (..., channel, rows, columns). Training gives PyTorch's."""

    #: From the planes, the layer's name, its output channels, its side, and whether ReLU follows.
    convolve: Callable[[Any, str, int, int, bool], Any]
    #: Turns each square of four cells into one cell with four times the channels.
    fold: Callable[[Any], Any]
    #: Doubles the rows and columns, bilinearly.
    enlarge: Callable[[Any], Any]


def forward(planes: Any, detail: Any, using: Operations) -> Any:
    """The output planes, which like ``detail`` have twice the rows and columns of ``planes``.

    The sides of ``planes`` are multiples of 8.
    """
    convolve, levels = using.convolve, []
    planes = convolve(convolve(planes, "in", 32, 1, True), "mix", WIDTHS[0], 1, True)
    planes = planes + convolve(using.fold(detail), "texture", WIDTHS[0], 1, True)
    for level, width in enumerate(WIDTHS[1:], start=1):
        levels.append(planes)
        planes = convolve(using.fold(planes), f"fold{level}", width, 1, True)
        planes = planes + convolve(planes, f"down{level}", width, 3, True)
    for level, width in reversed(list(enumerate(WIDTHS[:-1]))):
        planes = levels[level] + using.enlarge(convolve(planes, f"lift{level}", width, 1, False))
        planes = convolve(planes, f"up{level}", width, 3, True)
    planes = using.enlarge(convolve(planes, "lift", 8, 1, False))
    planes += convolve(detail, "edges", 8, 1, False)
    return convolve(planes.clip(min=0), "out", 4, 1, False)


@kernel
def _fold(planes: np.ndarray, out: np.ndarray) -> None:
    for channel in range(len(planes)):
        for row in range(planes.shape[1]):
            line, first = planes[channel, row], 4 * channel + 2 * (row % 2)
            left, right = out[first, row // 2], out[first + 1, row // 2]
            for col in range(left.size):
                left[col], right[col] = line[2 * col], line[2 * col + 1]


def fold(planes: np.ndarray) -> np.ndarray:
    """float32 (channel, rows, columns) as (4 x channel, rows / 2, columns / 2)."""
    channels, rows, cols = planes.shape
    assert rows % 2 == cols % 2 == 0
    out = np.empty((4 * channels, rows // 2, cols // 2), np.float32)
    _fold(np.ascontiguousarray(planes), out)
    return out


@kernel
def _enlarge(planes: np.ndarray, out: np.ndarray) -> None:
    _, rows, cols = planes.shape
    near, far, line = np.float32(0.75), np.float32(0.25), np.empty(cols + 2, np.float32)
    for channel in range(len(planes)):
        for row in range(2 * rows):
            own, target = planes[channel, row // 2], out[channel, row]
            other = planes[channel, min(max(row // 2 + 2 * (row % 2) - 1, 0), rows - 1)]
            for col in range(cols):
                line[col + 1] = near * own[col] + far * other[col]
            line[0], line[cols + 1] = line[1], line[cols]
            for col in range(cols):
                target[2 * col] = near * line[col + 1] + far * line[col]
                target[2 * col + 1] = near * line[col + 1] + far * line[col + 2]


def enlarge(planes: np.ndarray) -> np.ndarray:
    """float32 (channel, rows, columns) at twice the size, bilinearly."""
    out = np.empty((len(planes), 2 * planes.shape[1], 2 * planes.shape[2]), np.float32)
    _enlarge(np.ascontiguousarray(planes), out)
    return out


def predict(planes: np.ndarray, detail: np.ndarray, weights: Weights) -> np.ndarray:
    """float32 (4, 2 x rows, 2 x columns) probabilities, from the float32 planes of ``inputs``."""
    _, rows, cols = detail.shape
    if rows % 16 or cols % 16:  # zeros are what the inputs hold where nothing was seen
        more = np.array([(0, 0), (0, -rows % 16), (0, -cols % 16)])
        planes, detail = np.pad(planes, more // 2), np.pad(detail, more)

    def layer(planes: np.ndarray, name: str, _: int, side: int, relu: bool) -> np.ndarray:
        return convolve(planes, weights[name], side, relu)

    logits = forward(planes, detail, Operations(layer, fold, enlarge))[:, :rows, :cols]
    odds = np.exp(logits.clip(-40, 40))
    odds[:THICK] /= odds[:THICK].sum(axis=0)
    odds[THICK] /= 1 + odds[THICK]
    return odds


@cache
def shipped() -> tuple[Weights, str]:
    """The weights in the package, and their hash, which is part of the mask's keys."""
    data = WEIGHTS_FILE.read_bytes()
    with np.load(BytesIO(data), allow_pickle=False) as file:
        return {name: file[name].astype(np.float32) for name in file}, sha256(data).hexdigest()
