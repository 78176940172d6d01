"""From a STAC item to a scene, with each provider's keys and offsets accounted for."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin

import shapely
from shapely.geometry import shape

from cloudfree.errors import InputError
from cloudfree.geo.crs import crs_name
from cloudfree.geo.extent import Extent
from cloudfree.geo.region import polygons, unwrap
from cloudfree.io.locations import absolute, beside, file_name, is_http, is_url, printable, redact
from cloudfree.rasters.local_files import local_version
from cloudfree.sensors import GENERIC, SENSORS, Sensor, guess_sensor, platform_in, sentinel2
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sensors.units import STEPS
from cloudfree.sources.base import Query
from cloudfree.sources.containers import RASTER_SUFFIXES, cube_format
from cloudfree.sources.modis import (
    granule_part,
    is_granule,
    is_sinusoidal,
    layer_spellings,
    tile_extent,
    tile_footprint,
)
from cloudfree.sources.producers import Named, named_by
from cloudfree.sources.safe import best_resolution

Json = dict[str, Any]

_IN_STORE = re.compile(r"([^?]*?\.zarr)(/[^?]*)?(\?.*)?$", re.IGNORECASE)
_PICTURES = re.compile(r"visual|preview|thumbnail|browse|tci|overview|quick", re.IGNORECASE)


def resolve_href(href: str, base: str) -> str:
    """Resolve a link against its document. A remote document cannot name a local file."""
    if not is_url(base):
        return absolute(unquote(href) if href.startswith("file://") else href, Path(base).parent)
    if base.startswith("s3://") and not re.match(r"[a-z]+:", href, re.IGNORECASE):
        return "s3" + urljoin("http" + base[2:], href)[4:]
    resolved = urljoin(base, href)
    if not (is_http(resolved) or resolved.startswith("s3://")):
        raise ValueError(f"a remote catalogue may not point at {redact(href)}")
    return resolved


def item_to_scene(item: Json, base: str, query: Query, access: str) -> Scene | Skipped:
    """Read one item. ``base`` is where it came from, against which its hrefs are resolved."""
    try:
        return _scene(item, base, query, access)
    except (AttributeError, InputError, LookupError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else redact(error)
        name = printable(str(item.get("id") or file_name(base)))
        return Skipped(id=name, reason=f"its STAC item cannot be used: {cause}")


def _granule(item: Json, base: str, access: str) -> Scene | None:
    """A swath's file. LAADS numbers its items, so only the file's name says what it is."""
    files = [each for each in item["assets"].values() if is_granule(each["href"])]
    if not files:
        return None
    # NASA's s3:// links work only from inside its own AWS region.
    source = min(files, key=lambda each: each["href"].startswith("s3://"))
    href = resolve_href(source["href"], base)
    version = "" if is_url(href) else local_version(href)
    file = Asset(
        href=href, format="hdf4", version=version, access=access, size=source.get("file:size")
    )
    return granule_part(file, _footprint(item))


def _scene(item: Json, base: str, query: Query, access: str) -> Scene:
    if granule := _granule(item, base, access):
        return granule
    properties, name = item["properties"], printable(str(item["id"]))
    names = [item.get("collection"), name, _first(properties, "s2:product_type", "product:type")]
    produced = [named for _, named in _produced(item)]
    sensor = (
        SENSORS.get(properties.get("cloudfree:sensor", ""))
        or guess_sensor(filter(None, names), [])
        or next(filter(None, (each.sensor for each in produced)), None)
        or guess_sensor([], [] if query.sensor else item["assets"])
        or query.sensor
        or GENERIC
    )
    platform = platform_in(name) or platform_in(properties.get("platform") or "")
    platform = platform or next((each.platform or platform_in(each.name) for each in produced), "")
    time = datetime.fromisoformat(properties.get("datetime") or properties["start_datetime"])
    baseline = _baseline(properties, name)
    notes: list[str] = []
    assets: dict[str, Asset] = {}
    versions = cache(local_version)  # the bands of a Zarr store share it
    for layer, (source, index) in _layers(item, sensor, platform, query.resolution).items():
        href = resolve_href(source["href"], base)
        if sensor is sentinel2.L1C and href.startswith("s3://sentinel-s2-l2a/"):
            href = href.replace("sentinel-s2-l2a", "sentinel-s2-l1c", 1)
            notes = ["Its links named the L2A bucket, and were pointed at the L1C bucket."]
        band = _band_fields(source, index)
        extent = _extent(source, properties)
        kind, member = _format(href), None
        if kind == "hdf4":
            extent, member = extent or tile_extent(name), layer_spellings(sensor, layer)
        elif kind == "zarr":
            href, member = _in_store(href)
        elif kind == "netcdf":
            raise ValueError(f"{file_name(href)} is a NetCDF cube. Give that file as --source")
        elif layer == "udm2":
            kind = "udm2"
        # A producer with a fill value of its own has its own scale too, whatever the sensor.
        own = any(each.producer.fill and each.name in href for each in produced)
        values = (
            {}
            if sensor.quality_layer(layer)
            else _calibration(sensor, layer, band, properties, baseline, own)
        )
        assets[layer] = Asset(
            href=href,
            index=index,
            format=kind,
            member=member,
            extent=extent,
            version=str(_first(source | properties, "file:checksum", "updated") or "")
            if is_url(href)
            else versions(href),
            access=access,
            size=source.get("file:size"),
            **values,
        )
    is_sentinel2 = sensor in (sentinel2.L1C, sentinel2.L2A)
    return Scene(
        id=name,
        sensor=sensor.name,
        time=time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC),
        platform=platform,
        assets=assets,
        footprint=(is_sinusoidal(sensor) and tile_footprint(name)) or _footprint(item),
        cloud_cover=properties.get("eo:cloud_cover"),
        sun=_sun(properties),
        processing=f"{baseline or 0:05.2f} {_first(properties, *_PROCESSED) or ''}",
        collection=str(item.get("collection") or ""),
        product=properties.get("s2:product_uri", ""),
        offset_in_doubt=is_sentinel2
        and properties.get("earthsearch:boa_offset_applied") is False
        and (baseline or 0) >= sentinel2.FIRST_OFFSET_BASELINE,
        notes=tuple(notes),
    )


_PROCESSED = ("s2:generation_time", "processing:datetime", "landsat:product_generated", "created")


def _first(fields: Json, *keys: str) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def _format(href: str) -> Any:
    name = file_name(href).lower()
    if name.endswith(".hdf"):
        return "hdf4"
    if _IN_STORE.match(href):
        return "zarr"
    return cube_format(name) or ("msk-classi" if "classi_b00" in name else "raster")


def _in_store(href: str) -> tuple[str, str]:
    """The address of a Zarr store, and an array's path in it."""
    parts = _IN_STORE.match(href)
    assert parts is not None
    return parts[1] + (parts[3] or ""), (parts[2] or "").strip("/")


