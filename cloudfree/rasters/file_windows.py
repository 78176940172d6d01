"""Working out which part of a file, at which resolution, a window of the output needs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from cloudfree.errors import ReadError
from cloudfree.geo.crs import nominal_metres
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window, nesting
from cloudfree.io.store import Store
from cloudfree.rasters import overviews
from cloudfree.rasters.base import Block, Header
from cloudfree.rasters.bilinear import bilinear
from cloudfree.rasters.block_cache import ReadBlocks, read_directly
from cloudfree.rasters.footprints import Footprints, footprints
from cloudfree.rasters.opening import read_header
from cloudfree.rasters.placement import Placement, place
from cloudfree.rasters.swath import place_swath
from cloudfree.sensors.scene import Asset

#: An output this much coarser than a band takes its mean. A finer one takes the nearest pixel.
AVERAGED = 1.2
#: From this coarsening on, a mask's cells come from an overview even if it does not divide them.
_ANY_OVERVIEW = 8


@dataclass(frozen=True)
class FileWindow:
    """``window`` of the file's overview ``level`` is read, reduced to cells, and then placed."""

    asset: Asset
    level: int
    #: Pixels to a side of one cell.
    factor: int
    placement: Placement | Footprints
    window: Window
    blocks: list[Block]
    #: The overview has fill averaged in, and must be read with ``overviews.read_without_fill``.
    mixes_fill: bool = False


def true_extent(asset: Asset, header: Header) -> Extent:
    """Where a file lies: by its own georeference, or else spread over the catalogue's bounds."""
    if header.extent:
        return header.extent
    if asset.extent is None:
        raise ReadError(f"{asset.name} has no georeference")
    return asset.extent.with_shape(header.shape)


def _opened(asset: Asset, store: Store, grid: Grid) -> tuple[Header, Extent, float]:
    """The file's header and place, and how many of its pixels go to the side of the grid's."""
    header = read_header(asset, store)
    if asset.index > len(header.names):
        raise ReadError(f"{asset.name} has no band {asset.index}")
    extent = true_extent(asset, header)
    ratio = nominal_metres(grid.crs, grid.pixel) / nominal_metres(extent.crs, extent.pixel)
    return header, extent, ratio


def band_window(
    asset: Asset, store: Store, grid: Grid, window: Window, wanted: np.ndarray | None
) -> FileWindow | None:
    """A band is averaged over each pixel of a coarser output, through an overview if one serves."""
    header, extent, ratio = _opened(asset, store, grid)
    if ratio < AVERAGED or asset.located_by:
        return _nearest(asset, store, header, extent, 0, grid, window, wanted)
    if level := overviews.level_for(asset, store, grid, extent, ratio):
        header = read_header(asset, store, level)
        ratio *= header.shape[1] / extent.shape[1]
        extent = extent.with_shape(header.shape)
    return _within(asset, header, level, footprints(grid, window, extent, ratio, 0))


def bilinear_window(
    asset: Asset,
    store: Store,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
    alone: np.ndarray | None = None,
) -> FileWindow | None:
    """A band is interpolated from its full resolution, unless it has the output's own pixels."""
    header, extent, _ = _opened(asset, store, grid)
    if asset.located_by or nesting(grid, extent) == 1:
        return _nearest(asset, store, header, extent, 0, grid, window, wanted)
    if not (nearest := place(grid, window, extent)):
        return None
    placement = bilinear(grid, window, extent, nearest.source)
    placement = placement if alone is None else placement.except_at(alone)
    blocks = placement.blocks(header.block, wanted)
    return FileWindow(asset, 0, 1, placement, placement.source, blocks) if blocks else None


def cell_window(
    asset: Asset,
    store: Store,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
    read: ReadBlocks = read_directly,
) -> FileWindow | None:
    """For a mask: the nearest of the file's own cells, which may lie half a cell off the grid's.

    That lets the coarsest overview serve, however a tile lies on the grid. One that picks single
    pixels serves only where a cell is the mean of many.
    """
    header, extent, ratio = _opened(asset, store, grid)
    side = max(int(ratio + 0.01), 1)
    level = _cell_level(header.overviews, side, 1)
    part = _in_cells(asset, store, extent, level, side, grid, window, wanted)
    if part and level and overviews.picks_pixels(asset, store, level, part.blocks, read):
        level = _cell_level(header.overviews, side, overviews.FINE_ENOUGH)
        part = _in_cells(asset, store, extent, level, side, grid, window, wanted)
    if part and level and overviews.mixes_fill(asset, header):
        return replace(part, mixes_fill=True)
    return part


