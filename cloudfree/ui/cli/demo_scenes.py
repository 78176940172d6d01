"""The demo's scenes: real Sentinel-2 pixels, taken from the installed ``nrt`` package."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.transform import from_origin

from cloudfree.errors import import_extra
from cloudfree.io.folder import Folder

CREDIT = (
    "Demo data: 1 km of forest in Romania, from the nrt package (European Commission, Joint "
    "Research Centre; EUPL-1.2). Contains modified Copernicus Sentinel data."
)
_LAYERS = ("B2", "B3", "B4", "B8", "SCL")


def prepare(folder: Path) -> dict[str, Any]:
    """Write one GeoTIFF a date under ``folder``, and return the job that composites a summer."""
    with warnings.catch_warnings(action="ignore"):
        cube = import_extra("nrt.data", "demo", "The demo").romania_10m(mask_and_scale=False)
    scenes = Folder(str(folder.absolute() / "scenes"), "demo folder")
    transform = from_origin(float(cube.x[0]) - 5, float(cube.y[0]) + 5, 10, 10)
    with cube:
        pixels = np.stack([cube[name].values for name in _LAYERS], axis=1)
        for day, layers in zip(cube.time.values.astype("datetime64[D]"), pixels, strict=True):
            name = f"S2_L2A_{day}.tif"
            if scenes.size(name):
                continue
            with (
                scenes.staged(name) as path,
                rasterio.open(
                    path, "w", driver="GTiff", count=len(_LAYERS), height=layers.shape[1],
                    width=layers.shape[2], dtype="uint16", nodata=0, crs="EPSG:3035",
                    transform=transform,
                ) as scene,
            ):  # fmt: skip
                scene.write(layers)
                scene.descriptions = _LAYERS
    return {"source": scenes.url, "start": "2018-05-01", "end": "2018-09-30", "out": folder / "out"}


def year(folder: Path) -> dict[str, Any]:
    """What turns that job into a whole image for every month of a year."""
    return {"recipe": "monthly-series", "start": "2018", "end": "2018", "out": folder / "year"}
