"""Fitting the work into ``--memory``, and how much disk it takes."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from cloudfree.errors import InputError
from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Grid, Window, nesting
from cloudfree.io.locations import is_url
from cloudfree.io.machine import cores
from cloudfree.jobs.composite import Job
from cloudfree.methods.masks import Mask
from cloudfree.methods.rules.base import Selector
from cloudfree.sensors import SENSORS
from cloudfree.steps.plan.periods import Period
from cloudfree.steps.plan.record import Plan

#: Python, Prefect, GDAL and numba.
_FIXED_BYTES = 400 * 2**20
#: The same with the buffers of publishing and assessing an image of several chunks.
_PUBLISHING_BYTES = 550 * 2**20
#: Until a period is written, each band of each rule has a sample for its percentiles.
_SAMPLE_BYTES = 2**19
#: For each pixel of a chunk, beside its stack: decoded blocks, masks, indices and results.
_WORKING_BYTES = 48
#: And for scenes on other grids: the blocks round it, and which of their pixels it takes.
_PLACING_BYTES = 48
#: And for each plane of a fit through time: the fits, and the descriptions of gaps.
_FITTING_BYTES = 56
#: The blocks that chunks share get this share of the bytes of the stacks in flight.
_CACHE = 0.5
_MOST_TILE_BYTES = 200 * 2**20
USUAL_CHUNK = 1024
_LEAST_CHUNK = 16
#: The least of a stack that is worth holding while the rest waits in a file.
_LEAST_STACK_BYTES = 16 * 2**20

#: All periods of a square of this many pixels are made before the next is begun.
SQUARE = 8192
#: A compressed band takes about this share of its raw bytes, and overviews add a third.
_COMPRESSED, _WITH_OVERVIEWS = 0.75, 4 / 3
#: For one pixel and pass, the bytes of a compressed mask, and of a mask's evidence at most.
_MASK, _EVIDENCE, _CELLS = 0.06, 0.3, 0.7
#: The assessment's sample, and what is stored for each chunk whatever its size.
_SAMPLE_PIXELS, _A_CHUNK = 50_000, 4096


class Sizes(NamedTuple):
    """The chunk's side, how many chunks fit at once, and the bytes that each has for its stack."""

    chunk: int
    chunks_at_once: int
    stack_bytes: int
    #: And for the passes round a period.
    held_bytes: int
    #: For all chunks together: what they hand on of the blocks that they share.
    cache_bytes: int


def stack_bytes(passes: int, planes: int) -> int:
    """For one pixel: its values, their origins, and a rule's copy of one plane."""
    return passes * (2 * planes + 3)


def held_bytes(passes: int, planes: int) -> int:
    """For one pixel of the passes round a period: its values, and their weights."""
    return passes * (2 * planes + 1)


class Tiles(NamedTuple):
    """The sides of the tiles that are classified and of those of a mask's base, and their bytes."""

    side: int
    base_side: int
    size: float


def size_tiles(masks: Sequence[Mask], periods: Sequence[Period], coarsening: float) -> Tiles:
    """They do not follow ``--memory``, because the classes must not."""

    def held(mask: Mask) -> float:
        """The bytes that a mask which compares passes holds for each pixel."""
        outside = mask.tiles.with_history
        passes = max(
            len(each.passes + each.history if outside else each.passes) for each in periods
        )
        return passes * mask.tiles.bytes_a_pass / mask.tiles.cell**2

    def working(mask: Mask) -> float:
        return (mask.tiles.working_bytes or 6 * len(mask.layers)) + 8 * coarsening**2

    def fitted(own: Sequence[Mask], more: float = 0) -> tuple[int, float]:
        side = min((mask.tiles.longest for mask in own), default=USUAL_CHUNK)
        per_pixel = max(map(working, own), default=0) + more
        while side > 2 * _LEAST_CHUNK and per_pixel * side**2 > _MOST_TILE_BYTES:
            side //= 2
        return side, per_pixel * side**2

    side, size = fitted(masks, max((held(mask) for mask in masks if mask.base), default=0))
    base_side, base_size = fitted([mask.base for mask in masks if mask.base] or masks)
    return Tiles(side, max(base_side, side), max(size, base_size))


def choosing_side(tile: int) -> int:
    """That of the squares for which ``--enough`` chooses passes. Each chunk lies within one."""
    return min(tile, USUAL_CHUNK)


