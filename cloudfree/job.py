"""The job: one frozen model that flags, YAML, the Python API and the Prefect form all fill."""

import json
import os
import re
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cloudfree.dates import parse_day
from cloudfree.errors import InputError, unknown_name
from cloudfree.locations import absolute, home, is_http, redact, unsigned

PROVIDER_NAMES = ("planetary-computer", "earth-search", "cdse", "earthdata")
_BYTES = {"m": 2**20, "g": 2**30, "t": 2**40}
_INLINE_REGION = re.compile(r"\s*(\{|(SRID=\d+;\s*)?(MULTI)?POLYGON\s*Z?\s*\()", re.IGNORECASE)


def _as_list(value: Any) -> Any:
    """Accept ``a,b``, ``[a, b]`` and any mix of the two."""
    values = [value] if isinstance(value, str | os.PathLike) else value
    if not isinstance(values, list | tuple):
        return value
    parts = [part.strip() for each in values for part in re.split("[,;]", str(each))]
    return tuple(filter(None, parts))


def _as_text(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.strip() if isinstance(value, str) else value


def _as_keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Text = Annotated[str, BeforeValidator(_as_text)]
Keyword = BeforeValidator(_as_keyword)


def option(default: Any, title: str, description: str, **limits: Any) -> Any:
    """Declare an option once for the command line, job files and the Prefect form."""
    return Field(default, title=title, description=description, **limits)


def is_inline_region(region: str) -> bool:
    """Whether a region is GeoJSON or WKT text and not the name of a file."""
    return bool(_INLINE_REGION.match(region))


class BBox(BaseModel):
    """A box in degrees. West is greater than east where it crosses the antimeridian."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    west: float
    south: float
    east: float
    north: float

    @model_validator(mode="before")
    @classmethod
    def _from_sequence(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = re.split(r"[,;\s]+", value.strip(" []()"))
        if isinstance(value, Mapping):
            return {str(key).strip().lower(): each for key, each in value.items()}
        if not hasattr(value, "__len__"):
            return value
        if len(value) != 4:
            raise ValueError(f"needs 4 numbers (west south east north), not {len(value)}")
        return dict(zip(cls.model_fields, value, strict=True))

    @model_validator(mode="after")
    def _possible(self) -> Self:
        west, south, east, north = self.west, self.south, self.east, self.north
        given = f"{west:g} {south:g} {east:g} {north:g}"
        if max(abs(west), abs(east), abs(south), abs(north)) > 180:
            raise ValueError(
                f"{given} is not in degrees. Give longitudes within 180 and latitudes within 90, "
                "or use --region with a file in another CRS"
            )
        if max(abs(south), abs(north)) > 90:
            raise ValueError(
                f"{given} has a latitude beyond 90, so latitude and longitude look swapped. "
                "The order is west south east north"
            )
        if south > north:
            raise ValueError(
                f"{given} has south and north swapped. The order is west south east north"
            )
        if south == north or west == east:
            raise ValueError(f"{given} has no area. The order is west south east north")
        if west > east and east + 360 - west > 180:
            raise ValueError(
                f"{given} has west and east swapped: as given it would go "
                f"{east + 360 - west:g} degrees round the globe. The order is west south east north"
            )
        return self


class Selection(BaseModel):
    """Which scenes to read and on which grid: the part that every kind of job has."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    source: Text = option(
        "planetary-computer",
        "Source",
        f"A provider ({', '.join(PROVIDER_NAMES)}), a STAC API URL, a static STAC file, "
        "a folder, a glob or a product file.",
        min_length=1,
    )
    sensor: Annotated[str | None, Keyword] = option(
        None, "Sensor", "Such as sentinel2-l2a, landsat-l2 or mod09ga. Inferred when the files say."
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
    crs: str | None = option(None, "CRS", "Such as EPSG:32633. By default the scenes' own.")
    resolution: float | None = option(
        None, "Pixel size", "In metres; with a geographic CRS, under 1 means degrees.", gt=0
    )
    band_order: Names = option(
        (), "Band order", "The bands of plain GeoTIFFs that do not name them; - skips one."
    )
    scale: float | None = option(
        None, "Scale", "Reflectance for one stored unit, such as 0.0001.", gt=0
    )
    offset: float | None = option(
        None, "Offset", "Added to stored values: -1000 (DN), -0.1 (reflectance) or 0."
    )
    date_order: Annotated[Literal["dmy", "mdy"] | None, Keyword] = option(
        None, "Date order", "How to read a date such as 01-02-2024 in a file name."
    )
    requester_pays: bool = option(
        False, "Requester pays", "Read requester-pays buckets, at your AWS account's cost."
    )
    strict: bool = option(False, "Strict", "Fail, in place of skipping, when a scene is faulty.")
    chunk: int | None = option(
        None, "Chunk (pixels)", "The side of a unit of work. By default sized to fit.", ge=16
    )
    memory: str = option("4GB", "Memory", "The most memory to use, such as 2GB or 800MB.")
    max_size: float = option(
        10_000, "Size limit", "Refuse a job over this many gigapixels (pixels x passes).", gt=0
    )
    out: Text = option("out", "Output", "A folder or an s3:// URL.", min_length=1)
    store: Text | None = option(
        None, "Store", "A folder or s3:// URL for intermediates. By default a user cache folder."
    )

    #: Options that hold a path, which is made absolute before the job leaves the user's shell.
    _paths: ClassVar[tuple[str, ...]] = ("source", "region", "out", "store")

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, given: Any) -> Any:
        return normal_keys(given) if isinstance(given, Mapping) else given

    @field_validator("start", "end", mode="before")
    @classmethod
    def _day(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, datetime):
            return value.date()
        if isinstance(value, str | int):
            return parse_day(str(value), last=info.field_name == "end")
        return value

    @field_validator("source")
    @classmethod
    def _source(cls, value: str) -> str:
        if is_http(value) and "@" in urlsplit(value).netloc:
            raise ValueError("holds a password, which run records would keep. Put it in ~/.netrc")
        if unsigned(value).count("=") < value.count("="):
            raise ValueError(
                "holds a token, which run records would keep. Put the whole URL in "
                "CLOUDFREE_SOURCE_QUERY, and give it here without its query"
            )
        name = re.sub("[_ ]", "-", value.lower())
        return name if name in PROVIDER_NAMES else value

    @field_validator("region", mode="before")
    @classmethod
    def _geometry_as_text(cls, value: Any) -> Any:
        value = getattr(value, "__geo_interface__", value)
        return json.dumps(value, default=str) if isinstance(value, Mapping) else value

    @field_validator("crs", "memory", mode="before")
    @classmethod
    def _number_as_text(cls, value: Any) -> Any:
        return value if value is None else str(value).strip()

    @field_validator("memory")
    @classmethod
    def _memory(cls, value: str) -> str:
        _parse_bytes(value)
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
        return self

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Validate options, raising ``InputError`` with each fault under its flag's name."""
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            faults = (cls._explain(fault) for fault in error.errors())
            raise InputError("\n".join(dict.fromkeys(faults))) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        name = ".".join(map(str, fault["loc"])).replace("_", "-")
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            known = (field.replace("_", "-") for field in cls.model_fields)
            return str(unknown_name("option", name, known))
        if fault["type"] == "value_error":
            return f"{f'--{name}: ' if name else ''}{fault['ctx']['error']}."
        return f"--{name}: {redact(repr(fault['input']))} will not do. {fault['msg']}."

    @classmethod
    def anchor(cls, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """Return ``options`` with every relative path made absolute against ``folder``."""
        anchored = dict(options)
        for name in cls._paths:
            value = _as_text(options.get(name))
            if not value or not isinstance(value, str) or is_inline_region(value):
                continue
            if name != "source" or re.sub("[_ ]", "-", value.lower()) not in PROVIDER_NAMES:
                anchored[name] = absolute(value, folder)
        return anchored

    def options(self) -> dict[str, Any]:
        """The options that differ from their defaults, as a job file spells them."""
        given = self.model_dump(mode="json", exclude_defaults=True)
        return {name.replace("_", "-"): value for name, value in given.items()}

    def covers(self, day: date) -> bool:
        """Whether a day lies from ``start`` to ``end``, both included."""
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
    def memory_bytes(self) -> int:
        return _parse_bytes(self.memory)

    @property
    def store_url(self) -> str:
        return self.store or str(home() / "store")


class Job(Selection):
    """A composite to make. The fields are the options of ``cloudfree composite``."""

    bands: Names = option(
        (), "Bands", "Common or native names, in output order. By default red, green, blue, nir."
    )
    mask: Names = option(
        ("auto",), "Masks", "auto, none, qa, scl and others. Several are combined.", min_length=1
    )
    buffer: float | None = option(
        None, "Buffer (m)", "Grow the mask by this much. 0 turns all clean-up off.", ge=0, le=5000
    )
    rule: Names = option(
        ("median",), "Rules", "median, pNN, mean, min or max. Each gives a product.", min_length=1
    )
    dry_run: bool = option(False, "Dry run", "List the passes and the cost, and read no pixel.")

    @field_validator("rule")
    @classmethod
    def _distinct(cls, value: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name.lower() for name in value))


def normal_keys(options: Mapping[Any, Any]) -> dict[str, Any]:
    """Respell ``Max-Cloud`` or ``--max-cloud`` as ``max_cloud``, and drop empty values."""
    normal: dict[str, Any] = {}
    for key, value in options.items():
        name = re.sub(r"[-\s]+", "_", str(key).strip().lstrip("-").lower())
        if name in normal:
            raise ValueError(f"the option {key!r} is given twice. Keep one")
        if value is not None:
            normal[name] = value
    return normal


def _parse_bytes(size: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([mgt])(?:i?b)?", size, re.IGNORECASE)
    if not match:
        raise ValueError(f"{size!r} is not a size. Give it with a unit, such as 2GB or 800MB")
    return int(float(match[1]) * _BYTES[match[2].lower()])
