"""Reading a chunk's observations into a stack, and fetching ahead what that will need."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import combinations

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.machine.shares import part
from cloudfree.machine.spare_cores import share_out
from cloudfree.plan import Plan
from cloudfree.plan.sizing import stack_bytes
from cloudfree.rasters.kernels import keep_whole, look_up
from cloudfree.rasters.reader import Request
from cloudfree.rules import Rule, Stack
from cloudfree.rules.selectors import InOrder
from cloudfree.rules.sorting import percentile
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA
from cloudfree.steps.enough import Countdown, choice_for
from cloudfree.steps.masking import clear_pixels, cloud_distance, make_mask, mask_key
from cloudfree.steps.stack_storage import MOST_PART_BYTES, StackStorage, open_storage
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored

#: The share of a chunk's compositing that goes to reading, for the progress bar.
_READING = 0.8
#: A square of this side, this clear by the quality layer, is seldom rejected whole by a mask.
_LIKELY_SIDE, _LIKELY_SHARE = 256, 0.9
_WATER_PERCENT, _WATER_DN = 20, 300

#: Does as ``read_pass`` for one chunk, from a pass's number, the pixels wanted and the output.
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


@lru_cache(maxsize=64)
def clear_shares(workspace: Workspace, period: int) -> dict[int, float]:
    """By pass number, the share of what it saw of the region that the mask keeps."""
    totals: dict[int, np.ndarray] = {}
    for chunk in workspace.tiling.chunks(period):
        record = make_mask(workspace, chunk).record
        for number, *pixels in zip(
            workspace.passes.touching(chunk), record["clear"], record["seen"], strict=True
        ):
            totals[number] = totals.get(number, 0) + np.array(pixels)
    return {number: float(clear / max(seen, 1)) for number, (clear, seen) in totals.items()}


def stopping_rule(plan: Plan, rules: Sequence[Rule]) -> InOrder | None:
    """The job's one rule, if it needs no more of a pixel than its first clear observation."""
    (rule, *others), job = rules, plan.job
    needs_more = others or job.water or job.one_a_day or job.fits_through_time
    return rule if isinstance(rule, InOrder) and not needs_more else None


def _wanted(plan: Plan, numbers: Iterable[int], mask: Stored) -> list[tuple[int, int]]:
    """The place in the mask and the number of each pass to read, oldest first."""
    return [
        (place, n)
        for place, n in enumerate(numbers)
        if plan.job.water or mask.record["clear"][place]
    ]


def enough_of(plan: Plan, rules: Sequence[Rule]) -> int | None:
    """``--enough``, unless the rule stops sooner by itself."""
    return None if stopping_rule(plan, rules) else plan.job.enough


def _turns(
    workspace: Workspace, chunk: Subset, wanted: Sequence[tuple[int, int]]
) -> tuple[Sequence[int], Countdown | None]:
    """The order in which to read ``wanted``, and a countdown unless every pixel takes all."""
    if enough := enough_of(workspace.plan, workspace.rules):
        at_of = {number: at for at, (_, number) in enumerate(wanted)}
        numbers, chosen, quota = choice_for(workspace, chunk, enough)
        countdown = Countdown(chunk.window, quota, len(at_of.keys() & numbers[:chosen]), enough)
        return [at_of[number] for number in numbers if number in at_of], countdown
    if not (rule := stopping_rule(workspace.plan, workspace.rules)):
        return range(len(wanted)), None
    shares = clear_shares(workspace, chunk.period) if rule.uses_clear_share else {}
    order = rule.order([shares.get(number, 0) for _, number in wanted])
    return order, Countdown(chunk.window, np.ones(chunk.window.shape, np.uint16), len(order), 1)


def _readable(workspace: Workspace, chunk: Subset, mask: Stored, place: int) -> np.ndarray:
    """bool (rows, columns). ``--water`` looks at what the mask rejects too."""
    if workspace.plan.job.water:
        return workspace.clip.inside_or_all(chunk.window)
    return clear_pixels(mask, place, chunk.window)


def _download(workspace: Workspace, chunk: Subset, needs: Iterable[tuple[int, np.ndarray]]) -> None:
    """Fetch the blocks under each pass's bool (rows, columns), from the scenes that own them."""
    passes, layer = workspace.passes.touching(chunk), workspace.masking.quality_layer

    def requests() -> Iterator[Request]:
        for number, needed in needs:
            scenes = passes[number].scenes if needed.any() else ()
            rights = workspace.reader.ownership(scenes, chunk.window, layer)
            for scene, (owned, _) in zip(scenes, rights, strict=True):
                own = needed if owned is None else needed & owned
                if own.any():
                    yield scene, workspace.plan.reads, own

    workspace.output_reader.download(requests(), chunk.window)


def download_clear(workspace: Workspace, chunk: Subset) -> None:
    """Fetch the bands' blocks that hold a pixel which will be read."""
    mask = make_mask(workspace, chunk)
    wanted = _wanted(workspace.plan, workspace.passes.touching(chunk), mask)

    def needs() -> Iterator[tuple[int, np.ndarray]]:
        order, countdown = _turns(workspace, chunk, wanted)
        for place, number in (wanted[at] for at in order):
            needed = _readable(workspace, chunk, mask, place)
            if countdown:
                countdown.count(needed := countdown.needed(needed))
            yield number, needed

    _download(workspace, chunk, needs())


