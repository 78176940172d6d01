"""A plan made ready for work: which passes touch a window, and what lies in the region."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from cloudfree.grid import Window, parse_crs, same_crs, transformer
from cloudfree.locations import is_url
from cloudfree.masks import Mask
from cloudfree.masks.cleanup import reach
from cloudfree.masks.shadows import DarkGround
from cloudfree.plan import Plan
from cloudfree.rasters import Reader
from cloudfree.region import polygons
from cloudfree.rules import get_rule
from cloudfree.scene import Pass
from cloudfree.sensors import SENSORS
from cloudfree.store import Store, digest

# Edge tiles are classified this far beyond the image, so that a new buffer can reuse them.
_MARGIN = 64
#: The assessment samples square patches of this side, and about this many pixels at the most.
PATCH, _PROBED_PIXELS = 16, 65_536
#: With many passes it takes fewer, to keep within this many bytes.
_PROBE_BYTES = 200 * 2**20


class Unit(NamedTuple):
    """A window in one period: what a step works on."""

    period: int
    window: Window


#: The units of one task, all of one period.
Batch = tuple[Unit, ...]


class Workspace:
    """Leaves out the scenes in ``without``. Keys name the scenes that they used, so an object that
    was made without a scene is never taken for one that was made with it."""

    def __init__(
        self, plan: Plan, store: Store, masks: Sequence[Mask], without: Collection[str] = ()
    ) -> None:
        self.plan, self.store, self.masks = plan, store, masks
        self.job, self.sensor = plan.job, SENSORS[plan.sensor]
        self.rules = [get_rule(name, plan.job) for name in plan.job.rule]
        indices = [name for name in plan.bands if name not in plan.reads]
        #: What a stack holds: the bands that are read, and the indices of each observation.
        self.planes = (*plan.reads, *(indices if plan.job.index == "observations" else ()))
        self.has_flags = plan.job.water or plan.job.fill != "none"
        #: The quality layer that settles which scene of a pass owns a pixel.
        self.referee = next(
            filter(self.sensor.quality_layer, (n for m in masks for n in m.layers)), None
        )
        #: By scene id, the day of its pass.
        self.days = {scene.id: each.time.date() for each in plan.passes for scene in each.scenes}
        self.reader = Reader(self.sensor, plan.lattice, store, plan.coarsening)
        self.metres = plan.lattice.metres(plan.window)
        self.scenes = {scene.id: scene for scene in plan.scenes() if scene.id not in without}
        self.is_remote = any(
            is_url(a.href) for s in self.scenes.values() for a in s.assets.values()
        )
        self.buffer = self.job.buffer or 0
        self.specks = 0 if self.job.buffer == 0 else self.job.specks
        self.dark = DarkGround() if self.job.project_shadows and masks else None
        #: Every mask whose evidence is stored.
        self.classifiers = [*masks, *filter(None, [self.dark])]
        shadows = self.job.project_shadows + 2 * max(self.metres) if self.job.project_shadows else 0
        farthest = (
            self.buffer + self.specks + 1.02 * shadows + max(rule.reach for rule in self.rules)
        )
        #: How far, in pixels, a cloud can affect the mask.
        self.reach = reach(farthest, self.metres) if masks else 0
        self._content = {
            name: {layer: asset.content_id for layer, asset in scene.assets.items()}
            for name, scene in self.scenes.items()
        }
        self._touching = lru_cache(maxsize=4096)(self._find_touching)

    def with_masks(self, masks: Sequence[Mask]) -> "Workspace":
        """The same scenes and grid under some of the masks."""
        return Workspace(
            self.plan, self.store, masks, self.plan.extents.keys() - self.scenes.keys()
        )

    @cached_property
    def _clip(self) -> shapely.Geometry | None:
        clip = shapely.from_wkb(self.plan.clip) if self.plan.clip else None
        shapely.prepare(clip)
        return clip

    def in_region(self, size: int) -> list[Window]:
        """The image's squares of this size that hold any of the region."""
        windows = self.plan.window.tiles(size)
        if self._clip is None:
            return windows
        meeting = shapely.intersects(self._clip, [_box(each) for each in windows])
        return [each for each, meets in zip(windows, meeting, strict=True) if meets]

    @cached_property
    def chunks(self) -> list[Window]:
        """The chunks that hold any of the region."""
        return self.in_region(self.plan.chunk)

    @cached_property
    def region_tiles(self) -> list[Window]:
        """The tiles that hold any of the region."""
        return list(filter(None, map(self._widened, self.in_region(self.plan.tile))))

    def units(self, period: int) -> list[Unit]:
        return [Unit(period, chunk) for chunk in self.chunks]

    def _widened(self, tile: Window) -> Window | None:
        image = self.plan.window
        outer = image.grown(max(1, -(-self.reach // _MARGIN)) * _MARGIN)
        edges = (
            far if own == edge else own for own, edge, far in zip(tile, image, outer, strict=True)
        )
        return Window(*edges).overlap(self.plan.covered)

    def tiles(self, chunk: Window) -> list[Window]:
        """The tiles whose classes a chunk's mask depends on, its own first.

        Tiles have a size of their own, so that no mask's result can depend on ``--chunk``. Those at
        the image's edge go on beyond it.
        """
        size = self.plan.tile
        near = chunk.grown(self.reach).aligned(size).overlap(self.plan.window) or chunk
        own_first = sorted(near.tiles(size), key=lambda each: not each.overlap(chunk))
        return list(filter(None, map(self._widened, own_first)))

    def enclosing(self, tile: Window, size: int) -> Window:
        """The tile of a larger size that this one is a part of."""
        image = self.plan.window
        own = tile.overlap(image)
        whole = own and own.aligned(size).overlap(image)
        return (whole and self._widened(whole)) or tile

    def clip_in(self, window: Window) -> shapely.Geometry | None:
        """The part of the region in a window, or None if the window lies wholly inside."""
        if self._clip is None or self._clip.contains(_box(window)):
            return None
        return self._clip.intersection(_box(window.grown(2)))

    def inside(self, window: Window) -> np.ndarray | None:
        """bool (rows, columns): the pixels whose centres lie in the region. None for all."""
        part = self.clip_in(window)
        if part is None:
            return None
        if part.area == 0:
            return np.zeros(window.shape, bool)
        at = Affine.translation(window.left, window.top)
        # The identity transform would be taken for a missing one.
        nudged = at @ Affine.translation(1e-7, 1e-7)
        return rasterize(polygons(part), window.shape, transform=nudged, dtype="uint8").view(bool)

    def inside_or_all(self, window: Window) -> np.ndarray:
        inside = self.inside(window)
        return np.ones(window.shape, bool) if inside is None else inside

    @cached_property
    def probes(self) -> tuple[int, list[int]]:
        """The spacing of the patches that the assessment samples, and the first row and column."""
        image = self.plan.window
        area = self._clip.area if self._clip else image.shape[0] * image.shape[1]
        passes = max(len(period.passes) for period in self.plan.periods)
        most = min(_PROBED_PIXELS, _PROBE_BYTES / (passes * (4 * len(self.planes) + 24)))
        spacing = PATCH << max(0, math.ceil(math.log2(max(area / most, 1)) / 2))
        # A patch is in the middle of its square, or of the image if that is narrower.
        margins = (max(min(spacing, side) - PATCH, 0) // 2 for side in image.shape)
        return spacing, [
            (edge + margin) % spacing for edge, margin in zip(image[:2], margins, strict=True)
        ]

    def probed(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the window's sampled pixels, which lie in the region."""
        (spacing, firsts), lines = self.probes, []
        for axis, first in enumerate(firsts):
            every = np.arange(window[axis], window[axis + 2])
            lines.append(every[(every - first) % spacing < PATCH])
        rows, cols = (each.ravel() for each in np.meshgrid(*lines, indexing="ij"))
        inside = self.inside(window)
        kept = slice(None) if inside is None else inside[rows - window.top, cols - window.left]
        return rows[kept], cols[kept]

    def described(self, each: Pass) -> tuple[str, str, list[str]]:
        """Identifies what a pass gives to a composite: its pixels, its time and its scenes."""
        return (
            self.content(each, self.plan.reads),
            each.time.isoformat(),
            [scene.id for scene in each.scenes],
        )

    def passes(self, unit: Unit) -> dict[int, Pass]:
        """By number, the period's passes that may touch the window, with just those scenes."""
        touching = self._touching(unit.window)
        return {n: touching[n] for n in self.plan.periods[unit.period].passes if n in touching}

    def content(self, each: Pass, layers: Sequence[str]) -> str:
        """Identifies the pixels that a pass gives in these layers."""
        return digest(
            [[self._content[scene.id][layer] for layer in layers] for scene in each.scenes]
        )

    @cached_property
    def _boxes(self) -> dict[str, tuple[list[tuple[int, str]], np.ndarray]]:
        by_crs = defaultdict(list)
        for number, each in enumerate(self.plan.passes):
            for scene in each.scenes:
                if scene.id in self.scenes:
                    by_crs[self.plan.extents[scene.id].crs].append((number, scene.id))
        return {
            crs: (members, np.array([self.plan.extents[name].bounds for _, name in members]))
            for crs, members in by_crs.items()
        }

    def _find_touching(self, window: Window) -> dict[int, Pass]:
        lattice, found = self.plan.lattice, defaultdict(set)
        for crs, (members, boxes) in self._boxes.items():
            same = same_crs(lattice.crs, crs)
            # A projection bends the window's edges between the points that are tested.
            top, left, bottom, right = (
                window if same else window.grown(2 + max(window.shape) // 100)
            )
            rows, cols = np.meshgrid(
                np.linspace(top + 0.25, bottom - 0.25, 9), np.linspace(left + 0.25, right - 0.25, 9)
            )
            x, y = lattice.to_map(rows, cols)
            if not same:
                x, y = transformer(lattice.crs, crs).transform(x, y)
            known = np.isfinite(x) & np.isfinite(y)
            if not known.any():
                continue
            x, y = x[known], y[known]
            for turn in (0, 360, -360) if parse_crs(crs).is_geographic else (0,):
                meets = (boxes[:, 0] < x.max() + turn) & (boxes[:, 2] > x.min() + turn)
                for at in np.flatnonzero(meets & (boxes[:, 1] < y.max()) & (boxes[:, 3] > y.min())):
                    found[members[at][0]].add(members[at][1])
        return {
            number: Pass.model_construct(
                time=(each := self.plan.passes[number]).time,
                scenes=tuple(scene for scene in each.scenes if scene.id in names),
            )
            for number, names in found.items()
        }


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.left, window.top, window.right, window.bottom)
