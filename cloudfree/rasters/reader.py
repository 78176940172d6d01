"""Reading a pass onto the output grid: one observation a pixel, from however many scenes."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial

import numpy as np

from cloudfree.errors import ReadError, SceneError
from cloudfree.geo.grid import Grid, Window, nesting
from cloudfree.io.hosts import CONNECTIONS
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.rasters import values
from cloudfree.rasters.base import Raster
from cloudfree.rasters.block_cache import ReadBlocks, read_directly
from cloudfree.rasters.file_windows import (
    AVERAGED,
    FileWindow,
    band_window,
    bilinear_window,
    cell_window,
    quality_window,
    reach_of,
    true_extent,
)
from cloudfree.rasters.footprints import Footprints
from cloudfree.rasters.kernels import keep_whole, look_up
from cloudfree.rasters.local_files import check_unchanged
from cloudfree.rasters.opening import open_raster, read_header
from cloudfree.rasters.overviews import FINE_ENOUGH, read_without_fill
from cloudfree.sensors import SENSORS, Quality
from cloudfree.sensors.classes import CLOUDY
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import NO_QUALITY, NODATA

#: A scene, the layers to fetch from it, and the output pixels that matter (None for all).
Request = tuple[Scene, Sequence[str], np.ndarray | None]


@cache
def _downloads(process: int) -> ThreadPoolExecutor:
    """One queue serves the oldest chunk first, and its threads last: each new one sets PROJ up.

    A forked ``process`` has none of its parent's threads, and so needs its own.
    """
    return ThreadPoolExecutor(CONNECTIONS, "download")


@contextmanager
def _reading(scene: Scene, layers: Sequence[str]) -> Iterator[None]:
    """A fault is the scene's, unless the file was replaced, which can cause any fault or none."""
    try:
        yield
    except ReadError as error:
        raise SceneError({scene.id: str(error)}) from error
    finally:
        for asset in {scene.assets[each].href: scene.assets[each] for each in layers}.values():
            check_unchanged(asset)


