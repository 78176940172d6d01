"""A job's masked observations, read by the composite's own steps but with no flow."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray

from cloudfree.errors import CloudfreeError, InputError, SceneError
from cloudfree.geo.grid import Window
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job
from cloudfree.pipeline.run import limits_of
from cloudfree.pipeline.runner import retrying
from cloudfree.pipeline.steps import plan_of
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import as_floats
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.history import history_warnings
from cloudfree.steps.results import bands_of
from cloudfree.steps.tiling import Subset
from cloudfree.ui.api.datasets import Cube, band_attributes, band_variable, georeferenced


class _ObservedCube(Cube):
    """float32 bands in reflectance, for the passes with these ``numbers``."""

    def __init__(self, plan: Plan, numbers: list[int], store: Store) -> None:
        self._plan, self._numbers, self._store = plan, numbers, store
        self._observations = Observations.of(plan, store)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ObservedCube, (self._plan, self._numbers, self._store)

    def read(self, place: int, window: Window) -> np.ndarray:
        self._store.limits.begin_again()
        try:
            return retrying(self._store.limits, self._read, self._numbers[place], window)
        except SceneError as error:
            # Other chunks may have its pixels already, so it cannot be left out now.
            raise CloudfreeError(
                f"{error}. To go on without it, load with exclude={list(error.reasons)}."
            ) from None

    def _read(self, number: int, window: Window) -> np.ndarray:
        plan, masks = self._plan, self._observations.masks
        chunk = Subset(plan.period_of[number], window)
        bands = np.full((len(plan.bands), *window.shape), np.nan, np.float32)
        passes = masks.passes.touching(chunk)
        if number not in passes or not masks.tiling.chunks_in(chunk.period, window):
            return bands
        with self._store.lock(masks.key(chunk)):  # every pass of the chunk wants it
            if not masks.has(chunk):
                masks.evidence.gather(chunk)
            wanted = masks.clear(chunk, number)
        # With --one-a-day, a later pass of the day takes the pixels that it has.
        day, planes = (
            passes[number].time.date(),
            np.empty((len(plan.planes), wanted.size), np.int16),
        )
        later = [n for n, each in passes.items() if n > number and each.time.date() == day]
        for other in (*later, number) if plan.job.one_a_day else (number,):
            clear = wanted if other == number else wanted & masks.clear(chunk, other)
            self._observations.download(chunk, [(other, clear)])
            origin = self._observations.read(passes[other], chunk, clear, planes)
            wanted = wanted & (origin == 0).reshape(window.shape)
        made = bands_of(plan, plan.planes, planes)
        for band, name, steps in zip(bands, plan.bands, made, strict=True):
            band[:] = as_floats(steps, name).reshape(window.shape)
        return bands


def _warnings(plan: Plan) -> Iterator[str]:
    yield from (*plan.warnings, *history_warnings(plan.history, {}))
    yield from (f"Skipped {each.id}: {each.reason}" for each in plan.skipped if each.faulty)
    if plan.job.index == "composite" and set(plan.bands) - set(plan.reads):
        yield "load computes indices on each observation. index='composite' applies to a composite."
    if plan.job.enough:
        yield "load gives every clear observation. enough applies to a composite."
    if plan.has_flags:
        yield "load gives only what was observed. fill, water and smooth apply to a composite."


def observations(job: Job) -> xarray.Dataset:
    """As ``cloudfree.load``."""
    if "trained" in job.mask or job.compare:
        raise InputError(
            "load takes a finished mask. Run cloudfree.train or cloudfree.assess first, and give "
            "its result as mask."
        )
    job = job.model_copy(update={"dry_run": False})
    (store := Store(job.store_url, limits_of(job))).prepare()
    plan = plan_of(job, store)
    numbers = sorted(n for each in plan.periods if each.published for n in each.passes)
    if not numbers:
        raise InputError("No scene was found in the periods themselves. Widen the dates.")
    for text in _warnings(plan):
        warnings.warn(text, stacklevel=3)
    shape, passes = (len(numbers), len(plan.bands)), [plan.passes[n] for n in numbers]
    cube = _ObservedCube(plan, numbers, store).lazily(shape, np.float32, plan.window, plan.chunk)
    return georeferenced(
        {band_variable(n): (cube[:, at], band_attributes(n)) for at, n in enumerate(plan.bands)},
        {
            "time": np.array([each.time.replace(tzinfo=None) for each in passes], "datetime64[ns]"),
            "period": [plan.periods[plan.period_of[n]].label for n in numbers],
            "platform": [each.scenes[0].platform for each in passes],
        },
        plan.grid,
        plan.window,
        {"sensor": plan.sensor, "credit": SENSORS[plan.sensor].credit},
    )
