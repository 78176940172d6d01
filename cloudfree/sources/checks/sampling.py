"""A few thousand of a scene's stored values, from several of its blocks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from affine import Affine

from cloudfree.geo.crs import nominal_metres, same_crs, transformer
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.rasters import open_raster, overviews, read_header
from cloudfree.rasters.base import Raster
from cloudfree.rasters.file_windows import true_extent
from cloudfree.sensors.scene import Asset

_PATCH = 256  # pixels a side, at the least
_POINTS = 24  # a side of each patch
#: Where the first patches lie, as shares of the height and width. Fill gathers in corners.
_PLACES = (
    (0.5, 0.5),
    (0.25, 0.75),
    (0.75, 0.25),
    (0, 0),
    (1, 1),
    (0, 1),
    (1, 0),
    (0.25, 0.25),
    (0.75, 0.75),
)

#: By layer, float32 (points,): stored values at the same points of the ground. NaN marks a gap
#: that the file declares, and a point that was not read.
Sample = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Patch:
    """The centres of some pixels, spread evenly over one block or a few small ones."""

    crs: str
    x: np.ndarray
    y: np.ndarray

    @property
    def unread(self) -> np.ndarray:
        return np.full(self.x.size, np.nan, np.float32)


class Sampler(ExitStack):
    """Reads patches, at the pixel size nearest below ``metres``."""

    def __init__(self, store: Store, metres: float) -> None:
        super().__init__()
        self._store, self._metres = store, metres
        # Bands that share a file share its handle, and so GDAL's decoded blocks.
        self._opened: dict[tuple[str, int], Raster] = {}

    def _level(self, asset: Asset, whole: bool) -> tuple[int, Extent]:
        header = read_header(asset, self._store)
        extent = true_extent(asset, header)
        ratio = self._metres / nominal_metres(extent.crs, extent.pixel)
        level = (
            0 if whole else sum(each <= ratio + 0.01 for each in overviews.usable(asset, header))
        )
        return level, extent.with_shape(
            read_header(asset, self._store, level).shape
        ) if level else extent

    def patches(self, asset: Asset, bounds: Sequence[float] | None) -> Iterator[Patch]:
        """All patches of a band that meet the ``bounds`` in its CRS, those of ``_PLACES`` first."""
        level, extent = self._level(asset, whole=False)
        block, transform = read_header(asset, self._store, level).block, Affine(*extent.transform)
        window = Window(0, 0, *extent.shape)
        if bounds and np.isfinite(bounds).all():
            cols, rows = ~transform @ tuple(np.meshgrid(bounds[::2], bounds[1::2]))
            within = Window(
                *(int(np.rint(each)) for each in (rows.min(), cols.min(), rows.max(), cols.max()))
            )
            window = within.overlap(window) or window
        side = max(min(*block, 4 * _PATCH), _PATCH)
        first = np.array(window[:2]) // side
        counts = (np.array(window[2:]) - 1) // side - first + 1
        usual = [tuple(np.minimum(counts * place, counts - 1).astype(int)) for place in _PLACES]
        others = (each for each in np.ndindex(*counts) if each not in usual)
        for place in (*dict.fromkeys(usual), *islice(others, 4096)):
            top, left = (first + place) * side
            part = Window(top, left, top + side, left + side).overlap(window)
            assert part is not None
            # The lines of points are skewed, so that a stripe of one row or column has some.
            (height, width), (down, across) = (
                part.shape,
                np.indices((_POINTS, _POINTS)).reshape(2, -1),
            )
            rows = part.top + (down * _POINTS + across) * height // _POINTS**2
            cols = part.left + (across * _POINTS + down) * width // _POINTS**2
            points: Any = tuple(np.unique([cols, rows], axis=1) + 0.5)
            x, y = map(np.asarray, transform @ points)
            yield Patch(extent.crs, x, y)

    def read(self, asset: Asset, patch: Patch, codes: bool = False) -> np.ndarray:
        """A layer's values at the patch's points. ``codes`` come at full size and unmasked."""
        level, extent = self._level(asset, whole=codes)
        points = patch.x, patch.y
        if not same_crs(patch.crs, extent.crs):
            points = transformer(patch.crs, extent.crs).transform(*points)
        cols, rows = np.floor(np.nan_to_num(~Affine(*extent.transform) @ points, nan=-1))
        inside = (rows >= 0) & (rows < extent.shape[0]) & (cols >= 0) & (cols < extent.shape[1])
        values = patch.unread
        if not inside.any():
            return values
        rows, cols = rows[inside].astype(int), cols[inside].astype(int)
        window = Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)
        if (file := (asset.file_id, level)) not in self._opened:
            self._opened[file] = self.enter_context(open_raster(asset, self._store, level))
        raster = self._opened[file]
        blocks, nodata = list(raster.header.blocks_in(window)), raster.header.nodata
        stored = raster.read(asset.index, window, blocks)[rows - window.top, cols - window.left]
        with np.errstate(over="ignore"):
            values[inside] = stored
            if nodata is not None and not codes:
                values[values == np.float32(nodata)] = np.nan
        return values