def _produced(item: Json) -> list[tuple[Json, Named]]:
    """The rasters that are named as a known producer names them, the preferred kind first."""
    files = ((asset, file_name(asset["href"])) for asset in item["assets"].values())
    found = (
        (asset, named_by(Path(name).stem))
        for asset, name in files
        if name.lower().endswith(RASTER_SUFFIXES)
    )
    known = [(asset, named) for asset, named in found if named and not named.is_side]
    return sorted(known, key=lambda each: (each[1].rank is None, each[1].rank))


def _layers(
    item: Json, sensor: Sensor, platform: str, resolution: float | None
) -> dict[str, tuple[Json, int]]:
    """Each layer's asset and band number: by asset key, else by band name, else in an HDF file."""
    by_key: dict[str, dict[int, Json]] = {}
    for key, asset in item["assets"].items():
        stem, metres = re.fullmatch(r"(.*?)(?:[_-](\d0)m)?", key).groups()  # type: ignore[union-attr]
        layer = "qa60" if _format(asset["href"]) == "msk-classi" else sensor.layer(stem, platform)
        if layer := layer or sensor.layer(key, platform):
            by_key.setdefault(layer, {})[int(metres or 0)] = asset
    layers = {
        layer: (
            sizes[best_resolution(sizes, None if sensor.quality_layer(layer) else resolution)],
            1,
        )
        for layer, sizes in by_key.items()
    }
    for asset, named in _produced(item):
        for name in named.layers(1) or ():
            if layer := sensor.layer(name, platform):
                layers.setdefault(layer, (asset, 1))
    for asset, index, names in _named_bands(item):
        for name in names:
            if layer := sensor.layer(name.rpartition("/")[2], platform):
                layers.setdefault(layer, _band_of(asset, index, names[0]))
                break
    files = [asset for asset in item["assets"].values() if _format(asset["href"]) == "hdf4"]
    if files and not layers:
        layers = {layer.name: (files[0], 1) for layer in sensor.layers if layer.aliases}
    return layers


def _band_of(asset: Json, index: int, name: str) -> tuple[Json, int]:
    """A band's asset and number. In a Zarr group, each band is an array of that name."""
    if _format(asset["href"]) != "zarr" or file_name(asset["href"]).lower() == name.lower():
        return asset, index
    own = asset | _band_fields(asset, index) | {"bands": [], "raster:bands": []}
    return own | {"href": beside(asset["href"], f"/{name.lower()}")}, 1


