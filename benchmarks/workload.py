"""Generated Sentinel-2 L2A scenes, a DEFLATE COG a band, laid out as a provider does."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.transform import from_origin
from rasterio.warp import transform_bounds
from scipy.ndimage import gaussian_filter

#: By band: the DN of vegetation, of bare ground, and of thick cloud.
SPECTRA = {
    "blue": (300, 900, 6500),
    "green": (550, 1200, 6400),
    "red": (350, 1500, 6300),
    "nir": (3600, 2300, 6800),
}
_CELL, _EPSG, _WEST, _NORTH = 1024, 32735, 600_000, 8_000_040
_FIRST = datetime(2024, 1, 2, 8, tzinfo=UTC)
#: By provider, how its bands and its SCL are packed.
LAYOUTS = {
    "earth-search": ({"predictor": 2, "blocksize": 1024}, {"predictor": 2, "blocksize": 512}),
    "planetary-computer": ({"nbits": 15, "blocksize": 512}, {"blocksize": 512}),
}
# The cloud in a block: a quarter are overcast, as in a wet season.
_COVERS = (0, 0, 0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1, 1)


def _field(random: np.random.Generator, *scales: float) -> np.ndarray:
    """Noise of unit variance that tiles without a seam, with detail at each scale in pixels."""
    noise = random.standard_normal((_CELL, _CELL), np.float32)
    total = sum(gaussian_filter(noise, each, mode="wrap") * each for each in scales)
    return total / total.std()


def _blocks() -> list[np.ndarray]:
    """One ground under each cover of cloud, as uint16 (4 bands and SCL, rows, columns)."""
    random = np.random.default_rng(0)
    bare, blocks = (0.3 + 0.25 * _field(random, 0.7, 3, 12)).clip(0, 1), []
    for cover in _COVERS:
        sky = _field(random, 8, 30)
        depth = sky - np.quantile(sky, 1 - cover) + (cover == 1)
        cloud = depth.clip(0, 1) ** 0.5
        shadow = np.roll(cloud > 0.3, (40, 24), (0, 1)) & (cloud == 0)
        bands = [
            ((leaf + bare * (soil - leaf)) * (1 - 0.6 * shadow) * (1 - cloud) + white * cloud)
            * (1 + 0.02 * random.standard_normal(bare.shape))
            for leaf, soil, white in SPECTRA.values()
        ]
        scl = np.select([cloud > 0.5, cloud > 0, shadow, bare > 0.6], [9, 8, 3, 5], 4)
        blocks.append(np.stack([*bands, scl]).astype(np.uint16))
    return blocks


def _write_scene(folder: Path, size: int, blocks: list[np.ndarray], seed: int, layout: str) -> None:
    across = -(-size // _CELL)
    chosen = np.random.default_rng(seed).integers(len(blocks), size=(across, across))
    folder.mkdir(parents=True, exist_ok=True)
    for plane, name in enumerate([*SPECTRA, "scl"]):
        step = 2 if name == "scl" else 1
        pixels = np.block([[blocks[n][plane] for n in row] for row in chosen])
        pixels = pixels[:size:step, :size:step].astype("uint8" if name == "scl" else "uint16")
        with rasterio.open(
            folder / f"{name}.tif", "w", driver="COG", width=len(pixels), height=len(pixels),
            count=1, dtype=pixels.dtype, nodata=0, crs=f"EPSG:{_EPSG}",
            transform=from_origin(_WEST, _NORTH, 10 * step, 10 * step), compress="DEFLATE",
            level=1, overview_resampling="nearest" if name == "scl" else "average",
            **LAYOUTS[layout][name == "scl"],
        ) as image:  # fmt: skip
            image.write(pixels, 1)


def item(
    number: int, files: str, size: int, west: int = _WEST, north: int = _NORTH
) -> dict[str, Any]:
    """The STAC item of pass ``number``, whose files are in the folder or URL ``files``."""
    w, s, e, n = transform_bounds(_EPSG, 4326, west, north - size * 10, west + size * 10, north)
    when = _FIRST + timedelta(days=5 * number)
    assets = {
        name: {
            "href": f"{files}/{name}.tif",
            "type": "image/tiff; application=geotiff; profile=cloud-optimized",
            "roles": ["data"],
            "proj:shape": [size * 10 // metres] * 2,
            "proj:transform": [metres, 0, west, 0, -metres, north],
            "raster:bands": [{"nodata": 0} | band],
        }
        for name, metres, band in (
            *(
                (name, 10, {"data_type": "uint16", "scale": 0.0001, "offset": 0})
                for name in SPECTRA
            ),
            ("scl", 20, {"data_type": "uint8"}),
        )
    }
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json"
            for name in ("projection", "raster")
        ],
        "id": f"S2A_{west}_{north}_{when:%Y%m%d}_L2A",
        "collection": "sentinel-2-l2a",
        "bbox": [w, s, e, n],
        "geometry": {"type": "Polygon", "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]]},
        "properties": {
            "datetime": when.isoformat(),
            "platform": "sentinel-2a",
            "proj:epsg": _EPSG,
            "s2:processing_baseline": "03.01",
        },
        "links": [],
        "assets": assets,
    }


def write_catalog(folder: Path, items: list[dict[str, Any]]) -> Path:
    """Write the items and a static catalogue of them, and return the catalogue's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for each in items:
        (folder / f"{each['id']}.json").write_text(json.dumps(each))
    links = [{"rel": "item", "href": f"./{each['id']}.json"} for each in items]
    catalog = {"type": "Catalog", "stac_version": "1.0.0", "id": "workload", "description": "-"}
    (folder / "catalog.json").write_text(json.dumps(catalog | {"links": links}))
    return folder / "catalog.json"


def generate(
    root: Path, size: int, passes: int, distinct: int | None = None, layout: str = "earth-search"
) -> Path:
    """The catalogue of a workload, made once. Past ``distinct`` passes, the files repeat."""
    distinct = distinct or passes
    folder = root / f"{size}px-{passes}-passes-{distinct}-distinct-{layout}"
    if (folder / "catalog.json").exists():
        return folder / "catalog.json"
    blocks = _blocks()
    with ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                lambda n: _write_scene(folder / str(n), size, blocks, n, layout), range(distinct)
            )
        )
    return write_catalog(folder, [item(n, f"./{n % distinct}", size) for n in range(passes)])


def country(root: Path) -> Path:
    """Metadata alone for 1,810 scenes: 58 tiles, over about Zimbabwe's area, through a year."""
    corners = [(200_000 + 100_020 * (n % 8), 8_270_040 - 100_020 * (n // 8)) for n in range(58)]
    items = [
        item(2 * (n // 58), f"http://127.0.0.1:9/{n}", 10_980, *corners[n % 58])
        for n in range(1810)
    ]
    return write_catalog(root / "country", items)
