"""Working out which part of a file, at which resolution, a window of the output needs."""

import math
from dataclasses import dataclass

import numpy as np
from affine import Affine

from cloudfree.errors import ReadError
from cloudfree.geo.crs import nominal_metres, same_crs
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.rasters.base import Block, Header
from cloudfree.rasters.gridding import place_swath
from cloudfree.rasters.opening import read_header
from cloudfree.rasters.placement import Placement, place
from cloudfree.sensors.scene import Asset
from cloudfree.store import Store
from cloudfree.text.locations import file_name

#: From this coarsening on, an overview is used even if its pixels do not divide the output's.
_ANY_OVERVIEW = 8


@dataclass(frozen=True)
class FileWindow:
    """``window`` of the file's overview ``level`` is read, reduced to cells, and then placed."""

    asset: Asset
    level: int
    #: Pixels to a side of one cell.
    factor: int
    #: A quality layer takes the worst code this many cells around.
    rim: int
    placement: Placement
    window: Window
    blocks: list[Block]


def true_extent(asset: Asset, header: Header) -> Extent:
    """Where a file lies: by its own georeference, or else spread over the catalogue's bounds."""
    if header.extent:
        return header.extent
    if asset.extent is None:
        raise ReadError(f"{file_name(asset.href)} has no georeference")
    return asset.extent.with_shape(header.shape)


def _opened(asset: Asset, store: Store, grid: Grid) -> tuple[Header, Extent, float]:
    header = read_header(asset, store)
    if asset.index > len(header.names):
        raise ReadError(f"{file_name(asset.href)} has no band {asset.index}")
    extent = true_extent(asset, header)
    return (
        header,
        extent,
        nominal_metres(grid.crs, grid.pixel) / nominal_metres(extent.crs, extent.pixel),
    )


def band_window(
    asset: Asset, store: Store, grid: Grid, window: Window, wanted: np.ndarray | None
) -> FileWindow | None:
    """A band is averaged for a coarse output, through an overview where one fits."""
    header, extent, ratio = _opened(asset, store, grid)
    factor, level = max(int(ratio + 0.01), 1), 0
    # Without a nodata tag, an overview has averaged the fill value in.
    overviews = header.overviews if header.nodata is not None or not asset.fill else ()
    fitting = [each for each in overviews if factor % each == 0]
    if not fitting and factor >= _ANY_OVERVIEW:
        fitting = [each for each in overviews if each < factor]
    if fitting:
        level, factor = overviews.index(fitting[-1]) + 1, factor // fitting[-1]
        header = read_header(asset, store, level)
    return _file_window(
        asset,
        header,
        extent.with_shape(header.shape) if level else extent,
        (level, factor, 0),
        grid,
        window,
        wanted,
    )


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-3


def quality_window(
    asset: Asset,
    store: Store,
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
    coarsening: float,
) -> FileWindow | None:
    """A quality layer is read at full size, since an average of codes is another code.

    Where the bands are averaged over cells that are not exactly the layer's, it must answer for
    all the ground that such a cell may reach.
    """
    header, extent, ratio = _opened(asset, store, grid)
    factor, rim = max(int(ratio + 0.01), 1), 0
    if coarsening > 1.99:
        left, _, _, top = extent.bounds
        shifts = (
            (left - grid.origin[0]) / grid.pixel[0],
            (top - grid.origin[1]) / grid.pixel[1],
        )
        nested = _is_whole(coarsening) and (
            round(coarsening) % 2 == 0 or coarsening < _ANY_OVERVIEW
        )
        if not (
            nested
            and same_crs(grid.crs, extent.crs)
            and all(map(_is_whole, (max(ratio, 1 / ratio), *shifts)))
        ):
            rim = math.ceil(ratio / factor - 0.01)
    return _file_window(asset, header, extent, (0, factor, rim), grid, window, wanted)


def _file_window(
    asset: Asset,
    header: Header,
    extent: Extent,
    how: tuple[int, int, int],
    grid: Grid,
    window: Window,
    wanted: np.ndarray | None,
) -> FileWindow | None:
    if asset.located_by:
        # A swath is sampled and never averaged, so its bands and its mask are of the same pixel.
        taken = place_swath(grid, window, asset.located_by)
        blocks = taken.blocks(header.block, wanted) if taken else []
        return FileWindow(asset, 0, 1, 0, taken, taken.source, blocks) if taken and blocks else None
    _, factor, rim = how
    if factor > 1:
        shape = (-(-header.shape[0] // factor), -(-header.shape[1] // factor))
        extent = Extent(
            crs=extent.crs,
            transform=(Affine(*extent.transform) @ Affine.scale(factor))[:6],
            shape=shape,
        )
    if not (placement := place(grid, window, extent)):
        return None
    if factor == 1 and not rim:
        blocks = placement.blocks(header.block, wanted)
        return FileWindow(asset, *how, placement, placement.source, blocks) if blocks else None
    source = Window(*(edge * factor for edge in placement.source.grown(rim))).overlap(
        Window(0, 0, *header.shape)
    )
    assert source is not None
    return FileWindow(asset, *how, placement, source, list(header.blocks_in(source)))
