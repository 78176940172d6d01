"""STAC for the products, with the job, scenes and versions that made each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import shapely

from cloudfree.geo.extent import Extent, outline
from cloudfree.geo.grid import Window
from cloudfree.geo.region import split_at_antimeridian
from cloudfree.outputs.cog import Layout
from cloudfree.outputs.layers import Written
from cloudfree.steps.plan import Period, Plan
from cloudfree.version import __version__

_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_EXTENSIONS = ("projection/v1.1.0", "eo/v1.1.0", "raster/v1.1.0", "processing/v1.1.0")
_COMMON_NAMES = "coastal blue green red nir nir08 nir09 cirrus swir16 swir22"


def _asset(kind: str, layout: Layout, name: str) -> dict[str, Any]:
    nodata = (
        {}
        if layout.nodata is None
        else {"nodata": "nan" if math.isnan(layout.nodata) else layout.nodata}
    )
    band = nodata | {"data_type": layout.dtype, "offset": 0}
    asset = {
        "href": f"./{name}",
        "type": _COG,
        "roles": ["visual" if kind == "visual" else "data"],
        "raster:bands": [band | {"scale": scale} for scale in layout.scales],
    }
    if kind == "image" or len(layout.names) > 1:
        common = _COMMON_NAMES.split()
        asset["eo:bands"] = [
            {"name": each} | ({"common_name": each} if each in common else {})
            for each in layout.names
        ]
    return asset


def items(
    plan: Plan,
    period: Period,
    rule: str,
    layers: Mapping[str, tuple[Layout, Written]],
    scenes: Sequence[str],
    key: str,
) -> Iterator[dict[str, Any]]:
    """One item for each COG of a product's image, with the product's other layers as assets."""
    for window, name in layers["image"][1].parts.items():
        assets = {
            kind: _asset(kind, layout, written.parts[window])
            for kind, (layout, written) in layers.items()
        }
        assets["quicklook"] = {
            "href": f"./{rule}_{period.label}.png",
            "type": "image/png",
            "roles": ["overview"],
        }
        yield _item(plan, period, rule, window, scenes, key) | {
            "id": name[:-4].replace("/", "_"),
            "assets": assets,
        }


def _item(
    plan: Plan, period: Period, rule: str, window: Window, scenes: Sequence[str], key: str
) -> dict[str, Any]:
    crs, transform = plan.grid.crs, plan.grid.transform(window)[:6]
    area = outline(Extent(crs=crs, transform=transform, shape=window.shape))
    sides = split_at_antimeridian(area)
    geometry = shapely.orient_polygons(shapely.union_all(sides))
    west, south, east, north = area.bounds
    code = int(crs[5:]) if crs.startswith("EPSG:") else None
    start, end = f"{period.start}T00:00:00Z", f"{period.end}T23:59:59Z"
    software = {"cloudfree": __version__} | {
        name: version(name) for name in ("numpy", "rasterio", "prefect")
    }
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{each}/schema.json" for each in _EXTENSIONS
        ],
        "geometry": shapely.geometry.mapping(geometry),
        "bbox": [west - 360 * (west >= 180), south, east - 360 * (east > 180), north],
        "properties": {
            "datetime": start,
            "start_datetime": start,
            "end_datetime": end,
            "proj:epsg": code,
            **({} if code else {"proj:wkt2": crs}),
            "proj:shape": window.shape,
            "proj:transform": transform,
            "processing:software": software,
            "cloudfree:sensor": plan.sensor,
            "cloudfree:rule": rule,
            "cloudfree:key": key,
            "cloudfree:job": plan.job.options(),
            "cloudfree:scenes": list(scenes),
        },
        "links": [
            {"rel": rel, "href": "./catalog.json", "type": "application/json"}
            for rel in ("root", "parent")
        ],
    }


def catalog(items: Sequence[str]) -> dict[str, Any]:
    """A catalogue of the item files that lie beside it."""
    links = [{"rel": "item", "href": f"./{name}", "type": "application/geo+json"} for name in items]
    return {
        "type": "Catalog",
        "stac_version": "1.0.0",
        "id": "cloudfree",
        "description": "Cloud-free composites",
        "links": [{"rel": "root", "href": "./catalog.json", "type": "application/json"}, *links],
    }
