"""A job's masked observations, read by the composite's own steps but with no flow."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray

from cloudfree.api.datasets import Cube, band_attributes, band_variable, georeferenced
from cloudfree.errors import CloudfreeError, InputError, SceneError
from cloudfree.geo.grid import Window
from cloudfree.jobs.composite import Job
from cloudfree.machine.limits import RunLimits
from cloudfree.pipeline.run import limits_of
from cloudfree.pipeline.runner import retrying
from cloudfree.pipeline.steps import plan_of
from cloudfree.plan import Plan
from cloudfree.plan.history import history_warnings
from cloudfree.sensors import SENSORS
from cloudfree.sensors.units import as_floats
from cloudfree.steps import Subset, Workspace
from cloudfree.steps.classifying import gather_evidence
from cloudfree.steps.masking import clear_pixels, make_mask, mask_key
from cloudfree.steps.results import bands_of
from cloudfree.steps.stacking import read_pass
from cloudfree.store import Stored, open_store


class _Observations(Cube):
    """float32 bands in reflectance, for the passes with these ``numbers``."""

    def __init__(self, plan: Plan, numbers: list[int], limits: RunLimits) -> None:
        self._plan, self._numbers, self._limits = plan, numbers, limits
        self._workspace = Workspace.open(plan, open_store(plan.job.store_url))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Observations, (self._plan, self._numbers, self._limits)

    def read(self, place: int, window: Window) -> np.ndarray:
        with self._limits.anew().in_force():
            try:
                return retrying(self._read, self._numbers[place], window)
            except SceneError as error:
                # Other chunks may have its pixels already, so it cannot be left out now.
                raise CloudfreeError(
                    f"{error}. To go on without it, load with exclude={list(error.reasons)}."
                ) from None

    def _mask(self, chunk: Subset) -> Stored:
        workspace = self._workspace
        key = mask_key(workspace, chunk)
        with workspace.store.lock(key):  # every pass of the chunk wants it
            if not workspace.store.has(key):
                gather_evidence(workspace, tuple(workspace.tiling.tiles_for(chunk)))
            return make_mask(workspace, chunk)

    def _read(self, number: int, window: Window) -> np.ndarray:
        workspace, plan = self._workspace, self._plan
        chunk = Subset(plan.period_of[number], window)
        bands = np.full((len(plan.bands), *window.shape), np.nan, np.float32)
        passes = workspace.passes.touching(chunk)
        if number not in passes or not workspace.tiling.chunks_in(chunk.period, window):
            return bands
        mask, planes = self._mask(chunk), np.empty((len(plan.planes), bands[0].size), np.int16)
        wanted = clear_pixels(mask, list(passes).index(number), window)
        # With --one-a-day, a later pass of the day takes the pixels that it has.
        day = passes[number].time.date()
        later = [n for n, each in passes.items() if n > number and each.time.date() == day]
        for other in (*later * plan.job.one_a_day, number):
            clear = wanted & clear_pixels(mask, list(passes).index(other), window)
            requests = ((scene, plan.reads, clear) for scene in passes[other].scenes if clear.any())
            workspace.output_reader.download(requests, window)
            origin = read_pass(workspace, passes[other], chunk, clear, planes)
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
    with limits_of(job).in_force() as limits:
        open_store(job.store_url).prepare()
        plan = plan_of(job.model_copy(update={"dry_run": False}))
    numbers = sorted(n for each in plan.periods if each.published for n in each.passes)
    if not numbers:
        raise InputError("No scene was found in the periods themselves. Widen the dates.")
    for text in _warnings(plan):
        warnings.warn(text, stacklevel=3)
    shape, passes = (len(numbers), len(plan.bands)), [plan.passes[n] for n in numbers]
    cube = _Observations(plan, numbers, limits).lazily(shape, np.float32, plan.window, plan.chunk)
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
