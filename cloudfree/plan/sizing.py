"""Fitting the work into ``--memory``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cloudfree.cores import cores
from cloudfree.errors import InputError
from cloudfree.grid import Window
from cloudfree.job import Job
from cloudfree.masks import Mask

#: Python, Prefect, GDAL, numba, and the buffers of publishing.
_FIXED_BYTES = 400 * 2**20
#: For each pixel of a chunk, beside its stack: decoded blocks, masks, indices and results.
_WORKING_BYTES = 48
#: For each cell and pass of a mask that compares passes: its planes, their references, its class.
_HISTORY_BYTES = 48
_MOST_TILE_BYTES = 200 * 2**20
_USUAL_CHUNK = 1024
_LEAST_CHUNK = 16
#: The least of a stack that is worth holding while the rest waits in a file.
_LEAST_STACK_BYTES = 16 * 2**20


class Sizes(NamedTuple):
    """The chunk's side, how many chunks fit at once, and the bytes that each has for its stack."""

    chunk: int
    room: int
    stack_bytes: int


def stack_bytes(passes: int, planes: int) -> int:
    """For one pixel: its values, their origins, and a rule's copy of one plane."""
    return passes * (2 * planes + 3)


def fit_tile(masks: Sequence[Mask], passes: int, coarsening: float) -> tuple[int, float]:
    """The side of the tiles that are classified, and the bytes that one takes.

    It does not follow ``--memory``, because the classes must not.
    """
    side = min((mask.longest_tile for mask in masks), default=_USUAL_CHUNK)

    def size(side: int) -> float:
        history = max(
            (passes * _HISTORY_BYTES / mask.cell**2 for mask in masks if mask.base), default=0
        )
        layers = max((len(mask.layers) for mask in masks), default=0)
        return side**2 * (history + 6 * layers + 8 * coarsening**2) * bool(masks)

    while side > 2 * _LEAST_CHUNK and size(side) > _MOST_TILE_BYTES:
        side //= 2
    return side, size(side)


def fit_chunk(
    job: Job, image: Window, passes: int, planes: int, coarsening: float, tile_bytes: float
) -> Sizes:
    """A chunk smaller than the sources' blocks decodes each of them again, so the stack gives way
    first: it goes to a file. ``coarsening`` is the output's pixel size over the source's.
    """
    results = planes * (8 + 2 * len(job.rule))
    working = _WORKING_BYTES + results + passes / 4 + 8 * coarsening**2
    deep, room = stack_bytes(passes, planes), job.memory_bytes - _FIXED_BYTES
    least = max(64 * 2**20, (working + deep) * _LEAST_CHUNK**2, tile_bytes)
    if room < least:
        least = (_FIXED_BYTES + least) / 2**20
        raise InputError(f"--memory {job.memory} is too little. Give at least {least + 1:.0f}MB.")

    def pixels(side: int) -> int:
        return min(side, image.shape[0]) * min(side, image.shape[1])

    def fits(side: int, stack: float) -> bool:
        return at_once * (working * pixels(side) + min(deep * pixels(side), stack)) <= room

    side, at_once = job.chunk or _USUAL_CHUNK, 1 if job.chunk else 2
    while side > _LEAST_CHUNK and not fits(side, _LEAST_STACK_BYTES):
        side = max(side // 2, _LEAST_CHUNK)
    stack = deep * pixels(side)
    if not fits(side, stack):
        share = room // cores() - math.ceil(working * pixels(side))
        stack = min(stack, max(share, _LEAST_STACK_BYTES))
    return Sizes(side, max(1, int(room / max(working * pixels(side) + stack, tile_bytes))), stack)
