"""Composite: reduce a chunk's clear observations by each rule, and store the results."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.store import Stored, make_key
from cloudfree.methods.rules import Rule
from cloudfree.rasters.block_cache import ReadBlocks, read_directly
from cloudfree.sensors.scene import Pass
from cloudfree.steps.observations import Observations, PassReader, StackRows
from cloudfree.steps.passes import MOST_CHUNKS_KEPT
from cloudfree.steps.plan import Plan
from cloudfree.steps.results import output_bands
from cloudfree.steps.tiling import SampleLayout, Subset

_VERSION = 2
#: The values of a product's flags layer. 0 is a pixel that was seen in its period.
FLAGS = {"nearest": 1, "least-cloudy": 2, "water": 3, "estimate": 4}

#: By name. The last axis of each is the pixel.
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class ChunkKeys:
    """Where a chunk's count, its sample for assessment, and its image for each rule are kept."""

    count: str
    sample: str
    images: dict[str, str]
    #: By name, whatever else the chunk is not finished without.
    more: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reduction:
    """A chunk before its gaps are filled."""

    #: The passes that were read, and the ids of their scenes.
    numbers: list[int]
    scenes: list[str]
    #: By scene id, its clear observations.
    given: Counter[str]
    #: uint16 (pixel,): the number of clear observations.
    count: np.ndarray
    #: By rule: ``values`` and any ``deviations`` or ``formulas`` as in ``Reduced``, and from a
    #: selector ``source``, int16 places in ``scenes`` or -1.
    products: dict[str, Arrays]
    #: A few small patches of the stack, so that assessing it needs no second read.
    sample: Arrays
    #: As in ``StackRows``.
    water: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class Patch:
    """Values for pixels that take them from elsewhere than their rule."""

    #: One of ``FLAGS``.
    flag: str
    #: bool (pixel,), and int16 (plane, pixel) for those pixels.
    where: np.ndarray
    values: np.ndarray
    #: For single observations, int16 (pixel,): the place in ``scenes`` of each one's scene id.
    source: np.ndarray | None = None
    scenes: Sequence[str] = ()


class Filler(Protocol):
    """Fills gaps with single observations."""

    def identity(self, chunk: Subset) -> Any:
        """All that it depends on beside the period's own passes. JSON-like."""

    def fill(self, chunk: Subset, gaps: np.ndarray) -> Patch:
        """For bool (rows, columns) ``gaps``."""


def _product(rule: Rule, strip: StackRows, passes: Sequence[Pass]) -> Arrays:
    reduced = rule.reduce(strip.stack)
    arrays = {"values": reduced.values}
    if reduced.picked is not None:
        firsts = np.cumsum([0, *(len(each.scenes) for each in passes)], dtype=np.int16)
        firsts[-1] = -1
        arrays["source"] = source = firsts.take(reduced.picked)
        for place in (place for place, each in enumerate(passes) if len(each.scenes) > 1):
            source += (reduced.picked == place) * (strip.origins[place].astype(np.int16) - 1)
    if reduced.deviations is not None:
        arrays["deviations"] = reduced.deviations
    if reduced.formulas is not None:
        arrays["formulas"] = reduced.formulas
    return arrays


def _sample(layout: SampleLayout, strip: StackRows) -> Arrays:
    rows, cols = layout.pixels_in(strip.window)
    at = strip.window.places(rows, cols)
    return {"places": np.stack([rows, cols]), "values": strip.stack.values.take(at, axis=2)}


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _all_joined(parts: Sequence[Mapping[str, np.ndarray]]) -> Arrays:
    return {name: _joined([part[name] for part in parts]) for name in parts[0]}


def patched(
    plan: Plan, rule: Rule, reduced: Arrays, scenes: Sequence[str], patches: Sequence[Patch]
) -> tuple[dict[str, Any], Arrays]:
    """A rule's record and layers, from its product. A pixel takes the first patch that has it."""
    values, arrays = reduced["values"], {k: v for k, v in reduced.items() if k != "values"}
    flags, scenes = np.zeros(values.shape[1], np.uint8), list(scenes if "source" in arrays else ())
    for patch in patches:
        own = patch.where & (flags == 0)
        np.copyto(values, patch.values, where=own)
        flags[own] = FLAGS[patch.flag]
        if "source" in arrays:
            arrays["source"][own] = -1 if patch.source is None else patch.source[own] + len(scenes)
        scenes += patch.scenes
    arrays["image"] = output_bands(plan, rule, values)
    # A pixel that was filled has the formulas of its filled bands.
    for name, formula in zip(plan.formulas, arrays.pop("formulas", ()), strict=False):
        np.copyto(arrays["image"][plan.bands.index(name)], formula, where=flags == 0)
    if plan.has_flags:
        arrays["flags"] = flags
    return {"scenes": scenes}, arrays


