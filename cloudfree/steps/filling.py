"""``--fill``: values for the pixels that have no clear observation in their period.

``nearest`` and ``least-cloudy`` take single observations. ``estimate`` takes the fit through time,
and corrects it by what the period saw nearby. So that this needs no second read, each chunk keeps a
description of its gaps from the other dates, and the same with what was seen on a subgrid.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.limits import Progress
from cloudfree.io.store import Stored, digest, make_key
from cloudfree.methods.rules import Rule
from cloudfree.methods.rules.correcting import (
    DESCRIPTORS,
    Corrector,
    Subgrid,
    reach_of,
    subgrid_pixels,
    subgrid_step,
)
from cloudfree.methods.rules.whittaker import Fit
from cloudfree.rasters.block_cache import ReadBlocks
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NO_DAYS, NODATA, SCALE, as_int16
from cloudfree.steps.compositing import FLAGS, ChunkKeys, Composites, Filler, Patch, Reduction
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.results import output_bands
from cloudfree.steps.series import Fitted, FittedComposites, PassesAround
from cloudfree.steps.tiling import Subset

#: Of the correction by seen pixels.
_VERSION = 1
#: Slopes are not taken across multiples of this, where blocks end, so no block is read for them.
_SLOPE_SQUARE = 1024
_AT_ONCE = 2**17


def composites_for(observations: Observations) -> Composites:
    """The kind that the job's ``--fill`` and rules call for."""
    job = observations.plan.job
    if job.fill == "estimate":
        return EstimatedComposites(observations)
    kind = {"nearest": _NearestDate, "least-cloudy": _LeastCloudy}.get(job.fill)
    filler = kind(observations) if kind else None
    return (FittedComposites if job.fits_through_time else Composites)(observations, filler)


class _SingleObservations(Filler):
    """Of the passes that it tries, a gap takes the one with the least blue."""

    def __init__(self, observations: Observations) -> None:
        self._observations, self._plan, self._masks = (
            observations,
            observations.plan,
            observations.masks,
        )

    @abstractmethod
    def _candidates(
        self, chunk: Subset, gaps: np.ndarray, filled: np.ndarray
    ) -> Iterator[tuple[Pass, np.ndarray]]:
        """Each pass, and the gaps to read in it. All are bool (rows, columns)."""

    def fill(self, chunk: Subset, gaps: np.ndarray) -> Patch:
        planes, scenes, filled = self._plan.planes, list[str](), np.zeros(gaps.size, bool)
        best, source = (
            np.full((len(planes), gaps.size), NODATA, np.int16),
            np.full(gaps.size, -1, np.int16),
        )
        values, blue = np.empty_like(best), planes.index("blue") if "blue" in planes else 0
        for each, wanted in self._candidates(chunk, gaps, filled.reshape(gaps.shape)):
            origin = self._observations.read(each, chunk, wanted, values)
            better = (origin > 0) & (~filled | (values[blue] < best[blue]))
            best[:, better], filled[better] = values[:, better], True
            source[better] = origin[better].astype(np.int16) - 1 + len(scenes)
            scenes += [scene.id for scene in each.scenes]
        return Patch(self._plan.job.fill, filled, best, source, scenes)


class _LeastCloudy(_SingleObservations):
    """From the period's own passes, masked or not."""

    def identity(self, chunk: Subset) -> None:
        return None

    def _candidates(
        self, chunk: Subset, gaps: np.ndarray, filled: np.ndarray
    ) -> Iterator[tuple[Pass, np.ndarray]]:
        if gaps.any():
            yield from ((each, gaps) for each in self._masks.passes.touching(chunk).values())


class _NearestDate(_SingleObservations):
    """From the clear passes within ``--fill-days`` outside the period."""

    def _neighbours(self, chunk: Subset) -> list[tuple[Subset, int, Pass]]:
        """Each with the chunk in its own period, the nearest and then the earliest first."""
        plan, found = self._plan, {}
        for other in (
            Subset(n, chunk.window) for n in range(len(plan.periods)) if n != chunk.period
        ):
            for number, each in self._masks.passes.touching(other).items():
                days = plan.periods[chunk.period].days_to(each.time.date())
                if days <= plan.job.fill_days:
                    found[days, number] = other, number, each
        return [found[each] for each in sorted(found)]

    def identity(self, chunk: Subset) -> Any:
        near = self._neighbours(chunk)
        masks = list(map(self._masks.key, dict.fromkeys(other for other, _, _ in near)))
        return masks, [self._masks.passes.identity(each) for _, _, each in near]

    def _candidates(
        self, chunk: Subset, gaps: np.ndarray, filled: np.ndarray
    ) -> Iterator[tuple[Pass, np.ndarray]]:
        for other, number, each in self._neighbours(chunk):
            if not (left := gaps & ~filled).any():
                return
            yield each, left & self._masks.clear(other, number)


