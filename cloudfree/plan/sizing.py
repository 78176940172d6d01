"""Fitting the work into ``--memory``."""

from cloudfree.errors import InputError
from cloudfree.job import Selection

#: Python, Prefect, GDAL, numba, and the buffers of publishing.
_FIXED_BYTES = 400 * 2**20
#: For each pixel of a chunk, beside its stack: decoded blocks, masks, indices and results.
_WORKING_BYTES = 48
_USUAL_CHUNK = 1024
_LEAST_CHUNK = 16


def fit_chunk(job: Selection, passes: int, bands: int, coarsening: float) -> tuple[int, int]:
    """The chunk's side, and how many chunks fit at once.

    ``coarsening`` is the output's pixel size over the source's, which is read before it is reduced.
    """
    per_pixel = passes * (2 * bands + 1) + _WORKING_BYTES + 8 * bands + 8 * coarsening**2
    room = job.memory_bytes - _FIXED_BYTES
    if room < max(64 * 2**20, per_pixel * _LEAST_CHUNK**2):
        least = (_FIXED_BYTES + max(64 * 2**20, per_pixel * _LEAST_CHUNK**2)) / 2**20
        raise InputError(f"--memory {job.memory} is too little. Give at least {least + 1:.0f}MB.")
    side, at_once = job.chunk or _USUAL_CHUNK, 1 if job.chunk else 2
    while side > _LEAST_CHUNK and at_once * per_pixel * side**2 > room:
        side = max(side // 2, _LEAST_CHUNK)
    return side, max(1, int(room / (per_pixel * side**2)))
