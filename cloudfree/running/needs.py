"""Which blocks and evidence a run is past, so that those make room in the store first."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from cloudfree.geo.crs import same_crs, transformer
from cloudfree.geo.grid import Window
from cloudfree.plan.history import checked_bands
from cloudfree.rasters.file_windows import AVERAGED
from cloudfree.remote.files import whole_file
from cloudfree.report.swipe import SwipeChoice
from cloudfree.steps import Subset, Workspace
from cloudfree.store.room import Need, Use


class Needs:
    """A block is needed while any chunk over it is unfinished, in a period that reads its pass."""

    def __init__(self, workspace: Workspace) -> None:
        plan, self._workspace = workspace.plan, workspace
        self._unfinished = set(workspace.tiling.all_chunks())
        #: Every chunk has its mask, so that only the verdict reads overviews and history again.
        self.is_masked = False
        self._swipe = SwipeChoice(workspace)
        self._chunks_under = lru_cache(maxsize=16_384)(self._find_chunks)
        #: By a file's id, its passes. A cube holds many.
        self._passes: defaultdict[str | int, set[int]] = defaultdict(set)
        #: The files that the verdict reads, and those that masks read at full size.
        self._checked, self._masked = set[str](), set[str]()
        masks = [mask.base or mask for mask in workspace.masking.classifiers]
        checked = checked_bands(plan.reads)
        self._margin = workspace.masking.reach + max(
            (mask.halo + mask.cell for mask in masks), default=0
        )
        for number, each in enumerate(plan.numbered):
            self._passes[number].add(number)
            for layer, asset in (item for scene in each.scenes for item in scene.assets.items()):
                for file in filter(None, (asset, asset.located_by)):
                    self._passes[file.file_id].add(number)
                    self._passes[whole_file(file).file_id].add(number)
                if layer in checked:
                    self._checked.add(asset.file_id)
                has_overviews = (
                    ".tif" in asset.href.lower()
                    and not workspace.reader.sensor.quality_layer(layer)
                )
                if any(
                    layer in m.layers and not (has_overviews and m.reading_cell > 1) for m in masks
                ):
                    self._masked.add(asset.file_id)
        #: By pass, the periods that composite it, and those whose history it is.
        self._own, self._history = (defaultdict[int, set[int]](set) for _ in range(2))
        fills = plan.job.fill != "none" or plan.job.fits_through_time
        for number, period in enumerate(plan.periods):
            for own in period.passes:
                self._own[own] |= set(plan.made) if fills else {number}
            for other in period.history:
                self._history[other] |= set(plan.made) if fills else {number}

    def finish(self, workspace: Workspace, chunks: Iterable[Subset]) -> None:
        """These chunks will read no more. ``workspace`` leaves out the scenes that have failed."""
        for chunk in chunks:
            self._swipe.consider(workspace, chunk)
            self._unfinished.discard(chunk)

    def _find_chunks(
        self, crs: str | None, bounds: tuple[float, float, float, float] | None, margin: int
    ) -> list[Window]:
        plan, tiling = self._workspace.plan, self._workspace.tiling
        if crs and bounds and not same_crs(crs, plan.grid.crs):
            bounds = transformer(crs, plan.grid.crs).transform_bounds(*bounds)
        if not bounds or not all(map(math.isfinite, bounds)) or bounds[0] > bounds[2]:
            return tiling.chunk_windows
        # Masks read beyond the image, for the chunks at its edge.
        (top, left, bottom, right), image = plan.grid.cover(bounds).grown(margin), plan.window
        top, left = min(top, image.bottom - 1), min(left, image.right - 1)
        window = Window(top, left, max(bottom, image.top + 1), max(right, image.left + 1))
        return [chunk.window for chunk in tiling.chunks_in(0, window)]

    def of(self, use: Use) -> Need:
        """How far the run still needs an object."""
        if not (passes := self._passes.get(use.source)):
            return Need.BLOCK
        only_masks_read = use.level and self._workspace.plan.coarsening < AVERAGED
        # A mask looks at the ground round its tile.
        margin = self._margin * bool(use.level or use.source in self._masked)
        windows = self._chunks_under(use.crs, use.bounds, margin)

        def is_awaited(periods: dict[int, set[int]]) -> bool:
            own = {period for number in passes for period in periods.get(number, ())}
            return any((period, each) in self._unfinished for period in own for each in windows)

        is_block = isinstance(use.source, str)
        if is_block and not only_masks_read and self._swipe.shows(passes, windows):
            return Need.BLOCK
        if is_awaited(self._own) and not (only_masks_read and self.is_masked):
            return Need.MASK if only_masks_read else Need.BLOCK
        if is_awaited(self._history) and not (is_block and self.is_masked):
            return Need.MASK
        is_history = any(number in self._history for number in passes)
        return Need.VERDICT if is_history and use.source in self._checked else Need.SPENT_BLOCK
