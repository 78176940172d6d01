"""Planning a job and reading its scenes, with no flow and no server."""

import warnings

import numpy as np
import rasterio

from cloudfree import Job
from cloudfree.io.store import Store
from cloudfree.rasters import Reader
from cloudfree.sensors import SENSORS
from cloudfree.steps.plan import make_plan
from tests.support.results import NODATA

_WINDOW = ((200, 264), (200, 264))


class Read:
    """A job's plan, and each pass's pixels as it would read them."""

    def __init__(self, source, store, **options):
        self.store = Store(str(store))
        job = Job.from_options(
            {"source": str(source), "mask": "none", "out": f"{store}-out"} | options
        )
        self.plan = plan = make_plan(job, self.store)
        self.reader = Reader(plan.grid, self.store, plan.coarsening)
        self.said = " ".join(plan.warnings)

    @property
    def bands(self):
        """int16 (pass, band, rows, columns)."""
        plan = self.plan
        return np.array(
            [self.reader.bands(each.scenes, plan.reads, plan.window)[0] for each in plan.passes]
        )

    @property
    def classes(self):
        """uint8 (pass, rows, columns), by the quality layer that the job reads."""
        layers = self.plan.passes[0].scenes[0].assets
        quality = next(each for each in SENSORS[self.plan.sensor].quality if each.name in layers)
        codes = [
            self.reader.quality(each.scenes, quality.name, self.plan.window)
            for each in self.plan.passes
        ]
        return quality.classes[np.array(codes)]


class Ground:
    """A real corner of the Bolzano stack, from which the files of other tools are made."""

    def __init__(self, bolzano):
        self.days, stacks = [], []
        for path in sorted(bolzano.glob("*.tif")):
            with rasterio.open(path) as raster:
                stack = raster.read(window=_WINDOW)
            if stack.all():
                self.days.append(np.datetime64(path.stem[-10:]).item())
                stacks.append(stack)
        stacks = np.array(stacks)
        #: int16 (day, band, rows, columns) in red, green, blue and nir; and SCL.
        self.bands, self.scl = stacks[:, [2, 1, 0, 3]].astype(np.int16), stacks[:, 4]
        self.cloud, self.shadow = np.isin(self.scl, (8, 9, 10)), self.scl == 3
        #: Our classes, for layers that know no thin cloud and no water.
        self.classes = np.select([self.cloud, self.shadow], [1, 3], 0)
        assert len(self.days) > 5 and 0.1 < self.cloud.mean() < 0.7

    def coded(self, clear, cloud, shadow, dtype="uint16"):
        return np.select([self.cloud, self.shadow], [cloud, shadow], clear).astype(dtype)


def medians(image):
    """Each band's median over the pixels that have a value."""
    with warnings.catch_warnings(action="ignore"):
        return np.nanmedian(np.where(image == NODATA, np.nan, image), axis=(1, 2))
