"""From stored values to cloudfree's own: 16-bit reflectance or quality codes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cloudfree.rasters.kernels import add_offset, by_cell, cell_means, look_up, neighbour_max
from cloudfree.sensors import Quality
from cloudfree.sensors.classes import NO_CLASS
from cloudfree.sensors.units import NO_QUALITY, NODATA, SCALE


@dataclass(frozen=True)
class Reflectance:
    """Gives int16 reflectance x 10000, NODATA where there is none; halves round to even."""

    scale: float
    offset: float
    fill: tuple[float, ...]
    #: The value of one step of the result, which differs for bands that are not reflectance.
    step: float = 1 / SCALE

    missing = NODATA

    @property
    def gain(self) -> float:
        return round(self.scale / self.step, 12)  # rounded, so that 0.0001 x 10000 is exactly 1

    @property
    def shift(self) -> float:
        return round(self.offset / self.step, 8)

    def convert(self, stored: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            absent = ~np.isfinite(stored)
            for fill in self.fill:
                absent |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
            values = np.clip(
                np.rint(stored.astype(np.float64) * self.gain + self.shift), -32767, 32767
            )
        return np.where(absent, NODATA, values).astype(np.int16)

    def coarsen(self, values: np.ndarray, factor: int) -> np.ndarray:
        """The mean of the valid pixels in each cell."""
        out = np.empty([side // factor for side in values.shape], np.int16)
        cell_means(values, factor, out)
        return out


@dataclass(frozen=True)
class Codes:
    """Gives a quality layer's uint16 codes, with NO_QUALITY for fill and for impossible ones.

    The file's nodata tag is not consulted: exports often put 0 there, which can mean "clear".
    """

    quality: Quality

    missing = NO_QUALITY

    def convert(self, stored: np.ndarray) -> np.ndarray:
        wide = stored.astype(np.float64)
        codes = np.where((wide >= 0) & (wide < NO_QUALITY), wide, NO_QUALITY).astype(np.uint16)
        return np.where(self.quality.classes[codes] == NO_CLASS, np.uint16(NO_QUALITY), codes)

    def coarsen(self, values: np.ndarray, factor: int) -> np.ndarray:
        """The worst code in each cell, since any cloud in it has tainted the bands' mean."""
        return _code_of(by_cell(np.maximum, look_up(self.quality.severity, values), factor))


Conversion = Reflectance | Codes


def _code_of(severity: np.ndarray) -> np.ndarray:
    return severity.astype(np.uint16)  # which keeps the low bits


@lru_cache(maxsize=64)
def _table(conversion: Conversion, dtype: np.dtype) -> np.ndarray:
    every = np.arange(1 << 8 * dtype.itemsize, dtype=f"u{dtype.itemsize}")
    return conversion.convert(every.view(dtype))


def _only_shifts(conversion: Reflectance) -> bool:
    fills = set(conversion.fill)
    whole = all(value % 1 == 0 and 0 <= value < 1 << 16 for value in fills) and 0 < len(fills) <= 2
    return whole and conversion.gain == 1 and conversion.shift % 1 == 0


def convert(
    conversion: Conversion, stored: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Convert a (rows, columns) array, into ``out`` if one is given."""
    # Sentinel-2 is most of all that is read, and adding is several times faster than a table.
    if (
        stored.dtype == np.uint16
        and isinstance(conversion, Reflectance)
        and _only_shifts(conversion)
    ):
        out = np.empty(stored.shape, np.int16) if out is None else out
        fills = int(min(conversion.fill)), int(max(conversion.fill))
        add_offset(stored.ravel(), int(conversion.shift), *fills, out.reshape(-1))
        return out
    if stored.dtype.kind in "ui" and stored.itemsize <= 2:
        return look_up(_table(conversion, stored.dtype), stored.view(f"u{stored.itemsize}"), out)
    if out is None:
        return conversion.convert(stored)
    out[:] = conversion.convert(stored)
    return out


def coarsen(conversion: Conversion, values: np.ndarray, factor: int) -> np.ndarray:
    """Make each ``factor`` x ``factor`` cell one pixel. The last cells may be partial."""
    padding = [(0, -size % factor) for size in values.shape]
    if np.any(padding):
        values = np.pad(values, padding, constant_values=conversion.missing)
    return conversion.coarsen(values, factor)


def worst_around(quality: Quality, codes: np.ndarray, radius: int) -> np.ndarray:
    """The worst code within ``radius`` of each pixel that has one."""
    worst = neighbour_max(look_up(quality.severity, codes), radius)
    return np.where(codes == NO_QUALITY, codes, _code_of(worst))
