"""How other tools name and encode their files. A new producer is one entry in ``PRODUCERS``."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import PurePosixPath

from cloudfree.sensors import SENSORS, Sensor
from cloudfree.sensors.scene import Asset


@dataclass(frozen=True)
class Producer:
    """Every pattern is searched for anywhere in a file's name, in any letter case.

    ``names`` may have these groups. ``layer`` is what the file holds, and one that is no known
    layer makes it a side product. ``kind`` is one of ``kinds``. ``year`` and ``day`` are its date,
    and ``platform`` its satellite.
    """

    title: str
    names: str
    #: By a pattern, the sensor's name.
    sensors: Mapping[str, str] = field(default_factory=dict)
    #: The sensor that is assumed, with a warning, if nothing else tells.
    likely: str = ""
    #: By a pattern for the whole of ``layer``, the sensor's name for it. It may use the groups.
    layers: Mapping[str, str] = field(default_factory=dict)
    #: (pattern, the layers of a file of that many bands, with - for one to leave out).
    stacks: tuple[tuple[str, str], ...] = ()
    #: The kinds of reflectance that a product may have. The first that is there is used.
    kinds: tuple[str, ...] = ()
    #: Files that would pass for a layer, and are none.
    side: str = "(?!)"
    #: By data type, the reflectance of one stored unit, with no offset.
    scales: Mapping[str, float] = field(default_factory=dict)
    fill: tuple[float, ...] = ()
    #: What its quality layer's codes mean, as a name in CODINGS.
    coding: str = ""
    #: A file of two bands is one layer and its data mask.
    data_mask: bool = False
    #: What to do when a folder holds nothing but side products.
    advice: str = "Download the reflectance bands too"


_INT16 = {"int16": 1e-4}
_SCENE_ID = r"L[CTEO]\d{7}(?P<year>\d{4})(?P<day>\d{3})[A-Z]{3}\d\d"
_LANDSAT = rf"(?:L[CTEO]0\d_L[12]\w\w_\d{{6}}_\d{{8}}(?:_\d{{8}}_\d\d_\w\w)?|{_SCENE_ID})"
_END = r"(?![a-z0-9-])"
_LANDSAT_KINDS = ("sr", "toa", "")
_SENTINEL_2 = "B1,B2,B3,B4,B5,B6,B7,nir,B9"

PRODUCERS = (
    Producer(
        "Copernicus Browser",
        r"\d\d[_:]\d\d_(?:Sentinel-2|Landsat)[\w +-]*?_"
        r"(?:(?P<layer>B\d[\dA]?)_\(?Raw|L[12][AC]?_(?!B\d))",
        side=r"_L[12][AC]?_(?!B\d[\dA]?_\(?Raw)",
        scales={"uint8": 1 / 255, "uint16": 1 / 65535},
        data_mask=True,
        advice="Download the raw bands, as 16-bit or 32-bit TIFF, from its Analytical tab",
    ),
    Producer(
        "Theia (MAJA)",
        r"SENTINEL2[A-D]_\d{8}-\d{6}-\d{3}_L2A_T\w{5}_[A-Z]_V\d+-\d+_(?:(?P<kind>[FS]RE)_)?(?P<layer>[A-Z0-9]+)(?:_R[12])?",
        sensors={"": "sentinel2-l2a"},
        kinds=("fre", "sre"),
        fill=(-10000,),
    ),
    Producer(
        "Landsat from ESPA",
        rf"{_LANDSAT}_(?:(?P<kind>sr|toa)_(?=band))?(?P<layer>band\d+|pixel_qa|cfmask(?:_conf)?){_END}",
        sensors={"_sr_": "landsat-l2", "_toa_": "landsat-toa", "": "landsat-l2"},
        layers={r"band(\d+)": r"B\1"},
        kinds=_LANDSAT_KINDS,
        scales=_INT16,
        fill=(-9999, 20000),  # the second is saturation
    ),
    Producer(
        "Landsat before the collections",
        rf"{_SCENE_ID}(?!_(B[\dQ]|GM_|bt_))",
        sensors={"": "landsat-l2"},
        scales=_INT16,
    ),
    Producer(
        "Landsat from USGS",
        rf"{_LANDSAT}(?:_(?:(?P<kind>sr|toa|)_?(?=B\d))?(?P<layer>B\d+(?:_VCID_\d)?|BQA|QA_PIXEL){_END})?",
        sensors={
            r"_(SR)_|_L2S": "landsat-l2",
            r"_(B\d+|BQA)\b|_L1": "landsat-toa",
            "": "landsat-l2",
        },
        kinds=_LANDSAT_KINDS,
        side=r"_(GM|ST|bt|azimuth|zenith)_B",
    ),
    Producer(
        "Digital Earth Australia",
        r"ga_(?:ls\d|s2[a-d])[a-z]_(?:(?P<kind>nbart?)|oa)_.*\d{4}-?\d\d-?\d\d_(?:(?:final|interim|nrt)_)?(?P<layer>[a-z0-9-]+)",
        sensors={"ga_ls": "landsat-l2", "ga_s2": "sentinel2-l2a"},
        layers={r"band(\d+a?)": r"B\1"},
        kinds=("nbart", "nbar"),
        scales=_INT16,
        fill=(-999,),
        coding="python-fmask",
    ),
    Producer(
        "sen2r",
        r"S2[A-D](?:1C|2A)_\d{8}_\d{3}_[^_]*_(?:(?P<kind>[BT]OA)|(?P<layer>[^_]+))_\d\d",
        sensors={"_TOA_|S2.1C_": "sentinel2-l1c", "": "sentinel2-l2a"},
        # The eighth band is B8 at 10 m, and B8A at 20 m or more.
        stacks=(("_BOA_", f"{_SENTINEL_2},B11,B12"), ("_TOA_", f"{_SENTINEL_2},B10,B11,B12")),
        kinds=("boa", "toa"),
    ),
    Producer(
        "MODIStsp",
        r"M[OY]D(?:09|13)[A-Z][A-Z\d]_(?!\d)(?P<layer>\w+?)_(?P<year>(?:19|20)\d\d)_(?P<day>\d{3})(?!\d)",
        sensors={"09Q1": "mod09a1"},
        layers={r"b(\d)_[a-z]+": r"B\1", "Rely": "reliability", r"state_?\d+k?m?": "state"},
    ),
    Producer(
        "FORCE",
        r"\d{8}_LEVEL2_(?:SEN2[A-D]|LND0\d)_(?:(?P<kind>[BT]OA)|(?P<layer>[A-Z]{3}))",
        sensors={
            "LND.._TOA": "landsat-toa",
            "LND": "landsat-l2",
            "_TOA": "sentinel2-l1c",
            "": "sentinel2-l2a",
        },
        # Its own descriptions call B8A "NIR", and its CLD is a distance to cloud.
        stacks=(
            ("SEN2._[BT]OA", "B2,B3,B4,B5,B6,B7,B8,B8A,B11,B12"),
            ("LND.._[BT]OA", "blue,green,red,nir,swir16,swir22"),
        ),
        kinds=("boa", "toa"),
        side="_CLD",
        scales=_INT16,
        fill=(-9999,),
        coding="force",
    ),
    Producer(
        "PlanetScope",
        r"(?:\d{8}_\d{6}(?:_\d\d?)?|\d{4}-\d\d-\d\d)_(?P<platform>[0-9a-f]{4})_(?:3B_|BGRN_|(?=udm2))(?P<layer>.+)",
        sensors={"": "planetscope"},
        stacks=(
            ("_SR", "blue,green,red,nir"),
            ("_SR", "coastal,blue,green-i,green,yellow,red,rededge1,nir"),
            ("_udm2", "udm2,-,-,-,-,-,-,-"),
        ),
        side=r"Analytic(?!.*_SR)|_udm(?!2)|_Visual",
        advice="Order surface reflectance (AnalyticMS_SR). The plain AnalyticMS files are radiance",
    ),
    # These two are matched against a variable's path in its cube, and the cube's own attributes.
    Producer(
        "ESA's Zarr (EOPF)",
        r"(?:measurements/reflectance|conditions|quality)/(?:.*/)?(?P<layer>[^/\s]+)",
        side=r"(conditions|quality)/(?!mask/l2a_classification/|probability/)",
    ),
    Producer("openEO", "openEO", likely="sentinel2-l2a"),
    Producer("Earth Engine", r"\d{8}T\d{6}_\d{8}T\d{6}_T\d\d[A-Z]{3}", likely="sentinel2-l2a"),
)


@dataclass(frozen=True)
class Named:
    """What a producer's name for a file says of it."""

    producer: Producer
    name: str
    match: re.Match[str]

    def _group(self, group: str) -> str | None:
        return self.match.groupdict().get(group)

    def _has(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.name[self.match.start() :], re.IGNORECASE))

    @property
    def is_side(self) -> bool:
        return self._has(self.producer.side)

    @property
    def holds_one_thing(self) -> bool:
        """Whether the name says what the file holds, which may be a side product."""
        return self._group("layer") is not None

    @property
    def sensor(self) -> Sensor | None:
        sensors = self.producer.sensors.items()
        return next((SENSORS[name] for pattern, name in sensors if self._has(pattern)), None)

    @property
    def platform(self) -> str:
        return (self._group("platform") or "").lower()

    @property
    def time(self) -> datetime | None:
        year, day = self._group("year"), self._group("day")
        if not (year and day and 0 < int(day) <= 366 and int(year)):
            return None
        return datetime(int(year), 1, 1, tzinfo=UTC) + timedelta(int(day) - 1)

    @property
    def rank(self) -> int | None:
        """Its kind's place in the order of preference. None for a layer that all kinds share."""
        kind = self._group("kind")
        return None if kind is None else self.producer.kinds.index(kind.lower())

    @property
    def scene(self) -> str:
        """The part of the name that the scene's other files share."""
        spans = [self.match.span(g) for g in ("kind", "layer") if self._group(g) is not None]
        kept = (c for at, c in enumerate(self.name) if not any(a <= at < b for a, b in spans))
        return re.sub(r"([_.])_+", r"\1", "".join(kept)).strip("_.")

    def layers(self, count: int) -> list[str] | None:
        """The names of a file's ``count`` bands. None where the file's name leaves them open."""
        for pattern, order in self.producer.stacks:
            if self._has(pattern) and order.count(",") + 1 == count:
                return order.split(",")
        if (layer := self._group("layer")) is None:
            return None
        for pattern, name in self.producer.layers.items():
            if known := re.fullmatch(pattern, layer, re.IGNORECASE):
                layer = known.expand(name)
        return [layer] + ["-"] * (count - 1) if count <= 1 + self.producer.data_mask else None


@lru_cache(maxsize=4096)
def named_by(name: str) -> Named | None:
    """The first producer whose naming a file's name, without its suffix, follows."""
    for producer in PRODUCERS:
        if match := re.search(producer.names, name, re.IGNORECASE):
            return Named(producer, name, match)
    return None


def producer_of(asset: Asset) -> Producer | None:
    """That of a file, on its own or in an archive."""
    named = named_by(PurePosixPath(asset.name).stem)
    return named.producer if named else None