class Reader:
    """Reads the layers of scenes on windows of one grid, each as its own sensor codes them."""

    def __init__(
        self, grid: Grid, store: Store, coarsening: float = 1, cells: bool = False
    ) -> None:
        """``coarsening`` is the grid's pixel size over that of the finest band."""
        self.grid, self.store = grid, store
        self._coarsening, self._cells = coarsening, cells
        self._band_window: Callable[..., FileWindow | None] = cell_window if cells else band_window
        self._whole_footprints = self._averages
        self._more_quality: tuple[Quality, ...] = ()
        self._read_blocks: ReadBlocks = read_directly

    def with_whole_footprints(self) -> "Reader":
        """Gives the worst code under each pixel. The nearest one can step over a small cloud."""
        reader = copy.copy(self)
        reader._whole_footprints = True
        return reader

    def bilinear(self, alone: np.ndarray | None = None) -> "Reader":
        """Interpolates the bands, but for a window's pixels in ``alone``. Codes have no mean."""
        reader = copy.copy(self)
        reader._band_window = partial(bilinear_window, alone=alone)
        return reader

    def with_quality(self, layer: Quality) -> "Reader":
        """Also reads a layer of codes that the sensor does not have."""
        reader = copy.copy(self)
        reader._more_quality = (layer,)
        return reader

    def through(self, read_blocks: ReadBlocks) -> "Reader":
        """Takes the bands' blocks from a cache that other reads share."""
        reader = copy.copy(self)
        reader._read_blocks = read_blocks
        if self._cells:
            reader._band_window = partial(cell_window, read=read_blocks)
        return reader

    def of_cells(self, cell: int) -> "Reader":
        """Reads the mean of each square of ``cell`` pixels a side, as near as a mask needs it."""
        reader = Reader(self.grid.of_cells(cell), self.store, self._coarsening * cell, cell > 1)
        return reader.through(self._read_blocks)

    def _quality(self, scene: Scene, layer: str) -> Quality | None:
        """None for a band."""
        own = (each for each in self._more_quality if each.name == layer)
        return SENSORS[scene.sensor].quality_layer(layer) or next(own, None)

    @property
    def _averages(self) -> bool:
        return self._coarsening >= AVERAGED

    def _file_window(
        self, scene: Scene, layer: str, window: Window, wanted: np.ndarray | None
    ) -> FileWindow | None:
        asset = scene.assets[layer]
        if not self._quality(scene, layer):
            return self._band_window(asset, self.store, self.grid, window, wanted)
        reach = 0.0 if self._whole_footprints else None
        if self._coarsening >= 2 * FINE_ENOUGH and not self._cells:
            bands = (own for name, own in scene.assets.items() if not self._quality(scene, name))
            reach = max((reach_of(band, self.store, self.grid) for band in bands), default=0)
        return quality_window(asset, self.store, self.grid, window, wanted, reach)

    def _read(
        self,
        scene: Scene,
        layers: Sequence[str],
        window: Window,
        wanted: np.ndarray | None,
        out: np.ndarray,
    ) -> None:
        with _reading(scene, layers), ExitStack() as stack:
            # Bands that share a file share its handle, and so GDAL's decoded blocks.
            opened: dict[tuple[str, int], Raster] = {}
            for layer, target in zip(layers, out, strict=True):
                quality = self._quality(scene, layer)
                part = self._file_window(scene, layer, window, wanted)
                if part is None:
                    target[:] = NO_QUALITY if quality else NODATA
                    continue
                file = (part.asset.file_id, part.level)
                if file not in opened:
                    opened[file] = stack.enter_context(
                        open_raster(part.asset, self.store, part.level)
                    )
                raster, read = opened[file], read_directly if quality else self._read_blocks
                stored = (
                    self._without_fill(scene, raster, part)
                    if part.mixes_fill
                    else read(raster, part.asset.index, part.window, part.blocks)
                )
                conversion = values.conversion_of(part.asset, layer, quality, raster.header.nodata)
                _fill(target, stored, part, conversion)
        # Over water, a product's floor can be reached in the red and all infrared bands at once.
        is_telling = len(layers) >= 3 and {"blue", "green"} & {*layers}
        if is_telling and all(scene.assets[layer].bounded for layer in layers):
            values.drop_stripes(out)

    def _without_fill(self, scene: Scene, raster: Raster, part: FileWindow) -> np.ndarray:
        own = (each for each in SENSORS[scene.sensor].quality if each.name in scene.assets)
        quality = next(((scene.assets[each.name], each) for each in own), None)
        return read_without_fill(raster, part.asset, part.window, quality, self._read_blocks)

    def native_cell(self, scenes: Sequence[Scene], layer: str) -> int:
        """The side of the largest cells within which a quality layer cannot vary."""
        cells = []
        for scene in scenes:
            asset = scene.assets[layer]
            if asset.located_by or self._averages:
                return 1
            with _reading(scene, [layer]):
                extent = true_extent(asset, read_header(asset, self.store))
            cells.append(nesting(self.grid, extent) or 1)
        return math.gcd(*cells)

    def quality(
        self, scenes: Sequence[Scene], layer: str, window: Window, cell: int = 1
    ) -> np.ndarray:
        """uint16 (rows, columns): a quality layer, from the first scene that has each pixel.

        With a ``cell`` that divides the layer's ``native_cell``, there is one code for each cell.
        """
        if cell > 1:
            coarse = Reader(self.grid.of_cells(cell), self.store)
            return coarse.quality(scenes, layer, window.in_cells(cell))
        codes = np.empty((1, *window.shape), np.uint16)
        self._read(scenes[0], [layer], window, None, codes)
        for scene in scenes[1:]:
            pending = codes[0] == NO_QUALITY
            if not pending.any():
                break
            more = np.empty_like(codes)
            self._read(scene, [layer], window, pending, more)
            np.copyto(codes, more, where=pending)
        return codes[0]

    def ownership(
        self, scenes: Sequence[Scene], window: Window, mask_layer: str | None
    ) -> Iterator[tuple[np.ndarray | None, np.ndarray | None]]:
        """For each scene, the pixels that it owns and those where it may stand in (None for all).

        The mask of a pass follows ``mask_layer``, a quality layer, in the scene that owns a pixel.
        Another scene stands in where the owner's bands are empty, if its own layer is clear there.
        """
        if len(scenes) < 2 or not (quality := self._quality(scenes[0], mask_layer or "")):
            yield from [(None, None)] * len(scenes)
            return
        cloudy, owned = np.isin(quality.classes, list(CLOUDY)), np.zeros(window.shape, bool)
        for scene in scenes:
            codes = self.quality([scene], quality.name, window)
            present = codes != NO_QUALITY
            yield present & ~owned, present & ~(owned & look_up(cloudy, codes))
            owned |= present

    def _givers(
        self, scenes: Sequence[Scene], band: str, window: Window, mask_layer: str | None
    ) -> Iterator[tuple[int, np.ndarray | None]]:
        """Each scene's number from 1, and the pixels that it may give (None for all).

        A coarse pixel that lies across a scene's edge waits for another scene that has all of it.
        """
        edges = []
        for number, (_, allowed) in enumerate(self.ownership(scenes, window, mask_layer), start=1):
            if self._averages and len(scenes) > 1:
                with _reading(scenes[number - 1], [band]):
                    part = self._file_window(scenes[number - 1], band, window, None)
                if part and isinstance(part.placement, Footprints):
                    own, whole = True if allowed is None else allowed, part.placement.whole
                    edges.append((number, own & ~whole))
                    allowed = own & whole
            yield number, allowed
        yield from edges

    def bands(
        self,
        scenes: Sequence[Scene],
        bands: Sequence[str],
        window: Window,
        wanted: np.ndarray | None = None,
        out: np.ndarray | None = None,
        mask_layer: str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read the wanted pixels of a pass, each from the first scene that has all its bands.

        Returns int16 (band, rows, columns), reflectance x 10000 with NODATA in every band where
        there is no observation, and uint8 (rows, columns): the scene's number from 1, or 0.
        """
        out = np.empty((len(bands), *window.shape), np.int16) if out is None else out
        origin = np.zeros(window.shape, np.uint8)
        pending = np.ones(window.shape, bool) if wanted is None else wanted
        givers = self._givers(scenes, bands[0], window, mask_layer)
        for tried, (number, allowed) in enumerate(givers):
            taken = pending.copy() if allowed is None else pending & allowed
            target = np.empty_like(out) if tried else out
            if taken.any():
                self._read(scenes[number - 1], bands, window, taken, target)
                keep_whole(target.reshape(len(bands), -1), taken.reshape(-1).view(np.uint8))
            else:
                target[:] = NODATA
            if not tried:
                origin = taken.view(np.uint8)
            else:
                np.copyto(out, target, where=taken)
                origin[taken] = min(number, 255)
            if len(scenes) > 1 and not (pending := pending & (origin == 0)).any():
                break
        return out, origin

    def _fetch(
        self, scene: Scene, layers: Sequence[str], window: Window, wanted: np.ndarray | None
    ) -> list[str]:
        """Put the needed blocks of some layers of one file in the store, or check a local file."""
        asset = scene.assets[layers[0]]
        if not is_url(asset.href):
            true_extent(asset, read_header(asset, self.store))
            return []
        found = list(
            filter(None, (self._file_window(scene, each, window, wanted) for each in layers))
        )
        # The bands of one file take a block in turn, since GDAL decodes it for all of them.
        order = [(each, each.blocks) for each in found]
        if len(found) > 1:
            blocks = sorted({block for each in found for block in each.blocks})
            order = [(each, [block]) for block in blocks for each in found if block in each.blocks]
        with ExitStack() as stack:
            opened = {
                level: stack.enter_context(open_raster(asset, self.store, level))
                for level in {each.level for each in found}
            }
            for each, blocks in order:
                opened[each.level].download(each.asset.index, sorted(blocks))
            for each in found:
                if each.mixes_fill:  # only its pixels can say which full-size blocks it needs
                    self._without_fill(scene, opened[each.level], each)
            return [
                opened[each.level].block_key(each.asset.index, block)
                for each in found
                for block in each.blocks
            ]

    def download(
        self, requests: Iterable[Request], window: Window, progress: Progress = UNSHOWN
    ) -> list[str]:
        """Open every file asked for, and put the needed blocks of remote ones in the store.

        Returns those blocks' keys. All scenes that fail are named in one ``SceneError``.
        """
        faults: dict[str, str] = {}
        files: list[Request] = []
        keys: list[str] = []
        for scene, layers, wanted in requests:
            by_file: dict[str, list[str]] = {}
            for layer in layers:
                by_file.setdefault(scene.assets[layer].file_id, []).append(layer)
            files += ((scene, shared, wanted) for shared in by_file.values())

        def fetch(file: Request) -> None:
            scene, layers, wanted = file
            self.store.limits.check_cancelled()
            try:
                with progress.part(1 / len(files)):
                    keys.extend(self._fetch(scene, layers, window, wanted))
            except ReadError as error:
                faults.setdefault(scene.id, str(error))

        is_remote = any(is_url(scene.assets[layers[0]].href) for scene, layers, _ in files)
        self.store.limits.map(fetch, files, _downloads(os.getpid()) if is_remote else 1)
        if faults:
            raise SceneError(dict(sorted(faults.items())))
        return keys


def _fill(
    target: np.ndarray, stored: np.ndarray, part: FileWindow, conversion: values.Conversion
) -> None:
    if isinstance(part.placement, Footprints):
        conversion.coarsen(values.convert(conversion, stored), part.placement, target)
    elif part.factor > 1:
        cells = values.in_cells(values.convert(conversion, stored), part.factor)
        part.placement.gather(cells, conversion.missing, target)
    elif part.placement.identical:
        values.convert(conversion, stored, target)
    else:
        part.placement.gather(values.convert(conversion, stored), conversion.missing, target)
