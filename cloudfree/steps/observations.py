"""Observations: which pixels of which passes a chunk takes, fetching them, and reading them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import combinations

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.store import Store, Stored
from cloudfree.methods.rules import Stack
from cloudfree.methods.rules.selectors import InOrder
from cloudfree.methods.rules.sorting import percentile
from cloudfree.rasters import Reader
from cloudfree.rasters.block_cache import ReadBlocks, read_directly
from cloudfree.rasters.kernels import keep_whole, look_up
from cloudfree.rasters.reader import Request
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA
from cloudfree.steps.enough import Chooser, Countdown
from cloudfree.steps.masking import Masks, clear_pixels
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.sizing import stack_bytes
from cloudfree.steps.stack_storage import StackStorage, open_storage
from cloudfree.steps.tiling import Subset

#: The share of a chunk's compositing that goes to reading, for the progress bar.
_READING = 0.8
#: ``--water``: this percentile of SWIR 2 is under so many DN, and of each band takes its place.
_WATER_PERCENT, _WATER_DN = 20, 300
#: A square of this side, this clear by the quality layer, is seldom rejected whole by a mask.
_LIKELY_SIDE, _LIKELY_SHARE = 256, 0.9

#: As ``Observations.read`` for one chunk, from a pass's number, the pixels wanted and the output.
PassReader = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


@dataclass
class StackRows:
    """The stack of some rows of a chunk, and what goes with it."""

    window: Window
    stack: Stack
    #: For each place in the stack, the pass's number.
    numbers: list[int]
    #: uint8 (place, pixel): which scene of the pass gave the pixel, from 1, or 0.
    origins: np.ndarray
    #: With ``--water``: the pixels of water, and int16 (plane, pixel) to put there.
    water: tuple[np.ndarray, np.ndarray] | None = None


def _count(origins: np.ndarray) -> np.ndarray:
    count = np.zeros(origins.shape[1], np.uint16)
    for origin in origins:
        count += origin > 0
    return count


def _keep(values: np.ndarray, origin: np.ndarray, kept: np.ndarray) -> None:
    kept = (kept & (origin > 0)).view(np.uint8)
    keep_whole(values, kept)
    origin *= kept


def _water(
    planes: Sequence[str], values: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    swir = np.ascontiguousarray(values[:, planes.index("swir22"), None])
    dark = (percentile(swir, count, _WATER_PERCENT, exact=True)[0] < _WATER_DN) & (count > 0)
    return dark, percentile(values, count, _WATER_PERCENT)


def _count_by_mask(mask: Stored, window: Window) -> np.ndarray:
    """uint16 (pixel,): the clear observations, for a rule that has not read them all."""
    count = np.zeros(window.shape, np.uint16)
    for place in range(len(mask.record["clear"])):
        count += clear_pixels(mask, place, window)
    return count.reshape(-1)


def _keep_latest_of_day(days: Sequence[date], values: np.ndarray, origins: np.ndarray) -> None:
    for at, later in combinations(range(len(days)), 2):
        if days[at] == days[later]:
            _keep(values[at], origins[at], values[later, 0] == NODATA)


class Observations:
    """The bands of a plan's passes, where its ``masks`` keep them. All of them are read here."""

    def __init__(self, plan: Plan, masks: Masks, reader: Reader) -> None:
        self.plan, self.masks, self._passes, self._clip = (
            plan,
            masks,
            masks.passes,
            masks.tiling.clip,
        )
        #: Takes the nearest pixel, as the masks do.
        self.nearest, job = reader, plan.job
        #: Follows ``--resampling``.
        self.reader = reader.bilinear() if job.resampling == "bilinear" else reader
        rule, *others = plan.rules()
        needs_more = others or job.water or job.one_a_day or job.fits_through_time
        #: The job's one rule, if it needs no more of a pixel than its first clear observation.
        self.stopping_rule = rule if isinstance(rule, InOrder) and not needs_more else None
        #: For ``--enough``, unless that rule stops sooner.
        self.chooser = None
        if job.enough and not self.stopping_rule:
            self.chooser = Chooser(plan, masks, reader.store, job.enough)

    @classmethod
    def of(cls, plan: Plan, store: Store, without: Collection[str] = ()) -> "Observations":
        """Under the job's own masks, leaving out the scenes whose ids are in ``without``."""
        reader = plan.reader(store)
        return cls(plan, Masks(plan, plan.masks(store), reader, PassIndex(plan, without)), reader)

    def _wanted(self, chunk: Subset, mask: Stored) -> list[tuple[int, int]]:
        """The place in the mask and the number of each pass to read, oldest first."""
        every, clear = enumerate(self._passes.touching(chunk)), mask.record["clear"]
        return [(place, n) for place, n in every if self.plan.job.water or clear[place]]

    def _order(
        self, chunk: Subset, wanted: Sequence[tuple[int, int]]
    ) -> tuple[Sequence[int], Countdown | None]:
        """The order in which to read ``wanted``, and a countdown unless every pixel takes all."""
        if self.chooser:
            at_of = {number: at for at, (_, number) in enumerate(wanted)}
            numbers, chosen, quota = self.chooser.choice(chunk)
            chosen = len(at_of.keys() & numbers[:chosen])
            countdown = Countdown(chunk.window, quota, chosen, self.chooser.enough)
            return [at_of[number] for number in numbers if number in at_of], countdown
        if not (rule := self.stopping_rule):
            return range(len(wanted)), None
        shares = self.masks.clear_shares(chunk.period) if rule.takes.clear_share else {}
        order = rule.order([shares.get(number, 0) for _, number in wanted])
        return order, Countdown(chunk.window, np.ones(chunk.window.shape, np.uint16), len(order), 1)

    def _readable(self, chunk: Subset, mask: Stored, place: int) -> np.ndarray:
        """bool (rows, columns). ``--water`` looks at what the mask rejects too."""
        if self.plan.job.water:
            return self._clip.inside_or_all(chunk.window)
        return clear_pixels(mask, place, chunk.window)

    def download(
        self, chunk: Subset, needs: Iterable[tuple[int, np.ndarray]], progress: Progress = UNSHOWN
    ) -> list[str]:
        """Fetch the blocks under each pass's bool (rows, columns). Returns their keys."""
        passes, layer = self._passes.touching(chunk), self.masks.quality_layer

        def requests() -> Iterator[Request]:
            for number, needed in needs:
                scenes = passes[number].scenes if needed.any() else ()
                rights = self.nearest.ownership(scenes, chunk.window, layer)
                for scene, (owned, _) in zip(scenes, rights, strict=True):
                    own = needed if owned is None else needed & owned
                    if own.any():
                        yield scene, self.plan.reads, own

        return self.reader.download(requests(), chunk.window, progress)

    def download_clear(self, chunk: Subset, progress: Progress) -> list[str]:
        """Fetch the blocks that hold a pixel which will be read."""
        wanted = self._wanted(chunk, mask := self.masks.make(chunk))

        def needs() -> Iterator[tuple[int, np.ndarray]]:
            order, countdown = self._order(chunk, wanted)
            for place, number in (wanted[at] for at in order):
                needed = self._readable(chunk, mask, place)
                if countdown:
                    countdown.count(needed := countdown.needed(needed))
                yield number, needed

        return self.download(chunk, needs(), progress)

    @property
    def can_guess_blocks(self) -> bool:
        """Whether the mask is slow, and a quality layer says sooner which blocks will be read."""
        stops_early = self.chooser or self.stopping_rule
        return bool(self.masks.quality_layer) and not (self.masks.is_quick or stops_early)

    def download_likely(self, chunk: Subset) -> list[str]:
        """Until the mask is made, fetch the blocks in which the quality layer has clear ground."""
        quality = SENSORS[self.plan.sensor].quality_layer(self.masks.quality_layer or "")
        if not quality or self.masks.has(chunk):
            return []
        window, is_clear = chunk.window, ~np.isin(quality.classes, [*CLOUDY, NO_CLASS])
        inside = self._clip.inside(window)

        def needs() -> Iterator[tuple[int, np.ndarray]]:
            for number, each in self._passes.touching(chunk).items():
                # JPEG 2000 tiles fetched in two rounds take a third more of CDSE's quota.
                if each.scenes[0].assets[quality.name].href.partition("?")[0].endswith(".jp2"):
                    continue
                clear = look_up(is_clear, self.nearest.quality(each.scenes, quality.name, window))
                needed = np.zeros(window.shape, bool)
                for square in window.squares(_LIKELY_SIDE):
                    own = square.within(window)
                    needed[own] = np.count_nonzero(clear[own]) > _LIKELY_SHARE * _LIKELY_SIDE**2
                yield number, needed if inside is None else needed & inside

        return self.download(chunk, needs())

    def _beside_cloud(self, each: Pass, chunk: Subset, wanted: np.ndarray) -> np.ndarray:
        """bool (rows, columns): where interpolation would draw on a pixel that is not clear."""
        from scipy.ndimage import maximum_filter

        near, touching = self.plan.interpolated, self._passes.touching(chunk)
        number = next(n for n, other in touching.items() if other.name == each.name)
        window, side = chunk.window.grown(near), 2 * near + 1
        rejected, unseen = self.masks.left_out(chunk, number)
        # Where the masks see nothing, there is mostly no value either, and so nothing to draw on.
        if (unseen := unseen & maximum_filter(np.pad(wanted, near), side)).any():
            origin = self.nearest.bands(each.scenes, self.plan.reads[:1], window, unseen)[1]
            rejected = rejected | (origin > 0)
        return maximum_filter(rejected, side)[chunk.window.within(window)]

    def read(
        self,
        each: Pass,
        chunk: Subset,
        wanted: np.ndarray,
        out: np.ndarray,
        blocks: ReadBlocks = read_directly,
    ) -> np.ndarray:
        """Fill int16 (plane, pixel) with bands and then indices. Returns uint8 (pixel,) origins."""
        reads, reader = self.plan.reads, self.reader.through(blocks)
        bands = out[: len(reads)].reshape(len(reads), *chunk.window.shape)
        if self.plan.interpolated and self.masks.used:
            reader = reader.bilinear(self._beside_cloud(each, chunk, wanted))
        layer = self.masks.quality_layer
        _, origin = reader.bands(each.scenes, reads, chunk.window, wanted, bands, layer)
        for plane, name in enumerate(self.plan.planes[len(reads) :], start=len(reads)):
            out[plane] = INDICES[name].of(out, reads)
        return origin.reshape(-1)

    def _read_passes(
        self,
        chunk: Subset,
        mask: Stored,
        storage: StackStorage,
        read: PassReader,
        progress: Progress,
    ) -> list[tuple[int, int]]:
        """Fill the storage. Returns the place in the mask and the number of each pass in it."""
        order, countdown = self._order(chunk, wanted := self._wanted(chunk, mask))

        def fill(slot: int, at: int, needed: np.ndarray) -> np.ndarray:
            with storage.filling(slot) as (values, origin), progress.part(_READING / len(wanted)):
                origin[:] = read(wanted[at][1], needed, values)
            return origin

        def fill_whole(at: int) -> None:
            fill(at, at, self._readable(chunk, mask, wanted[at][0]))

        if not countdown:
            # A series holds its passes for one reader at a time, as a file does.
            if storage.is_in_memory and not self.plan.job.fits_through_time:
                self.reader.store.limits.share_out(fill_whole, order)
            else:
                list(map(fill_whole, order))
            return wanted
        filled: list[int] = []
        for at in order:
            needed = countdown.needed(self._readable(chunk, mask, wanted[at][0]))
            if needed.any() or not self.chooser:
                countdown.count(fill(len(filled), at, needed) > 0)
                filled.append(at)
        storage.arrange(np.argsort(filled).tolist())
        return [wanted[at] for at in sorted(filled)]

    def _stack(
        self, chunk: Subset, numbers: list[int], values: np.ndarray, count: np.ndarray
    ) -> Stack:
        return Stack(
            values,
            count,
            self.plan.planes,
            self.plan.spectral,
            [self.plan.target_offset(chunk.period, number) for number in numbers],
            lambda: [self.masks.clear_shares(chunk.period)[number] for number in numbers],
            lambda at: self.masks.cloud_distance(chunk, numbers[at]).reshape(-1),
            output=self.plan.output(chunk.period),
            numbers=numbers,
        )

    def stacks(self, chunk: Subset, read: PassReader, progress: Progress) -> Iterator[StackRows]:
        """The chunk's clear observations, from the top, in as many rows at a time as fit in memory.

        Each is overwritten by the next. A job that stops early gets only those that it takes.
        """
        plan, mask, (top, left, bottom, right) = self.plan, self.masks.make(chunk), chunk.window
        shape = (len(self._wanted(chunk, mask)), len(plan.planes), *chunk.window.shape)
        by_mask = _count_by_mask(mask, chunk.window) if self.stopping_rule else None
        a_pixel, folder = stack_bytes(*shape[:2]), self.reader.store.folder
        with open_storage(shape, a_pixel, plan.stack_bytes, folder) as (storage, rows):
            wanted = self._read_passes(chunk, mask, storage, read, progress)
            numbers = [number for _, number in wanted]
            for first in range(top, bottom, rows):
                window = Window(first, left, min(first + rows, bottom), right)
                own = slice((first - top) * (right - left), (window.bottom - top) * (right - left))
                (values, origins), water = storage.part(own.start, own.stop), None
                if plan.job.water:
                    water = _water(plan.planes, values, _count(origins))
                    for at, (place, _) in enumerate(wanted):
                        clear = clear_pixels(mask, place, chunk.window).reshape(-1)
                        _keep(values[at], origins[at], clear[own])
                if plan.job.one_a_day:
                    days = [plan.passes[number].time.date() for number in numbers]
                    _keep_latest_of_day(days, values, origins)
                count = _count(origins)
                count = count if by_mask is None else by_mask[own] * (count > 0)
                stack = self._stack(Subset(chunk.period, window), numbers, values, count)
                yield StackRows(window, stack, numbers, origins, water)
