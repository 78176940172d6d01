"""Reading a chunk's observations into a stack."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import combinations

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.machine.shares import part
from cloudfree.machine.spare_cores import share_out
from cloudfree.plan.sizing import stack_bytes
from cloudfree.rasters.kernels import keep_whole
from cloudfree.rules import Stack
from cloudfree.rules.sorting import percentile
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import NODATA
from cloudfree.steps.masking import clear_pixels, cloud_distance, left_out, make_mask
from cloudfree.steps.stack_storage import MOST_PART_BYTES, StackStorage, open_storage
from cloudfree.steps.tiling import Subset
from cloudfree.steps.turns import (
    clear_shares,
    enough_of,
    readable_pixels,
    stopping_rule,
    turns,
    wanted_passes,
)
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored

#: The share of a chunk's compositing that goes to reading, for the progress bar.
_READING = 0.8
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


def _beside_cloud(
    workspace: Workspace, each: Pass, chunk: Subset, wanted: np.ndarray
) -> np.ndarray:
    """bool (rows, columns): where interpolation would draw on a pixel that is not clear."""
    from scipy.ndimage import maximum_filter

    plan, window = workspace.plan, chunk.window.grown(workspace.plan.interpolated)
    number = next(
        n for n, other in workspace.passes.touching(chunk).items() if other.name == each.name
    )
    (rejected, unseen), side = left_out(workspace, chunk, number), 2 * plan.interpolated + 1
    # Where the masks see nothing, there is mostly no value either, and so nothing to draw on.
    if (unseen := unseen & maximum_filter(np.pad(wanted, plan.interpolated), side)).any():
        rejected = rejected | (
            workspace.reader.bands(each.scenes, plan.reads[:1], window, unseen)[1] > 0
        )
    return maximum_filter(rejected, side)[chunk.window.within(window)]


def read_pass(
    workspace: Workspace, each: Pass, chunk: Subset, wanted: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fill int16 (plane, pixel) with bands and then indices. Returns uint8 (pixel,) origins."""
    reads = workspace.plan.reads
    bands = out[: len(reads)].reshape(len(reads), *chunk.window.shape)
    reader = workspace.output_reader
    if workspace.plan.interpolated and workspace.masking.masks:
        reader = reader.bilinear(_beside_cloud(workspace, each, chunk, wanted))
    _, origin = reader.bands(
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
    wanted = wanted_passes(workspace.plan, workspace.passes.touching(chunk), mask)
    order, countdown = turns(workspace, chunk, wanted)

    def fill(slot: int, at: int, needed: np.ndarray) -> np.ndarray:
        with storage.filling(slot) as (values, origin), part(_READING / len(wanted)):
            origin[:] = read(wanted[at][1], needed, values)
        return origin

    def readable(at: int) -> np.ndarray:
        return readable_pixels(workspace, chunk, mask, wanted[at][0])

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
    wanted = wanted_passes(plan, passes, mask)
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
