"""Compositing all the periods of one window in turn, with each pixel's fit through time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import imagecodecs
import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.store import Stored, digest, make_key
from cloudfree.methods.rules import Rule
from cloudfree.methods.rules.whittaker import Fit, Series, fit
from cloudfree.rasters.block_cache import ReadBlocks
from cloudfree.rasters.kernels import box_mean, keep_whole, look_up
from cloudfree.sensors.units import NO_DAYS, NODATA
from cloudfree.steps.compositing import FLAGS, Arrays, Composites, Filler, Patch, Reduction, patched
from cloudfree.steps.masking import Masks, clear_pixels
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.sizing import held_bytes
from cloudfree.steps.results import output_errors
from cloudfree.steps.stack_storage import StackStorage, open_storage
from cloudfree.steps.tiling import Subset

#: Of the weights and the fit.
_VERSION = 1
#: Weight rises over this many pixels from a cloud's edge. With no such feather, the outline of
#: every cloud would show in the fits of the days round it.
_FEATHER = 12
#: Of 255, at the edge itself. Where no other observation is near, this one still decides.
_LEAST = 5
_BY_PERCENT = (255 * (np.minimum(np.arange(256), 100) / 100) ** 2).astype(np.uint8)


def _feathered(plan: Plan, chunk: Subset) -> Subset:
    """The chunk with the surroundings whose mask decides the weights, on it and one pixel round."""
    window = chunk.window.grown(_FEATHER + 1).overlap(plan.window) or chunk.window
    return Subset(chunk.period, window)


class _Weights:
    """How much each pass of a period counts, on a chunk's ``window`` or one a pixel larger."""

    def __init__(self, plan: Plan, masks: Masks, chunk: Subset, window: Window) -> None:
        self._masks, self._own = masks, Subset(chunk.period, window)
        self._around = around = _feathered(plan, chunk)
        self._mask, self._places = masks.make(around), list(masks.passes.touching(around))
        self._outside = ~masks.tiling.clip.inside_or_all(around.window)

    def of(self, number: int) -> np.ndarray:
        """uint8 (rows, columns): 0 unless clear, and else the square of the probability of clear.

        That is 255 for a certainty, and less near a cloud.
        """
        around, part = self._around.window, self._own.window.within(self._around.window)
        clear = clear_pixels(self._mask, self._places.index(number), around)
        weights = clear[part] * np.uint8(255)
        if not weights.any():
            return weights
        if any(mask.decision.threshold is not None for mask in self._masks.used):
            weights = look_up(_BY_PERCENT, self._masks.percent_clear(self._own, number))
        if not (harmless := clear | self._outside).all():
            # Beside a straight edge, half of the square is clear.
            ramp = np.maximum(2 * box_mean(harmless, _FEATHER)[part] - 1, 0)
            weights = (ramp * ramp * weights + np.float32(0.5)).astype(np.uint8)
        return np.maximum(weights, np.uint8(_LEAST)) * clear[part]


def latest_of_each_day(series: Series) -> Series:
    """For ``--one-a-day``: an observation has no weight where a later one of its day has any."""
    weights = series.weights.copy()
    for (place, day), (later, same) in combinations(
        zip(series.places, series.days, strict=True), 2
    ):
        if day == same:
            weights[place] *= series.weights[later] == 0
    return replace(series, weights=weights)


@dataclass(frozen=True)
class _Held:
    place: int
    #: uint8 (rows, columns), as ``Observations.read`` gives them for the chunk. Compressed.
    origins: bytes
    #: By scene id, its clear observations in the chunk.
    given: Counter[str]