def _in_parts(pixels: int) -> list[slice]:
    """So many pixels a few at a time, since each takes a hundred bytes a plane to work on."""
    return [slice(start, start + _AT_ONCE) for start in range(0, pixels, _AT_ONCE)]


def _describe(found: Fit, window: Window, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """int16 (descriptor x plane, pixel) for some of the grid's pixels, from the window's fit."""
    at, beside = window.places(rows, cols), []
    own = found.values.take(at, axis=1)
    for line, ends, stride in ((rows, window[::2], window.shape[1]), (cols, window[1::2], 1)):
        for step, edge in ((-1, line), (1, line + 1)):
            ends_here = (edge == ends[0]) | (edge == ends[1]) | (edge % _SLOPE_SQUARE == 0)
            values = found.values.take(at + step * stride * ~ends_here, axis=1)
            beside.append(np.where(values == NODATA, own, values).astype(np.int32) - own)
    up, down, left, right = beside
    slopes = np.stack([down - up, right - left, up + down + left + right]).clip(-32767, 32767)
    described = np.concatenate([own[None], found.parts.take(at, axis=2), slopes.astype(np.int16)])
    return described.reshape(DESCRIPTORS * len(own), at.size)


def corrected(
    plan: Plan, corrector: Corrector, rows: np.ndarray, cols: np.ndarray, described: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As ``Corrector.correct``, but int16, and never taken out of what such values can be."""
    planes = len(plan.planes)
    ranges = [(-SCALE, SCALE) if name in INDICES else (0, 32767) for name in plan.planes]
    lowest, highest = np.array(ranges, np.int16).T[..., None]
    values, applied = np.empty((planes, rows.size), np.int16), np.empty(rows.size, np.float32)
    for part in _in_parts(rows.size):
        made, applied[part] = corrector.correct(rows[part], cols[part], described[:, part], planes)
        fitted = described[:planes, part]
        values[:, part] = np.rint(
            made.clip(np.minimum(fitted, lowest), np.maximum(fitted, highest))
        )
    return values, applied


class StoredSubgrid:
    """A period's subgrid, from the parts that its chunks stored. It holds those that it loads."""

    def __init__(
        self,
        plan: Plan,
        chunks_in: Callable[[Window], list[Subset]],
        load: Callable[[Subset], Stored],
    ) -> None:
        self._plan, self._chunks_in = plan, chunks_in
        self._part = cache(lambda chunk: load(chunk).arrays())

    def array(self, name: str, depth: tuple[int, ...], dtype: str, points: Window) -> np.ndarray:
        """(*depth, rows, columns) on a window of points, and 0 where nothing was seen."""
        step = subgrid_step(self._plan.window)
        joined = np.zeros((*depth, *points.shape), dtype)
        window = Window(*(step * n for n in points))
        for chunk in self._chunks_in(window):
            own = chunk.window.in_cells(step)
            if (shared := own.overlap(points)) and (part := self._part(chunk)):
                values, seen = (part[each][..., *shared.within(own)] for each in (name, "trust"))
                np.copyto(joined[..., *shared.within(points)], values, where=seen > 0)
        return joined

    def read(self, rule: Rule, points: Window) -> Subgrid:
        """As a ``Corrector`` takes it."""
        planes = len(self._plan.planes)
        return Subgrid(
            self.array("described", (DESCRIPTORS * planes,), "int16", points),
            self.array(f"seen {rule.name}", (planes,), "int16", points),
            self.array("trust", (), "uint8", points),
        )


class EstimatedComposites(FittedComposites):
    """A finished chunk depends on its neighbours too, whose seen pixels correct its gaps."""

    def __init__(self, observations: Observations) -> None:
        super().__init__(observations)
        self._step = subgrid_step(self.plan.window)
        self._subgrid_identity = lru_cache(maxsize=1024)(self._identify_subgrid)
        #: By period and rule, the regressions at the nodes that neighbouring chunks have in common.
        self._learned: Callable[[int, str], dict[Any, Any]] = lru_cache(maxsize=16)(lambda *_: {})

    def _own_keys(self, chunk: Subset) -> ChunkKeys:
        keys = super()._own_keys(chunk)
        gaps = make_key("estimates", "gaps", keys.count)
        subgrid = make_key("estimates", "subgrid", keys.images, self._step)
        return replace(keys, more={"gaps": gaps, "subgrid": subgrid})

    def _identify_subgrid(self, period: int, window: Window) -> str:
        chunks = self.tiling.chunks_in(period, window)
        return digest(_VERSION, window, [self.own_keys(each).more["subgrid"] for each in chunks])

    def keys(self, chunk: Subset) -> ChunkKeys:
        keys, reach = self.own_keys(chunk), reach_of(chunk.window, self._step)
        subgrid = self._subgrid_identity(chunk.period, reach.overlap(self.plan.window))
        images = {name: make_key("composites", key, subgrid) for name, key in keys.images.items()}
        return ChunkKeys(keys.count, keys.sample, images)

    def _read_window(self, chunk: Window) -> Window:
        """With the pixels beside it, for the slopes."""
        limits = chunk.aligned(_SLOPE_SQUARE).overlap(self.plan.window) or chunk
        return chunk.grown(1).overlap(limits) or chunk

    def _store(
        self, chunk: Subset, around: PassesAround, reduction: Reduction, fitted: Fitted
    ) -> None:
        period, outside, gaps, subgrid = self.plan.periods[chunk.period], fitted.whole, {}, {}
        if self._smooths and period.passes:
            outside = around.fit(chunk.period, period.others)
        if reduction.count.any():
            subgrid = self._seen_on_subgrid(chunk, around, outside, reduction, fitted)
        if fitted.estimated.any():
            rows, cols = chunk.window.pixels(np.flatnonzero(fitted.estimated))
            gaps["described"] = np.empty((DESCRIPTORS * len(outside.values), rows.size), np.int16)
            for part in _in_parts(rows.size):
                gaps["described"][:, part] = _describe(
                    outside, around.window, rows[part], cols[part]
                )
        self.store.put(self.own_keys(chunk).more["subgrid"], {}, subgrid)
        self.store.put(self.own_keys(chunk).more["gaps"], {}, gaps)
        super()._store(chunk, around, reduction, fitted)

    def _seen_on_subgrid(
        self,
        chunk: Subset,
        around: PassesAround,
        outside: Fit,
        reduction: Reduction,
        fitted: Fitted,
    ) -> dict[str, np.ndarray]:
        """``outside`` is the fit without the period's own passes."""
        points, (top, left, bottom, right) = chunk.window.in_cells(self._step), chunk.window
        wanted = subgrid_pixels(
            *points.pixels(np.arange(points.shape[0] * points.shape[1])), self._step
        )
        rows, cols = wanted[0].clip(top, bottom - 1), wanted[1].clip(left, right - 1)
        own, at = chunk.window.places(rows, cols), around.window.places(rows, cols)
        trust = around.weight_in(chunk.period)[at] * (outside.days[at] != NO_DAYS)
        # A cell on the chunk's edge may have its point in the next chunk.
        trust *= (reduction.count[own] > 0) & (rows == wanted[0]) & (cols == wanted[1])
        if reduction.water:
            trust *= ~reduction.water[0][own]
        arrays = {"trust": trust, "described": _describe(outside, around.window, rows, cols)}
        arrays["error"], expected = outside.error.take(at, axis=1), outside.values.take(at, axis=1)
        for rule in self.rules:
            made = fitted.values if rule.takes.series else reduction.products[rule.name]["values"]
            seen = as_int16(made.take(own, axis=1))  # a rule may give no values for the indices
            arrays[f"seen {rule.name}"] = np.where(seen == NODATA, expected, seen)
        return {
            name: each.reshape(*each.shape[:-1], *points.shape) for name, each in arrays.items()
        }

    def subgrid(self, period: int) -> StoredSubgrid:
        def load(chunk: Subset) -> Stored:
            return self._load_own(chunk, self.own_keys(chunk).more["subgrid"])

        return StoredSubgrid(self.plan, partial(self.tiling.chunks_in, period), load)

    def _make(
        self, chunk: Subset, rules: Sequence[Rule], progress: Progress, blocks: ReadBlocks
    ) -> dict[str, Any]:
        """The layer ``corrected`` says how far seen pixels had a say, of 255."""
        tally, own = super()._make(chunk, rules, progress, blocks), self.own_keys(chunk)
        described = self._load_own(chunk, own.more["gaps"]).arrays().get("described")
        subgrid, keys = self.subgrid(chunk.period), self.keys(chunk)
        for rule in rules:
            stored = self._load_own(chunk, own.images[rule.name])
            if described is None:
                self.store.put(keys.images[rule.name], stored.record, bytes(stored.payload))
                continue
            arrays, learned = stored.arrays(), self._learned(chunk.period, rule.name)
            at = np.flatnonzero(arrays["flags"] == FLAGS["estimate"])
            corrector = Corrector(partial(subgrid.read, rule), self.plan.window, learned)
            values, applied = corrected(self.plan, corrector, *chunk.window.pixels(at), described)
            image = arrays["image"].reshape(len(arrays["image"]), -1)
            image[:, at] = output_bands(self.plan, rule, values)
            arrays["corrected"] = np.zeros_like(arrays["flags"])
            arrays["corrected"].reshape(-1)[at] = np.rint(255 * applied)
            self.store.put(keys.images[rule.name], stored.record, arrays)
        return tally
