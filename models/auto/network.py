"""The small U-Net behind ``auto``, run by our own kernels so that it needs no other package.

A layer's innermost loop is spelt out in vectors, for LLVM. Left to itself, the compiler keeps the
running sums in memory, which takes half as long again.
"""

from collections.abc import Callable, Mapping
from functools import cache
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from cloudfree.io.compiled import kernel

#: The sums of this many output channels, for this many cells, fill half of the vector registers.
#: Each cell's sum is taken in the same order whatever the number.
_CHANNELS, _CELLS = 4, 64 if binding.get_host_cpu_features().get("avx512f") else 16
_VECTOR = ir.VectorType(ir.FloatType(), _CELLS)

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


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _CELLS)(None))


@intrinsic
def _sum_cells(
    typing: Any,
    source: Any,
    starts: Any,
    weights: Any,
    floor: Any,
    out: Any,
    channel: Any,
    cell: Any,
) -> Any:
    """As ``_weighted_sums``, for the channels and the cells that begin at these."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        floor, channel, cell = _repeated(builder, values[3]), values[5], values[6]
        source, starts, weights, out = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1, 2, 4)
        )

        def row(array: Any, number: int) -> Any:
            width = builder.extract_value(array.shape, 1)
            first = builder.mul(builder.add(channel, channel.type(number)), width)
            return builder.gep(array.data, [first])

        def cells(line: Any) -> Any:
            return builder.bitcast(builder.gep(line, [cell]), _VECTOR.as_pointer())

        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{_CELLS}f32"
        )
        rows = [row(weights, number) for number in range(_CHANNELS)]
        sums = [
            cgutils.alloca_once_value(builder, _repeated(builder, builder.load(r))) for r in rows
        ]
        with cgutils.for_range(builder, starts.nitems) as loop:
            start = builder.load(builder.gep(starts.data, [loop.index]))
            inputs = builder.load(cells(builder.gep(source.data, [start])), align=4)
            after_bias = builder.add(loop.index, loop.index.type(1))
            for own, total in zip(rows, sums, strict=True):
                weight = _repeated(builder, builder.load(builder.gep(own, [after_bias])))
                builder.store(
                    builder.call(multiply_add, [weight, inputs, builder.load(total)]), total
                )
        for number, total in enumerate(map(builder.load, sums)):
            floored = builder.select(builder.fcmp_ordered("<", total, floor), floor, total)
            builder.store(floored, cells(row(out, number)), align=4)

    assert all(each.layout == "C" for each in (source, starts, weights, out))
    return types.void(source, starts, weights, types.float32, out, types.intp, types.intp), build


@kernel
def _weighted_sums(
    source: np.ndarray, starts: np.ndarray, weights: np.ndarray, floor: float, out: np.ndarray
) -> None:
    """``out[o, i] = max(floor, weights[o, 0] + sum(weights[o, 1:] * source[starts + i]))``."""
    last = out.shape[1] - _CELLS
    for cell in range(0, out.shape[1], _CELLS):
        for channel in range(0, len(out), _CHANNELS):
            first = min(cell, last)
            # numba supplies an intrinsic's first argument.
            _sum_cells(source, starts, weights, floor, out, channel, first)  # type: ignore[call-arg]


def convolve(planes: np.ndarray, weights: np.ndarray, side: int, relu: bool) -> np.ndarray:
    """float32 (channel, rows, columns) through one layer, with zeros beyond the edges.

    The channels out are a multiple of four. Those that ``planes`` lacks at the end count as 0.
    """
    channels, rows, cols = planes.shape
    assert planes.dtype == weights.dtype == np.float32 and len(weights) % _CHANNELS == 0
    assert channels * side**2 < weights.shape[1]
    if side == 3:  # a spare row, since the last tap of the last row runs two cells past its end
        planes, inner = np.empty((channels, rows + 3, cols + 2), np.float32), planes
        planes[:, 1:-2, 1:-1] = inner
        planes[:, 0] = planes[:, -2:] = planes[:, :, 0] = planes[:, :, -1] = 0
    _, height, width = planes.shape
    taps = (np.arange(side)[:, None] * width + np.arange(side)).ravel()
    starts = (np.arange(channels, dtype=np.intp)[:, None] * height * width + taps).ravel()
    source, size = planes.ravel(), rows * width
    if size < _CELLS:
        source = np.concatenate([source, np.zeros(_CELLS, np.float32)])
    out = np.empty((len(weights), max(size, _CELLS)), np.float32)
    _weighted_sums(source, starts, np.ascontiguousarray(weights), 0.0 if relu else -np.inf, out)
    return out[:, :size].reshape(-1, rows, width)[:, :, :cols]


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
