"""Fitting the work into ``--memory``."""

from collections.abc import Sequence

from cloudfree.errors import InputError
from cloudfree.masks import Mask
from cloudfree.selection import Selection

#: Python, Prefect, GDAL, numba, and the buffers of publishing.
_FIXED_BYTES = 400 * 2**20
#: For each pixel of a chunk, beside its stack: decoded blocks, masks, indices and results.
_WORKING_BYTES = 48
#: For each cell and pass of a mask that compares passes: its planes, their references, its class.
_HISTORY_BYTES = 48
_MOST_TILE_BYTES = 200 * 2**20
_USUAL_CHUNK = 1024
_LEAST_CHUNK = 16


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
    job: Selection, passes: int, bands: int, coarsening: float, tile_bytes: float
) -> tuple[int, int]:
    """The chunk's side, and how many chunks fit at once.

    ``coarsening`` is the output's pixel size over the source's, which is read before it is reduced.
    """
    per_pixel = passes * (2 * bands + 2) + _WORKING_BYTES + 8 * bands + 8 * coarsening**2
    room = job.memory_bytes - _FIXED_BYTES
    least = max(64 * 2**20, per_pixel * _LEAST_CHUNK**2, tile_bytes)
    if room < least:
        least = (_FIXED_BYTES + least) / 2**20
        raise InputError(f"--memory {job.memory} is too little. Give at least {least + 1:.0f}MB.")
    side, at_once = job.chunk or _USUAL_CHUNK, 1 if job.chunk else 2
    while side > _LEAST_CHUNK and at_once * per_pixel * side**2 > room:
        side = max(side // 2, _LEAST_CHUNK)
    return side, max(1, int(room / max(per_pixel * side**2, tile_bytes)))
