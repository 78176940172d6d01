"""Where and when an image is, in words that a client can read."""

import math
from collections.abc import Mapping
from datetime import date
from typing import Any

from pyproj import Geod

from cloudfree.geo.crs import LONLAT, parse_crs, transformer
from cloudfree.geo.extent import Extent, outline
from cloudfree.jobs.naming import region_name

_EARTH = Geod(ellps="WGS84")


def extent_of(grid: Mapping[str, Any]) -> Extent:
    """From a summary's ``grid``."""
    shape = grid["height"], grid["width"]
    return Extent(crs=grid["crs"], transform=grid["transform"], shape=shape)


def _longitude(degrees: float, digits: int) -> str:
    degrees = (degrees + 180) % 360 - 180
    return f"{abs(degrees):.{digits}f}° {'EW'[degrees < 0]}"


def _latitude(degrees: float, digits: int) -> str:
    return f"{abs(degrees):.{digits}f}° {'NS'[degrees < 0]}"


def distance(metres: float, beside: float = math.inf) -> str:
    """To three digits, in metres or kilometres: the same unit as a length ``beside`` it."""
    value, unit = (metres / 1000, "km") if min(metres, beside) >= 1000 else (metres, "m")
    return f"{float(f'{value:.3g}'):,g} {unit}"


def days_between(first: date, last: date) -> str:
    """Such as "1 to 30 June 2022", with the month and year said once where they are shared."""
    start = f"{first.day} {first:%B %Y}"
    if first.year == last.year:
        start = str(first.day) if first.month == last.month else f"{first.day} {first:%B}"
    return (f"{start} to " if first != last else "") + f"{last.day} {last:%B %Y}"


class Place:
    """Lengths are on the ground, at the middle of the image, and NaN if that is off the globe."""

    def __init__(self, extent: Extent) -> None:
        (left, bottom, right, top), (width, height) = extent.bounds, extent.pixel
        x, y = (left + right) / 2, (bottom + top) / 2
        xs, ys = [x, x + width, x], [y, y, y - height]
        lons, lats = transformer(extent.crs, LONLAT).transform(xs, ys)
        (along, _, across), (slant, _, down) = (
            _EARTH.inv(lons[0], lats[0], lons[n], lats[n]) for n in (1, 2)
        )
        down *= abs(math.sin(math.radians(slant - along)))  # MODIS's columns lean
        self.pixel_width, self.bounds = across, outline(extent).bounds
        self.size = across * extent.shape[1], down * extent.shape[0]
        west, south, east, north = self.bounds
        self.middle = (
            (lons[0], lats[0])
            if math.isfinite(across)
            else ((west + east) / 2, (south + north) / 2)
        )
        self._crs = extent.crs

    def name(self, job: Mapping[str, Any]) -> str:
        """That of the job's region or tile, or else the image's middle."""
        own = region_name(job["region"]) if job.get("region") else job.get("tile")
        return own or f"{_latitude(self.middle[1], 2)}, {_longitude(self.middle[0], 2)}"

    @property
    def box(self) -> str:
        west, south, east, north = self.bounds
        down = f"{_latitude(south, 3)} to {_latitude(north, 3)}"
        if east - west >= 360:
            return f"{down}, at all longitudes"
        return f"{down}, {_longitude(west, 3)} to {_longitude(east, 3)}"

    @property
    def link(self) -> str:
        """To OpenStreetMap, which is not asked for anything until the link is followed."""
        lon, lat = (self.middle[0] + 180) % 360 - 180, self.middle[1]
        zoom = round(math.log2(360 / max(self.bounds[2] - self.bounds[0], 0.01)))
        marker = f"mlat={lat:.5f}&mlon={lon:.5f}"
        return f"https://www.openstreetmap.org/?{marker}#map={zoom}/{lat:.5f}/{lon:.5f}"

    @property
    def crs(self) -> str:
        parsed = parse_crs(self._crs)
        if self._crs.startswith("EPSG:"):
            return f"{parsed.name} ({self._crs})"
        method = parsed.coordinate_operation
        return f"{method.method_name if method else parsed.name}, with no EPSG code"

    def scale_bar(self, columns: int) -> dict[str, Any] | None:
        """A round length, and its share of a picture of so many of the image's columns."""
        if not (whole := self.pixel_width * columns) > 0:
            return None
        power = 10 ** math.floor(math.log10(whole / 3))
        metres = max(each * power for each in (1, 2, 5) if each * power <= whole / 3 * 1.000001)
        return {"share": metres / whole, "label": distance(metres)}
