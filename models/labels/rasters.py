"""Labels from class rasters."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.dates import find_time
from cloudfree.io.store import Store
from cloudfree.models.contract import UNLABELLED
from cloudfree.models.labels.base import Labels, cloud_code, merge, style_colours
from cloudfree.rasters import open_raster, read_header
from cloudfree.rasters.file_windows import true_extent
from cloudfree.rasters.local_files import local_version
from cloudfree.rasters.placement import place
from cloudfree.sensors import classes
from cloudfree.sensors.scene import Asset


def is_geotiff(path: Path) -> bool:
    """Whether a file of labels is a class raster, by its name."""
    return path.suffix.lower() in (".tif", ".tiff")


class RasterLabels(Labels):
    """One class raster, or one a date. Its nodata value, and 255, are unlabelled."""

    def __init__(self, paths: list[Path], grid: Grid | None, store: Store, clouds: bool) -> None:
        """With no ``grid``, the first file's own is used."""
        self._store, self.notes, self._clouds = store, [], clouds
        self._files: list[tuple[date | None, Asset]] = []
        self.names = {}
        for path in paths:
            time = find_time(path.stem, "dmy") if clouds else None
            self._files.append(
                (time.date() if time else None, Asset(href=str(path), version=local_version(path)))
            )
            self.names |= self._classes_in(path, self._files[-1][1])
        #: Where each file lies.
        self.extents = {
            Path(own.href): true_extent(own, read_header(own, store)) for _, own in self._files
        }
        self.extent = self.extents[paths[0]]
        self.grid = grid or Grid.of(self.extent)
        self.names, self.dates = dict(sorted(self.names.items())), {day for day, _ in self._files}

    def _classes_in(self, path: Path, asset: Asset) -> dict[int, str]:
        try:
            header = read_header(asset, self._store)
        except ReadError as error:
            raise InputError(f"Cannot read the labels: {error}.") from None
        if header.extent is None or len(header.names) > 1:
            raise InputError(
                f"{path} is not a class raster, which has one band and a georeference."
            )
        if self._clouds and header.nodata in set(classes.CLASS_NAMES) - {classes.NO_CLASS}:
            self.notes.append(
                f"{path.name} has nodata {header.nodata:g}, so those pixels are unlabelled and not "
                f"{classes.CLASS_NAMES[int(header.nodata)]}."
            )
        found: set[float] = set()
        with rasterio.open(path) as raster:
            palette = raster.colormap(1) if raster.colorinterp[0] == ColorInterp.palette else {}
            for _, window in raster.block_windows(1):
                found.update(np.unique(raster.read(1, window=window)).tolist())
                if len(found) > 256:
                    raise InputError(f"{path} has over 255 values, so it is not a class raster.")
        found = {
            each
            for each in found
            if np.isfinite(each) and each not in (header.nodata, classes.NO_CLASS)
        }
        if odd := [each for each in found if each % 1 or not 0 <= each < 32767]:
            raise InputError(
                f"{path} holds {odd[0]:g}, which is not a class code. Set it as the nodata value."
            )
        own = {n: f"#{bytes(palette[n][:3]).hex()}" for n in map(int, found) if n in palette}
        styled = {int(n): each for n, each in style_colours(path).items() if n.isdecimal()}
        self.colours = {**self.colours, **own, **styled}
        if self._clouds:
            return {int(each): classes.CLASS_NAMES[cloud_code(each, str(path))] for each in found}
        named = json.loads(header.tags.get("CLASSES", "{}"))
        return {int(each): named.get(str(int(each)), str(int(each))) for each in found}

    def read(self, day: date | None, window: Window) -> np.ndarray | None:
        labels, clash = np.full(window.shape, UNLABELLED, np.int16), np.zeros(window.shape, bool)
        for asset in (asset for own, asset in self._files if own in (None, day)):
            with open_raster(asset, self._store) as raster:
                header = raster.header
                assert header.extent is not None
                if not (placement := place(self.grid, window, header.extent)):
                    continue
                stored = raster.read(1, placement.source, placement.blocks(header.block, None))
            known = np.isin(stored, [code for code in self.names if code != header.nodata])
            codes = np.empty(window.shape, np.int16)
            placement.gather(
                np.where(known, stored, np.int16(UNLABELLED)).astype(np.int16), UNLABELLED, codes
            )
            merge(labels, clash, codes != UNLABELLED, codes)
        return (
            np.where(clash, np.int16(UNLABELLED), labels) if (labels != UNLABELLED).any() else None
        )
