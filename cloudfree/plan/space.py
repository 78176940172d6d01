"""How much disk a plan takes: in the store while it runs, and in the output folder."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from cloudfree.masks import Mask
from cloudfree.plan.record import Plan
from cloudfree.plan.sizing import USUAL_CHUNK, straddles_blocks
from cloudfree.rules.base import Selector
from cloudfree.sensors import SENSORS
from cloudfree.text.locations import is_url

#: All periods of a square of this many pixels are made before the next is begun.
SQUARE = 8192
#: A compressed band takes about this share of its raw bytes, and overviews add a third.
_COMPRESSED, _WITH_OVERVIEWS = 0.75, 4 / 3
#: For one pixel and pass, the bytes of a compressed mask, and of a mask's evidence at most.
_MASK, _EVIDENCE, _CELLS = 0.06, 0.3, 0.7
#: The assessment's sample, and what is stored for each chunk whatever its size.
_SAMPLE_PIXELS, _A_CHUNK = 50_000, 4096


@dataclass(frozen=True)
class Space:
    """All in bytes, and all estimates."""

    #: The blocks that one chunk reads, and those that are read for many: by masks and by the check.
    chunk_blocks: float
    shared_blocks: float
    #: What stays in the store to the end of the run.
    results: float
    #: The evidence that is needed at one time.
    evidence: float
    #: The finished files, and the uncompressed drafts that are written at one time.
    output: float
    drafts: float


class _PixelBytes(NamedTuple):
    """Those of one pixel of one period: in the store, in the files, and in the largest file."""

    stored: float
    written: float
    widest: float


def _pixel_bytes(plan: Plan) -> _PixelBytes:
    bands, images, codes = 2 * len(plan.bands), 0.0, 2.0
    for rule in plan.rules():
        images += bands * (1 + plan.holds_floats(rule)) * (1 + plan.estimates(rule)) + 4 * len(
            rule.gives.deviations
        )
        images += 3 * plan.job.visual
        codes += 8 * isinstance(rule, Selector) + plan.has_flags + 2 * plan.estimates(rule)
    wider = 2 if plan.job.dtype == "float32" else 1
    # Counts, dates and flags vary little from pixel to pixel.
    written = (images * wider * _COMPRESSED + codes / 10) * (1 + plan.job.stack)
    return _PixelBytes(
        images * (1 + (plan.job.fill == "estimate")) + codes / 4, written, bands * wider
    )


def _band_blocks(plan: Plan) -> float:
    """Those that one chunk fetches of one band of one pass."""
    scenes = [
        scene for scene in plan.scenes() if any(is_url(a.href) for a in scene.assets.values())
    ]
    if not scenes:
        return 0
    side = max(plan.chunk * min(plan.coarsening, 4), USUAL_CHUNK)
    side += USUAL_CHUNK * straddles_blocks(plan.grid, plan.extents.values())
    rows, cols = plan.extents[scenes[0].id].shape
    return min(side**2, rows * cols) * 2 * _COMPRESSED


def passes_at_a_pixel(plan: Plan, numbers: tuple[int, ...], pixels: float) -> float:
    """A large region has many passes, each of which covers only a part."""
    extents, passes = plan.extents | plan.history.extents, plan.numbered
    covered: Counter[int] = Counter()
    for number in numbers:
        for scene in passes[number].scenes:
            rows, cols = extents[scene.id].shape
            covered[number] += int(rows * cols / plan.coarsening**2)
    return sum(min(each / pixels, 1) for each in covered.values())


def space_for(plan: Plan, masks: Sequence[Mask]) -> Space:
    """It errs on the high side for the store, and aims at the likely size of the output."""
    height, width = plan.window.shape
    pixels = height * width if plan.clip is None else shapely.from_wkb(plan.clip).area
    pixels = max(
        min(
            pixels, sum(e.shape[0] * e.shape[1] for e in plan.extents.values()) / plan.coarsening**2
        ),
        1,
    )
    each, periods = _pixel_bytes(plan), len(plan.made)
    own = passes_at_a_pixel(plan, tuple(range(len(plan.passes))), pixels)
    deepest = max(plan.periods, key=lambda period: len(period.passes) + len(period.history))
    at_once = passes_at_a_pixel(plan, deepest.passes + deepest.history, pixels)
    evidence = sum(_EVIDENCE + _CELLS * bool(mask.base) for mask in masks)
    chunks = periods * (pixels / plan.chunk**2 + 1)
    sample = min(pixels, _SAMPLE_PIXELS) * own * 2 * len(plan.planes)
    reading = own if plan.job.fits_through_time else passes_at_a_pixel(plan, deepest.passes, pixels)
    layers = {layer for mask in masks for layer in mask.layers}
    for_masks = sum(not SENSORS[plan.sensor].quality_layer(layer) for layer in layers)
    one_band = _band_blocks(plan)
    return Space(
        chunk_blocks=one_band * reading * len(plan.reads),
        shared_blocks=one_band * (at_once * for_masks + own),
        results=pixels * (periods * each.stored + own * _MASK * bool(masks))
        + sample
        + chunks * _A_CHUNK,
        evidence=min(pixels, 2 * SQUARE**2)
        * (own if plan.job.fits_through_time else at_once)
        * evidence,
        output=pixels * periods * each.written * _WITH_OVERVIEWS,
        drafts=min(height * width, plan.job.file_size**2) * (each.widest + 2) * _WITH_OVERVIEWS,
    )
