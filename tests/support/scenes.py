"""Writing small scenes and catalogues in the real formats."""

import json
import os
from pathlib import Path

import numpy as np
import rasterio
from pyproj import Transformer
from rasterio.transform import array_bounds, from_origin
from rasterio.warp import transform_bounds
from shapely.geometry import shape

CORNER = (600_000, 5_200_020)
UTM = "EPSG:32632"


def write_raster(path, values, names=None, corner=CORNER, pixel=10, crs=UTM, tags=None, **profile):
    """Write (rows, columns) or (band, rows, columns) values; tiled DEFLATE unless told otherwise."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    scales, offsets = profile.pop("scales", None), profile.pop("offsets", None)
    overviews = profile.pop("overviews", None)
    if "driver" not in profile:
        usual = {
            "driver": "GTiff",
            "tiled": True,
            "blockxsize": 32,
            "blockysize": 32,
            "compress": "deflate",
        }
        profile = usual | {"predictor": 1 if values.dtype.kind == "f" else 2} | profile
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    transform = from_origin(*corner, pixel, pixel)
    with rasterio.open(
        path,
        "w",
        count=count,
        height=height,
        width=width,
        dtype=values.dtype,
        crs=crs,
        transform=transform,
        **profile,
    ) as raster:
        raster.write(values)
        raster.update_tags(**(tags or {}))
        if names:
            raster.descriptions = tuple(names)
        if scales:
            raster.scales, raster.offsets = [scales] * count, [offsets or 0] * count
        if overviews:
            raster.build_overviews(overviews, rasterio.enums.Resampling.average)
    return Path(path)


def flat(value, shape=(64, 64), dtype="uint16"):
    return np.full(shape, value, dtype)


def noise(seed, shape=(64, 64), low=200, high=3000):
    return np.random.default_rng(seed).integers(low, high, shape).astype("uint16")


def write_item(folder, day, layers, name=None, properties=None, corner=CORNER, crs=UTM, **profile):
    """An Earth Search style L2A item of one file a layer; a smaller array has coarser pixels."""
    name = name or f"S2A_32TPS_{day.replace('-', '')[:8]}_0_L2A"
    rows, cols = max(np.shape(values) for values in layers.values())
    assets = {}
    for key, values in layers.items():
        pixel = 10 * rows // len(values)
        write_raster(
            Path(folder, name, f"{key}.tif"), values, corner=corner, pixel=pixel, crs=crs, **profile
        )
        transform = list(from_origin(*corner, pixel, pixel))[:6]
        assets[key] = {
            "href": f"./{key}.tif",
            "proj:shape": list(np.shape(values)),
            "proj:transform": transform,
        }
    west, south, east, north = transform_bounds(
        crs, 4326, *array_bounds(rows, cols, from_origin(*corner, 10, 10))
    )
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    usual = {
        "datetime": day if "T" in day else f"{day}T10:20:00Z",
        "platform": "sentinel-2a",
        "proj:code": crs,
        "s2:processing_baseline": "03.01",
    }
    item = {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": "sentinel-2-l2a",
        "bbox": [west, south, east, north],
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": usual | (properties or {}),
        "assets": assets,
        "links": [],
    }
    return save_item(folder, item)


def save_item(folder, item):
    path = Path(folder, item["id"], "item.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(item))
    return item


def write_catalog(folder):
    """A catalogue of every item under ``folder``."""
    links = [
        {"rel": "item", "href": f"./{os.path.relpath(path, folder)}"}
        for path in sorted(Path(folder).glob("*/item.json"))
    ]
    catalog = {
        "type": "Catalog",
        "stac_version": "1.0.0",
        "id": "test",
        "description": "test",
        "links": links,
    }
    Path(folder, "catalog.json").write_text(json.dumps(catalog))
    return Path(folder, "catalog.json")


def write_series(folder, days=5, shape=(64, 64)):
    """Clear scenes of random red on 1, 2, 3... June. Returns the catalogue and (day, row, column)."""
    reds = np.stack([noise(day, shape) for day in range(days)])
    for day, red in enumerate(reds, start=1):
        write_item(
            folder,
            f"2021-06-{day:02}",
            {"red": red, "scl": flat(4, (shape[0] // 2, shape[1] // 2), "uint8")},
        )
    return write_catalog(folder), reds


def recorded(data, name):
    """A recorded STAC document, by the end of its file's name."""
    (path,) = (
        each for each in (data / "stac").rglob("*.json") if each.as_posix().endswith(f"{name}.json")
    )
    return json.loads(path.read_text())


def item_crs(item):
    fields = item["properties"] | next(
        (each for each in item["assets"].values() if "proj:code" in each), {}
    )
    return (
        fields.get("proj:code")
        or (fields.get("proj:epsg") and f"EPSG:{fields['proj:epsg']}")
        or fields["proj:wkt2"]
    )


def corner_near(lon, lat, crs, size):
    """The corner of a square of ``size`` metres around a place, on the 60 m grid."""
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    return (x - size / 2) // 60 * 60, (y + size / 2) // 60 * 60


def inner_point(item):
    return shape(item["geometry"]).representative_point().coords[0]


def with_pixels(folder, item, layers, at=None, pixel=10, crs=None, **profile):
    """Keep a recorded item's metadata, and point these assets at small local files around ``at``."""
    crs = crs or item_crs(item)
    lon, lat = at or inner_point(item)
    assets = {}
    for key, values in layers.items():
        corner = corner_near(lon, lat, crs, pixel * len(values))
        write_raster(
            Path(folder, item["id"], f"{key}.tif"),
            values,
            corner=corner,
            pixel=pixel,
            crs=crs,
            **profile,
        )
        assets[key] = item["assets"][key] | {"href": f"./{key}.tif"}
    return save_item(folder, item | {"assets": assets, "links": []})


def write_hdf4(path, layers, corners):
    """A gridded HDF-EOS file. ``layers`` maps names to (values, attributes)."""
    from pyhdf.SD import SD, SDC

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    left, top, right, bottom = corners
    structure = f"UpperLeftPointMtrs=({left:f},{top:f})\n\t\tLowerRightMtrs=({right:f},{bottom:f})\n\t\tProjection=GCTP_SNSOID"
    file.attr("StructMetadata.0").set(SDC.CHAR8, structure)
    for name, (values, attributes) in layers.items():
        data_set = file.create(name, getattr(SDC, values.dtype.name.upper()), values.shape)
        for key, value in attributes.items():
            setattr(data_set, key, value)
        data_set[:] = values
        data_set.endaccess()
    file.end()
    return Path(path)


def write_crops(source, folder, start, side):
    """The same square of every GeoTIFF in a folder."""
    window = rasterio.windows.Window(start, start, side, side)
    for path in source.glob("*.tif"):
        with rasterio.open(path) as raster:
            place = raster.window_transform(window)
            corner, values = (place.c, place.f), raster.read(window=window)
            own = {"crs": raster.crs, "nodata": raster.nodata, "tags": raster.tags()}
            write_raster(folder / path.name, values, raster.descriptions, corner, place.a, **own)
    return folder
