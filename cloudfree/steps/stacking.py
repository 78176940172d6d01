"""Reading a chunk's observations into a stack, and fetching ahead what that will need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import combinations

import numpy as np

from cloudfree.classes import NODATA
from cloudfree.grid import Window
from cloudfree.indices import INDICES
from cloudfree.plan.sizing import stack_bytes
from cloudfree.rasters.kernels import keep_whole
from cloudfree.rasters.reader import Request
from cloudfree.rules import Stack
from cloudfree.rules.selectors import InOrder
from cloudfree.rules.sorting import percentile
from cloudfree.scene import Pass
from cloudfree.steps.masking import clear_pixels, cloud_distance, make_mask
from cloudfree.steps.pile import Pile, open_pile
from cloudfree.steps.workspace import Unit, Workspace
from cloudfree.store import Stored

_WATER_PERCENT, _WATER_DN = 20, 300
_MOST_PART_BYTES = 128 * 2**20  # once a stack is in a file, holding more of it gains nothing


@dataclass
class Observed:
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
def clear_shares(space: Workspace, period: int) -> dict[int, float]:
    """By pass number, the share of what it saw of the region that the mask keeps."""
    totals: dict[int, np.ndarray] = {}
    for unit in space.units(period):
        record = make_mask(space, unit).record
        for number, *pixels in zip(
            space.passes(unit), record["clear"], record["seen"], strict=True
        ):
            totals[number] = totals.get(number, 0) + np.array(pixels)
    return {number: float(clear / max(seen, 1)) for number, (clear, seen) in totals.items()}


def stopping_rule(space: Workspace) -> InOrder | None:
    """The job's one rule, if it needs no more of a pixel than its first clear observation."""
    (rule, *others), job = space.rules, space.job
    return (
        rule if isinstance(rule, InOrder) and not (others or job.water or job.one_a_day) else None
    )


def _wanted(space: Workspace, unit: Unit, mask: Stored) -> list[tuple[int, int]]:
    """The place in the mask and the number of each pass to read, oldest first."""
    return [
        (place, n)
        for place, n in enumerate(space.passes(unit))
        if space.job.water or mask.record["clear"][place]
    ]


def _reading_order(
    space: Workspace, unit: Unit, wanted: Sequence[tuple[int, int]]
) -> Sequence[int]:
    rule = stopping_rule(space)
    if rule is None:
        return range(len(wanted))
    shares = clear_shares(space, unit.period) if rule.uses_clear_share else {}
    return rule.order([shares.get(number, 0) for _, number in wanted])


def download_clear(space: Workspace, unit: Unit) -> int:
    """Fetch the bands' blocks that hold a pixel which will be read. Returns the bytes fetched."""
    mask, passes = make_mask(space, unit), space.passes(unit)
    wanted = _wanted(space, unit, mask)

    def requests() -> Iterator[Request]:
        pending = space.inside_or_all(unit.window)
        for place, number in (wanted[at] for at in _reading_order(space, unit, wanted)):
            needed = (
                pending if space.job.water else pending & clear_pixels(mask, place, unit.window)
            )
            if stopping_rule(space):
                pending = pending & ~needed
            claims = space.reader.claims(passes[number].scenes, unit.window, space.referee)
            for scene, (owned, _) in zip(passes[number].scenes, claims, strict=True):
                own = needed if owned is None else needed & owned
                if own.any():
                    yield scene, space.plan.reads, own

    return space.reader.download(requests(), unit.window)


