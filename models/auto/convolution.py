"""One layer of the network. Its innermost loop is spelt out in vectors, for LLVM.

Left to itself, the compiler keeps the running sums in memory, which takes half as long again.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from cloudfree.machine.compiled import kernel

#: The sums of this many output channels, for this many cells, fill half of the vector registers.
#: Each cell's sum is taken in the same order whatever the number.
_CHANNELS, _CELLS = 4, 64 if binding.get_host_cpu_features().get("avx512f") else 16
_VECTOR = ir.VectorType(ir.FloatType(), _CELLS)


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