class Composites:
    """The chunks of a plan's images. A key follows from all that decides the pixels."""

    def __init__(self, observations: Observations, filler: Filler | None = None) -> None:
        self._observations, self._masks, self._filler = observations, observations.masks, filler
        self.plan, self.store = observations.plan, observations.reader.store
        self.rules, self.tiling, self.passes = (
            self.plan.rules(),
            self._masks.tiling,
            self._masks.passes,
        )
        #: Those of all that is made from the chunk's own pixels, before any correction.
        self.own_keys = lru_cache(maxsize=MOST_CHUNKS_KEPT)(self._own_keys)

    def _rule_identity(self, chunk: Subset, rule: Rule) -> Any:
        numbers, order, offsets = list(self.passes.touching(chunk)), None, None
        if rule.takes.clear_share:
            shares = self._masks.clear_shares(chunk.period)
            order = sorted(range(len(numbers)), key=lambda at: -shares[numbers[at]])
        if rule.takes.cloud_reach:
            offsets = [self.plan.target_offset(chunk.period, number) for number in numbers]
        return rule.identity(self.plan.output(chunk.period)), order, offsets

    def _identity(self, chunk: Subset) -> list[Any]:
        """All that decides which observations a chunk has."""
        job, stops = self.plan.job, self._observations.stopping_rule
        return [
            (_VERSION, self._masks.key(chunk), job.water, job.one_a_day, job.fill),
            [self.passes.identity(each) for each in self.passes.touching(chunk).values()],
            stops and self._rule_identity(chunk, stops),
            [each and each.identity(chunk) for each in (self._observations.chooser, self._filler)],
        ]

    def _own_keys(self, chunk: Subset) -> ChunkKeys:
        plan, count = self.plan, make_key("counts", self._identity(chunk))
        output = (plan.bands, plan.spectral, plan.planes, plan.terms, plan.job.index)
        images = {
            rule.name: make_key("composites", count, output, self._rule_identity(chunk, rule))
            for rule in self.rules
        }
        sample = make_key("assessments", "sample", count, plan.planes, self.tiling.sample.identity)
        return ChunkKeys(count, sample, images)

    def keys(self, chunk: Subset) -> ChunkKeys:
        """Those of the finished chunk."""
        return self.own_keys(chunk)

    def image_keys(self, period: int, rule: Rule) -> list[str]:
        """Identifies a rule's whole image."""
        return [self.keys(chunk).images[rule.name] for chunk in self.tiling.chunks(period)]

    def _has(self, keys: ChunkKeys) -> bool:
        """The count is small enough to be read, and so checked."""
        others = (keys.sample, *keys.images.values(), *keys.more.values())
        return all(map(self.store.has, others)) and bool(self.store.get(keys.count))

    def is_stored(self, chunk: Subset) -> bool:
        """Whether the chunk needs no more work."""
        return self._has(self.keys(chunk))

    def is_read(self, chunk: Subset) -> bool:
        """Whether the chunk needs no scene to be read, though its gaps may need correcting."""
        return self._has(self.own_keys(chunk))

    def read_for(self, chunk: Subset) -> dict[Subset, Subset]:
        """The chunks whose scenes this one reads, each with the window whose mask it needs."""
        return {chunk: chunk}

    def make(
        self, chunk: Subset, progress: Progress = UNSHOWN, blocks: ReadBlocks = read_directly
    ) -> dict[str, Any]:
        """Store whatever the chunk lacks, and return its tally."""
        keys = self.keys(chunk)
        rules = [rule for rule in self.rules if not self.store.has(keys.images[rule.name])]
        if not rules and self.store.has(keys.sample) and (counted := self.store.get(keys.count)):
            return counted.record["tally"]
        return self._make(chunk, rules, progress, blocks)

    def _make(
        self, chunk: Subset, rules: Sequence[Rule], progress: Progress, blocks: ReadBlocks
    ) -> dict[str, Any]:
        passes = self.passes.touching(chunk)

        def read(number: int, wanted: np.ndarray, out: np.ndarray) -> np.ndarray:
            return self._observations.read(passes[number], chunk, wanted, out, blocks)

        reduction = self._reduce(chunk, rules, read, progress)
        patches, tally = self._fill(chunk, reduction)
        for rule in rules:
            product = reduction.products[rule.name]
            self._store_image(
                chunk, rule, *patched(self.plan, rule, product, reduction.scenes, patches)
            )
        return self._store_count(chunk, reduction, tally)

    def _reduce(
        self, chunk: Subset, rules: Sequence[Rule], read: PassReader, progress: Progress = UNSHOWN
    ) -> Reduction:
        """Read the chunk once, for all of these rules. Each stack is there only for a moment."""
        touching, given = self.passes.touching(chunk), Counter[str]()
        counts, samples, waters, products = [], [], [], defaultdict(list)
        for strip in self._observations.stacks(chunk, read, progress):
            passes = [touching[number] for number in strip.numbers]
            for each, origin in zip(passes, strip.origins, strict=True):
                for own, scene in enumerate(each.scenes, start=1):
                    given[scene.id] += int(np.count_nonzero(origin == own))
            for rule in rules:
                products[rule.name].append(_product(rule, strip, passes))
            counts.append(strip.stack.count)
            samples.append(_sample(self.tiling.sample, strip))
            waters += [strip.water] if strip.water else []
        water = [_joined(each) for each in zip(*waters, strict=True)]
        return Reduction(
            strip.numbers,
            [scene.id for each in passes for scene in each.scenes],
            given,
            _joined(counts),
            {name: _all_joined(parts) for name, parts in products.items()},
            _all_joined(samples),
            (water[0], water[1]) if water else None,
        )

    def _fill(self, chunk: Subset, reduction: Reduction) -> tuple[list[Patch], dict[str, Any]]:
        """The patches of water and of gaps, and the chunk's tally.

        That is a histogram of counts, and by scene id: pixels given, and its pass's seen and clear.
        """
        inside, touching = self.tiling.clip.inside(chunk.window), self.passes.touching(chunk)
        usage = {
            scene.id: [reduction.given[scene.id], *pixels]
            for number, pixels in self._masks.pixel_counts(chunk).items()
            for scene in touching[number].scenes
        }
        count = reduction.count if inside is None else reduction.count[inside.reshape(-1)]
        tally = {"histogram": np.bincount(count, minlength=1).tolist(), "usage": usage, "filled": 0}
        patches = [Patch("water", *reduction.water)] if reduction.water else []
        if self._filler:
            gaps = reduction.count.reshape(chunk.window.shape) == 0
            patches.append(
                patch := self._filler.fill(chunk, gaps if inside is None else gaps & inside)
            )
            assert patch.source is not None
            pixels = np.bincount(patch.source[patch.where], minlength=len(patch.scenes))
            tally["filled"] = int(pixels.sum())
            for name, given in zip(patch.scenes, pixels.tolist(), strict=True):
                usage.setdefault(name, [0, 0, 0])[0] += given
        return patches, tally

    def _store_image(
        self, chunk: Subset, rule: Rule, record: dict[str, Any], arrays: Arrays
    ) -> None:
        shaped = {name: each.reshape(-1, *chunk.window.shape) for name, each in arrays.items()}
        self.store.put(self.own_keys(chunk).images[rule.name], record, shaped)

    def _store_count(
        self, chunk: Subset, reduction: Reduction, tally: dict[str, Any]
    ) -> dict[str, Any]:
        keys, named = self.own_keys(chunk), [self.plan.passes[n].name for n in reduction.numbers]
        self.store.put(keys.sample, {"passes": named}, reduction.sample)
        count = reduction.count.reshape(1, *chunk.window.shape)
        self.store.put(keys.count, {"tally": tally}, {"count": count})
        return tally

    def load(self, chunk: Subset, key: str) -> Stored:
        """One of the chunk's objects, made again if it is gone or damaged."""
        while not (stored := self.store.get(key)):
            self.make(chunk)
        return stored

    def image(self, period: int, rule: str, window: Window) -> Stored:
        """A rule's layers for one chunk."""
        return self.load(chunk := Subset(period, window), self.keys(chunk).images[rule])
