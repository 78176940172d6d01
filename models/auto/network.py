"""The small U-Net behind ``auto``, run by our own kernels so that it needs no other package."""

from collections.abc import Callable, Mapping
from functools import cache
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudfree.machine.compiled import fused_kernel, kernel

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

_STRIP = 512  # cells whose sums stay in the processor's first cache
_GROUP = 4  # the kernel takes this many inputs to this many outputs at a time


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


@fused_kernel
def _weighted_sums(
    source: np.ndarray, starts: np.ndarray, weights: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """``out[o, i] = max(floor, weights[o, 0] + sum(weights[o, 1:] * source[starts + i]))``."""
    for first in range(0, out.shape[1], _STRIP):
        size = min(_STRIP, out.shape[1] - first)
        for o in range(0, len(out), _GROUP):
            sums = out[o : o + _GROUP]
            p, q = sums[0, first : first + size], sums[1, first : first + size]
            r, s = sums[2, first : first + size], sums[3, first : first + size]
            for n, line in enumerate((p, q, r, s)):
                bias = weights[o + n, 0]
                for i in range(size):
                    line[i] = bias
            for t in range(0, starts.size, _GROUP):
                a, b = source[starts[t] + first :], source[starts[t + 1] + first :]
                c, d = source[starts[t + 2] + first :], source[starts[t + 3] + first :]
                w = weights[o:, t + 1 :]
                pa, pb, pc, pd = w[0, 0], w[0, 1], w[0, 2], w[0, 3]
                qa, qb, qc, qd = w[1, 0], w[1, 1], w[1, 2], w[1, 3]
                ra, rb, rc, rd = w[2, 0], w[2, 1], w[2, 2], w[2, 3]
                sa, sb, sc, sd = w[3, 0], w[3, 1], w[3, 2], w[3, 3]
                for i in range(size):
                    ai, bi, ci, di = a[i], b[i], c[i], d[i]
                    p[i] = p[i] + pa * ai + pb * bi + pc * ci + pd * di
                    q[i] = q[i] + qa * ai + qb * bi + qc * ci + qd * di
                    r[i] = r[i] + ra * ai + rb * bi + rc * ci + rd * di
                    s[i] = s[i] + sa * ai + sb * bi + sc * ci + sd * di
            for line in (p, q, r, s):
                for i in range(size):
                    line[i] = max(line[i], np.float32(floor))


def convolve(planes: np.ndarray, weights: np.ndarray, side: int, relu: bool) -> np.ndarray:
    """float32 (channel, rows, columns) through one layer, with zeros beyond the edges.

    Channels in and out are multiples of four. Those that ``planes`` lacks at the end count as 0.
    """
    channels, rows, cols = planes.shape
    if side == 3:  # a spare row, since the last tap of the last row runs two cells past its end
        planes, inner = np.zeros((channels, rows + 3, cols + 2), np.float32), planes
        planes[:, 1:-2, 1:-1] = inner
    _, height, width = planes.shape
    taps = (np.arange(side)[:, None] * width + np.arange(side)).ravel()
    starts = (np.arange(channels)[:, None] * height * width + taps).ravel()
    out = np.empty((len(weights), rows * width), np.float32)
    _weighted_sums(planes.ravel(), starts, weights, 0.0 if relu else -np.inf, out)
    return out.reshape(-1, rows, width)[:, :, :cols]


def fold(planes: np.ndarray) -> np.ndarray:
    """(channel, rows, columns) as (4 x channel, rows / 2, columns / 2)."""
    corners = [planes[:, row::2, col::2] for row in (0, 1) for col in (0, 1)]
    return np.stack(corners, axis=1).reshape(-1, *corners[0].shape[1:])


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
