"""What a source is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Protocol

from shapely.geometry.base import BaseGeometry

from cloudfree.io.dates import widened
from cloudfree.io.filters import Condition, Exclusion
from cloudfree.io.locations import is_url
from cloudfree.io.providers import access_for
from cloudfree.io.store import Store
from cloudfree.rasters.local_files import local_version
from cloudfree.rasters.remote_files import with_version
from cloudfree.sensors import Sensor
from cloudfree.sensors.scene import Asset, Scene, Skipped


@dataclass(frozen=True)
class Query:
    """The settings of a job that finding its scenes depends on."""

    #: Mostly one. Several that are files or folders are read as if a glob had matched them.
    sources: tuple[str, ...]
    store: Store
    #: ``--sensor``, and its name as typed, which may also name a satellite or a product.
    sensor: Sensor | None
    sensor_name: str
    collections: tuple[str, ...]
    start: date | None
    end: date | None
    #: In degrees, and the flag that gave it, for messages.
    region: BaseGeometry | None
    region_flag: str
    resolution: float | None
    #: For plain files that do not name their bands, and for dates that read two ways.
    band_order: tuple[str, ...]
    date_order: str | None
    #: The job's output folder. What cloudfree wrote there is never a scene.
    out: str
    #: Refuses a search for more pixels x passes than the job allows.
    check_size: Callable[[float], None]
    #: Scenes up to this many days before ``start`` and after ``end`` are listed as history.
    history: int = 0
    #: ``--query``, ``--exclude`` and ``--tile``.
    conditions: tuple[Condition, ...] = ()
    exclusions: tuple[Exclusion, ...] = ()
    tile: str | None = None

    @property
    def source(self) -> str:
        return self.sources[0]

    def with_history(self) -> "Query":
        """The query whose dates hold the history too."""
        start, end = widened(self.start, self.end, self.history)
        return replace(self, start=start, end=end, history=0)

    def covers(self, day: date) -> bool:
        """Whether a day lies from ``start`` to ``end``, both included."""
        return (self.start or day) <= day <= (self.end or day)


@dataclass
class Listing:
    """Scenes, and the things that looked like scenes but could not be made into one."""

    scenes: list[Scene] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    #: Scenes of the same sensor and region, from the days round the job's own.
    history: list[Scene] = field(default_factory=list)
    #: For the run's warnings.
    notes: list[str] = field(default_factory=list)

    def add(self, found: Scene | Skipped) -> None:
        if isinstance(found, Scene):
            self.scenes.append(found)
        else:
            self.skipped.append(found)


class Source(Protocol):
    """Lists scenes. It may list more than the query asks for, since ``find_scenes`` filters."""

    def __call__(self, query: Query) -> Listing | None:
        """Return None if ``query.source`` is not of this kind."""


def raster_at(location: str, store: Store) -> Asset:
    """A file that the user named, on disk or remote, as it is now."""
    if not is_url(location):
        return Asset(href=location, version=local_version(location))
    return with_version(Asset(href=location, access=access_for(location)), store, with_sides=False)
