"""What a plain file's tags, and the Landsat MTL beside it, say of its scene."""

import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path, PurePosixPath

from cloudfree.errors import InputError, ReadError
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.io.text import MOST_TEXT_BYTES, decode, read_text
from cloudfree.rasters import Header, archives
from cloudfree.sensors.scene import Asset

#: As much of a product's name as tools keep: its satellite, level, path, row and day.
LANDSAT_PRODUCT = re.compile(
    r"L[CTEO]0\d_(L\d)\w\w_\d{6}_\d{8}|L[CTEO]\d{14}[A-Z]{3}\d\d", re.IGNORECASE
)
#: A name and its value, in any of the MTL's three forms: text, JSON and XML.
_FIELD = re.compile(r'(\w+)"?\s*[=:>][ \t]*"?([^"<{\s][^"<\r\n]*)')


def file_tags(asset: Asset, header: Header, store: Store) -> dict[str, str]:
    """By upper-case name."""
    tags = {key.upper(): value for key, value in header.tags.items()}
    product = LANDSAT_PRODUCT.search(PurePosixPath(asset.name).name)
    if product and asset.format == "raster" and not is_url(asset.href):
        tags.update(_FIELD.findall(_mtl(asset, store, product[0].upper())))
    return tags


def _mtl(asset: Asset, store: Store, product: str) -> str:
    """The text of the product's MTL, beside the file or in its archive. Empty if there is none."""
    archive = Asset(href=asset.href, version=asset.version)
    try:
        names = _members(archive, store) if asset.member else _neighbours(Path(asset.href).parent)
        found = (
            name for name in names if re.search(rf"{product}.*MTL\.(TXT|JSON|XML)$", name.upper())
        )
        if (
            name := max(found, key=lambda each: each.lower().endswith(".txt"), default=None)
        ) is None:
            return ""
        if asset.member:
            return decode(archives.read_member(archive, store, name), name)
        return read_text(name, "MTL", MOST_TEXT_BYTES)
    except (InputError, ReadError):
        return ""  # a band that needs it says so


def _neighbours(folder: Path) -> list[str]:
    return sorted(map(str, folder.glob("*[Mm][Tt][Ll].*")))


@lru_cache(maxsize=64)
def _members(archive: Asset, store: Store) -> list[str]:
    return sorted(archives.members(archive, store))


def number(tags: Mapping[str, str], *keys: str) -> float | None:
    """The first of these tags that begins with a number."""
    found = (re.match(r"\s*-?\d+\.?\d*([eE][-+]?\d+)?", tags.get(key, "")) for key in keys)
    return next((float(match[0]) for match in found if match), None)


def cloud_cover(tags: Mapping[str, str]) -> float | None:
    """Percent."""
    return number(tags, "CLOUDY_PIXEL_PERCENTAGE", "CLOUD_COVER", "CLOUD_COVERAGE")


def sun(tags: Mapping[str, str]) -> tuple[float, float] | None:
    """Azimuth and elevation, in degrees."""
    azimuth = number(tags, "SUN_AZIMUTH", "MEAN_SOLAR_AZIMUTH_ANGLE", "MEAN_SUN_AZIMUTH_ANGLE")
    zenith = number(tags, "MEAN_SOLAR_ZENITH_ANGLE", "MEAN_SUN_ZENITH_ANGLE")
    elevation = number(tags, "SUN_ELEVATION") if zenith is None else 90 - zenith
    return None if azimuth is None or elevation is None else (azimuth, elevation)


def baseline_of(header: Header, index: int, tags: Mapping[str, str]) -> str:
    """A band's Sentinel-2 processing baseline, such as 05.00. Empty if its file does not say."""
    stated = (
        header.baselines[index - 1] if header.baselines else tags.get("PROCESSING_BASELINE", "")
    )
    parts = re.fullmatch(r"N?(\d\d?)\.?(\d\d?)", stated.strip())
    return f"{float(f'{parts[1]}.{parts[2]}'):05.2f}" if parts else ""
