"""The passes behind a run, read again from its sources by the run's own steps."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cloudfree.errors import CloudfreeError, InputError
from cloudfree.geo.grid import Window
from cloudfree.io.locations import is_url
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job
from cloudfree.methods.rules import is_built_in
from cloudfree.outputs.report.place import extent_of
from cloudfree.outputs.report.summary import plan_record_key
from cloudfree.pipeline.run import limits_of
from cloudfree.pipeline.steps import plan_of
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import as_floats
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.estimate import grid_summary
from cloudfree.steps.results import bands_of
from cloudfree.ui.viewer.output import Output
from cloudfree.ui.viewer.tiles import SIDE, MapTile, to_pixels

#: Seconds to wait for a host that is down. Somebody is looking at the page.
_MAX_WAIT = 15
_opening = threading.Lock()


def _with_known_rules(job: Job) -> Job:
    """A user's own rule is not here, and the observations do not depend on it."""
    return job.model_copy(update={"rule": tuple(filter(is_built_in, job.rule)) or ("median",)})


def _job(output: Output) -> Job:
    job = _with_known_rules(Job.from_options(output.summary["job"]))
    # The run may have been made on another machine, whose store is not to be made again here.
    has_store = is_url(job.store_url) or Path(job.store_url).is_dir()
    return job if has_store else job.model_copy(update={"store": None})


def _stored_plan(output: Output, store: Store) -> tuple[Plan, list[str]] | None:
    record = "assessment" in output.summary and store.get(plan_record_key(output.summary))
    if record and (stored := store.get(record.record["plan"])):
        with suppress(ValueError):  # a plan of another version
            plan = Plan.model_validate_json(bytes(stored.payload))
            plan = plan.model_copy(update={"job": _with_known_rules(plan.job)})
            return plan, record.record["without"]
    return None


class Passes:
    """By the run's own plan while the store has it, and else by a new search for its job."""

    def __init__(self, output: Output) -> None:
        job, self._extent = _job(output), output.extent
        self.limits = limits_of(job)
        self.limits.max_wait, store = _MAX_WAIT, Store(job.store_url, self.limits)
        store.prepare()
        stored = _stored_plan(output, store)
        self.plan, without = stored or (plan_of(job, store), [])
        self.observations = Observations.of(self.plan, store, without)
        self.masks, self.is_searched_anew = self.observations.masks, not stored
        if extent_of(grid_summary(self.plan)) != output.extent:
            raise InputError("The source no longer gives this run's grid. Run the job again.")

    def listed(self) -> dict[str, Any]:
        """The ``passes``, oldest first, and the number of one that is partly ``cloudy``."""
        plan = self.plan
        numbers = [n for n in sorted(plan.period_of) if self.masks.passes.scenes_of(n)]
        passes = [{"number": n, "time": f"{plan.passes[n].time:%Y-%m-%d %H:%M}"} for n in numbers]
        return {"passes": passes, "cloudy": self._partly_cloudy() or numbers[0]}

    def _partly_cloudy(self) -> int | None:
        chunk = max(
            self.masks.tiling.chunks(self.plan.made[0]), key=lambda each: min(each.window.shape)
        )
        self.limits.begin_again()
        counts = self.masks.pixel_counts(chunk) if self.masks.has(chunk) else {}
        shares = {number: clear / seen for number, (seen, clear) in counts.items() if seen}
        return min(shares, key=lambda n: abs(shares[n] - 0.5), default=None)

    def read(self, scenes: Sequence[Scene], window: Window, cell: int = 1) -> np.ndarray:
        """float64 (output band, rows, columns), unmasked, on a window of cells. NaN is unseen."""
        plan, own = self.plan, self.observations
        reader = own.nearest.of_cells(cell) if cell > 1 else own.reader
        reader.download(((scene, plan.reads, None) for scene in scenes), window)
        layer = self.masks.quality_layer if cell == 1 else None
        planes, _ = reader.bands(scenes, plan.reads, window, mask_layer=layer)
        steps = bands_of(plan, plan.reads, planes.reshape(len(planes), -1))
        return np.stack(list(map(as_floats, steps, plan.bands))).reshape(-1, *window.shape)

    def tile(self, number: int, tile: MapTile, bands: Sequence[str]) -> np.ndarray:
        """float64 (band, SIDE, SIDE) of a pass, from cells about as large as the tile's pixels."""
        plan, out = self.plan, np.full((len(bands), SIDE, SIDE), np.nan)
        if number not in plan.period_of:
            raise InputError(f"There is no pass {number}. Reload the page.")
        rows, cols, inside = to_pixels(self._extent, *tile.places())
        if not inside.any() or not (scenes := self.masks.passes.scenes_of(number)):
            return out
        rows, cols = rows[inside] + plan.window.top, cols[inside] + plan.window.left
        covered = (np.ptp(rows) + 1) * (np.ptp(cols) + 1) / rows.size
        cell = 2 ** max(round(np.log2(covered) / 2), 0)
        rows, cols = rows // cell, cols // cell
        window = Window(*map(int, (rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)))
        self.limits.begin_again()
        values = self.read(scenes, window, cell)[list(map(plan.bands.index, bands))]
        out[:, inside] = values[:, rows - window.top, cols - window.left]
        return out


_opened = lru_cache(maxsize=8)(Passes)


def passes_of(output: Output) -> Passes:
    """Opened once, however many tiles ask at a time."""
    try:
        with _opening:
            return _opened(output)
    except CloudfreeError as error:
        raise InputError(f"The run's passes cannot be read here. {error}") from None
