"""STAC for the products, with the job, scenes and versions that made each."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import shapely

from cloudfree.classes import NODATA, SCALE
from cloudfree.grid import outline
from cloudfree.plan import Period, Plan
from cloudfree.region import split_at_antimeridian
from cloudfree.scene import Extent
from cloudfree.version import __version__

_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_EXTENSIONS = ("projection/v1.1.0", "eo/v1.1.0", "raster/v1.1.0", "processing/v1.1.0")
_COMMON_NAMES = "coastal blue green red nir nir08 nir09 cirrus swir16 swir22"


def item(
    plan: Plan, period: Period, rule: str, files: Mapping[str, str], scenes: Sequence[str]
) -> dict[str, Any]:
    """One product's item. ``files`` names its ``image``, ``count`` and ``quicklook``."""
    crs, transform = plan.lattice.crs, plan.lattice.transform(plan.window)[:6]
    area = outline(Extent(crs=crs, transform=transform, shape=plan.window.shape))
    sides = split_at_antimeridian(area)
    geometry = shapely.orient_polygons(shapely.union_all(sides))
    west, south, east, north = area.bounds
    code = int(crs[5:]) if crs.startswith("EPSG:") else None
    start, end = f"{period.start}T00:00:00Z", f"{period.end}T23:59:59Z"
    software = {"cloudfree": __version__} | {
        name: version(name) for name in ("numpy", "rasterio", "prefect")
    }
    band = {"nodata": NODATA, "data_type": "int16", "scale": 1 / SCALE, "offset": 0}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{each}/schema.json" for each in _EXTENSIONS
        ],
        "id": files["image"].rpartition(".")[0],
        "geometry": shapely.geometry.mapping(geometry),
        "bbox": [west - 360 * (west >= 180), south, east - 360 * (east > 180), north],
        "properties": {
            "datetime": start,
            "start_datetime": start,
            "end_datetime": end,
            "proj:epsg": code,
            **({} if code else {"proj:wkt2": crs}),
            "proj:shape": plan.window.shape,
            "proj:transform": transform,
            "processing:software": software,
            "cloudfree:sensor": plan.sensor,
            "cloudfree:rule": rule,
            "cloudfree:job": plan.job.options(),
            "cloudfree:scenes": list(scenes),
        },
        "assets": {
            "image": {
                "href": f"./{files['image']}",
                "type": _COG,
                "roles": ["data"],
                "eo:bands": [
                    {"name": name}
                    | ({"common_name": name} if name in _COMMON_NAMES.split() else {})
                    for name in plan.bands
                ],
                "raster:bands": [band] * len(plan.bands),
            },
            "count": {
                "href": f"./{files['count']}",
                "type": _COG,
                "roles": ["data"],
                "title": "Clear observations",
                "raster:bands": [{"data_type": "uint16"}],
            },
            "quicklook": {
                "href": f"./{files['quicklook']}",
                "type": "image/png",
                "roles": ["overview"],
            },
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
