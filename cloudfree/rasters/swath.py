"""MODIS swaths (MOD021KM, MOD03 and MOD35_L2): calibrating them, and placing them on a grid.

Each output pixel takes the swath pixel whose centre is nearest. Nearness is on the globe, so it
does not matter that scans overlap at the edges (the bow-tie).
"""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np

from cloudfree.errors import ReadError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window
from cloudfree.io.locations import file_name
from cloudfree.io.store import Store
from cloudfree.rasters import geolocation
from cloudfree.rasters.base import Block, Header, Raster
from cloudfree.rasters.geolocation import FRAMES, HALF_DIAGONAL, SCAN, TIE_STEP, to_sphere
from cloudfree.rasters.hdf4 import open_asset
from cloudfree.rasters.placement import Placement, Scattered
from cloudfree.sensors import modis
from cloudfree.sensors.scene import Asset
from cloudfree.sensors.units import NODATA, SUN, step_of

_DATA_SETS = ("EV_250_Aggr1km_RefSB", "EV_500_Aggr1km_RefSB", "EV_1KM_RefSB", "EV_1KM_Emissive")
#: Every code above this names a fault: fill, missing, saturated, a dead detector and so on.
_HIGHEST = 32767
_UNUSABLE = 15  # as an uncertainty index

_C1, _C2 = 1.191044e-16, 1.438769e-2  # 2hc^2 and hc/k
#: By band: the central wavenumber in 1/cm, and the slope and intercept of its correction.
THERMAL = {"20": (2641.775, 0.9993411, 0.4770532), "31": (908.0884, 0.9995608, 0.1302699)}

# The file lists 490 detectors, band after band.
_DETECTORS = {"1": 40, "2": 40} | dict.fromkeys("34567", 20)
_DETECTORS |= dict.fromkeys(
    [*map(str, range(8, 13)), "13lo", "13hi", "14lo", "14hi", *map(str, range(15, 37))], 10
)

#: How far a pixel of each column may reach. Relief spreads pixels apart, hence the slack.
_REACH = 1.4 * HALF_DIAGONAL


def brightness_temperature(radiance: np.ndarray, band: str) -> np.ndarray:
    """Kelvin from W/m2/um/sr by Planck's law. NaN where the radiance is not positive."""
    wavenumber, slope, intercept = THERMAL[band]
    metres = 1 / (100 * wavenumber)
    positive = np.where(radiance > 0, radiance, np.nan).astype(float)
    return (_C2 / (metres * np.log1p(_C1 / (1e6 * positive * metres**5))) - intercept) / slope


def _dead_rows(file: Any, band: str) -> np.ndarray:
    """bool (10,): the rows of a scan that no living detector of the band sees."""
    listed = file.attributes().get("Dead Detector List")
    if listed is None:
        return np.zeros(SCAN, bool)
    names = list(_DETECTORS)
    first = sum(_DETECTORS[name] for name in names[: names.index(band)])
    return np.reshape(listed[first : first + _DETECTORS[band]], (SCAN, -1)).min(axis=1) > 0


def calibrated(file: Any, band: str) -> np.ndarray:
    """(rows, 1354): kelvin, or reflectance x the cosine of the sun's zenith. NaN for any fault.

    Raises ``KeyError`` for a band or an attribute that the open file lacks.
    """
    present = file.datasets()
    for name in (each for each in _DATA_SETS if each in present):
        data_set = file.select(name)
        attributes = data_set.attributes()
        if band in (names := attributes["band_names"].strip("\0").split(",")):
            break
    else:
        raise KeyError(f"band {band}")
    at, kind = names.index(band), "radiance" if band in THERMAL else "reflectance"
    stored = data_set[at : at + 1][0]
    faulty = stored > _HIGHEST
    if (twin := f"{name}_Uncert_Indexes") in present:
        faulty |= file.select(twin)[at : at + 1][0] & 0xF == _UNUSABLE
    # Collection 5 filled dead detectors' rows by interpolation, which is no observation.
    faulty[np.resize(_dead_rows(file, band), len(stored))] = True
    scale, offset = (
        np.atleast_1d(attributes[f"{kind}_{key}"])[at] for key in ("scales", "offsets")
    )
    values = np.where(faulty, np.nan, scale * (stored - offset))
    return brightness_temperature(values, band) if band in THERMAL else values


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
            return calibrated(file, modis.L1B_NUMBERS[asset.member or ""])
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
    if asset.member != SUN and modis.L1B_NUMBERS[asset.member] not in THERMAL:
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


def _candidates(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Flat indices of all the swath pixels that can reach a target, and of some that cannot."""
    flat, near = points.reshape(-1, 3), np.ones(points.shape[0] * FRAMES, bool)
    for axis in range(3):
        low, high = targets[:, axis].min() - _REACH.max(), targets[:, axis].max() + _REACH.max()
        near &= (flat[:, axis] >= low) & (flat[:, axis] <= high)
    return np.flatnonzero(near)


def _beyond_rim(
    points: np.ndarray, rows: np.ndarray, cols: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Whether each target lies over half a pixel outside the swath from its nearest pixel."""
    beyond = np.zeros(len(rows), bool)
    for rim, down, across in (
        (rows == 0, 1, 0),
        (rows == len(points) - 1, -1, 0),
        (cols == 0, 0, 1),
        (cols == FRAMES - 1, 0, -1),
    ):
        at = np.flatnonzero(rim)
        own = points[rows[at], cols[at]]
        outward = own - points[rows[at] + down, cols[at] + across]
        beyond[at] |= ((targets[at] - own) * outward).sum(axis=1) > 0.55 * (outward**2).sum(axis=1)
    return beyond


def nearest_pixels(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """int64 (target,): the flat index into ``points`` (rows, 1354, 3), or -1 off the swath."""
    from scipy.spatial import KDTree

    found = np.full(len(targets), -1)
    asked = np.flatnonzero(np.isfinite(targets[:, 0]))
    if not asked.size or not (near := _candidates(points, targets[asked])).size:
        return found
    tree = KDTree(points.reshape(-1, 3)[near], 16, compact_nodes=False, balanced_tree=False)
    distance, nearest = tree.query(targets[asked], distance_upper_bound=_REACH.max())
    hit = np.isfinite(distance)
    asked, distance, nearest = asked[hit], distance[hit], near[nearest[hit]]
    rows, cols = np.divmod(nearest, FRAMES)
    kept = (distance <= _REACH[cols]) & ~_beyond_rim(points, rows, cols, targets[asked])
    found[asked[kept]] = nearest[kept]
    return found


@lru_cache(maxsize=12)
def place_swath(grid: Grid, window: Window, located_by: Asset, store: Store) -> Placement | None:
    """How ``window`` lies on a swath, or None where the two do not meet."""
    rows, cols = np.mgrid[window.top : window.bottom, window.left : window.right] + 0.5
    targets = to_sphere(*grid.to_lonlat(rows.ravel(), cols.ravel()))
    found = nearest_pixels(swath_positions(located_by, store), targets).reshape(window.shape)
    return Scattered(*np.divmod(found, FRAMES), found >= 0) if found.max() >= 0 else None
