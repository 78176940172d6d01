"""What a source is asked, and what it answers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from shapely.geometry.base import BaseGeometry

from cloudfree.scene import Scene, Skipped
from cloudfree.selection import Selection
from cloudfree.sensors import Sensor
from cloudfree.store import Store

_SIDECARS = (".aux.xml", ".ovr", ".msk")


@dataclass(frozen=True)
class Query:
    """A job, with its region in degrees and its sensor, where it gives them."""

    job: Selection
    region: BaseGeometry | None
    sensor: Sensor | None
    store: Store


@dataclass
class Listing:
    """Scenes, and the things that looked like scenes but could not be made into one."""

    scenes: list[Scene] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)

    def add(self, found: Scene | Skipped) -> None:
        if isinstance(found, Scene):
            self.scenes.append(found)
        else:
            self.skipped.append(found)


class Source(Protocol):
    """Lists scenes. It may list more than the query asks for, since ``find_scenes`` filters."""

    def __call__(self, query: Query) -> Listing | None:
        """Return None if ``query.job.source`` is not of this kind."""


def local_version(path: str | Path) -> str:
    """A text that changes when a file or its GDAL sidecars do."""
    stamps = []
    for suffix in ("", *_SIDECARS):
        try:
            stat = Path(f"{path}{suffix}").stat()
        except OSError:
            continue
        # The change time catches an edit that kept the size and put the modification time back.
        stamps.append(f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}")
    return " ".join(stamps) or "missing"
