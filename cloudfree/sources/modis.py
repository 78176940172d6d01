"""MODIS as NASA ships it: the tiles of its grid, gridded HDF4 files, and the granules of swaths."""

import glob
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import shapely

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.io.dates import find_time
from cloudfree.io.locations import file_name
from cloudfree.rasters.geolocation import footprint
from cloudfree.rasters.hdf4 import open_hdf4
from cloudfree.rasters.local_files import local_version
from cloudfree.rasters.swath import coordinates
from cloudfree.sensors import Sensor, guess_sensor, modis, platform_in
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sensors.units import SUN, step_of
from cloudfree.sources.base import Listing, Query

Box = tuple[float, float, float, float]

_TILE_METRES, _TILE_DEGREES = 1111950.5197665, 10
#: A catalogue's corners lie up to 0.3 degrees off a tile's own, and its edges bend further.
_SLACK = 0.5

_NAME = re.compile(r"(M[OY]D)(021KM|03|35_L2)(\.A\d{7}\.\d{4})\.(.*)hdf", re.IGNORECASE)
#: The layers of each product. The first that a granule has locates it: MOD03 does so at 1 km.
_LAYERS = {"03": (SUN,), "021KM": (*modis.L1B_NUMBERS, SUN), "35_L2": (modis.MOD35.name, SUN)}


def is_sinusoidal(sensor: Sensor | None) -> bool:
    """Whether its scenes are such tiles."""
    return sensor in (modis.MOD09GA, modis.MOD09A1, modis.MOD13)


def _tile_in(name: str) -> tuple[int, int] | None:
    tile = re.search(r"h(\d\d)v(\d\d)", name)
    return (int(tile[1]), int(tile[2])) if tile else None


def tile_extent(name: str) -> Extent | None:
    """Where a whole tile lies, from its name, so that planning needs no download."""
    if not (tile := _tile_in(name)):
        return None
    side = 4800 if "Q1" in name else 1200 if "13A2" in name else 2400
    left, top = (tile[0] - 18) * _TILE_METRES, (9 - tile[1]) * _TILE_METRES
    transform = (_TILE_METRES / side, 0, left, 0, -_TILE_METRES / side, top)
    return Extent(crs=crs_name(modis.SINUSOIDAL), transform=transform, shape=(side, side))


def _outline(across: int, down: int) -> shapely.Geometry:
    """In degrees. A sinusoidal x is the longitude times the cosine of the latitude."""
    top, left = (9 - down) * _TILE_DEGREES, (across - 18) * _TILE_DEGREES
    latitudes = np.linspace(top, top - _TILE_DEGREES, 201)
    shrink = np.maximum(np.cos(np.radians(latitudes)), 1e-9)
    west, east = (np.clip(x / shrink, -180, 180) for x in (left, left + _TILE_DEGREES))
    # Where a tile leaves the globe, one row beyond is kept, so that no sliver is lost.
    kept = np.convolve(east > west, np.ones(3), "same") > 0
    sides = [np.column_stack([side, latitudes])[kept] for side in (west, east)]
    return shapely.Polygon(np.vstack([sides[0], sides[1][::-1]]) if kept.any() else None)


def tile_footprint(name: str) -> str | None:
    """The true outline of the tile that a name gives, as WKT."""
    tile = _tile_in(name)
    return shapely.to_wkt(_outline(*tile).simplify(1e-3), rounding_precision=4) if tile else None


