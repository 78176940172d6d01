"""The one pass that is being labelled: its pixels, and their clusters."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudfree.errors import InputError
from cloudfree.io.limits import RunLimits
from cloudfree.io.store import Store, digest
from cloudfree.jobs.composite import Job
from cloudfree.jobs.selection import Selection, parse_seconds
from cloudfree.jobs.training import Labelling, Quantising
from cloudfree.models.codebook.quantising import features, quantise, repair_spikes
from cloudfree.rasters import Reader
from cloudfree.sensors.units import NODATA, SUN
from cloudfree.steps.plan import Plan, make_plan
from cloudfree.steps.plan.bands import FEATURES

NO_CLUSTER = 65535
#: The page holds the whole image, and redraws it while the slider moves.
_MOST_PIXELS = 12_000_000
#: The method's picture is bands 1, 6 and 31; without a thermal band, snow is still red.
_PICTURES = (
    ("red", "swir16", "bt31"),
    ("red", "swir22", "bt31"),
    ("red", "swir16", "swir22"),
    ("red", "green", "blue"),
)


@dataclass(frozen=True)
class Clusters:
    """float64 (cluster, feature), and uint16 (rows, columns) with NO_CLUSTER in gaps."""

    vectors: np.ndarray
    index: np.ndarray


@dataclass(frozen=True)
class PassImage:
    """A pass on its grid. ``values`` is int16 (band, rows, columns) with NODATA in gaps."""

    job: Labelling
    plan: Plan
    values: np.ndarray

    @property
    def title(self) -> str:
        return ", ".join(scene.id for scene in self.plan.scenes())

    @property
    def stem(self) -> str:
        """Names the label files: the date, and letters that tell passes and grids apart."""
        plan = self.plan
        own = digest([s.id for s in plan.scenes()], plan.grid.model_dump(), plan.window)
        letters = "".join("bcdfghjklmnpqrst"[ord(each) % 16] for each in own[:8])
        return f"labels_{plan.passes[0].time:%Y-%m-%d}_{letters}"

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that the clusters are made from."""
        settings = self.job.model_dump(include=set(Quantising.model_fields))
        return digest(hashlib.sha256(self.values.data).hexdigest(), self.plan.bands, settings)

    @property
    def picture(self) -> list[str]:
        """The bands that are first shown as red, green and blue."""
        bands = [band for band in self.plan.bands if band != SUN]
        usual = (list(each) for each in _PICTURES if set(each) <= set(bands))
        return next(usual, (bands * 3)[:3])

    def stretched(self, band: int) -> np.ndarray:
        """uint8 (rows, columns): a band between its first and last percentile, and 0 in gaps."""
        values, seen = self.values[band], self.values[band] != NODATA
        low, high = np.percentile(values[seen], (1, 99))
        levels = (values - np.float32(low)) * np.float32(255 / max(high - low, 1))
        return np.where(seen, levels.clip(0, 255), 0).astype(np.uint8)

    def quantised(self) -> Clusters:
        job, seen = self.job, self.values[0] != NODATA
        values, lit = features(self.values[:, seen].T, self.plan.bands, job.min_sun, job.sun_scaled)
        if not values.size:
            raise InputError(
                f"{self.title} has no pixel to label: none has all of "
                f"{', '.join(self.plan.bands)} with the sun over {job.min_sun:g} degrees. Choose "
                "another scene, other --bands or a lower --min-sun."
            )
        vectors, members = quantise(values, job.clusters)
        index = np.full(seen.shape, NO_CLUSTER, np.uint16)
        index.reshape(-1)[np.flatnonzero(seen)[lit]] = members
        return Clusters(vectors, index)


def read_pass_image(job: Labelling) -> PassImage:
    """Find the job's one pass, and read it whole."""
    store = Store(job.store_url, RunLimits.outside_a_run(parse_seconds(job.max_wait)))
    store.prepare()
    shared = job.model_dump(include=set(Selection.model_fields))
    reading = Job.from_options(shared | {"bands": job.bands or FEATURES, "mask": "none"})
    plan = make_plan(reading, store)
    if len(plan.passes) > 1:
        times = ", ".join(f"{each.time:%Y-%m-%d %H:%M}" for each in plan.passes[:8])
        raise InputError(
            f"There are {len(plan.passes)} passes ({times}), and one is labelled at a time. Name "
            "one scene's files, or choose a day with --start and --end."
        )
    if plan.bands != plan.reads or plan.bands == (SUN,):
        raise InputError(
            f"Cannot label on {', '.join(plan.bands)}. Give a scene with spectral bands, and no "
            "index in --bands."
        )
    rows, cols = plan.window.shape
    if rows * cols > _MOST_PIXELS:
        raise InputError(
            f"The image has {cols} x {rows} pixels, and the page takes {_MOST_PIXELS:,}. Give a "
            "--bbox or a coarser --resolution."
        )
    reader = Reader(plan.grid, store, plan.coarsening)
    image = np.empty((len(plan.bands), rows, cols), np.int16)
    for square in plan.window.squares(1024):
        image[:, *square.within(plan.window)] = reader.bands(
            plan.passes[0].scenes, plan.bands, square
        )[0]
    return PassImage(job, plan, repair_spikes(image) if job.repair else image)
