"""Classify: each mask's evidence for a tile, stored pass by pass."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.io.limits import UNSHOWN, Progress
from cloudfree.io.store import Stored, digest, make_key
from cloudfree.methods.masks import Mask, Tile
from cloudfree.methods.masks.base import Evidence
from cloudfree.methods.masks.quality import LayerMask
from cloudfree.rasters import Reader
from cloudfree.rasters.block_cache import OverviewCache
from cloudfree.sensors.scene import Pass
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.plan import Plan
from cloudfree.steps.stack_storage import release_memory
from cloudfree.steps.tiling import Batch, Subset, Tiling

_VERSION = 3
_TILES_AT_ONCE = 4


class EvidenceStore:
    """What these ``masks`` find in each pass, on the tiles of one plan."""

    def __init__(
        self, plan: Plan, masks: Sequence[Mask], reader: Reader, passes: PassIndex, tiling: Tiling
    ) -> None:
        self._plan, self._masks, self._passes, self._tiling = plan, masks, passes, tiling
        self._reader, self._store = reader, reader.store
        #: By pass number, where a mask's evidence for a tile is kept.
        self.keys = lru_cache(maxsize=1024)(self._keys)

    def _with_halo(self, mask: Mask, tile: Subset) -> Subset:
        """The tile with the surroundings that the mask looks at."""
        around = tile.window.grown(mask.tiles.halo).overlap(self._plan.covered) or tile.window
        return Subset(tile.period, around.aligned(mask.tiles.cell * mask.tiles.align))

    def _with_rim(self, mask: Mask, window: Window) -> Window:
        rim = mask.tiles.rim
        return (window.grown(rim).overlap(self._plan.covered) or window) if rim else window

    def _base(self, mask: Mask, tile: Subset) -> tuple[Mask, Subset]:
        """The mask that reads the scenes on behalf of this one, and the tile on which it does so.

        The base has a larger tile, so as to decode a block, or one of an overview, fewer times.
        """
        return (mask.base, self._tiling.base_tile(tile)) if mask.base else (mask, tile)

    def _seen_by(self, mask: Mask, tile: Subset) -> dict[int, Pass]:
        return self._passes.touching(self._with_halo(mask, tile), mask.tiles.with_history)

    def _keys(self, mask: Mask, tile: Subset) -> dict[int, str]:
        plan, reading, compared = self._plan, self._with_halo(mask, tile), None
        if mask.base:
            keys = self.keys(*self._base(mask, tile))
            compared = [(each.time, keys[n]) for n, each in self._seen_by(mask, tile).items()]
        where = (plan.grid.model_dump(), tile.window, reading.window, mask.tiles.cell)
        shared = digest(_VERSION, where, round(plan.coarsening, 3), compared)
        # History is read by a base, and never classified by the mask that compares with it.
        passes = self._passes.touching(reading, mask.tiles.with_history and not mask.base)
        content = partial(self._passes.content, layers=mask.layers)
        return {
            number: make_key("evidence", shared, each.time, content(each), mask.identity(each))
            for number, each in passes.items()
        }

    def _missing(self, mask: Mask, tile: Subset) -> list[int]:
        return [number for number, key in self.keys(mask, tile).items() if not self._store.has(key)]

    def _open(
        self, mask: Mask, tile: Subset, numbers: Sequence[int], reader: Reader
    ) -> tuple[Tile, list[int]]:
        """The tile as the mask sees it, and the places in it of the passes with these numbers."""
        passes = self._seen_by(mask, tile)
        place_of = {number: place for place, number in enumerate(passes)}

        def history() -> np.ndarray:
            (base, whole), (oldest, *others) = self._base(mask, tile), passes
            first = self.load(base, whole, oldest, tile.window)[0].values
            stack = np.empty((len(passes), *first.shape), first.dtype)
            stack[0] = first

            def load(number: int) -> None:
                stack[place_of[number]] = self.load(base, whole, number, tile.window)[0].values

            self._store.limits.share_out(load, others)
            return stack

        opened = Tile(reader, self._with_halo(mask, tile).window, list(passes.values()), history)
        return opened, [place_of[number] for number in numbers]

    def download(self, tiles: Batch, progress: Progress = UNSHOWN) -> list[str]:
        """Fetch what the masks need for the passes not yet classified. Returns the blocks' keys."""
        unfinished = dict.fromkeys(
            self._base(mask, tile)
            for tile in tiles
            for mask in self._masks
            if self._missing(mask, tile)
        )

        def download(each: tuple[Mask, Subset]) -> list[str]:
            with progress.part(1 / len(unfinished)) as own:
                return self._download(*each, own)

        # A tile's blocks are small, so one at a time would leave the line waiting for answers.
        threads = _TILES_AT_ONCE if self._passes.is_remote else 1
        found = self._store.limits.map(download, unfinished, threads)
        return [key for keys in found for key in keys]

    def _download(self, mask: Mask, tile: Subset, progress: Progress) -> list[str]:
        opened, places = self._open(mask, tile, self._missing(mask, tile), self._reader)
        cell, keys = mask.tiles.reading_cell, list[str]()
        reader, window = self._reader.of_cells(cell), opened.window.in_cells(cell)
        every: dict[int, Sequence[str]] = dict.fromkeys(places, mask.layers)
        for layers in mask.downloads(opened, places) if self._passes.is_remote else [every]:
            requests = (
                (scene, layers[place], None)
                for place in layers
                for scene in opened.passes[place].scenes
            )
            with progress.part(0.5) as own:
                keys += reader.download(requests, window, own)
        return keys

    def reduce_to_cells(self, base_tiles: Batch, progress: Progress) -> None:
        """Store the evidence that the masks which compare passes will read, pass after pass."""
        lacking = defaultdict[tuple[Mask, int], list[Subset]](list)
        for base in filter(None, (mask.base for mask in self._masks)):
            for whole in base_tiles:
                for number in self._missing(base, whole):
                    lacking[base, number].append(whole)

        def reduce(own: tuple[Mask, int]) -> None:
            (base, number), reader = own, self._reader.through(OverviewCache().read)
            with progress.part(1 / len(lacking)):
                for whole in lacking[own]:
                    key = self.keys(base, whole)[number]
                    with self._store.lock(key):  # the periods beside this one want it too
                        if not self._store.has(key):
                            self._classify(base, whole, [number], reader)

        self._store.limits.share_out(reduce, list(lacking))

    def classify(self, tile: Subset, progress: Progress = UNSHOWN) -> list[str]:
        """Store the evidence that is missing. Returns the keys of all that the tile has."""
        keys: list[str] = []
        for mask in self._masks:
            with progress.part(1 / len(self._masks)) as own:
                self._classify(mask, tile, self._missing(mask, tile), self._reader, own)
            for each in {(mask, tile), self._base(mask, tile)}:
                keys += self.keys(*each).values()
        return keys

    def gather(self, chunk: Subset) -> None:
        """Download and classify in one go, for a reader of single chunks or pixels."""
        self.download(tiles := tuple(self._tiling.tiles_for(chunk)))
        for tile in tiles:
            self.classify(tile)

    def _classify(
        self,
        mask: Mask,
        tile: Subset,
        numbers: Sequence[int],
        reader: Reader,
        progress: Progress = UNSHOWN,
    ) -> dict[int, Stored]:
        if not numbers:
            return {}
        if not isinstance(mask, LayerMask):  # the plan allows for a stack or a tile, not for both
            release_memory()
        keys, kept, stored = self.keys(mask, tile), self._with_rim(mask, tile.window), {}
        opened, places = self._open(mask, tile, numbers, reader)
        for number, (values, cell) in zip(numbers, mask.classify(opened, places), strict=True):
            own = values[..., *kept.in_cells(cell).within(opened.window.in_cells(cell))]
            stored[number] = self._store.put(keys[number], {"cell": cell}, {"evidence": own})
            progress.advance(progress.size / len(numbers))
        return stored

    def load(self, mask: Mask, tile: Subset, number: int, part: Window) -> tuple[Evidence, Window]:
        """A pass's evidence on part of a tile and the mask's rim, and the pixels of its cells."""
        key = self.keys(mask, tile)[number]
        with self._store.lock(key):  # tiles that share a base would each make it
            if not (stored := self._store.get(key)):
                stored = self._classify(mask, tile, [number], self._reader)[number]
        cell = stored.record["cell"]
        part, kept = (self._with_rim(mask, each) for each in (part, tile.window))
        own = part.in_cells(cell).within(kept.in_cells(cell))
        return Evidence(stored.array("evidence")[..., *own], cell), part.aligned(cell)