def _cell_level(factors: tuple[int, ...], side: int, least: int) -> int:
    """The coarsest overview with at ``least`` so many pixels to the side of a cell, or 0."""
    fine = [each for each in factors if each * least <= side]
    fitting = [each for each in fine if side % each == 0]
    if not fitting and side >= _ANY_OVERVIEW:
        fitting = fine
    return factors.index(fitting[-1]) + 1 if fitting else 0


def level_read(asset: Asset, store: Store, grid: Grid, as_cells: bool) -> int:
    """The overview that ``cell_window``, or else ``band_window``, takes for this grid."""
    header, extent, ratio = _opened(asset, store, grid)
    if not as_cells:
        return overviews.level_for(asset, store, grid, extent, ratio)
    side = max(int(ratio + 0.01), 1)
    if level := _cell_level(header.overviews, side, 1):
        coarse = read_header(asset, store, level)
        if overviews.picks_pixels(
            asset, store, level, coarse.blocks_in(Window(0, 0, *coarse.shape))
        ):
            return _cell_level(header.overviews, side, overviews.FINE_ENOUGH)
    return level


def _in_cells(
    asset: Asset,
    store: Store,
    extent: Extent,
    level: int,
    side: int,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
) -> FileWindow | None:
    """Cells of ``side`` full-size pixels, from an overview ``level``."""
    header, factor = read_header(asset, store, level), side
    if level:
        factor //= read_header(asset, store).overviews[level - 1]
        extent = extent.with_shape(header.shape)
    if factor == 1 or asset.located_by:
        return _nearest(asset, store, header, extent, level, grid, window, wanted)
    cells = Extent(
        crs=extent.crs,
        transform=(Affine(*extent.transform) @ Affine.scale(factor))[:6],
        shape=(math.ceil(header.shape[0] / factor), math.ceil(header.shape[1] / factor)),
    )
    if not (placement := place(grid, window, cells)):
        return None
    source = Window(*(edge * factor for edge in placement.source)).overlap(
        Window(0, 0, *header.shape)
    )
    assert source is not None
    return FileWindow(asset, level, factor, placement, source, list(header.blocks_in(source)))


def reach_of(band: Asset, store: Store, grid: Grid) -> float:
    """How far a band's mean may draw on ground beyond an output pixel, as a share of its side."""
    header, extent, ratio = _opened(band, store, grid)
    rough = overviews.is_rough(overviews.usable(band, header), grid, extent, ratio)
    return rough / overviews.FINE_ENOUGH


def quality_window(
    asset: Asset,
    store: Store,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
    reach: float | None,
) -> FileWindow | None:
    """A quality layer is read at full size, since an average of codes is another code.

    Where the bands are averaged, it must answer for all the ground that their means ``reach``.
    """
    header, extent, ratio = _opened(asset, store, grid)
    if asset.located_by or (reach is None and ratio < 1.99):
        return _nearest(asset, store, header, extent, 0, grid, window, wanted)
    return _within(asset, header, 0, footprints(grid, window, extent, ratio, reach or 0))


def _within(asset: Asset, header: Header, level: int, placed: Footprints) -> FileWindow | None:
    if placed.source is None:
        return None
    return FileWindow(asset, level, 1, placed, placed.source, list(header.blocks_in(placed.source)))


def _nearest(
    asset: Asset,
    store: Store,
    header: Header,
    extent: Extent,
    level: int,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
) -> FileWindow | None:
    # A swath is sampled and never averaged, so its bands and its mask are of the same pixel.
    swath = asset.located_by
    placement = place_swath(grid, window, swath, store) if swath else place(grid, window, extent)
    if not placement or not (blocks := placement.blocks(header.block, wanted)):
        return None
    return FileWindow(asset, level, 1, placement, placement.source, blocks)
