"""Finished products as the features of a land-cover classifier."""

import glob
import json
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.jobs.assessment import split_name
from cloudfree.rasters import Reader, open_raster, read_header
from cloudfree.rasters.local_versions import local_version
from cloudfree.sensors import GENERIC
from cloudfree.sensors.scene import Asset, Scene
from cloudfree.sensors.units import NODATA, SCALE
from cloudfree.sources.dating import band_times
from cloudfree.store import Store


@dataclass(frozen=True)
class Product:
    """Every band of some files, each with its day if it has one."""

    name: str
    extent: Extent
    bands: tuple[tuple[Asset, date | None], ...]

    def within(self, first: date | None, last: date | None) -> list[Asset]:
        """The bands from ``first`` up to but not ``last``; all of them for labels without dates."""
        return [
            asset
            for asset, day in self.bands
            if not (first and last and day) or first <= day < last
        ]


def _files(location: str) -> list[Path]:
    path = Path(location)
    if (path / "summary.json").is_file():
        try:
            products = json.loads((path / "summary.json").read_text())["products"]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"--product: the summary.json in {location} is not that of a composite. Give its "
                "GeoTIFFs by a pattern, such as FOLDER/*.tif."
            ) from None
        return [
            path / Path(each["image"]).name
            for each in products
            if each["rule"] == products[0]["rule"]
        ]
    found = (
        [path]
        if path.is_file()
        else path.iterdir()
        if path.is_dir()
        else map(Path, glob.glob(location))
    )
    if not (
        files := sorted(each for each in found if each.suffix.lower() in (".tif", ".tiff", ".vrt"))
    ):
        raise InputError(f"--product: there is no GeoTIFF, and no cloudfree output, at {location}.")
    return files


def _scale(asset: Asset, store: Store) -> float:
    """Fits the file's values into 16 bits. A classifier does not mind their unit."""
    with open_raster(asset, store) as raster:
        header, largest = raster.header, 0.0
        if np.dtype(header.dtype).kind != "f" and np.dtype(header.dtype).itemsize <= 2:
            return 1 / SCALE / (2 if header.dtype == "uint16" else 1)
        blocks = list(header.blocks_in(Window(0, 0, *header.shape)))
        for block in blocks[:: -(-len(blocks) // 4)]:
            for index in {1, (len(header.names) + 1) // 2, len(header.names)}:
                values = raster.read(index, header.block_window(block), [block])
                largest = max(
                    largest,
                    np.abs(values[np.isfinite(values) & (values != header.nodata)]).max(initial=0),
                )
    return 1 / max(float(largest), 1e-6)


def open_product(given: str, date_order: str | None, store: Store) -> Product:
    """``[NAME=]PATH``: a file, a glob, a folder of GeoTIFFs, or a run's output folder."""
    name, location = split_name(given)
    bands, extents = [], []
    for path in _files(location):
        asset = Asset(href=str(path), version=local_version(path))
        try:
            header, scale = read_header(asset, store), _scale(asset, store)
        except ReadError as error:
            raise InputError(f"--product: {error}.") from None
        if header.extent is None:
            raise InputError(f"--product: {path} has no georeference.")
        times = band_times(path, header, date_order) or [None] * len(header.names)  # type: ignore[list-item]
        bands += [
            (asset.model_copy(update={"index": n, "scale": scale}), time and time.date())
            for n, time in enumerate(times, 1)
        ]
        extents.append(header.extent)
    return Product(name or re.sub(r"[*?]", "", Path(location).stem), extents[0], tuple(bands))


def read_bands(assets: list[Asset], grid: Grid, store: Store, window: Window) -> np.ndarray:
    """int16 (band, rows, columns). A gap is 0, so that it counts against its product."""
    reader = Reader(grid, store)
    out = np.empty((len(assets), 1, *window.shape), np.int16)
    for asset, band in zip(assets, out, strict=True):
        scene = Scene(
            id=Path(asset.href).name,
            sensor=GENERIC.name,
            time=datetime.min.replace(tzinfo=UTC),
            assets={"band": asset},
        )
        reader.bands([scene], ["band"], window, out=band)
    return np.where(out == NODATA, np.int16(0), out)[:, 0]
