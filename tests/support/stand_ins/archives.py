"""What each provider holds of the README's summer: recorded items, moved to tile 32TPS."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
import shapely
from pyproj import Transformer

from tests.support.scenes import recorded
from tests.support.stand_ins import files
from tests.support.stand_ins.files import CORNER, SIDE, Layout

_COG = Layout(10, 1024, options=(("predictor", 2),))
_COG_20 = replace(_COG, metres=20, block=512)
_SCL = replace(_COG_20, dtype="uint8")
_FIFTEEN_BITS = Layout(10, 512, options=(("nbits", 15),))
#: Some of the Planetary Computer's bands have no nodata tag. Here, every green one.
_UNTAGGED = {"B03": ("green", replace(_FIFTEEN_BITS, nodata=None))}
_JP2 = Layout(10, 1024, "JP2OpenJPEG", (("nbits", 15),), block_bytes=1_100_000)
_JP2_20 = replace(_JP2, metres=20, block=640, block_bytes=450_000)
_JP2_60 = replace(_JP2, metres=60, block=192, block_bytes=30_000)
_JP2_SCL = replace(_JP2_20, options=(), dtype="uint8", block_bytes=25_000)
_LANDSAT = Layout(30, 256, options=(("predictor", 2),), add=2000, step=0.275)
_HLS = Layout(
    30, 256, options=(("overview_resampling", "nearest"),), add=0, dtype="int16", nodata=-9999
)


@dataclass(frozen=True)
class Collection:
    """``bands`` and ``quality`` are by asset key. The quality layer has a clear and a cloudy code."""

    name: str
    template: str
    bands: dict
    quality: tuple | None
    id: str = "S2A_MSIL2A_{time:%Y%m%dT%H%M%S}_N0511_R022_T32TPS"
    href: str | None = None


def _bands(keys, fine, coarse):
    names = ("blue", "green", "red", "nir", "swir")
    return {
        key: (band, coarse if band == "swir" else fine)
        for key, band in zip(keys.split(), names, strict=True)
    }


_NAMES, _NUMBERS = "blue green red nir swir16", "B02 B03 B04 B08 B11"
_HLS_L30 = Collection(
    "HLSL30_2.0", "G1994512890-LPCLOUD", _bands("B02 B03 B04 B05 B06", _HLS, _HLS),
    ("Fmask", replace(_HLS, dtype="uint8", nodata=255), 64, 66), "HLS.L30.T32TPS.{time:%Y%jT%H%M%S}.v2.0",
    "https://data.lpdaac.earthdatacloud.nasa.gov/lp-prod-protected/HLSL30.020",
)  # fmt: skip
COLLECTIONS = {
    "planetary-computer": [
        Collection("sentinel-2-l2a", "T53NKG_20250312T041213", _bands(_NUMBERS, _FIFTEEN_BITS, replace(_FIFTEEN_BITS, metres=20)) | _UNTAGGED, ("SCL", _SCL, 4, 10)),
        replace(_HLS_L30, name="hls2-l30", href="https://hls2euwest.blob.core.windows.net/hls2"),
    ],
    "earth-search": [
        Collection("sentinel-2-c1-l2a", "T20EPT_20250731T131905_L2A", _bands(_NAMES, _COG, _COG_20), ("scl", _SCL, 4, 10), "S2A_T32TPS_{time:%Y%m%dT%H%M%S}_L2A"),
        # Its files are never to be fetched, since the collection above has every product.
        Collection("sentinel-2-l2a", "S2B_20EPT_20250731_0_L2A", _bands(_NAMES, _COG, _COG_20), ("scl", _SCL, 4, 10), "S2A_32TPS_{time:%Y%m%d}_0_L2A"),
        Collection("sentinel-2-l1c", "S2B_20EPT_20250731_0_L1C", _bands(_NAMES, _JP2, _JP2_20) | {"cirrus": ("cirrus", _JP2_60)}, None, "S2A_32TPS_{time:%Y%m%d}_0_L1C"),
        Collection("landsat-c2-l2", "LC08_L2SP_033032_20231008_02_T1", _bands("blue green red nir08 swir16", _LANDSAT, _LANDSAT), ("qa_pixel", replace(_LANDSAT, nodata=1), 21824, 22280), "LC08_L2SP_192028_{time:%Y%m%d}_02_T1"),
    ],
    "cdse": [
        Collection("sentinel-2-l2a", "T32VKR_20241107T123948", _bands("B02_10m B03_10m B04_10m B08_10m B11_20m", _JP2, _JP2_20), ("SCL_20m", _JP2_SCL, 4, 10)),
    ],
    "earthdata": [_HLS_L30],
}  # fmt: skip


def pass_times(passes, history=0):
    """From 1 June 2024, every two and a half days, with as many of ``history`` on each side."""
    first = datetime(2024, 6, 1, 10, 15, tzinfo=UTC)
    own = [first + timedelta(int(2.5 * n)) for n in range(passes)]
    before = [first - timedelta(int(2.5 * n)) for n in range(history, 0, -1)]
    return before + own + [first + timedelta(91 + int(2.5 * n)) for n in range(1, history + 1)]


def _outline():
    box = shapely.box(CORNER[0], CORNER[1] - SIDE, CORNER[0] + SIDE, CORNER[1])
    to_degrees = Transformer.from_crs(32632, 4326, always_xy=True).transform
    return shapely.transform(box, to_degrees, interleaved=False)


def _without_place(fields):
    return {key: value for key, value in fields.items() if not key.startswith(("proj:", "file:"))}


def make_items(data, folder, collection, times):
    """The items, and by each file's name in its address, where it is. Every fifth pass is cloudy."""
    template, items, paths = recorded(data, collection.template), [], {}
    random = np.random.default_rng(0)
    for number, time in enumerate(times):
        name, is_cloudy, assets = collection.id.format(time=time), number % 5 == 3, {}
        layers = {
            key: (layout, "cloud" if is_cloudy else band, None)
            for key, (band, layout) in collection.bands.items()
        }
        if collection.quality:
            key, layout, *codes = collection.quality
            layers[key] = (layout, "", codes[is_cloudy])
        for key, (layout, band, code) in layers.items():
            path, own = (
                files.written(folder, layout, band, code),
                f"{name}.{key}.{'tif' if layout.driver == 'COG' else 'jp2'}",
            )
            if layout.block_bytes:
                path = files.padded(path, folder / own, layout.block_bytes, random)
            place = (
                collection.href
                or re.match(r"\w+://[^/]+/[^/]+", template["assets"][key]["href"])[0]
            )
            paths[own], assets[key] = (
                path,
                _without_place(template["assets"][key]) | {"href": f"{place}/{own}"},
            )
            if not collection.href:  # NASA's items say nothing of the grid
                assets[key] |= {
                    "proj:code": "EPSG:32632",
                    "proj:shape": [SIDE // layout.metres] * 2,
                    "proj:transform": [layout.metres, 0, CORNER[0], 0, -layout.metres, CORNER[1]],
                }
        properties = _without_place(template["properties"]) | {
            "datetime": f"{time:%Y-%m-%dT%H:%M:%SZ}"
        }
        if "s2:product_uri" in properties:
            properties["s2:product_uri"] = (
                f"S2A_MSI{collection.name[-3:].upper()}_{time:%Y%m%dT%H%M%S}_N0511_R022_T32TPS.SAFE"
            )
        own = {
            "id": name,
            "collection": collection.name,
            "properties": properties,
            "assets": assets,
        }
        items.append(
            template | own | {"geometry": shapely.geometry.mapping(_outline()), "links": []}
        )
    return items, paths
