"""Scenes and passes: what every source yields, whatever its files look like."""

from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Literal

from cloudfree.geo.extent import Extent
from cloudfree.io.dates import find_time
from cloudfree.io.locations import file_name, unsigned
from cloudfree.io.store import Record, digest

# A daylit pass lasts under 40 minutes, and the next begins about 100 minutes after it did.
SAME_PASS = timedelta(minutes=45)

#: Of how stripes are dropped, and how cubes are placed and unpacked.
_READING_VERSION = 2

#: How a file is read. "with-mask" is a band and its data mask, and "udm2" is a band for each class.
Format = Literal[
    "raster", "hdf4", "netcdf", "zarr", "msk-classi", "msk-clouds", "with-mask", "udm2"
]


@lru_cache(maxsize=16_384)
def _file_id(href: str, *more: str | None) -> str:
    return digest(unsigned(href), *more)


class Asset(Record):
    """One layer of one scene. Stored value x scale + offset is a reflectance, or a code."""

    href: str
    #: The band's number in the file, from 1.
    index: int = 1
    #: The data set inside an HDF4 file, the variable of a cube, or the member of an archive.
    member: str | None = None
    format: Format = "raster"
    scale: float = 1.0
    offset: float = 0.0
    #: Stored values that mean "no observation", beside the file's own nodata tag.
    fill: tuple[float, ...] = ()
    #: Values that no reflectance can have mean "no observation" too.
    bounded: bool = False
    #: For a quality layer whose file has other codes than the layer's own: their name in CODINGS.
    coding: str = ""
    #: The endings of the side files that a remote file has, such as ".msk".
    side_files: tuple[str, ...] = ()
    #: What the catalogue says. The file's own georeference wins, where it has one.
    extent: Extent | None = None
    #: Changes when the file does: size and times, an ETag, or the catalogue's update time.
    version: str = ""
    #: Its server gave that version, and so can say whether the file has changed since.
    is_watched: bool = False
    #: Which credentials reach it. The name of a way of access, never a secret.
    access: str = "public"
    size: int | None = None
    #: No metadata describes its values, so its tags, the flags and its pixels must.
    plain: bool = False
    #: Its file's scale and offset are a packing, which is undone as it is read.
    packed: bool = False
    #: For a layer of a swath, which has no grid: the file that says where its pixels are.
    located_by: "Asset | None" = None

    @property
    def file_id(self) -> str:
        """Identifies the bytes that are read, whatever is then made of them."""
        swath = [self.located_by.file_id] if self.located_by else []
        return _file_id(self.href, self.version, self.member, self.format, *swath)

    @property
    def content_id(self) -> str:
        """Identifies the pixels that come out."""
        extent = self.extent and (self.extent.crs, self.extent.transform, self.extent.shape)
        values = (self.scale, self.offset, self.fill, self.bounded, self.coding, self.packed)
        return digest(_READING_VERSION, self.file_id, self.index, values, extent)

    @property
    def name(self) -> str:
        """The file's name, and the layer's place in it if it holds several files or variables."""
        inner = self.member if self.format != "hdf4" else None
        return "/".join(filter(None, (file_name(self.href), inner)))


class Scene(Record):
    """One product of one sensor. ``assets`` is keyed by the sensor's layer names."""

    id: str
    sensor: str
    time: datetime
    assets: dict[str, Asset]
    platform: str = ""
    #: In longitude and latitude, as WKT. None where only the files can say.
    footprint: str | None = None
    #: Percent, as the provider states it.
    cloud_cover: float | None = None
    #: Degrees clockwise from north, and degrees above the horizon.
    sun: tuple[float, float] | None = None
    #: Among copies of one pass, the one that sorts last is preferred.
    processing: str = ""
    #: The maker's name for the product, by which copies in two collections are matched.
    product: str = ""
    collection: str = ""
    #: The metadata cannot tell whether the pixels still hold the offset.
    offset_in_doubt: bool = False
    notes: tuple[str, ...] = ()

    @property
    def plain(self) -> bool:
        return any(asset.plain for name, asset in self.assets.items() if ":" not in name)


class Skipped(Record):
    """A scene that was found and not used."""

    id: str
    reason: str
    #: A fault, which ``--strict`` does not allow, as against a scene that was filtered out.
    faulty: bool = True
    #: Set when it is the reason.
    cloud_cover: float | None = None
    #: When the scene was taken, where that is known and its id may not say.
    taken: date | None = None

    @property
    def day(self) -> date | None:
        named = find_time(self.id, "dmy")
        return self.taken or (named and named.date())


class Pass(Record):
    """One overflight. Its scenes, best first, give one observation a pixel between them."""

    time: datetime
    scenes: tuple[Scene, ...]

    @property
    def name(self) -> tuple[str, str]:
        """Its time and its satellite, by which stored samples know it."""
        return self.time.isoformat(), self.scenes[0].platform


def are_together(one: datetime, other: datetime) -> bool:
    """Whether two times are of one pass. Midnight is a bare date, and suits the whole day."""
    if time.min in (one.time(), other.time()):
        return one.date() == other.date()
    return abs(one - other) <= SAME_PASS


def group_passes(scenes: Iterable[Scene]) -> list[Pass]:
    """Group tiles, split halves and reprocessed copies into passes, in order of time."""
    groups: list[list[Scene]] = []
    for scene in sorted(scenes, key=lambda scene: (scene.platform, scene.time)):
        last = groups[-1][-1] if groups else None
        if last and last.platform == scene.platform and are_together(last.time, scene.time):
            groups[-1].append(scene)
        else:
            groups.append([scene])
    passes = []
    for group in groups:
        by_id = sorted(group, key=lambda scene: scene.id)
        best_first = sorted(by_id, key=lambda scene: scene.processing, reverse=True)
        passes.append(Pass(time=group[0].time, scenes=tuple(best_first)))
    return sorted(passes, key=lambda each: (each.time, each.scenes[0].platform))
