"""The tiles that a user may have shown under the images. Without them, the page is offline."""

import re
from typing import NamedTuple

from cloudfree.errors import InputError
from cloudfree.io.locations import redact

_ORIGIN = re.compile(r"https?://(\{s\}\.)?[\w.-]+(:\d+)?(?=/)")


class BaseMap(NamedTuple):
    """``url`` has {z}, {x} and {y} in it."""

    url: str
    credit: str = ""

    @property
    def origin(self) -> str:
        """As a Content-Security-Policy names it."""
        return "/".join(self.url.split("/")[:3]).replace("{s}", "*")


def read_base_map(text: str | None) -> BaseMap | None:
    """From ``--base-map``."""
    if not (text := (text or "").strip()):
        return None
    if text.lower() == "osm":
        return BaseMap(
            "https://tile.openstreetmap.org/{z}/{x}/{y}.png", "© OpenStreetMap contributors"
        )
    if not _ORIGIN.match(text) or set(re.findall(r"\{(.*?)\}", text)) - {"s", "r"} != {*"zxy"}:
        raise InputError(
            f"--base-map: {redact(text)!r} is no address of tiles. Give osm, or one such as "
            "https://tiles.example.org/{z}/{x}/{y}.png."
        )
    return BaseMap(text)
