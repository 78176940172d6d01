"""The loops over pixels that reading and masking share."""

from functools import reduce

import numpy as np

from cloudfree.io.compiled import kernel
from cloudfree.sensors.units import NODATA

_STRIP = 4096
_NODATA = np.int16(NODATA)


@kernel
def undo_differences(values: np.ndarray) -> None:
    """Undo TIFF's horizontal predictor in place. ``values`` is unsigned, (rows, columns)."""
    for row in values:
        total = row[0]
        for col in range(1, row.size):
            total += row[col]
            row[col] = total


@kernel
def _look_up(table: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for at in range(codes.size):
        out[at] = table[codes[at]]


def look_up(table: np.ndarray, codes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """``table[codes]`` for uint8 or uint16 codes. The table has an entry for every code."""
    assert table.size == 1 << 8 * codes.itemsize
    out = np.empty(codes.shape, table.dtype) if out is None else out
    assert out.flags.c_contiguous and out.shape == codes.shape
    unsigned = f"u{table.itemsize}"  # fewer types to compile for
    _look_up(table.view(unsigned), codes.ravel(), out.reshape(-1).view(unsigned))
    return out


@kernel
def add_offset(
    stored: np.ndarray, offset: int, fill: int, other_fill: int, out: np.ndarray
) -> None:
    """Flat uint16 to int16: ``stored + offset`` held within int16, or NODATA for either fill."""
    shift, one, other = np.int32(offset), np.uint16(fill), np.uint16(other_fill)
    for at in range(stored.size):
        value = stored[at]
        moved = max(min(np.int32(np.int32(value) + shift), np.int32(32767)), np.int32(-32767))
        out[at] = _NODATA if (value == one) | (value == other) else np.int16(moved)


@kernel
def pick_lines(
    source: np.ndarray, rows: np.ndarray, cols: np.ndarray, fill: int, out: np.ndarray
) -> None:
    """``out[i, j] = source[rows[i], cols[j]]``, and ``fill`` where either is negative."""
    for i in range(rows.size):
        line = out[i]
        if rows[i] < 0:
            line[:] = fill
        elif i and rows[i] == rows[i - 1]:
            above = out[i - 1]
            for j in range(cols.size):
                line[j] = above[j]
        else:
            taken = source[rows[i]]
            for j in range(cols.size):
                line[j] = taken[np.uint32(cols[j])] if cols[j] >= 0 else fill


@kernel
def pick_pixels(source: np.ndarray, places: np.ndarray, fill: int, out: np.ndarray) -> None:
    """``out[i] = source[places[i]]``, and ``fill`` where that is negative. All are flat."""
    for at in range(places.size):
        out[at] = source[np.uint32(places[at])] if places[at] >= 0 else fill


@kernel
def keep_whole(bands: np.ndarray, wanted: np.ndarray) -> None:
    """Keep the wanted pixels that have every band; make the rest NODATA and no longer wanted.

    ``bands`` is int16 (band, pixel) and ``wanted`` is uint8 (pixel,), 0 or 1.
    """
    for start in range(0, wanted.size, _STRIP):
        keep = wanted[start : start + _STRIP]
        for number in range(len(bands)):
            band = bands[number, start : start + _STRIP]
            for at in range(keep.size):
                keep[at] = np.uint8(keep[at] & np.uint8(band[at] != _NODATA))
        for number in range(len(bands)):
            band = bands[number, start : start + _STRIP]
            for at in range(keep.size):
                # Written as a minimum, because a conditional store is slow in vector form.
                band[at] = min(band[at], np.int16(-np.int16(keep[at]) ^ _NODATA))


@kernel
def cell_means(band: np.ndarray, size: int, out: np.ndarray) -> None:
    """The rounded mean of the valid int16 pixels in each cell, or NODATA."""
    total, count = np.empty(band.shape[1], np.int32), np.empty(band.shape[1], np.int32)
    for row in range(len(out)):
        total[:], count[:] = 0, 0
        for step in range(size):
            line = band[row * size + step]
            for at in range(line.size):
                valid = np.int32(line[at] != NODATA)
                total[at] += np.int32(line[at]) * valid
                count[at] += valid
        for col in range(out.shape[1]):
            summed, seen = 0, 0
            for at in range(np.uint32(col * size), np.uint32(col * size + size)):
                summed += total[at]
                seen += count[at]
            out[row, col] = np.rint(summed / seen) if seen else NODATA


def by_cell(pick: np.ufunc, values: np.ndarray, size: int) -> np.ndarray:
    """The ``np.maximum`` or ``np.minimum`` of each cell of ``size`` pixels a side."""
    rows = reduce(pick, (values[step::size] for step in range(size)))
    return reduce(pick, (rows[:, step::size] for step in range(size)))


def neighbour_max(values: np.ndarray, radius: int) -> np.ndarray:
    """The greatest in the square of side 2 x radius + 1 round each of (rows, columns)."""
    padded, steps = np.pad(values, radius, "edge"), range(2 * radius + 1)
    rows = reduce(np.maximum, (padded[step:][: values.shape[0]] for step in steps))
    return reduce(np.maximum, (rows[:, step:][:, : values.shape[1]] for step in steps))


def enlarged(codes: np.ndarray, cell: int) -> np.ndarray:
    """uint8 (rows, columns) with each value repeated over a square of ``cell`` a side."""
    if cell == 1:
        return codes
    if cell in (2, 4):  # a multiplication copies each byte, ten times as fast as ``repeat``
        wide = np.multiply(codes, int("01" * cell, 16), dtype=f"u{cell}", order="C")
        return wide.view(np.uint8).repeat(cell, axis=0)
    return codes.repeat(cell, axis=1).repeat(cell, axis=0)


@kernel
def _box(values: np.ndarray, radius: int, out: np.ndarray) -> None:
    rows, cols = values.shape
    share = np.float32(1 / (2 * radius + 1) ** 2)
    column = np.zeros(cols, np.float64)
    for row in range(-radius - 1, radius):
        line = values[min(max(row, 0), rows - 1)]
        for col in range(cols):
            column[col] += line[col]
    padded = np.empty(cols + 2 * radius, np.float32)
    middle = padded[radius : radius + cols]
    for row in range(rows):
        entering, leaving = values[min(row + radius, rows - 1)], values[max(row - radius - 1, 0)]
        for col in range(cols):
            column[col] += np.float64(entering[col]) - leaving[col]
            middle[col] = column[col] * share
        padded[:radius], padded[radius + cols :] = middle[0], middle[cols - 1]
        line = out[row]
        line[:] = 0
        for shift in range(2 * radius + 1):
            shifted = padded[shift : shift + cols]
            for col in range(cols):
                line[col] += shifted[col]


def box_mean(values: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square of side 2 x radius + 1, with the edges repeated."""
    out = np.empty(values.shape, np.float32)
    _box(np.ascontiguousarray(values, np.float32), radius, out)
    return out


def masked_mean(values: np.ndarray, where: np.ndarray, radius: int) -> np.ndarray:
    """``box_mean`` over the cells in ``where`` alone, and 0 where there are none."""
    if where.all():
        return box_mean(values, radius)
    return box_mean(values * where, radius) / np.maximum(box_mean(where, radius), np.float32(1e-4))
