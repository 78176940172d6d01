"""What every kind of job says: which scenes, on which grid, and where the results go."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    ValidationInfo,
    field_validator,
    model_validator,
)

from cloudfree.errors import InputError
from cloudfree.geo.bbox import BBox
from cloudfree.io.dates import parse_day, without_date_commas
from cloudfree.io.filters import Condition, conditions_of, exclusions_in
from cloudfree.io.locations import absolute, home, is_inline_region, is_url, refuse_secrets
from cloudfree.io.text import check_depth
from cloudfree.jobs.options import Keyword, Names, Options, Text, as_list, as_text, option

PROVIDER_NAMES = ("planetary-computer", "earth-search", "cdse", "earthdata")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
#: The names of ``sensors.codings.OF_PRODUCTS``, which is too slow to import for ``--help``.
Coding = Literal[
    "landsat-c2", "landsat-c1", "landsat-bqa", "hls", "cfmask", "python-fmask", "maja", "force"
]


class Selection(Options):
    """Which scenes to read and on which grid: the part that every kind of job has."""

    source: Text | tuple[Text, ...] = option(
        "planetary-computer",
        "Source",
        f"A provider ({', '.join(PROVIDER_NAMES)}), a STAC API URL, a static STAC file, "
        "a folder, a glob or a product file. A job file may list several, and Python also takes "
        "pystac items.",
    )
    sensor: Annotated[str | None, Keyword] = option(
        None,
        "Sensor",
        "The scenes' sensor, such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the "
        "files say.",
    )
    collection: Names = option(
        (), "STAC collections", "Collections to search, in place of the sensor's usual ones."
    )
    bbox: BBox | None = option(None, "Bounding box", "West, south, east and north, in degrees.")
    region: Text | None = option(
        None,
        "Region",
        "A GeoJSON, GeoPackage, Shapefile, KML or WKT file, or GeoJSON or WKT text.",
    )
    start: date | None = option(None, "First day", "The first day, included (UTC).")
    end: date | None = option(None, "Last day", "The last day, included (UTC).")
    max_cloud: float | None = option(
        None, "Most cloud (%)", "Leave out scenes with more cloud than this.", ge=0, le=100
    )
    exclude: Names = option(
        (),
        "Exclude",
        "Days (2024-06-03, 2024-07, 2024-08-01..2024-08-09) and scene ids to leave out. An id may "
        "have a *.",
    )
    query: Names = option(
        (),
        "STAC query",
        "Conditions on STAC properties, such as 'view:sun_elevation>30' or 'platform=sentinel-2a'.",
    )
    like: Text | None = option(None, "Grid of a file", "A raster whose exact grid the output gets.")
    tile: str | None = option(
        None, "Tile", "A Sentinel-2 or MODIS tile, such as 32TPS or h18v04, as the output's grid."
    )
    crs: str | None = option(
        None, "CRS", "The output's CRS, such as EPSG:32633. By default the scenes' own."
    )
    resolution: float | None = option(
        None,
        "Pixel size",
        "The output's pixel size in metres; with a geographic CRS, under 1 means degrees.",
        gt=0,
    )
    band_order: Names = option(
        (), "Band order", "The bands of plain files that do not name them; - skips one."
    )
    scale: float | None = option(
        None, "Scale", "Reflectance for one stored unit, such as 0.0001.", gt=0
    )
    offset: float | None = option(
        None, "Offset", "Added to stored values: -1000 (DN), -0.1 (reflectance) or 0."
    )
    qa_codes: Annotated[Coding | None, Keyword] = option(
        None, "Quality codes", "What a quality layer's codes mean, where its pixels cannot tell."
    )
    date_order: Annotated[Literal["dmy", "mdy"] | None, Keyword] = option(
        None, "Date order", "How to read a date such as 01-02-2024 in a file name."
    )
    requester_pays: bool = option(
        False, "Requester pays", "Read requester-pays buckets, at your AWS account's cost."
    )
    strict: bool = option(False, "Strict", "Fail, in place of skipping, when a scene is faulty.")
    chunk: int | None = option(
        None,
        "Chunk (pixels)",
        "The side of the squares that are composited at a time. By default sized to fit.",
        ge=16,
    )
    memory: str = option("4GB", "Memory", "The most memory to use, such as 2GB or 800MB.")
    max_size: float = option(
        10_000, "Size limit", "Refuse a job over this many gigapixels (pixels x passes).", gt=0
    )
    out: Text = option("out", "Output", "A folder or an s3:// URL.", min_length=1)
    store: Text | None = option(
        None, "Store", "A folder or s3:// URL for intermediates. By default a user cache folder."
    )
    store_limit: str | None = option(
        None,
        "Store limit",
        "The most that the store may hold, such as 20GB. By default a third of the free disk, up "
        "to 50GB, and no limit on S3.",
    )
    max_wait: str = option(
        "30m", "Longest wait", "How long to wait for a host that is throttling or down."
    )

    #: Options that hold a path, which is made absolute before the job leaves the user's shell.
    _paths: ClassVar[tuple[str, ...]] = ("source", "region", "like", "out", "store")

    @field_validator("start", "end", "target_date", mode="before", check_fields=False)
    @classmethod
    def _day(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, datetime):
            return value.date()
        if isinstance(value, str | int):
            return parse_day(str(value), last=info.field_name == "end")
        return value

    @field_validator("source", "l1c_source", check_fields=False)
    @classmethod
    def _source(cls, value: Any) -> Any:
        if isinstance(value, tuple):
            listed = tuple(dict.fromkeys(map(cls._source, value)))
            return listed[0] if len(listed) == 1 else listed
        if not value:
            raise ValueError("is empty. Give a provider's name, or a path")
        name = re.sub("[_ ]", "-", value.lower())
        return name if name in PROVIDER_NAMES else value

    @field_validator("region", mode="before")
    @classmethod
    def _geometry_as_text(cls, value: Any) -> Any:
        value = _as_geojson(value)
        if isinstance(value, str) and is_inline_region(value):
            check_depth(value, "--region")
        return json.dumps(value, default=str) if isinstance(value, Mapping) else value

    @field_validator("exclude", mode="before")
    @classmethod
    def _exclusions(cls, value: Any) -> Any:
        value = value.__array__().ravel() if hasattr(value, "__array__") else value
        is_many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        values = value if is_many else [value]
        # A pystac item goes by its id. The comma of "June 3, 2024" parts nothing.
        texts = (without_date_commas(str(getattr(each, "id", each))) for each in values)
        return [each.text for text in as_list(list(texts)) for each in exclusions_in(text)]

    @field_validator("query", mode="before")
    @classmethod
    def _conditions(cls, value: Any) -> Any:
        texts: list[str] = []
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str) and each.lstrip().startswith("{"):
                check_depth(each, "--query")
                each = json.loads(each)
            texts += conditions_of(each) if isinstance(each, Mapping) else as_list(str(each))
        return [str(Condition.parse(each)) for each in texts]

    @field_validator("sensor")
    @classmethod
    def _one_sensor(cls, value: str) -> str:
        if re.search(r"[,;|&+]\s*\w|\b(and|or)\b", value):
            raise ValueError(
                f"{value!r} names several sensors, and a job takes one. Make a job for each, or "
                "give hls, which joins Landsat and Sentinel-2"
            )
        return value

    @field_validator("tile")
    @classmethod
    def _tile(cls, value: str) -> str:
        name = re.sub(r"[\s_-]|^MGRS", "", value.upper())
        if mgrs := re.fullmatch(r"T?(\d\d?[A-Z]{3})", name):
            return mgrs[1].zfill(5)
        if not re.fullmatch(r"H([0-2]\d|3[0-5])V(0\d|1[0-7])", name):
            raise ValueError(f"{value!r} is not a tile. Give one such as 32TPS or h18v04")
        return name.lower()

    @field_validator("crs", "memory", "store_limit", "max_wait", mode="before")
    @classmethod
    def _number_as_text(cls, value: Any) -> Any:
        return value if value is None else str(value).strip()

    @field_validator("memory")
    @classmethod
    def _memory(cls, value: str) -> str:
        parse_bytes(value)
        return value

    @field_validator("store_limit")
    @classmethod
    def _store_limit(cls, value: str | None) -> str | None:
        if value is not None and parse_bytes(value, on_disk=True) < 10**6:
            raise ValueError(f"{value} is too little. Give at least 1MB")
        return value

    @field_validator("max_wait")
    @classmethod
    def _max_wait(cls, value: str) -> str:
        parse_seconds(value)
        return value

    @field_validator("scale")
    @classmethod
    def _scale(cls, value: float | None) -> float | None:
        if value is not None and value > 1:
            raise ValueError(
                f"is the reflectance of one stored unit, such as 0.0001, and cannot be {value:g}. "
                "For a pixel size, give --resolution"
            )
        return value

    @field_validator("offset")
    @classmethod
    def _offset(cls, value: float | None) -> float | None:
        if value is not None and value >= 1:
            raise ValueError(f"is added to the stored values. To remove {value:g}, give -{value:g}")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"--start {self.start} is after --end {self.end}. Swap them")
        if self.bbox and self.region:
            raise ValueError("--bbox and --region were both given. Keep one")
        fixed = ("tile", "crs", "resolution") if self.like else ("crs",) if self.tile else ()
        if clash := next((name for name in fixed if getattr(self, name)), None):
            own = "--like" if self.like else "--tile"
            raise ValueError(f"{own} and --{clash} both set the grid. Keep one")
        return self

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        def located(name: str, given: Any) -> Any:
            value = as_text(given)
            if name == "source" and isinstance(value, list | tuple):
                return [located(name, each) for each in value]
            if not isinstance(value, str) or not value or is_inline_region(value):
                return given
            is_provider = re.sub("[_ ]", "-", value.lower()) in PROVIDER_NAMES
            return given if is_provider and name.endswith("source") else absolute(value, folder)

        paths = {name: located(name, options[name]) for name in cls._paths if name in options}
        return super().anchor(options, folder) | paths

    def covers(self, day: date) -> bool:
        """Whether a day lies from ``start`` to ``end``. It is public, as a method of ``Job``."""
        return (self.start or day) <= day <= (self.end or day)

    def check_size(self, observations: float) -> None:
        """Refuse a job of more pixels x passes than ``max_size`` allows."""
        if observations > self.max_size * 1e9:
            raise InputError(
                f"This job has about {observations / 1e9:,.6g} gigapixels (pixels x passes), over "
                f"the limit of {self.max_size:,g}. Give a smaller region, fewer days or a coarser "
                "--resolution, or raise --max-size."
            )

    @property
    def is_remote(self) -> bool:
        """Whether the search goes over a network."""
        return any(is_url(each) or each in PROVIDER_NAMES for each in self.sources)

    @property
    def sources(self) -> tuple[str, ...]:
        """``source`` as a list, though it is mostly one."""
        return (self.source,) if isinstance(self.source, str) else self.source

    @property
    def memory_bytes(self) -> int:
        return parse_bytes(self.memory)

    @property
    def store_url(self) -> str:
        given = self.store or os.environ.get("CLOUDFREE_STORE") or str(home() / "store")
        refuse_secrets(given, "CLOUDFREE_STORE")
        return absolute(given, Path.cwd())


def _as_geojson(value: Any) -> Any:
    """GeoJSON for a geometry, a GeoDataFrame or a list of them, with the CRS that it has."""
    if isinstance(value, list | tuple) and all(hasattr(each, "geom_type") for each in value):
        parts = list(map(_as_geojson, value))
        if len({str(each.get("crs")) for each in parts}) > 1:
            raise ValueError("lists geometries of several CRSs. Move them into one")
        declared = {key: each for key, each in parts[0].items() if key == "crs"}
        return {"type": "GeometryCollection", "geometries": parts} | declared
    # A GeoDataFrame's columns are not needed, and would go into the run's record.
    shapes = value.geometry if hasattr(value, "index") and hasattr(value, "geometry") else value
    if not hasattr(shapes, "__geo_interface__"):
        return value
    crs = getattr(shapes, "crs", "")
    if crs is None:
        raise ValueError("has no CRS. Give it one, as with .set_crs(4326)")
    declared = {"crs": {"type": "name", "properties": {"name": str(crs)}}} if crs else {}
    return dict(shapes.__geo_interface__) | declared


def parse_seconds(span: str) -> float:
    """Read a length of time such as 90s, 30m, 2h, 30d or 4w."""
    units = "s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?|w|weeks?"
    match = re.fullmatch(rf"(\d+(?:\.\d+)?)\s*({units})|0", span, re.IGNORECASE)
    if not match:
        raise ValueError(f"{span!r} is not a time. Give it with a unit, such as 90s, 2h or 30d")
    return float(match[1]) * _SECONDS[match[2][0].lower()] if match[1] else 0


def parse_bytes(size: str, on_disk: bool = False) -> int:
    """Read a size such as 2GB or 800MB. On a disk, 1MB is a million bytes, and 1MiB is 2**20."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt])(?:(i)?b)?", size, re.IGNORECASE)
    if not match:
        raise ValueError(f"{size!r} is not a size. Give it with a unit, such as 2GB or 800MB")
    base = 1000 if on_disk and not match[3] else 1024
    return int(float(match[1]) * base ** ("kmgt".index(match[2].lower()) + 1))