def _named_bands(item: Json) -> Iterator[tuple[Json, int, list[str]]]:
    for key, asset in item["assets"].items():
        if _PICTURES.search(" ".join([key, *asset.get("roles", [])])) or key.endswith("-jp2"):
            continue
        for index, band in enumerate(_first(asset, "eo:bands", "bands") or [], start=1):
            names = (band.get(field) for field in ("name", "common_name", "eo:common_name"))
            yield asset, index, list(filter(None, names))


def _band_fields(asset: Json, index: int) -> Json:
    """Scale, offset and nodata, wherever this version of STAC keeps them."""
    bands = _first(asset, "raster:bands", "bands") or []
    fields = asset | (bands[index - 1] if index <= len(bands) else {})
    return {
        key.removeprefix("raster:"): value for key, value in fields.items() if value is not None
    }


def _baseline(properties: Json, name: str) -> float | None:
    stated = _first(properties, "s2:processing_baseline", "sentinel2:processing_baseline")
    for text, pattern in (
        (stated, r"^N?(\d\d?)\.?(\d\d?)$"),
        (properties.get("processing:version"), r"^(\d\d)\.(\d\d)$"),
        (f"{name} {properties.get('s2:product_uri')}", r"_N(\d\d)\.?(\d\d)"),
    ):
        if match := re.search(pattern, str(text)):
            return float(f"{match[1]}.{match[2]}")
    return None


def _calibration(
    sensor: Sensor, layer: str, band: Json, properties: Json, baseline: float | None, produced: bool
) -> Json:
    ours = "cloudfree:sensor" in properties
    # A scale of 1 with no offset is what tools write when they do not know.
    if band.get("scale") == 1 and not band.get("offset") and not ours:
        band = {key: value for key, value in band.items() if key not in ("scale", "offset")}
    if layer in STEPS:
        whole = not str(band.get("data_type")).startswith("float")
        step = STEPS[layer] if whole and (ours or "scale" not in band) else band.get("scale", 1)
        return {"scale": step, "offset": band.get("offset", 0)}
    scale, offset = band.get("scale", sensor.scale), band.get("offset", sensor.offset)
    scale = sensor.scale if scale == 1 and abs(offset) >= 1 else scale
    offset *= scale if abs(offset) >= 1 else 1
    if sensor in (sentinel2.L1C, sentinel2.L2A):
        # Earth Search's first L2A collection declares an offset that its pixels no longer hold.
        if "earthsearch:boa_offset_applied" in properties and sensor is sentinel2.L2A:
            offset = 0.0
        elif (
            "offset" not in band
            and not produced
            and (baseline or 0) >= sentinel2.FIRST_OFFSET_BASELINE
        ):
            offset = sentinel2.OFFSET
    elif is_sinusoidal(sensor) and scale > 1:
        scale = 1 / scale
    nodata = band.get("nodata")
    fill = () if ours else sensor.fill_of(layer)
    fill += (nodata,) if isinstance(nodata, int | float) and nodata not in fill else ()
    unknown = baseline is None and sensor in (sentinel2.L1C, sentinel2.L2A, GENERIC)
    plain = (
        "scale" not in band
        and "offset" not in band
        and (unknown or produced or str(band.get("data_type")).startswith("float"))
    )
    return {"scale": scale, "offset": offset, "fill": fill, "plain": plain}


def _extent(asset: Json, properties: Json) -> Extent | None:
    fields = properties | {key: value for key, value in asset.items() if value is not None}
    crs, size = _first(fields, "proj:code", "proj:epsg", "proj:wkt2"), fields.get("proj:shape")
    if not crs or not size:
        return None
    if transform := fields.get("proj:transform"):
        return Extent(crs=crs_name(str(crs)), transform=transform[:6], shape=size)
    if not (box := fields.get("proj:bbox")):
        return None
    transform = ((box[2] - box[0]) / size[1], 0, box[0], 0, (box[1] - box[3]) / size[0], box[3])
    return Extent(crs=crs_name(str(crs)), transform=transform, shape=size)


def _footprint(item: Json) -> str | None:
    if not item.get("geometry"):
        return None
    parts = [unwrap(part) for part in polygons(shapely.force_2d(shape(item["geometry"])))]
    return shapely.to_wkt(shapely.union_all(parts), rounding_precision=5) if parts else None


def _sun(properties: Json) -> tuple[float, float] | None:
    azimuth = _first(properties, "view:sun_azimuth", "s2:mean_solar_azimuth")
    elevation, zenith = properties.get("view:sun_elevation"), properties.get("s2:mean_solar_zenith")
    if azimuth is None or (elevation is None and zenith is None):
        return None
    return azimuth, 90 - zenith if elevation is None else elevation  # type: ignore[operator]
