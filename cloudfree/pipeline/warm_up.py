"""Compiling a job's kernels, or loading them from the cache, while the job waits for a server."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from cloudfree.jobs.composite import Job, Masking
from cloudfree.jobs.options import Options
from cloudfree.machine.threads import Pool
from cloudfree.masks import cleanup
from cloudfree.models.auto import inputs, network, planes
from cloudfree.products.statistics import Statistics
from cloudfree.rasters import filters, kernels, packed_bits
from cloudfree.rules import RuleSettings, Stack, get_rule
from cloudfree.rules.whittaker import Series, fit
from cloudfree.sensors.units import NODATA


def _zeros(dtype: str, dimensions: int = 2) -> np.ndarray:
    return np.zeros((4,) * dimensions, dtype)


def _series() -> Series:
    return Series(_zeros("i2", 3), _zeros("u1"), [0], [0], 4)


def _reduce(rule: str, settings: RuleSettings) -> None:
    values, count = _zeros("i2", 3), np.full(4, 4, np.uint16)
    planes, shares = ("blue", "green", "red", "nir"), [0.0] * 4
    stack = Stack(values, count, planes, None, shares, lambda: shares, series=_series())
    get_rule(rule, settings).reduce(stack)


def warm_up_calls(job: Options) -> Iterator[Callable[[], object]]:
    """Calls on a few pixels, with the types of a usual run, in the order that it needs them."""
    for codes, table in (("u1", "u2"), ("u1", "u1"), ("u2", "u1")):
        yield partial(kernels.undo_differences, _zeros(codes))
        yield partial(kernels.look_up, np.zeros(256 ** int(codes[1]), table), _zeros(codes))
    yield partial(kernels.add_offset, _zeros("u2", 1), 0, 0, 0, _zeros("i2", 1))
    yield partial(packed_bits.unpack, np.zeros(30, np.uint8), 15, _zeros("u2"))
    lines = _zeros("i4", 1)
    yield partial(kernels.pick_lines, _zeros("u2"), lines, lines, 0, _zeros("u2"))
    yield partial(kernels.keep_whole, _zeros("i2"), _zeros("u1", 1))
    yield partial(kernels.cell_means, _zeros("i2"), 1, _zeros("i2"))
    if isinstance(job, Masking) and "auto" in job.mask:
        yield partial(network.convolve, _zeros("f4", 3), np.zeros((4, 5), np.float32), 1, True)
        yield partial(network.fold, _zeros("f4", 3))
        yield partial(inputs.detail_of, np.zeros((planes.PLANES, 4, 4), np.int16))
        yield partial(filters.box_mean, _zeros("f4"), 1)
    if isinstance(job, Masking) and job.buffer:
        yield partial(cleanup.grow, np.eye(4, dtype=bool), 1, (1, 1))
    if isinstance(job, Job) and job.fits_through_time:
        yield partial(fit, _series())
    if isinstance(job, Job):
        yield from (partial(_reduce, rule, RuleSettings(job.tolerance)) for rule in job.rule)
        yield partial(Statistics(4, NODATA).add, _zeros("i2", 3))


@contextmanager
def compiling_ahead(job: Options) -> Iterator[None]:
    """Compile for as long as the block runs. What is left, or fails, the run itself will meet."""
    pool = Pool(1, "compile")
    try:
        for each in warm_up_calls(job):
            pool.submit(each)
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
