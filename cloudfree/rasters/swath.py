"""MODIS swaths as rasters in their own geometry: MOD021KM, MOD03 and MOD35_L2."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.rasters import geolocation, radiometry
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.geolocation import FRAMES, SCAN, TIE_STEP
from cloudfree.rasters.hdf4 import open_asset
from cloudfree.sensors import modis
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import NODATA, SUN, step_of
from cloudfree.store import Store
from cloudfree.text.locations import file_name


def coordinates(file: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude as the open file has them, at 1 km or at the tie points."""
    if not {"Longitude", "Latitude"} <= set(file.datasets()):
        raise ReadError(f"{name} has no Latitude and Longitude")
    lon, lat = file.select("Longitude").get(), file.select("Latitude").get()
    rows = {FRAMES: SCAN, 270: SCAN // TIE_STEP, 271: SCAN // TIE_STEP}.get(lon.shape[-1])
    if not rows or lon.ndim != 2 or lon.shape != lat.shape or len(lon) % rows:
        raise ReadError(
            f"{name} has coordinates of shape {lon.shape}, which are not whole scans. "
            "Use the granule as NASA ships it, and not a subset"
        )
    return lon, lat


@lru_cache(maxsize=4)
def swath_positions(located_by: Asset, store: Store) -> np.ndarray:
    """float32 (rows, 1354, 3): each pixel on the unit sphere, NaN where it is not known."""
    with open_asset(located_by, store) as file:
        lon, lat = coordinates(file, file_name(located_by.href))
    return geolocation.positions(lon, lat)


@lru_cache(maxsize=1024)
def _layout(located_by: Asset, store: Store) -> tuple[tuple[int, int], Extent]:
    points = swath_positions(located_by, store)
    sample = np.concatenate([points[:, [0, -1]].reshape(-1, 3), points[::3, ::16].reshape(-1, 3)])
    if not (known := np.isfinite(sample[:, 0])).any():
        raise ReadError(f"{file_name(located_by.href)} locates no pixel")
    return (len(points), FRAMES), geolocation.natural_extent(sample[known].astype(float))


@lru_cache(maxsize=2)
def _sun_elevation(located_by: Asset, store: Store) -> np.ndarray:
    """float32 (rows, 1354) in degrees, NaN where it is not known."""
    with open_asset(located_by, store) as file:
        data_set = file.select(
            "SolarZenith" if "SolarZenith" in file.datasets() else "Solar_Zenith"
        )
        stored = data_set.get()
    # Each product and collection has a fill value of its own, and all are negative.
    elevation = np.where(stored < 0, np.nan, 90 - stored / 100).astype(np.float32)
    return elevation if stored.shape[1] == FRAMES else geolocation.from_tie_points(elevation)


def _values(asset: Asset, store: Store) -> np.ndarray:
    if asset.member == SUN:
        assert asset.located_by is not None
        return _sun_elevation(asset.located_by, store)
    with open_asset(asset, store) as file:
        if asset.member == modis.MOD35.name:
            return file.select("Cloud_Mask")[0:1][0].view(np.uint8)
        try:
            return radiometry.calibrated(file, modis.L1B_NUMBERS[asset.member or ""])
        except KeyError as error:
            raise ReadError(f"{file_name(asset.href)} has no {error.args[0]}") from None


# The files are compressed whole, so a layer is decoded once and not for every chunk.
@lru_cache(maxsize=24)
def _layer(asset: Asset, store: Store) -> np.ndarray:
    assert asset.located_by is not None and asset.member is not None
    values, shape = _values(asset, store), _layout(asset.located_by, store)[0]
    if values.shape != shape:
        raise ReadError(
            f"{file_name(asset.href)} has {values.shape} pixels, but "
            f"{file_name(asset.located_by.href)} locates {shape}"
        )
    if asset.member == modis.MOD35.name:
        return values
    if asset.member != SUN and modis.L1B_NUMBERS[asset.member] not in radiometry.THERMAL:
        sun = _sun_elevation(asset.located_by, store)
        values = values / np.sin(np.radians(np.where(sun > 0, sun, np.nan)))
    steps = np.rint(values / step_of(asset.member))
    return np.where(np.abs(steps) <= 32767, steps, NODATA).astype(np.int16)


class SwathRaster(Raster):
    """One layer, calibrated: int16 in its band's steps with NODATA, or MOD35's first byte.

    The header's extent is a grid that holds the swath. It does not say where any pixel is.
    """

    def __init__(self, asset: Asset, store: Store, header: Header | None) -> None:
        super().__init__(asset, 0, store)
        assert asset.located_by is not None
        if header is None:
            shape, extent = _layout(asset.located_by, store)
            dtype = "uint8" if asset.member == modis.MOD35.name else "int16"
            header = Header(shape=shape, dtype=dtype, block=shape, extent=extent, nodata=NODATA)
        self.header = header

    def read(self, index: int, window: Window, blocks: Collection[Block]) -> np.ndarray:
        return _layer(self.asset, self.store)[
            window.top : window.bottom, window.left : window.right
        ].copy()

    def _download(self, index: int, block: Block) -> None:
        with open_asset(self.asset, self.store):
            pass