def widened_for_tiles(box: Box) -> Box:
    """A box that reaches the middle of every tile that meets this one, and so any outline of it."""
    area, (_, south, _, north) = shapely.box(*box), box
    rows = range(int((90 - north) // _TILE_DEGREES), int((90 - south) // _TILE_DEGREES) + 1)
    tiles = (_outline(across, down) for down in rows if down < 18 for across in range(36))
    reached = [
        area,
        *(tile.point_on_surface().buffer(_SLACK) for tile in tiles if tile.intersects(area)),
    ]
    west, south, east, north = map(float, shapely.total_bounds(reached))
    return max(west, -180), max(south, -90), min(east, 180), min(north, 90)


def layer_spellings(sensor: Sensor, layer: str) -> str:
    """Every name that a layer may have inside a file, joined by ``|``."""
    return "|".join(next(each.aliases for each in sensor.layers if each.name == layer))


def hdf_scene(path: Path, query: Query) -> Scene | Skipped:
    """Describe one file. Its own scale attribute is ignored: in some products it is a divisor."""
    try:
        with open_hdf4(path, path.name) as file:
            names = list(file.datasets())
    except ReadError as error:
        return Skipped(id=path.stem, reason=str(error))
    sensor, time = guess_sensor([path.name], names) or query.sensor, find_time(path.name)
    if sensor is None or sensor is modis.L1B or time is None:
        raise InputError(
            f"{path} is not named like a MODIS product that cloudfree reads, such as "
            "MOD09GA.A2024001.h18v04.061.hdf or MOD021KM.A2024001.1030.061.hdf. Keep NASA's file "
            "name, or move the file away."
        )
    assets = {
        layer: Asset(
            href=str(path),
            format="hdf4",
            member=name,
            scale=sensor.scale,
            fill=sensor.fill_of(layer),
            version=local_version(path),
        )
        for name in names
        if (layer := sensor.layer(name))
    }
    return Scene(
        id=path.stem,
        sensor=sensor.name,
        time=time,
        platform=platform_in(path.name),
        assets=assets,
        processing=".".join(path.stem.split(".")[3:]),
    )


def is_granule(location: str) -> bool:
    """Whether a file has NASA's name for a MOD021KM, MOD03 or MOD35_L2 granule."""
    return bool(_NAME.fullmatch(file_name(location)))


def granule_part(file: Asset, outline: str | None) -> Scene:
    """The scene that one file would make alone. Raises ``ValueError`` for an impossible date."""
    name = _NAME.fullmatch(file_name(file.href))
    assert name is not None
    layers = {
        layer: file.model_copy(
            update={"member": layer, "scale": step_of(layer), "located_by": file}
        )
        for layer in _LAYERS[name[2].upper()]
    }
    return Scene(
        id=name[0][:-4],
        sensor=modis.L1B.name,
        time=datetime.strptime(name[3].upper(), ".A%Y%j.%H%M").replace(tzinfo=UTC),
        platform=platform_in(name[0]),
        assets=layers,
        footprint=outline,
        processing=name[4],
        product=name[0],
    )


def local_part(path: Path) -> Scene | Skipped:
    """Describe one file on disk."""
    try:
        with open_hdf4(path, path.name) as file:
            outline = footprint(*coordinates(file, path.name))
        return granule_part(
            Asset(href=str(path), format="hdf4", version=local_version(path)), outline
        )
    except (ReadError, ValueError) as error:
        return Skipped(id=path.stem, reason=str(error))


def companions(path: Path) -> list[Path]:
    """For a file of radiances, its granule's geolocation and cloud mask in the same folder."""
    name = _NAME.fullmatch(path.name)
    if not name or name[2].upper() != "021KM":
        return []
    patterns = (f"{name[1]}{product}{glob.escape(name[3])}.*hdf" for product in ("03", "35_L2"))
    return sorted(each for pattern in patterns for each in path.parent.glob(pattern))


def join_granules(listing: Listing) -> Listing:
    """Make one scene of each granule's files, taking the newest processing of each."""
    joined = Listing(skipped=listing.skipped)
    granules: dict[tuple[str, datetime], dict[str, Scene]] = defaultdict(dict)
    for scene in sorted(listing.scenes, key=lambda scene: scene.processing):
        if name := _NAME.fullmatch(scene.product):
            granules[scene.platform, scene.time][name[2].upper()] = scene
    joined.scenes = [scene for scene in listing.scenes if not _NAME.fullmatch(scene.product)]
    for _, parts in sorted(granules.items()):
        main = parts.get("021KM") or parts.get("35_L2")
        if main is None:
            reason = "it holds only geolocation, and its granule's other files were not found"
            joined.add(Skipped(id=parts["03"].id, reason=reason, faulty=False))
            continue
        # Every layer is placed by the one file, so that a pixel and its mask cannot part.
        best_first = [parts[product] for product in _LAYERS if product in parts]
        place = {"located_by": best_first[0].assets[SUN].located_by}
        assets = {
            layer: asset.model_copy(update=place)
            for part in reversed(best_first)
            for layer, asset in part.assets.items()
        }
        joined.add(main.model_copy(update={"assets": assets}))
    return joined
