"""Writing Cloud-Optimized GeoTIFFs from chunks, without holding the image in memory."""

import io
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Resampling
from rasterio.windows import Window as RasterWindow

from cloudfree.geo.grid import Grid, Window
from cloudfree.io.compiled import kernel
from cloudfree.outputs.packing import BLOCK, DRAFT, pack
from cloudfree.rasters.base import OWN_TAG
from cloudfree.steps.plan.bands import TRUE_COLOUR
from cloudfree.version import __version__

_SETTINGS = {
    "GDAL_CACHEMAX": 24 * 2**20,
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_NUM_THREADS": "ALL_CPUS",
    # A user's own settings must not change the draft's layout.
    "GDAL_TIFF_OVR_BLOCKSIZE": BLOCK,
    "COMPRESS_OVERVIEW": "NONE",
    "INTERLEAVE_OVERVIEW": "BAND",
    "TIFF_USE_OVR": "NO",
    "USE_RRD": "NO",
}
# Drafts share GDAL's cache. One flushing another's blocks through Python could deadlock on the GIL.
_DRAFTING = threading.Lock()

Chunks = Iterable[tuple[Window, np.ndarray]]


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


@dataclass(frozen=True)
class Layout:
    """What a raster holds, apart from its pixels."""

    names: Sequence[str]
    dtype: str
    nodata: float | None
    #: The value of one stored unit in each band, if that is not 1.
    steps: Sequence[float] = ()
    #: Codes and dates must not be averaged into overviews.
    averaged: bool = True
    tags: Mapping[str, str] = field(default_factory=dict)
    #: By class code, as #rrggbb.
    colours: Mapping[int, str] = field(default_factory=dict)
    has_statistics: bool = False

    @property
    def shown_as(self) -> list[ColorInterp]:
        """By band, the colour in which QGIS shows it. Empty unless it has red, green and blue."""
        if not set(TRUE_COLOUR) <= set(self.names):
            return []
        return [ColorInterp[name if name in TRUE_COLOUR else "undefined"] for name in self.names]

    @property
    def scales(self) -> tuple[float, ...]:
        """Each band's scale tag."""
        return tuple(self.steps) or (1.0,) * len(self.names)


def _overview_factors(side: int) -> list[int]:
    """2, 4, 8 and so on, until an overview fits in one block."""
    return [2 << level for level in range(((side - 1) // BLOCK).bit_length())]


class _WatchedFile(io.FileIO):
    """Adds the system's errors to ``faults``, since an exception cannot pass through GDAL."""

    def __init__(self, faults: list[OSError], path: str, mode: str = "rb") -> None:
        self._faults = faults
        try:
            super().__init__(path, mode.replace("t", ""))
        except OSError as error:
            if "w" in mode:  # GDAL also looks for files that need not exist
                faults.append(error)
            raise

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._faults.append(error)

    def write(self, data: Any, /) -> int:
        left = memoryview(data)
        with self._watching():
            while left:
                left = left[super().write(left) :]
        return len(data) - len(left)

    def truncate(self, size: int | None = None, /) -> int:
        with self._watching():
            return super().truncate(size)
        return 0

    def close(self) -> None:
        with self._watching():  # a network disk may only now say that it is full
            super().close()


@contextmanager
def _watched_opener() -> Iterator[Callable[..., _WatchedFile]]:
    """Raises the system's own error for a write that failed.

    GDAL says nothing of one as it closes a file, and otherwise only that a block was not written.
    """
    faults: list[OSError] = []
    try:
        yield partial(_WatchedFile, faults)
    except Exception:
        if not faults:
            raise
    if faults:
        raise faults[0]


def _write_draft(
    path: Path, grid: Grid, window: Window, layout: Layout, chunks: Chunks
) -> Statistics:
    statistics = Statistics(len(layout.names), layout.nodata)
    with _DRAFTING, _watched_opener() as opener, rasterio.Env(**_SETTINGS), rasterio.open(
        path, "w", height=window.shape[0], width=window.shape[1], count=len(layout.names),
        dtype=layout.dtype, nodata=layout.nodata, crs=grid.crs,
        transform=grid.transform(window), opener=opener, **DRAFT,
    ) as image:  # fmt: skip
        image.descriptions, image.scales = tuple(layout.names), layout.scales
        image.update_tags(**{OWN_TAG: __version__, **layout.tags})
        if layout.colours:
            colours = {n: (*bytes.fromhex(rgb[1:]), 255) for n, rgb in layout.colours.items()}
            image.write_colormap(1, colours)
        if layout.shown_as:
            image.colorinterp = layout.shown_as
        for part, values in chunks:
            image.write(values, window=RasterWindow.from_slices(*part.within(window)))
            if layout.has_statistics:
                statistics.add(values)
        for band in range(len(layout.names)):
            image.update_tags(band + 1, **statistics.tags(band, math.prod(window.shape)))
        if factors := _overview_factors(max(window.shape)):
            how = Resampling.average if layout.averaged else Resampling.nearest
            image.build_overviews(factors, how)
    return statistics


def write_cog(path: Path, grid: Grid, window: Window, layout: Layout, chunks: Chunks) -> Statistics:
    """Write (window, (band, rows, columns)) chunks. What no chunk covers is nodata, or 0."""
    draft = path.with_suffix(".draft")
    try:
        statistics = _write_draft(draft, grid, window, layout, chunks)
        blank = np.array(layout.nodata or 0, layout.dtype)
        pack(draft, path, len(layout.names), blank, smooth=layout.averaged)
        return statistics
    finally:
        draft.unlink(missing_ok=True)
