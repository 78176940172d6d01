"""From stored values to cloudfree's own: 16-bit reflectance or quality codes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cloudfree.rasters.footprints import Footprints
from cloudfree.rasters.kernels import add_offset, cell_means, look_up
from cloudfree.sensors import Quality
from cloudfree.sensors.classes import NO_CLASS
from cloudfree.sensors.codings import CODINGS
from cloudfree.sensors.indices import INDICES, NORMALISED
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import (
    HIGHEST_REFLECTANCE,
    LOWEST_REFLECTANCE,
    NO_QUALITY,
    NODATA,
    SCALE,
    step_of,
)

#: float32 holds a scaled 16-bit code to within 0.01 of a whole number.
_ROUNDING = 0.02


@dataclass(frozen=True)
class Reflectance:
    """Gives int16 reflectance x 10000, NODATA where there is none; halves round to even."""

    scale: float
    offset: float
    fill: tuple[float, ...]
    #: The value of one step of the result, which differs for bands that are not reflectance.
    step: float = 1 / SCALE
    #: Results outside these, in steps, are fill values.
    bounds: tuple[float, float] | None = None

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
            values = np.rint(stored.astype(np.float64) * self.gain + self.shift)
            if self.bounds:
                absent |= (values < self.bounds[0]) | (values > self.bounds[1])
        return np.where(absent, NODATA, values.clip(-32767, 32767)).astype(np.int16)

    def coarsen(self, values: np.ndarray, footprints: Footprints, out: np.ndarray) -> None:
        """The mean of the valid pixels in each footprint."""
        footprints.mean(values, out)


@dataclass(frozen=True)
class Codes:
    """Gives a quality layer's uint16 codes, with NO_QUALITY for fill and for impossible ones.

    The file's nodata tag is not consulted: exports often put 0 there, which can mean "clear".
    """

    quality: Quality
    #: The codes that the file holds, if they are not the layer's own.
    coding: Quality | None = None
    #: Restores codes that were scaled along with the bands, and so are no longer whole.
    scale: float = 1
    offset: float = 0

    missing = NO_QUALITY

    def convert(self, stored: np.ndarray) -> np.ndarray:
        codes = whole_codes(stored, self.scale, self.offset)
        if self.coding:
            codes = self.quality.code_of[self.coding.classes[codes]]
        return np.where(self.quality.classes[codes] == NO_CLASS, np.uint16(NO_QUALITY), codes)

    def coarsen(self, values: np.ndarray, footprints: Footprints, out: np.ndarray) -> None:
        """The worst code in each footprint, since any cloud in it has tainted the bands' mean."""
        severity = self.quality.severity
        # The cast keeps the low bits, which are the code.
        out[:] = footprints.greatest(look_up(severity, values), severity[NO_QUALITY]).astype(
            np.uint16
        )


Conversion = Reflectance | Codes


def whole_codes(stored: np.ndarray, scale: float = 1, offset: float = 0) -> np.ndarray:
    """uint16 codes. A fraction, as resampling leaves between two codes, is NO_QUALITY."""
    with np.errstate(invalid="ignore"):
        wide = stored.astype(np.float64)
        wide = np.where(wide % 1 == 0, wide, wide * scale + offset)
        whole = np.rint(wide)
        valid = (whole >= 0) & (whole < NO_QUALITY) & (np.abs(wide - whole) < _ROUNDING)
    return np.where(valid, whole, NO_QUALITY).astype(np.uint16)


def conversion_of(
    asset: Asset, layer: str, quality: Quality | None, nodata: float | None
) -> Conversion:
    """How a layer's stored values are converted. ``nodata`` is its file's tag."""
    if quality:
        return Codes(quality, CODINGS.get(asset.coding), asset.scale, asset.offset)
    fill = asset.fill if nodata is None or np.isnan(nodata) else (*asset.fill, nodata)
    lowest = -HIGHEST_REFLECTANCE if layer in INDICES else LOWEST_REFLECTANCE
    bounds = (
        (-SCALE, SCALE) if layer in NORMALISED else (lowest * SCALE, HIGHEST_REFLECTANCE * SCALE)
    )
    return Reflectance(
        asset.scale, asset.offset, fill, step_of(layer), bounds if asset.bounded else None
    )


@lru_cache(maxsize=64)
def _table(conversion: Conversion, dtype: np.dtype) -> np.ndarray:
    every = np.arange(1 << 8 * dtype.itemsize, dtype=f"u{dtype.itemsize}")
    return conversion.convert(every.view(dtype))


def _only_shifts(conversion: Reflectance) -> bool:
    fills = set(conversion.fill)
    whole = all(value % 1 == 0 and 0 <= value < 1 << 16 for value in fills) and 0 < len(fills) <= 2
    return whole and not conversion.bounds and conversion.gain == 1 and conversion.shift % 1 == 0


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


def in_cells(values: np.ndarray, factor: int) -> np.ndarray:
    """The mean of the valid int16 pixels in each cell of ``factor`` a side. The last are cut."""
    padding = [(0, -size % factor) for size in values.shape]
    if np.any(padding):
        values = np.pad(values, padding, constant_values=NODATA)
    out = np.empty([side // factor for side in values.shape], np.int16)
    cell_means(values, factor, out)
    return out


def drop_stripes(bands: np.ndarray) -> None:
    """In int16 (band, rows, columns), make a gap of each pixel with one negative value in all.

    Resampling leaves such a stripe along an orbit's edge, and no ground has that spectrum.
    """
    rows, cols = np.nonzero((bands[0] < 0) & (bands[0] == bands[1]) & (bands[0] != NODATA))
    is_flat = (bands[:, rows, cols] == bands[0, rows, cols]).all(axis=0)
    bands[:, rows[is_flat], cols[is_flat]] = NODATA