def download_likely(workspace: Workspace, chunk: Subset) -> None:
    """Before a slow mask is made, fetch the blocks in which the quality layer has clear ground."""
    plan, masking, window = workspace.plan, workspace.masking, chunk.window
    quality = workspace.reader.sensor.quality_layer(masking.quality_layer or "")
    if not quality or masking.is_quick or plan.job.enough or stopping_rule(plan, workspace.rules):
        return
    if workspace.store.has(mask_key(workspace, chunk)):
        return
    is_clear, inside = ~np.isin(quality.classes, [*CLOUDY, NO_CLASS]), workspace.clip.inside(window)

    def needs() -> Iterator[tuple[int, np.ndarray]]:
        for number, each in workspace.passes.touching(chunk).items():
            clear = look_up(is_clear, workspace.reader.quality(each.scenes, quality.name, window))
            needed = np.zeros(window.shape, bool)
            for square in window.squares(_LIKELY_SIDE):
                own = square.within(window)
                needed[own] = (
                    min(square.shape) == _LIKELY_SIDE and clear[own].mean() > _LIKELY_SHARE
                )
            yield number, needed if inside is None else needed & inside

    _download(workspace, chunk, needs())


def read_pass(
    workspace: Workspace, each: Pass, chunk: Subset, wanted: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fill int16 (plane, pixel) with bands and then indices. Returns uint8 (pixel,) origins."""
    reads = workspace.plan.reads
    bands = out[: len(reads)].reshape(len(reads), *chunk.window.shape)
    _, origin = workspace.output_reader.bands(
        each.scenes, reads, chunk.window, wanted, bands, workspace.masking.quality_layer
    )
    for plane, name in enumerate(workspace.plan.planes[len(reads) :], start=len(reads)):
        out[plane] = INDICES[name].of(out, reads)
    return origin.reshape(-1)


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


def _read_passes(
    workspace: Workspace, chunk: Subset, mask: Stored, storage: StackStorage, read: PassReader
) -> list[tuple[int, int]]:
    """Fill the storage. Returns the place in the mask and the number of each pass that it has."""
    wanted = _wanted(workspace.plan, workspace.passes.touching(chunk), mask)
    order, countdown = _turns(workspace, chunk, wanted)

    def fill(slot: int, at: int, needed: np.ndarray) -> np.ndarray:
        with storage.filling(slot) as (values, origin), part(_READING / len(wanted)):
            origin[:] = read(wanted[at][1], needed, values)
        return origin

    def readable(at: int) -> np.ndarray:
        return _readable(workspace, chunk, mask, wanted[at][0])

    if not countdown:
        # A series holds its passes for one reader at a time, as a file does.
        in_turn = workspace.plan.job.fits_through_time or not storage.is_in_memory
        share_out(lambda at: fill(at, at, readable(at)), order, alone=in_turn)
        return wanted
    filled: list[int] = []
    for at in order:
        needed = countdown.needed(readable(at))
        if needed.any() or not enough_of(workspace.plan, workspace.rules):
            countdown.count(fill(len(filled), at, needed) > 0)
            filled.append(at)
    storage.arrange(np.argsort(filled).tolist())
    return [wanted[at] for at in sorted(filled)]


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


def _stack(
    workspace: Workspace, chunk: Subset, numbers: list[int], values: np.ndarray, count: np.ndarray
) -> Stack:
    return Stack(
        values,
        count,
        workspace.plan.planes,
        workspace.plan.spectral,
        [workspace.plan.target_offset(chunk.period, number) for number in numbers],
        lambda: [clear_shares(workspace, chunk.period)[number] for number in numbers],
        lambda at: cloud_distance(workspace, chunk, numbers[at]).reshape(-1),
        output=workspace.plan.output(chunk.period),
        numbers=numbers,
    )


def read_stacks(
    workspace: Workspace, chunk: Subset, read: PassReader | None = None
) -> Iterator[StackRows]:
    """The chunk's clear observations, from the top, in as many rows at a time as fit in memory.

    Each is overwritten by the next. A job that stops early gets only those that it takes.
    """
    mask, (top, left, bottom, right) = make_mask(workspace, chunk), chunk.window
    plan, passes = workspace.plan, workspace.passes.touching(chunk)
    read = read or (lambda number, *where: read_pass(workspace, passes[number], chunk, *where))
    wanted = _wanted(plan, passes, mask)
    width, planes = right - left, len(plan.planes)
    by_mask = _count_by_mask(mask, chunk.window) if stopping_rule(plan, workspace.rules) else None
    row_bytes = max(stack_bytes(len(wanted), planes) * width, 1)
    size = max(plan.stack_bytes, row_bytes)
    shape, fits = (len(wanted), planes, (bottom - top) * width), size // row_bytes >= bottom - top
    rows = bottom - top if fits else max(1, min(size, MOST_PART_BYTES) // row_bytes)
    with open_storage(shape, size, fits, workspace.store.folder) as storage:
        wanted = _read_passes(workspace, chunk, mask, storage, read)
        numbers = [number for _, number in wanted]
        for first in range(top, bottom, rows):
            window = Window(first, left, min(first + rows, bottom), right)
            own = slice((first - top) * width, (window.bottom - top) * width)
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
            stack = _stack(workspace, Subset(chunk.period, window), numbers, values, count)
            yield StackRows(window, stack, numbers, origins, water)