def read_pass(
    space: Workspace, each: Pass, unit: Unit, wanted: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Fill int16 (plane, pixel) with bands and then indices. Returns uint8 (pixel,) origins."""
    reads = space.plan.reads
    bands = out[: len(reads)].reshape(len(reads), *unit.window.shape)
    _, origin = space.reader.bands(each.scenes, reads, unit.window, wanted, bands, space.referee)
    for plane, name in enumerate(space.planes[len(reads) :], start=len(reads)):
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
    space: Workspace, values: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    swir = np.ascontiguousarray(values[:, space.planes.index("swir22"), None])
    dark = (percentile(swir, count, _WATER_PERCENT, exact=True)[0] < _WATER_DN) & (count > 0)
    return dark, percentile(values, count, _WATER_PERCENT)


def lateness(space: Workspace, period: int, number: int) -> float:
    """How long after the target date a pass was, as a share of the period's length."""
    span, target = space.plan.periods[period], space.job.target_date
    day, length = space.plan.passes[number].time.date(), (span.end - span.start).days + 1
    middle = datetime.combine(span.start, time()) + timedelta((length - 1) / 2)
    if target:  # it stands for that day of every year
        near = (
            datetime.combine(target, time())
            + timedelta(round(365.25 * (day.year + step - target.year)))
            for step in (-1, 0, 1)
        )
        middle = min(near, key=lambda each: abs(each.date() - day))
    return (datetime.combine(day, time()) - middle) / timedelta(min(length, 365))


def _read_passes(space: Workspace, unit: Unit, mask: Stored, pile: Pile) -> np.ndarray | None:
    """Fill the pile. If reading stops early, returns uint16 (pixel,): the mask's clear views."""
    passes, wanted, window = space.passes(unit), _wanted(space, unit, mask), unit.window
    pending = space.inside_or_all(window)
    offered = np.zeros(pending.size, np.uint16) if stopping_rule(space) else None
    for at in _reading_order(space, unit, wanted):
        place, number = wanted[at]
        clear = pending if space.job.water else clear_pixels(mask, place, window)
        with pile.filling(at) as (values, origin):
            needed = clear if offered is None else clear & pending
            origin[:] = read_pass(space, passes[number], unit, needed, values)
            if offered is not None:
                offered += clear.reshape(-1)
                pending = pending & (origin == 0).reshape(window.shape)
    return offered


def _keep_latest_of_day(days: Sequence[date], values: np.ndarray, origins: np.ndarray) -> None:
    for at, later in combinations(range(len(days)), 2):
        if days[at] == days[later]:
            _keep(values[at], origins[at], values[later, 0] == NODATA)


def _stack(
    space: Workspace, unit: Unit, numbers: list[int], values: np.ndarray, count: np.ndarray
) -> Stack:
    return Stack(
        values,
        count,
        space.planes,
        space.plan.spectral,
        [lateness(space, unit.period, number) for number in numbers],
        lambda: [clear_shares(space, unit.period)[number] for number in numbers],
        lambda at: cloud_distance(space, unit, numbers[at]).reshape(-1),
    )


def read_stacks(space: Workspace, unit: Unit) -> Iterator[Observed]:
    """The chunk's clear observations, from the top, in as many rows at a time as fit in memory.

    Each is overwritten by the next. A rule that stops early gets only those that it will take.
    """
    mask, (top, left, bottom, right) = make_mask(space, unit), unit.window
    wanted, width, planes = _wanted(space, unit, mask), right - left, len(space.planes)
    numbers = [number for _, number in wanted]
    row_bytes = max(stack_bytes(len(wanted), planes) * width, 1)
    size = max(space.plan.stack_bytes, row_bytes)
    shape, fits = (len(wanted), planes, (bottom - top) * width), size // row_bytes >= bottom - top
    rows = bottom - top if fits else max(1, min(size, _MOST_PART_BYTES) // row_bytes)
    with open_pile(shape, size, fits, space.store.folder) as pile:
        offered = _read_passes(space, unit, mask, pile)
        for first in range(top, bottom, rows):
            window = Window(first, left, min(first + rows, bottom), right)
            own = slice((first - top) * width, (window.bottom - top) * width)
            (values, origins), water = pile.part(own.start, own.stop), None
            if space.job.water:
                water = _water(space, values, _count(origins))
                for at, (place, _) in enumerate(wanted):
                    clear = clear_pixels(mask, place, unit.window).reshape(-1)
                    _keep(values[at], origins[at], clear[own])
            if space.job.one_a_day:
                days = [space.plan.passes[number].time.date() for number in numbers]
                _keep_latest_of_day(days, values, origins)
            count = _count(origins)
            count = count if offered is None else offered[own] * (count > 0)
            stack = _stack(space, Unit(unit.period, window), numbers, values, count)
            yield Observed(window, stack, numbers, origins, water)