class PassesAround:
    """The passes within ``--fill-days`` of one period at a time, on one chunk's window.

    They are held, so that the periods of a series share one read of each.
    """

    def __init__(
        self,
        observations: Observations,
        chunk: Window,
        window: Window,
        storage: StackStorage,
        places: int,
        rows: int,
    ) -> None:
        """``window`` is what is read, which may be a pixel larger. ``rows`` are had at a time."""
        self._observations, self._plan, self._masks = (
            observations,
            observations.plan,
            observations.masks,
        )
        self._chunk, self.window, self._storage, self._rows = chunk, window, storage, rows
        self._free = list(range(places))
        self._held: dict[int, _Held | None] = {}
        self._weights = lru_cache(maxsize=1)(self._weights_of)
        self._sampled = self.window.places(*self._masks.tiling.sample.pixels_in(chunk))
        #: By pass number, the values and weights of the sample's pixels, or None if none is clear.
        self.samples: dict[int, tuple[np.ndarray, np.ndarray] | None] = {}

    def _weights_of(self, period: int) -> _Weights:
        return _Weights(self._plan, self._masks, Subset(period, self._chunk), self.window)

    def move_to(self, period: int) -> None:
        """Let go of the passes that are out of this period's reach, and read those that came in."""
        plan = self._plan
        around = plan.periods[period].around
        for number in self._held.keys() - set(around):
            if held := self._held.pop(number):
                self._free.append(held.place)
        for number in around:
            if number not in self._held:
                self.samples[number] = None
                self._held[number] = self._read(Subset(plan.period_of[number], self.window), number)

    def _read(self, subset: Subset, number: int) -> _Held | None:
        passes, own = self._masks.passes, self._chunk.within(self.window)
        if not (each := passes.touching(subset).get(number)):
            return None
        found = self._weights(subset.period).of(number)
        wanted = found > 0
        if self._plan.job.water:
            wanted = self._masks.tiling.clip.inside_or_all(self.window)
        if not wanted.any():
            return None
        place = self._free.pop()
        with self._storage.filling(place) as (values, weights):
            origins = self._observations.read(each, subset, wanted, values).reshape(found.shape)
            weights[:] = (found * (origins > 0)).reshape(-1)
            self.samples[number] = values.take(self._sampled, axis=1), weights[self._sampled]
        origins, clear, names = origins[own], found[own] > 0, [scene.id for scene in each.scenes]
        given = {name: np.count_nonzero(clear & (origins == n)) for n, name in enumerate(names, 1)}
        if len(names) > 1:  # a scene may touch the pixels beside the chunk, and not the chunk
            inner = passes.touching(Subset(subset.period, self._chunk)).get(number)
            known = {scene.id: n for n, scene in enumerate(inner.scenes if inner else (), 1)}
            origins = np.array([0, *(known.get(name, 0) for name in names)], np.uint8)[origins]
        packed = bytes(imagecodecs.zstd_encode(np.ascontiguousarray(origins), level=1))
        return _Held(place, packed, +Counter({name: int(n) for name, n in given.items()}))

    def read(self, number: int, wanted: np.ndarray, out: np.ndarray) -> np.ndarray:
        """As ``Observations.read`` does for the chunk, from what is held."""
        taken = np.zeros(wanted.size, np.uint8)
        if held := self._held[number]:
            origins = np.frombuffer(imagecodecs.zstd_decode(held.origins), np.uint8)
            taken = origins * wanted.reshape(-1)
            values = self._storage.whole(held.place)[0].reshape(-1, *self.window.shape)
            out.reshape(-1, *wanted.shape)[:] = values[:, *self._chunk.within(self.window)]
        keep_whole(out, (taken > 0).view(np.uint8))
        return taken

    @property
    def given(self) -> Counter[str]:
        """By scene id, the clear observations in the chunk of all the passes that are held."""
        return sum((held.given for held in self._held.values() if held), Counter[str]())

    def _places(self, numbers: Iterable[int]) -> dict[int, int]:
        return {number: held.place for number in numbers if (held := self._held[number])}

    def weight_in(self, period: int) -> np.ndarray:
        """uint8 (pixel,): the weights of the period's own passes, added up to at most 255."""
        total = np.zeros(self.window.shape, np.uint8).reshape(-1)
        for place in self._places(self._plan.periods[period].passes).values():
            total += np.minimum(self._storage.whole(place)[1], 255 - total)
        return total

    def series(self, period: int, numbers: Iterable[int]) -> Iterator[Series]:
        """These passes round the period's day, from the top, as many rows at a time as fit."""
        plan, (height, width), found = self._plan, self.window.shape, self._places(numbers)
        days = [plan.days_from_target(period, number) for number in found]
        for top in range(0, height, self._rows):
            part = self._storage.part(top * width, min(top + self._rows, height) * width)
            series = Series(*part, list(found.values()), days, plan.spectral)
            yield latest_of_each_day(series) if plan.job.one_a_day else series

    def fit(self, period: int, numbers: Iterable[int]) -> Fit:
        """From these passes, on the window that is read."""
        fits = list(map(fit, self.series(period, numbers)))
        if len(fits) == 1:
            return fits[0]
        return Fit(*(np.concatenate(each, axis=-1) for each in zip(*fits, strict=True)))