def straddles_blocks(grid: Grid, extents: Collection[Extent]) -> bool:
    """Whether most scenes' blocks are out of step with the chunks, as in a region of many tiles."""
    blocks = grid.of_cells(USUAL_CHUNK)

    def in_step(extent: Extent) -> bool:
        corner = blocks.to_pixels(shapely.Point(extent.transform[2], extent.transform[5]))
        apart = max(abs(each - round(each)) for each in (corner.x, corner.y))
        return nesting(grid, extent) is not None and apart * USUAL_CHUNK < 0.5

    return 2 * sum(n for extent, n in Counter(extents).items() if in_step(extent)) < len(extents)


@dataclass(frozen=True)
class Workload:
    """What the size of a chunk follows from."""

    image: Window
    passes: int
    planes: int
    #: The output's pixel size over the source's, which is read before it is reduced.
    coarsening: float
    straddling: bool
    tiles: Tiles
    #: The most passes that a period's fit through time may use, or 0.
    around: int = 0
    #: The bands of each image, and the periods that one file may hold together.
    bands: int = 0
    stacked: int = 1


def fit_chunk(job: Job, load: Workload) -> Sizes:
    """Each chunk that touches a block decodes it, so the stack gives way first, to a file."""
    working = _WORKING_BYTES + load.planes * (8 + 2 * len(job.rule)) + load.passes / 4
    working += 8 * load.coarsening**2 + _PLACING_BYTES * load.straddling
    working += _FITTING_BYTES * load.planes * bool(load.around)
    # An image's values are held as they are made, as they are stored and as they are written.
    working += 12 * max(load.bands - 4, 0) * len(job.rule) + 8 * load.bands * (load.stacked - 1)
    around = held_bytes(load.around, load.planes)
    samples = _SAMPLE_BYTES * max(load.bands * len(job.rule) - 4, 0)
    deep, room = (
        stack_bytes(load.passes, load.planes) + around,
        job.memory_bytes - _FIXED_BYTES - samples,
    )
    least = max(64 * 2**20, (working + deep) * _LEAST_CHUNK**2, load.tiles.size)
    if max(load.image.shape) > 2 * USUAL_CHUNK:
        least = max(least, _PUBLISHING_BYTES - _FIXED_BYTES)
    if room < least:
        least = (_FIXED_BYTES + samples + least) / 2**20
        raise InputError(f"--memory {job.memory} is too little. Give at least {least + 1:.0f}MB.")

    def pixels(side: int) -> int:
        return math.prod(min(side, each) for each in load.image.shape)

    def fitting(side: int, held: float = _LEAST_STACK_BYTES) -> float:
        """How many chunks fit, if each holds no more than this of its stack."""
        return room / (working * pixels(side) + min(deep * pixels(side), held))

    side, at_once = job.chunk or USUAL_CHUNK, 1 if job.chunk else 2
    # Out of step, a block is decoded 4 times; in chunks of twice the side, 2.25 times.
    enough = min(fitting(2 * side), math.prod(load.image.shape) / (2 * side) ** 2) >= cores()
    # Neither a cluster's chunks nor those of a series can hand their blocks on.
    hands_on = load.straddling and not (job.dask or load.around)
    has_room = fitting(side, (1 + _CACHE) * deep * pixels(side)) >= cores()
    if load.straddling and enough and not (job.chunk or (hands_on and has_room)):
        side, at_once = 2 * side, cores()
    if job.enough:
        side = min(1 << side.bit_length() - 1, choosing_side(load.tiles.side))
    while side > _LEAST_CHUNK and fitting(side) < at_once:
        side = max(side // 2, _LEAST_CHUNK)
    # The passes round a period are held on one more pixel all round.
    stack = deep * pixels(side) + around * 4 * (side + 1)
    if fitting(side, stack) < at_once:
        share = room // cores() - math.ceil(working * pixels(side))
        stack = min(stack, max(share, _LEAST_STACK_BYTES))
    at_once = max(1, int(min(fitting(side, stack), room / (load.tiles.size or 1))))
    # The period's own stack comes first, if it is the smaller part.
    own = min((deep - around) * pixels(side), max(stack // 2, stack * (deep - around) // deep))
    busy = min(at_once, cores())
    spare = max(room - busy * (working * pixels(side) + stack), 0)
    cache = min(spare, _CACHE * busy * max(stack, _LEAST_STACK_BYTES)) * hands_on
    return Sizes(side, at_once, own, stack - own, int(cache))


def size_warnings(job: Job, chunk: int) -> Iterator[str]:
    """Where the job's ``--chunk`` cannot be kept to."""
    if job.chunk and chunk < job.chunk:
        limit = f"--memory {job.memory}" + (" and the squares of --enough" if job.enough else "")
        yield f"--chunk was reduced from {job.chunk} to {chunk} to fit {limit}."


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
