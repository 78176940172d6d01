"""Which overview of a file can stand for its pixels in a mean over a coarser output's."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from affine import Affine

from cloudfree.geo.crs import same_crs
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.store import Store, make_key
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.block_cache import ReadBlocks, read_directly
from cloudfree.rasters.kernels import box_mean
from cloudfree.rasters.opening import open_raster, read_header
from cloudfree.rasters.values import conversion_of, convert
from cloudfree.sensors import Quality
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import NO_QUALITY

#: An overview with this many pixels to the side of an output pixel serves wherever its edges lie.
FINE_ENOUGH = 4
_PATCH = 32  # pixels of the overview that is tested
_STRIP = 64  # pixels of one row of an overview, which are compared with those that they stand for
#: How far fill may have spread, in an overview's pixels. Lanczos, GDAL's widest kernel, reaches 3.
_FILL_REACH = 3


def mixes_fill(asset: Asset, header: Header) -> bool:
    """Whether the overviews may have fill averaged in, because no nodata tag kept it out."""
    return header.nodata is None and bool(asset.fill)


def usable(asset: Asset, header: Header) -> tuple[int, ...]:
    """How much coarser each overview is, of those that may give pixels of the output.

    One pixel of fill within a mean cannot be seen, so an overview that mixes fill in gives none.
    """
    return () if mixes_fill(asset, header) else header.overviews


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
            values = raster.read_all(asset.index, window)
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


def _with_nan(asset: Asset, header: Header, stored: np.ndarray) -> np.ndarray:
    fill = np.array([*asset.fill, np.nan if header.nodata is None else header.nodata])
    with np.errstate(over="ignore"):
        fill = fill.astype(stored.dtype) if stored.dtype.kind == "f" else fill
    return np.where(np.isin(stored, fill), np.nan, stored.astype(np.float64))


def _under(places: np.ndarray, coarse: int, fine: int, margin: int = 0) -> np.ndarray:
    """(place, step): the full-size rows, or columns, that lie under those of an overview."""
    first = np.rint(places * (fine / coarse)).astype(int)
    return (first[:, None] + np.arange(-margin, round(fine / coarse) + margin)).clip(0, fine - 1)


def picks_pixels(
    asset: Asset,
    store: Store,
    level: int,
    blocks: Iterable[Block],
    read: ReadBlocks = read_directly,
) -> bool:
    """Whether an overview holds single pixels, as nearest-neighbour resampling leaves, not means.

    The first of its ``blocks`` that is not flat answers for the file. Where all are, both agree.
    """
    key = make_key("checks", "picks pixels", asset.file_id, level)
    known = _answers(key, store)
    for block in blocks:
        if block not in known:
            known[block] = _answer_from(asset, store, level, block, key, read)
        if (picks := known[block]) is not None:
            return picks
    return False


@lru_cache(maxsize=16_384)
def _answers(key: str, store: Store) -> dict[Block, bool | None]:
    """What each block that was asked has said."""
    return {}


def _answer_from(
    asset: Asset, store: Store, level: int, block: Block, key: str, read: ReadBlocks
) -> bool | None:
    with store.lock(key):
        if stored := store.get(key):
            return stored.record["picks"]
        if (picks := _test_block(asset, store, level, block, read)) is not None:
            store.put(key, {"picks": picks})
        return picks


def _test_block(
    asset: Asset, store: Store, level: int, block: Block, read: ReadBlocks
) -> bool | None:
    """Compare one strip of the block with the full-size pixels under it. None if it is flat."""
    full = read_header(asset, store)
    with open_raster(asset, store, level) as raster:
        header, window = raster.header, raster.header.block_window(block)
        stored = read(raster, asset.index, window, [block])
    if stored.min() == stored.max():  # as beyond a swath, and quicker to tell than row by row
        return None
    width = min(_STRIP, window.shape[1])
    # Where the sizes do not divide, GDAL may have picked a pixel from just beside its own.
    divides = not np.any(np.mod(full.shape, header.shape))
    margin = 0 if divides else round(full.shape[0] / header.shape[0] / 2)
    rows = _under(np.arange(window.top, window.bottom), header.shape[0], full.shape[0], margin)
    # The nearer a row is to the top of its full-size block, the less of that must be fetched.
    best, changes = (0, 0), 0
    for row in np.argsort(rows[:, 0] % full.block[0], kind="stable"):
        line = _with_nan(asset, header, stored[row, : window.shape[1] // width * width])
        own = (np.abs(np.diff(line.reshape(-1, width))) > 0).sum(axis=1)
        if own.max() > changes:
            best, changes = (row, own.argmax() * width), own.max()
        if changes >= width / 2:
            break
    if not changes:
        return None
    row, first = best
    stated = _with_nan(asset, header, stored[row, first : first + width])
    cols = _under(window.left + first + np.arange(width), header.shape[1], full.shape[1], margin)
    under = Window(*map(int, (rows[row, 0], cols[0, 0], rows[row, -1] + 1, cols[-1, -1] + 1)))
    with open_raster(asset, store) as raster:
        pixels = _with_nan(asset, full, raster.peek(asset.index, under))
    pixels = pixels[:, cols - under.left].swapaxes(0, 1)
    known = np.isfinite(stated) & np.isfinite(pixels).all(axis=(1, 2))
    return _are_picked(stated[known], pixels[known], margin) if known.any() else None


def _are_picked(stated: np.ndarray, pixels: np.ndarray, margin: int) -> bool:
    """Whether (place,) values are among their (place, rows, columns), and far from those means."""
    is_among = (pixels == stated[:, None, None]).any(axis=(1, 2)).mean() > 0.8
    inner = slice(margin, -margin or None)
    pixels = pixels[:, inner, inner].reshape(len(stated), -1)
    means = pixels.mean(axis=1)
    rounding = 0.5 if (stated % 1 == 0).all() else 0
    off, usual = np.abs(stated - means), np.abs(pixels - means[:, None]).mean(axis=1)
    # A picked pixel is about as far from the mean as any other, and a cubic mean a fifth as far.
    return bool(is_among and np.maximum(off - rounding, 0).sum() > usual.sum() / 3)


def read_without_fill(
    raster: Raster,
    asset: Asset,
    window: Window,
    quality: tuple[Asset, Quality] | None,
    read: ReadBlocks,
) -> np.ndarray:
    """A window of an overview that mixes fill in, with the pixels near fill made anew.

    Those are the means of the valid full-size pixels. Fill is where the overview shows it, and
    where the scene's ``quality`` layer has no code, which also finds gaps too narrow to show.
    """
    header, store = raster.header, raster.store
    around = window.grown(_FILL_REACH).overlap(Window(0, 0, *header.shape))
    assert around is not None
    stored = read(raster, asset.index, around, list(header.blocks_in(around)))
    is_fill = np.isnan(_with_nan(asset, header, stored))
    gaps = is_fill | _uncoded(header, around, store, *quality) if quality else is_fill
    own = window.within(around)
    if not gaps.any():
        return stored[own]
    near = (box_mean(gaps, _FILL_REACH) > 0) & (box_mean(~is_fill, _FILL_REACH) > 0)
    stored, doubtful = stored[own].copy(), np.nonzero(near[own])
    if not doubtful[0].size:
        return stored
    with open_raster(asset, store) as fine:
        full = fine.header
        rows, cols = (
            _under(doubtful[n] + window[n], header.shape[n], full.shape[n]) for n in (0, 1)
        )
        box = Window(*map(int, (rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)))
        places = np.broadcast_arrays(rows[:, :, None], cols[:, None, :])
        numbers = np.unique(places[0] // full.block[0] * full.shape[1] + places[1] // full.block[1])
        blocks = [divmod(each, full.shape[1]) for each in numbers.tolist()]
        fine_values = fine.read(asset.index, box, blocks)[places[0] - box.top, places[1] - box.left]
    pixels = _with_nan(asset, full, fine_values)
    count = np.isfinite(pixels).sum(axis=(1, 2))
    means = np.nansum(pixels, axis=(1, 2)) / np.maximum(count, 1)
    means = means if stored.dtype.kind == "f" else np.rint(means)
    # Where all are fill, any one of them is the file's way to say so.
    stored[doubtful] = np.where(count, means, fine_values[:, 0, 0])
    return stored


def _uncoded(
    overview: Header, window: Window, store: Store, asset: Asset, quality: Quality
) -> np.ndarray:
    """bool (rows, columns): the overview's pixels in which the quality layer has a gap."""
    gaps, header = np.zeros(window.shape, bool), read_header(asset, store)
    if not (header.extent and overview.extent and same_crs(header.extent.crs, overview.extent.crs)):
        return gaps
    to_overview = ~Affine(*overview.extent.transform) @ Affine(*header.extent.transform)
    cols, rows = ~to_overview @ tuple(np.meshgrid(window[1::2], window[::2]))
    edges = np.rint([rows.min(), cols.min(), rows.max(), cols.max()])
    if not (under := Window(*map(int, edges)).overlap(Window(0, 0, *header.shape))):
        return gaps
    with open_raster(asset, store) as raster:
        stored = raster.read_all(asset.index, under)
    codes = convert(conversion_of(asset, quality.name, quality, None), stored)
    rows, cols = np.nonzero(codes == NO_QUALITY)
    cols, rows = to_overview @ (cols + under.left + 0.5, rows + under.top + 0.5)
    gaps[
        (rows.astype(int) - window.top).clip(0, window.shape[0] - 1),
        (cols.astype(int) - window.left).clip(0, window.shape[1] - 1),
    ] = True
    return gaps