@dataclass(frozen=True)
class Fitted:
    """A chunk's fit through time. The first arrays are as in ``Fit``."""

    values: np.ndarray
    error: np.ndarray
    days: np.ndarray
    #: bool (pixel,): the pixels that have a fit, and no observation in the period.
    estimated: np.ndarray
    #: The fit on the whole window that was read.
    whole: Fit


def _cropped(values: np.ndarray, window: Window, part: Window) -> np.ndarray:
    """(..., pixel) on part of its window."""
    own = values.reshape(*values.shape[:-1], *window.shape)[..., *part.within(window)]
    return own.reshape(*values.shape[:-1], -1)


def _estimate_layers(plan: Plan, rule: Rule, fitted: Fitted, flags: np.ndarray) -> Arrays:
    """The error and the days are 0 where the value is not from the fit."""
    from_fit = flags == FLAGS["estimate"]
    if rule.takes.series:
        from_fit |= flags == 0
    error, days = output_errors(plan, rule, fitted.values, fitted.error), fitted.days * from_fit
    error *= from_fit
    if (unknown := (fitted.days == NO_DAYS) & (flags != FLAGS["water"])).any():
        error[:, unknown], days[unknown] = NODATA, NO_DAYS
    return {"error": error, "days": days}


class FittedComposites(Composites):
    """For a job that fits through time, whose periods of one window are all made from one read."""

    def __init__(self, observations: Observations, filler: Filler | None = None) -> None:
        super().__init__(observations, filler)
        self._smooths = any(rule.takes.series for rule in self.rules)
        self._weighted = lru_cache(maxsize=8192)(self._weighted_identity)

    def _weighted_identity(self, chunk: Subset) -> str:
        """Identifies the observations of the chunk's own period, and their weights."""
        around = _feathered(self.plan, chunk)
        passes = list(map(self.passes.identity, self.passes.touching(around).values()))
        return digest(_VERSION, chunk.window, self._masks.key(around), passes)

    def _weighted_sample_key(self, chunk: Subset) -> str:
        identity = (self.plan.planes, self.tiling.sample.identity)
        return make_key("assessments", "weighted sample", self._weighted(chunk), identity)

    def _identity(self, chunk: Subset) -> list[Any]:
        plan, near = self.plan, list(map(self._weighted, self.tiling.around(chunk)))
        touching = self.passes.at(_feathered(plan, chunk).window)
        numbers = [number for number in plan.periods[chunk.period].around if number in touching]
        days = [(plan.passes[n].time, plan.days_from_target(chunk.period, n)) for n in numbers]
        # The tally counts the passes round the period as used wherever there is a smoothed pixel.
        return [*super()._identity(chunk), near, days, plan.planes, plan.spectral, self._smooths]

    def read_for(self, chunk: Subset) -> dict[Subset, Subset]:
        return {each: _feathered(self.plan, each) for each in self.tiling.around(chunk)}

    def _make(
        self, chunk: Subset, rules: Sequence[Rule], progress: Progress, blocks: ReadBlocks
    ) -> dict[str, Any]:
        if not self.is_read(chunk):
            self.fit([chunk], progress)
        return self._load_own(chunk, self.own_keys(chunk).count).record["tally"]

    def _load_own(self, chunk: Subset, key: str) -> Stored:
        while not (stored := self.store.get(key)):
            self.fit([chunk])
        return stored

    def _read_window(self, chunk: Window) -> Window:
        return chunk

    def fit(self, chunks: Sequence[Subset], progress: Progress = UNSHOWN) -> None:
        """Store the results of these chunks of one window, reading each pass once for all."""
        plan, own = self.plan, chunks[0].window
        touching = self.passes.at(window := self._read_window(own))
        places = max(len(touching.keys() & plan.periods[each.period].around) for each in chunks)
        shape = (places, len(plan.planes), *window.shape)
        a_pixel, folder = held_bytes(*shape[:2]), self.store.folder
        with open_storage(shape, a_pixel, plan.held_bytes, folder) as (storage, rows):
            around = PassesAround(self._observations, own, window, storage, places, rows)
            for chunk in sorted(chunks):
                with progress.part(1 / len(chunks)):
                    around.move_to(chunk.period)
                    plain = [rule for rule in self.rules if not rule.takes.series]
                    reduction = self._reduce(chunk, plain, around.read)
                    self._store(chunk, around, reduction, self._fitted(chunk, around, reduction))
                self._store_samples(own, around)

    def _fitted(self, chunk: Subset, around: PassesAround, reduction: Reduction) -> Fitted:
        period, is_gap = self.plan.periods[chunk.period], reduction.count == 0
        # In a gap the two fits are the same, since a gap has no observation in the period.
        whole = around.fit(chunk.period, period.around if self._smooths else period.others)
        values, error, days = (_cropped(each, around.window, chunk.window) for each in whole[:3])
        estimated = is_gap & (days != NO_DAYS)
        if reduction.water:
            estimated &= ~reduction.water[0]
        return Fitted(values, error, days if self._smooths else days * is_gap, estimated, whole)

    def _store(
        self, chunk: Subset, around: PassesAround, reduction: Reduction, fitted: Fitted
    ) -> None:
        plan, (patches, tally) = self.plan, self._fill(chunk, reduction)
        for rule in self.rules:
            product = (
                {"values": fitted.values.copy()}
                if rule.takes.series
                else reduction.products[rule.name]
            )
            own = (
                [Patch("estimate", fitted.estimated, fitted.values)] if plan.estimates(rule) else []
            )
            record, arrays = patched(plan, rule, product, reduction.scenes, own + patches)
            if own:
                arrays |= _estimate_layers(plan, rule, fitted, arrays["flags"])
            self._store_image(chunk, rule, record, arrays)
        tally["estimated"] = int(np.count_nonzero(fitted.estimated))
        if plan.job.fill == "estimate":
            tally["filled"] = tally["estimated"]
        if self._smooths or tally["estimated"]:
            inside = self.passes.touching(chunk).values()
            counted = {scene.id for each in inside for scene in each.scenes}
            for name, given in around.given.items():
                if name not in counted:
                    tally["usage"].setdefault(name, [0, 0, 0])[0] += given
        self._store_count(chunk, reduction, tally)

    def _store_samples(self, window: Window, around: PassesAround) -> None:
        """Store the weighted sample of each period all of whose passes have now been read."""
        plan = self.plan
        for number in {plan.period_of[each] for each in around.samples}:
            if set(passes := plan.periods[number].passes) <= around.samples.keys():
                found = {n: own for n in passes if (own := around.samples.pop(n))}
                arrays = {str(place): np.vstack(own) for place, own in enumerate(found.values())}
                key = self._weighted_sample_key(Subset(number, window))
                self.store.put(key, {"passes": [plan.passes[n].name for n in found]}, arrays)

    def weighted_sample(self, chunk: Subset) -> Stored:
        """For each of the period's passes, int16 (plane, pixel) whose last plane is the weight."""
        while not (stored := self.store.get(self._weighted_sample_key(chunk))):
            self.fit(self.tiling.series(chunk.window))
        return stored
