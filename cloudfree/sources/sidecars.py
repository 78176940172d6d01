"""What a plain file's tags, and the Landsat MTL beside it, say of its scene."""

import re
from collections.abc import Mapping
from pathlib import Path

from cloudfree.rasters import Header

LANDSAT_PRODUCT = re.compile(r"L[CTEO]0\d_(L\d)\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w")


def file_tags(path: Path, header: Header) -> dict[str, str]:
    """By upper-case name."""
    tags = {key.upper(): value for key, value in header.tags.items()}
    product = LANDSAT_PRODUCT.match(path.name)
    if product and (mtl := path.with_name(f"{product[0]}_MTL.txt")).is_file():
        tags.update(re.findall(r"(\w+) = (.*)", mtl.read_text(errors="replace")))
    return tags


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
