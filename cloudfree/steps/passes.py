"""Which passes touch a window, and what identifies their pixels."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache

import numpy as np

from cloudfree.geo.crs import parse_crs, same_crs, transformer
from cloudfree.geo.grid import Window
from cloudfree.io.locations import is_url
from cloudfree.io.store import digest
from cloudfree.rasters.file_windows import AVERAGED
from cloudfree.sensors.scene import Pass, Scene
from cloudfree.steps.plan import Plan
from cloudfree.steps.tiling import Subset

#: A run goes through its chunks several times, so a cache that holds fewer is of no use at all.
MOST_CHUNKS_KEPT = 65_536
#: Of all that lies between a file and an observation: decoding, resampling and indices.
_READING_VERSION = 3


class PassIndex:
    """A plan's passes, less the scenes in ``without``.

    Keys name the scenes that they used, so an object that was made without a scene is never taken
    for one that was made with it.
    """

    def __init__(self, plan: Plan, without: Collection[str] = ()) -> None:
        self._plan = plan
        #: By id, the scenes that are used, less those that are only history.
        self.scenes = {scene.id: scene for scene in plan.scenes() if scene.id not in without}
        #: By scene id, the day of its pass.
        self.days = {scene.id: each.time.date() for each in plan.passes for scene in each.scenes}
        self._passes, self._extents = plan.numbered, plan.extents | plan.history.extents
        usable = [s for each in self._passes for s in each.scenes if s.id not in without]
        self.is_remote = any(is_url(asset.href) for s in usable for asset in s.assets.values())
        how = f" {_READING_VERSION} {plan.job.resampling} {plan.coarsening >= AVERAGED}"
        self._content = {
            scene.id: {layer: asset.content_id + how for layer, asset in scene.assets.items()}
            for scene in usable
        }
        #: By number, the passes of any period or history that may touch a window.
        self.at = lru_cache(maxsize=MOST_CHUNKS_KEPT)(self._find_touching)
        #: The same with no scene left out, so that the chunks do not change when one fails.
        self.planned_at: Callable[[Window], dict[int, Pass]] = (
            PassIndex(plan).at if without else self.at
        )
        # Neighbouring windows have the same scenes, and share one answer.
        self._with_scenes = lru_cache(maxsize=1024)(self._narrowed)

    def scenes_of(self, number: int) -> list[Scene]:
        """The scenes of a pass that are used, which may be none."""
        return [scene for scene in self._plan.passes[number].scenes if scene.id in self.scenes]

    def touching(self, subset: Subset, history: bool = False) -> dict[int, Pass]:
        """By number, the period's passes that may touch the window, with just those scenes.

        With ``history``, the passes of its history are among them. The oldest comes first.
        """
        touching, period = self.at(subset.window), self._plan.periods[subset.period]
        numbers = [
            n
            for n in (period.passes + period.history if history else period.passes)
            if n in touching
        ]
        if history:
            numbers.sort(key=lambda n: (touching[n].time, touching[n].scenes[0].platform))
        return {n: touching[n] for n in numbers}

    def content(self, each: Pass, layers: Sequence[str]) -> str:
        """Identifies the pixels that a pass gives in these layers."""
        return digest(
            [[self._content[scene.id][layer] for layer in layers] for scene in each.scenes]
        )

    def identity(self, each: Pass) -> tuple[str, str, list[str]]:
        """Identifies what a pass gives to a composite: its pixels, its time and its scenes."""
        return (
            self.content(each, self._plan.reads),
            each.time.isoformat(),
            [scene.id for scene in each.scenes],
        )

    @cached_property
    def _boxes(self) -> dict[str, tuple[list[tuple[int, str]], np.ndarray]]:
        by_crs = defaultdict(list)
        for number, each in enumerate(self._passes):
            for scene in each.scenes:
                if scene.id in self._content:
                    by_crs[self._extents[scene.id].crs].append((number, scene.id))
        return {
            crs: (members, np.array([self._extents[name].bounds for _, name in members]))
            for crs, members in by_crs.items()
        }

    def _find_touching(self, window: Window) -> dict[int, Pass]:
        grid, found = self._plan.grid, defaultdict(set)
        for crs, (members, boxes) in self._boxes.items():
            same = same_crs(grid.crs, crs)
            # A projection bends the window's edges between the points that are tested.
            top, left, bottom, right = (
                window if same else window.grown(2 + max(window.shape) // 100)
            )
            rows, cols = np.meshgrid(
                np.linspace(top + 0.25, bottom - 0.25, 9), np.linspace(left + 0.25, right - 0.25, 9)
            )
            x, y = grid.to_map(rows, cols)
            if not same:
                x, y = transformer(grid.crs, crs).transform(x, y)
            known = np.isfinite(x) & np.isfinite(y)
            if not known.any():
                continue
            x, y = x[known], y[known]
            for turn in (0, 360, -360) if parse_crs(crs).is_geographic else (0,):
                meets = (boxes[:, 0] < x.max() + turn) & (boxes[:, 2] > x.min() + turn)
                for at in np.flatnonzero(meets & (boxes[:, 1] < y.max()) & (boxes[:, 3] > y.min())):
                    found[members[at][0]].add(members[at][1])
        return self._with_scenes(tuple((n, frozenset(names)) for n, names in found.items()))

    def _narrowed(self, found: tuple[tuple[int, frozenset[str]], ...]) -> dict[int, Pass]:
        return {
            number: Pass.model_construct(
                time=(each := self._passes[number]).time,
                scenes=tuple(scene for scene in each.scenes if scene.id in names),
            )
            for number, names in found
        }
