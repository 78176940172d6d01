"""The public archives that ``--source`` knows by name."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cloudfree.errors import InputError
from cloudfree.io.hosts import Quota
from cloudfree.sensors import Sensor, modis


@dataclass(frozen=True)
class Provider:
    """A STAC API. Its name is also that of its way of access."""

    name: str
    home: str
    #: For each sensor, the collections to search; ``{}`` stands for a MOD13 variant.
    collections: dict[str, tuple[str, ...]]
    #: That of the API. The way of access has that of the files.
    quota: Quota | None = None
    #: By sensor, the first year that it holds, where another provider has earlier ones.
    first_years: dict[str, int] = field(default_factory=dict)

    @property
    def url(self) -> str:
        """The API's address. ``CLOUDFREE_<NAME>_URL`` points at a mirror."""
        return os.environ.get(f"CLOUDFREE_{self.name.upper().replace('-', '_')}_URL", self.home)

    def url_for(self, sensor: Sensor | None) -> str:
        """NASA keeps swaths in another archive on the same host."""
        return re.sub(r"/LPCLOUD/?$", "/LAADS", self.url) if sensor is modis.L1B else self.url

    def other_sources(self, sensor: Sensor) -> str:
        """Such as "--source earth-search or cdse". Empty if no other provider has the sensor."""
        others = (each for each in PROVIDERS.values() if each is not self)
        names = [each.name for each in others if sensor.name in each.collections]
        return f"--source {' or '.join(names)}" if names else ""

    def collections_for(self, sensor: Sensor, as_typed: str) -> list[str]:
        if sensor.name not in self.collections:
            others = self.other_sources(sensor)
            advice = f"Use {others}" if others else "Give files as --source"
            raise InputError(
                f"{self.name} has no {sensor.name}; it has {', '.join(self.collections)}. {advice}."
            )
        variant = re.search(r"13[AQ][12]", as_typed.upper())
        return [
            each.format(variant[0] if variant else "13A1") for each in self.collections[sensor.name]
        ]


PROVIDERS = {
    provider.name: provider
    for provider in (
        Provider(
            "planetary-computer",
            "https://planetarycomputer.microsoft.com/api/stac/v1",
            {
                "sentinel2-l2a": ("sentinel-2-l2a",),
                "landsat-l2": ("landsat-c2-l2",),
                "hls": ("hls2-l30", "hls2-s30"),
                "mod09a1": ("modis-09A1-061",),
                "mod13": ("modis-{}-061",),
            },
            first_years={"hls": 2020},  # planetary-computer-tasks, hls2-s30/template.json
        ),
        Provider(
            "earth-search",
            "https://earth-search.aws.element84.com/v1",
            {
                # Each of the two has gaps that the other fills.
                "sentinel2-l2a": ("sentinel-2-c1-l2a", "sentinel-2-l2a"),
                "sentinel2-l1c": ("sentinel-2-l1c",),
                "landsat-l2": ("landsat-c2-l2",),
            },
        ),
        Provider(
            "cdse",
            "https://stac.dataspace.copernicus.eu/v1",
            {"sentinel2-l2a": ("sentinel-2-l2a",), "sentinel2-l1c": ("sentinel-2-l1c",)},
            Quota(requests=4, seconds=1),  # it refuses the sixth in a second
        ),
        Provider(
            "earthdata",
            "https://cmr.earthdata.nasa.gov/stac/LPCLOUD",
            {
                "hls": ("HLSL30_2.0", "HLSS30_2.0"),
                "mod09ga": ("MOD09GA_061", "MYD09GA_061"),
                "mod09a1": ("MOD09A1_061", "MYD09A1_061"),
                "mod13": ("MOD{}_061", "MYD{}_061"),
                "modis-l1b": tuple(
                    f"{satellite}{product}_6.1"
                    for satellite in ("MOD", "MYD")
                    for product in ("021KM", "35_L2", "03")
                ),
            },
        ),
    )
}


def find_provider(source: str) -> Provider | None:
    """The provider with this name, or the one whose API this address is part of."""
    for provider in PROVIDERS.values():
        homes = tuple(url.rstrip("/") + "/" for url in (provider.url, provider.url_for(modis.L1B)))
        if source == provider.name or f"{source}/".startswith(homes):
            return provider
    return None


def access_of(item: Mapping[str, Any]) -> str | None:
    """The way of access of the provider that an item's links say it came from."""
    links = (each for each in item.get("links") or () if isinstance(each, Mapping))
    own = (str(each.get("href")) for each in links if each.get("rel") in ("self", "root"))
    return next((provider.name for provider in filter(None, map(find_provider, own))), None)
