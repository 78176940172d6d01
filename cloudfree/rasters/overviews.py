"""Which overview of a file can stand for its pixels in a mean over a coarser output's."""

from functools import lru_cache

import numpy as np

from cloudfree.geo.crs import same_crs
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.rasters.base import Header
from cloudfree.rasters.opening import open_raster, read_header
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store, make_key

#: An overview with this many pixels to the side of an output pixel serves wherever its edges lie.
FINE_ENOUGH = 4
_PATCH = 32  # pixels of the overview that is tested


def usable(asset: Asset, header: Header) -> tuple[int, ...]:
    """How much coarser each overview is. Without a nodata tag, they have the fill averaged in."""
    return header.overviews if header.nodata is not None or not asset.fill else ()


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-3


def _shares_edges(grid: Grid, extent: Extent, factor: int) -> bool:
    """Whether every output pixel is made of whole pixels of the overview."""
    if not same_crs(grid.crs, extent.crs) or any(extent.transform[1:4:2]):
        return False
    left, _, _, top = extent.bounds
    lengths = (*grid.pixel, left - grid.origin[0], top - grid.origin[1])
    steps = (length / (extent.pixel[at % 2] * factor) for at, length in enumerate(lengths))
    return all(map(_is_whole, (*steps, *(side / factor for side in extent.shape))))


def is_rough(factors: tuple[int, ...], grid: Grid, extent: Extent, ratio: float) -> bool:
    """Whether the overview that is read has pixels that lie across the output's edges."""
    fine = [each for each in factors if each * FINE_ENOUGH <= ratio + 0.01]
    return bool(fine) and not _shares_edges(grid, extent, fine[-1])


def level_for(asset: Asset, store: Store, grid: Grid, extent: Extent, ratio: float) -> int:
    """The coarsest level that is fine enough, or whose pixels are means within the output's."""
    factors = usable(asset, read_header(asset, store))
    fine = sum(each * FINE_ENOUGH <= ratio + 0.01 for each in factors)
    for level in range(len(factors), fine, -1):
        if _shares_edges(grid, extent, factors[level - 1]):
            return level if _holds_means(asset, store, level) else fine
    return fine


@lru_cache(maxsize=4096)
def _holds_means(asset: Asset, store: Store, level: int) -> bool:
    """Whether a level is the mean of the next finer one. GDAL's default is to pick one pixel."""
    key = make_key("checks", "means", asset.file_id, level)
    with store.lock(key):
        stored = store.get(key) or store.put(key, {"means": _compare(asset, store, level)})
    return stored.record["means"]


def _compare(asset: Asset, store: Store, level: int) -> bool:
    def read(at: int, window: Window) -> np.ndarray:
        with open_raster(asset, store, at) as raster:
            values = raster.read(asset.index, window, list(raster.header.blocks_in(window)))
            return np.where(values == raster.header.nodata, np.nan, values)

    coarse, fine = (read_header(asset, store, at).shape for at in (level, level - 1))
    step = fine[0] // coarse[0]
    if fine != (coarse[0] * step, coarse[1] * step):
        return False
    patches = Window(0, 0, *coarse).squares(_PATCH)
    for share in (0.5, 0.23, 0.77, 0.1, 0.9):
        patch = patches[int(share * len(patches))]
        stated = read(level, patch)
        if not np.nanmin(stated, initial=np.inf) < np.nanmax(stated, initial=-np.inf):
            continue
        cells = read(level - 1, Window(*(edge * step for edge in patch)))
        means = cells.reshape(patch.shape[0], step, -1, step).mean(axis=(1, 3))
        rounding = 1 if np.nanmax(stated % 1) == 0 else 1e-4 * np.nanmax(np.abs(stated))
        return not (np.abs(means - stated) > rounding).any()
    return False
