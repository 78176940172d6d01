"""The plan: everything that a worker needs to know of a run, as one stored record."""

from collections.abc import Iterator

from cloudfree.grid import Lattice, Window, nominal_metres
from cloudfree.job import Job
from cloudfree.masks import Offer
from cloudfree.plan.periods import Period
from cloudfree.scene import Extent, Pass, Record, Scene, Skipped
from cloudfree.sensors import SENSORS


class Plan(Record):
    """Windows are in the lattice's pixels."""

    job: Job
    sensor: str
    #: The layers that any scene has, and that most have, from which the masks are built.
    offered: tuple[str, ...]
    usual: tuple[str, ...]
    #: The output's bands, by their common names.
    bands: tuple[str, ...]
    #: The bands that are read. The first ``spectral`` of them lie behind the output.
    reads: tuple[str, ...]
    spectral: int
    lattice: Lattice
    #: The output's pixel size over that of the finest band.
    coarsening: float
    #: The output image.
    window: Window
    #: The part of the lattice that any scene covers, where clouds beyond the image can be seen.
    covered: Window
    #: The region in (column, row), as hexadecimal WKB. None for the scenes' whole extent.
    clip: str | None
    #: The sides of the squares that are composited, and of those that are classified.
    chunk: int
    tile: int
    #: That of the squares on which a mask that compares passes reads them.
    base_tile: int
    #: How many chunks fit in the job's memory at once, and the bytes of stack that each may hold.
    room: int
    stack_bytes: int
    passes: tuple[Pass, ...]
    periods: tuple[Period, ...]
    #: By scene id, where its finest band lies.
    extents: dict[str, Extent]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]

    def scenes(self) -> Iterator[Scene]:
        return (scene for each in self.passes for scene in each.scenes)

    def offer(self) -> Offer:
        metres = nominal_metres(self.lattice.crs, self.lattice.pixel)
        return Offer(
            self.job, SENSORS[self.sensor], frozenset(self.offered), frozenset(self.usual), metres
        )
