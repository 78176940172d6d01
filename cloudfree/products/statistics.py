"""Each band's statistics, as GDAL and QGIS look for them in a file's tags."""

import math

import numpy as np

from cloudfree.machine.compiled import kernel


@kernel
def _sums(values: np.ndarray, nodata: float, zero: float, out: np.ndarray) -> None:
    """Add flat ``values`` to ``out``. They are summed in the type of ``zero``."""
    count, total, squares = 0, zero, zero
    least, most = out[3], out[4]
    for start in range(0, values.size, 4096):
        part = values[start : start + 4096]
        # Whole numbers are quick in vector form only while the extremes keep their own type.
        first = 0
        while first < part.size and (part[first] == nodata or part[first] != part[first]):
            first += 1
        if first == part.size:
            continue
        low = high = valid = part[first]
        for at in range(part.size):
            value = part[at]
            is_valid = (value != nodata) & (value == value)
            kept = value if is_valid else valid
            low, high = min(low, kept), max(high, kept)
            wide = zero + value if is_valid else zero
            count, total, squares = count + is_valid, total + wide, squares + wide * wide
        least, most = min(least, low), max(most, high)
    out[:] = out[0] + count, out[1] + total, out[2] + squares, least, most


class Statistics:
    """Of the stored values, gathered as an image's chunks go by."""

    def __init__(self, bands: int, nodata: float | None) -> None:
        self._nodata = nodata
        #: By band: the count, the sum, the sum of squares, the least and the greatest.
        self._sums = np.tile([0, 0, 0, np.inf, -np.inf], (bands, 1))

    def add(self, values: np.ndarray) -> None:
        """Take in (band, rows, columns)."""
        zero = 0.0 if values.dtype.kind == "f" else 0
        for band, sums in zip(values, self._sums, strict=True):
            _sums(band.ravel(), values.dtype.type(self._nodata), zero, sums)

    def join(self, other: "Statistics") -> None:
        """Take in another part of the image."""
        self._sums[:, :3] += other._sums[:, :3]
        self._sums[:, 3] = np.minimum(self._sums[:, 3], other._sums[:, 3])
        self._sums[:, 4] = np.maximum(self._sums[:, 4], other._sums[:, 4])

    def tags(self, band: int, pixels: int) -> dict[str, str]:
        """For a band, from 0, of an image of so many pixels. Empty if it has no value."""
        count, total, squares, least, most = self._sums[band]
        if not count:
            return {}
        found = {
            "MINIMUM": least,
            "MAXIMUM": most,
            "MEAN": total / count,
            "STDDEV": math.sqrt(max(squares / count - (total / count) ** 2, 0)),
            "VALID_PERCENT": 100 * count / pixels,
        }
        # Further digits would depend on the order of the chunks.
        return {f"STATISTICS_{name}": f"{value:.9g}" for name, value in found.items()}
