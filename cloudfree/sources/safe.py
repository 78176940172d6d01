"""Sentinel-2 products as ESA ships them: .SAFE folders, zipped or not."""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.extent import Extent
from cloudfree.io.dates import find_time
from cloudfree.io.text import MOST_TEXT_BYTES, check_bytes
from cloudfree.rasters.archives import read_member
from cloudfree.rasters.local_files import local_version
from cloudfree.sensors import Sensor, platform_in, sentinel2
from cloudfree.sensors.scene import Asset, Scene, Skipped
from cloudfree.sources.base import Query

_LAYER = re.compile(r".*_(B\d[\dA]|SCL|CLDPRB)(?:_(\d0)m)?\.(?:jp2|tiff?)", re.IGNORECASE)
_CLOUD_MASKS = {"MSK_CLASSI_B00.jp2": "msk-classi", "MSK_CLOUDS_B00.gml": "msk-clouds"}
_PRODUCT_FILE = re.compile(r"MTD_(MSI|SAF)L(1C|2A)[^/]*\.xml$")


def is_safe(path: Path) -> bool:
    """Whether a folder is a Sentinel-2 product."""
    return (path / "GRANULE").is_dir()


def holds_safe(archive: Path, members: Collection[str]) -> bool:
    """Whether an archive with these files is a Sentinel-2 product, whole or not."""
    named = re.search(r"S2[A-D]_.*MSI", archive.name) and any(
        "GRANULE/" in each for each in members
    )
    return bool(named) or any(map(_PRODUCT_FILE.search, members))


def best_resolution(available: Collection[int], wanted: float | None) -> int:
    """The coarsest copy of a band that is still as fine as the output."""
    return max((size for size in available if size <= (wanted or 0)), default=min(available))


def safe_scenes(path: Path, members: list[str], query: Query) -> list[Scene | Skipped]:
    """One scene for each granule. Only files that are there count, whatever the manifest lists."""
    name = re.sub(r"(\.safe)?(\.zip)?$", "", path.name, flags=re.IGNORECASE)

    def read(member: str) -> bytes:
        if not path.is_dir():
            return read_member(
                Asset(href=str(path), version=local_version(path)), query.store, member
            )
        check_bytes((path / member).stat().st_size, MOST_TEXT_BYTES, member)
        return (path / member).read_bytes()

    # An archive may hold several products, each in a folder of its own and with its own offset.
    folders = sorted({each.rpartition("/")[0] for each in filter(_PRODUCT_FILE.search, members)})
    products = {name: members}
    if len(folders) > 1:
        products = {
            f"{name}/{own}": [m for m in members if m.startswith(f"{own}/")] for own in folders
        }
    found: list[Scene | Skipped] = []
    for title, files in products.items():
        try:
            found += list(_granules(path, title, files, read, query))
        except (OSError, ValueError, ElementTree.ParseError, InputError, ReadError) as error:
            found.append(
                Skipped(id=title, reason=f"the product is damaged or incomplete ({error})")
            )
    return found


def _granules(
    path: Path, name: str, members: list[str], read: Callable[[str], bytes], query: Query
) -> Iterator[Scene]:
    described = next(filter(_PRODUCT_FILE.search, members), None)
    if described is None:
        raise ValueError("its MTD_MSIL1C.xml or MTD_MSIL2A.xml, which gives the offset, is missing")
    product = ElementTree.fromstring(read(described))
    sensor = sentinel2.L2A if "L2A" in PurePosixPath(described).name else sentinel2.L1C
    granules: dict[str, list[str]] = {}
    for member in sorted(members):
        if match := re.search(r"GRANULE/([^/]+)/.*[^/]$", member):
            granules.setdefault(match[1], []).append(member)
    granules = {
        key: files for key, files in granules.items() if any("IMG_DATA" in f for f in files)
    }
    time = find_time(product.findtext(".//PRODUCT_START_TIME", ""))
    if not granules or time is None:
        raise ValueError("it holds no image files" if time else "it gives no sensing time")

    def asset(member: str, **fields: Any) -> Asset:
        if path.is_dir():
            return Asset(href=str(path / member), version=local_version(path / member), **fields)
        return Asset(href=str(path), member=member, version=local_version(path), **fields)

    for granule, files in granules.items():
        listed = (file for file in files if re.search(rf"{granule}/[^/]*MTD[^/]*\.xml$", file))
        tile = ElementTree.fromstring(read(first) if (first := next(listed, None)) else b"<none/>")
        assets = {
            layer: asset(file, **_calibration(product, sensor, layer))
            for layer, file in _layer_files(files, sensor, query.resolution).items()
        }
        for file in files:
            kind, extent = _CLOUD_MASKS.get(PurePosixPath(file).name), _extent_60m(tile)
            if kind == "msk-classi" or (kind and extent):
                assets["qa60"] = asset(file, format=kind, extent=extent)
        cover = product.findtext(".//Cloud_Coverage_Assessment")
        sun = [tile.findtext(f".//Mean_Sun_Angle/{angle}_ANGLE") for angle in ("AZIMUTH", "ZENITH")]
        yield Scene(
            id=name if len(granules) == 1 else f"{name}/{granule}",
            sensor=sensor.name,
            time=time,
            platform=platform_in(product.findtext(".//SPACECRAFT_NAME", name)),
            assets=assets,
            cloud_cover=float(cover) if cover else None,
            sun=(float(sun[0]), 90 - float(sun[1])) if sun[0] and sun[1] else None,
            processing=" ".join(
                product.findtext(f".//{tag}", "")
                for tag in ("PROCESSING_BASELINE", "GENERATION_TIME")
            ),
        )


def _layer_files(files: list[str], sensor: Sensor, resolution: float | None) -> dict[str, str]:
    available: dict[str, dict[int, str]] = {}
    for file in files:
        match = _LAYER.fullmatch(file)
        # QI_DATA has masks whose names end in a band's too.
        if (
            match
            and ("IMG_DATA" in file or match[1] == "CLDPRB")
            and (layer := sensor.layer(match[1]))
        ):
            available.setdefault(layer, {})[int(match[2] or 0)] = file
    return {
        layer: sizes[best_resolution(sizes, None if sensor.quality_layer(layer) else resolution)]
        for layer, sizes in available.items()
    }


def _calibration(product: ElementTree.Element, sensor: Sensor, layer: str) -> dict[str, Any]:
    if sensor.quality_layer(layer):
        return {}
    tags = ("QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE")
    whole = float(next(filter(None, (product.findtext(f".//{tag}") for tag in tags)), 10_000))
    number = [band.name for band in sentinel2.BANDS].index(layer)
    tag = "BOA_ADD_OFFSET" if sensor is sentinel2.L2A else "RADIO_ADD_OFFSET"
    stated = product.findtext(f".//{tag}[@band_id='{number}']")
    baseline = float(product.findtext(".//PROCESSING_BASELINE", "0"))
    implied = sentinel2.OFFSET * (baseline >= sentinel2.FIRST_OFFSET_BASELINE)
    offset = float(stated) / whole if stated else implied
    return {"scale": 1 / whole, "offset": offset, "fill": sensor.fill}


def _extent_60m(tile: ElementTree.Element) -> Extent | None:
    crs = tile.findtext(".//HORIZONTAL_CS_CODE")
    left, top = (tile.findtext(f".//Geoposition/{corner}") for corner in ("ULX", "ULY"))
    if not (crs and left and top):
        return None
    return Extent(crs=crs, transform=(60, 0, float(left), 0, -60, float(top)), shape=(1830, 1830))
