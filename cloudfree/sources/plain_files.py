"""Opening plain rasters and cubes' variables, and finding when each band was taken."""

import time as clock
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from cloudfree.errors import InputError, ReadError
from cloudfree.io.dates import AmbiguousDateError, find_time
from cloudfree.io.hosts import back_off
from cloudfree.io.text import read_text
from cloudfree.rasters import Header, read_header
from cloudfree.rasters.base import OWN_TAG
from cloudfree.sensors.scene import Asset, Skipped
from cloudfree.sources.base import Query
from cloudfree.sources.producers import Named, named_by

_DATE_TAGS = ("SENSING_TIME", "ACQUISITION_DATE", "DATE_ACQUIRED", "PRODUCT_START_TIME")
_TIMELINES = ("timeline", "timeline.txt", "dates.txt")

_ATTEMPTS = 3
NO_DATE = "has no date. Put one such as 2024-06-30 in the file's or its folder's name"


def _find(text: str, where: Path, date_order: str | None) -> datetime | None:
    try:
        return find_time(text, date_order)
    except AmbiguousDateError as error:
        raise InputError(f"{where}: {error}. Give --date-order dmy or --date-order mdy.") from None


def own_time(path: Path, header: Header | None, date_order: str | None) -> datetime | None:
    """From the file's name, or else its tags."""
    tags = {key.upper(): value for key, value in header.tags.items()} if header else {}
    texts = (path.stem, *(tags.get(tag, "") for tag in _DATE_TAGS))
    return next(filter(None, (_find(text, path, date_order) for text in texts)), None)


def folder_time(path: Path, root: Path, date_order: str | None) -> datetime | None:
    """From the folders between ``root`` and the file, the nearest first."""
    folders = path.parent.relative_to(root).parts
    texts = (*reversed(folders), "/".join(folders), root.name)
    return next(filter(None, (_find(text, path, date_order) for text in texts)), None)


def band_times(path: Path, header: Header, date_order: str | None) -> list[datetime] | None:
    """For a file that stacks dates, each band's: from its description, or a timeline beside it."""
    described = [_find(name, path, date_order) for name in header.names]
    if all(described):
        return list(filter(None, described))
    timeline = next(filter(Path.is_file, map(path.with_name, _TIMELINES)), None)
    if timeline is None or len(header.names) == 1 or _find(path.stem, path, date_order):
        return None
    lines = filter(str.strip, read_text(timeline, "timeline").splitlines())
    times = [_find(line, timeline, date_order) for line in lines]
    times = times[1:] if times and times[0] is None else times  # a heading
    if len(times) != len(header.names) or not all(times):
        raise InputError(
            f"{timeline} lists {sum(map(bool, times))} dates, but {path.name} has "
            f"{len(header.names)} bands. Give one date a line for each band."
        )
    return list(filter(None, times))


@dataclass(frozen=True)
class Entry:
    """A raster that was found. In an archive or a cube, its path goes on past the container's."""

    path: Path
    asset: Asset

    @property
    def in_cube(self) -> bool:
        return self.asset.format in ("netcdf", "zarr")

    @property
    def stem(self) -> str:
        return self.path.name if self.in_cube else self.path.stem

    def name(self, root: Path) -> str:
        """The path from the source's folder down, without the suffix."""
        return self.path.with_name(self.stem).relative_to(root).as_posix()

    def named(self, header: Header | None) -> Named | None:
        if not self.in_cube:
            return named_by(self.stem)
        maker = header.tags.get("institution", "") if header else ""
        return named_by(f"{self.asset.name} {maker}")


@dataclass(frozen=True)
class PlainFile:
    """The bands of one date in a file."""

    entry: Entry
    name: str
    header: Header
    named: Named | None
    time: datetime
    dated_by_folder: bool
    #: The description of each band, by its number.
    bands: dict[int, str]

    @property
    def path(self) -> Path:
        return self.entry.path

    @property
    def is_picture(self) -> bool:
        """Whether it is stored as a preview is: three or four bands of 8 bits."""
        return self.header.own_dtype.itemsize == 1 and len(self.header.names) in (3, 4)

    @property
    def is_ours(self) -> bool:
        """Whether cloudfree wrote it."""
        return OWN_TAG in self.header.tags


@dataclass
class Opened:
    """What came of opening the entries."""

    files: list[PlainFile]
    undated: list[tuple[Entry, Header]]
    faulty: list[Skipped]


def _by_date(entry: Entry, header: Header, root: Path, order: str | None) -> Iterator[PlainFile]:
    path, named = entry.path, entry.named(header)
    own: Sequence[datetime | None] = band_times(path, header, order) or [
        (named and named.time) or own_time(path, header, order)
    ] * len(header.names)
    in_folder = None if all(own) else folder_time(path, root, order)
    by_time: dict[datetime, dict[int, str]] = {}
    for number, (time, name) in enumerate(zip(own, header.names, strict=True), start=1):
        if when := time or in_folder:
            # A cube's planes are named by their time, a space, and their band.
            by_time.setdefault(when, {})[number] = (
                name.split(" ", 1)[-1] if entry.in_cube and time else name
            )
    for time, bands in by_time.items():
        yield PlainFile(
            entry,
            entry.name(root),
            header,
            named,
            time,
            own[0] is None and not entry.in_cube,
            bands,
        )


def open_entries(entries: Sequence[Entry], root: Path, query: Query) -> Opened:
    """Read every header, and try those that fail again."""
    opened, order = Opened([], [], []), query.date_order
    for attempt in range(_ATTEMPTS):
        faults = {}
        for entry in entries:
            try:
                header = read_header(entry.asset, query.store)
            except ReadError as error:
                faults[entry] = str(error)
                continue
            dated = list(_by_date(entry, header, root, order))
            opened.files += dated
            opened.undated += [] if dated else [(entry, header)]
        if not (entries := list(faults)):
            break
        clock.sleep(back_off(attempt) * (attempt < _ATTEMPTS - 1))
    for entry, reason in faults.items():
        day = own_time(entry.path, None, order) or folder_time(entry.path, root, order)
        if day is None or query.covers(day.date()):
            opened.faulty.append(
                Skipped(id=entry.name(root), reason=reason, taken=day and day.date())
            )
    return replace(opened, files=sorted(opened.files, key=lambda file: file.name))
