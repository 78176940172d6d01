"""Checking a composite against the passes outside its period, read coarsely and with no mask."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cloudfree.accuracy.sample import Ground, Looks
from cloudfree.errors import SceneError
from cloudfree.geo.grid import Window
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import NODATA
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.history import checked_bands
from cloudfree.steps.tiling import Subset, spread

_CELL = 4  # pixels a side, of which a composite must have three quarters to be compared
_SQUARE, _MOST_SQUARES = 512, 64  # cells that are read at a time, and how many such are read
#: Reading goes no further from the period once two passes agree on this share of the cells.
_SETTLED = 0.9
#: The most haze, in DN, at which one pass alone is taken for ground, and what the air adds to it.
_CLEAR_HAZE, _AIR_HAZE = 500, 600


class Check(NamedTuple):
    """bool (pixel,): where history shows the ground, and the image departs from it."""

    known: np.ndarray
    cloud: np.ndarray
    shadow: np.ndarray
    #: Brighter or darker than one side alone: a change on the ground, or a flaw.
    changed: np.ndarray


def nearest_first(plan: Plan, period: int) -> list[list[int]]:
    """The numbers of the period's history, before it and after it."""
    span, passes = plan.periods[period], plan.numbered
    ordered = sorted(span.history, key=lambda n: (passes[n].time, passes[n].scenes[0].platform))
    before = [n for n in ordered if passes[n].time.date() < span.start]
    return [before[::-1], [n for n in ordered if passes[n].time.date() > span.end]]


@dataclass
class Outside:
    """The ground before and after a period, on the cells that hold the sample's pixels."""

    plan: Plan
    reader: Reader
    index: PassIndex
    period: int
    #: (2, pixel): the rows and columns of the sample.
    places: np.ndarray
    #: By number, the passes that were read. All periods have the same sample, and so share this.
    known: dict[int, np.ndarray]
    #: How many passes saw any of it.
    passes: int = 0
    #: By scene id, why it could not be read.
    failed: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        plan = self.plan
        self._bands = checked_bands(plan.reads)
        self._cells, self._cell_of = np.unique(self.places // _CELL, axis=1, return_inverse=True)
        squares = np.unique(self._cells // _SQUARE, axis=1, return_inverse=True)[1]
        groups = [np.flatnonzero(squares == n) for n in range(squares.max(initial=-1) + 1)]
        self._groups = spread(groups, _MOST_SQUARES)
        at_surface = SENSORS[plan.sensor].top_of_atmosphere is False
        self._clear_haze = _CLEAR_HAZE + _AIR_HAZE * (not at_surface)
        sides = nearest_first(plan, self.period) if self._bands else []
        found = self.reader.store.limits.map(self._side, sides, 2 if self.index.is_remote else 1)
        self._sides = [ground for ground, _ in found if ground]
        self.passes = sum(seeing for _, seeing in found)

    def _read(self, number: int) -> np.ndarray:
        """int16 (band, cell)."""
        values = np.full((len(self._bands), self._cells.shape[1]), NODATA, np.int16)
        reader = self.reader.of_cells(_CELL)
        for group in self._groups:
            cells = self._cells[:, group]
            window = Window(*cells.min(axis=1).tolist(), *(cells.max(axis=1) + 1).tolist())
            subset = Subset(self.period, Window(*(edge * _CELL for edge in window)))
            if each := self.index.touching(subset, history=True).get(number):
                requests = ((scene, self._bands, None) for scene in each.scenes)
                reader.download(requests, window)
                found = reader.bands(each.scenes, self._bands, window)[0]
                values[:, group] = found[:, cells[0] - window.top, cells[1] - window.left]
        return values

    def _shows_ground(self, ground: Ground) -> np.ndarray:
        """One clear-looking pass will do. Ground that looks like cloud must be seen twice."""
        return (ground.looks.haze < self._clear_haze) | (ground.passes >= 2)

    def _side(self, numbers: Sequence[int]) -> tuple[Ground | None, int]:
        """What these passes show, the nearest first, and how many of those read saw any of it."""
        passes, ground = [], None
        for number in numbers:
            try:
                if number not in self.known:
                    self.known[number] = self._read(number)
            except SceneError as error:
                self.failed |= error.reasons
                continue
            passes.append(self.known[number])
            looks = Looks.of(np.stack(passes), self._bands)
            assert looks is not None
            ground = Ground.of(looks)
            settled = (ground.passes >= 2) & (ground.looks.haze < self._clear_haze)
            if settled.sum() >= _SETTLED * max(int(np.count_nonzero(ground.passes)), 1):
                break
        return ground, sum(bool((each != NODATA).any()) for each in passes)

    def check(self, made: np.ndarray) -> Check:
        """Compare int16 (plane, pixel). A flaw must show against each side that has the ground."""
        planes, filled = self.plan.planes, made[0] != NODATA
        if not self._sides:
            return Check(*np.zeros((4, filled.size), bool))
        pixels = np.bincount(self._cell_of, filled)
        sums = [np.bincount(self._cell_of, made[planes.index(n)] * filled) for n in self._bands]
        whole = pixels >= 0.75 * _CELL**2
        looks = Looks.of(np.where(whole, sums / np.maximum(pixels, 1), np.nan), self._bands)
        assert looks is not None
        shown = np.array([self._shows_ground(side) for side in self._sides])
        # Passes that agree are still cloud if the other side, or the image, has far less haze.
        image = Ground(looks, pixels)
        for own, side, other in zip(shown, self._sides, self._sides[::-1], strict=True):
            own &= ~other.flaws(side.looks)[0] | side.is_white
            own &= ~image.flaws(side.looks)[0]
        known = shown.any(axis=0) & whole
        flaws = np.array([side.flaws(looks) for side in self._sides]) | ~shown[:, None]
        cloud, shadow = flaws.all(axis=0) & known
        changed = (np.array([side.differs(looks) for side in self._sides]) & shown).any(axis=0)
        return Check(*(each[self._cell_of] & filled for each in (known, cloud, shadow, changed)))
