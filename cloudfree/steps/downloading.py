"""Download: fetching the blocks that a chunk's stack will need."""

from collections.abc import Iterable, Iterator

import numpy as np

from cloudfree.rasters.kernels import look_up
from cloudfree.rasters.reader import Request
from cloudfree.sensors.classes import CLOUDY, NO_CLASS
from cloudfree.steps.masking import make_mask, mask_key
from cloudfree.steps.tiling import Subset
from cloudfree.steps.turns import (
    readable_pixels,
    stopping_rule,
    turns,
    wanted_passes,
)
from cloudfree.steps.workspace import Workspace

#: A square of this side, this clear by the quality layer, is seldom rejected whole by a mask.
_LIKELY_SIDE, _LIKELY_SHARE = 256, 0.9


def _download(
    workspace: Workspace, chunk: Subset, needs: Iterable[tuple[int, np.ndarray]]
) -> list[str]:
    """Fetch the blocks under each pass's bool (rows, columns), from the scenes that own them."""
    passes, layer = workspace.passes.touching(chunk), workspace.masking.quality_layer

    def requests() -> Iterator[Request]:
        for number, needed in needs:
            scenes = passes[number].scenes if needed.any() else ()
            rights = workspace.reader.ownership(scenes, chunk.window, layer)
            for scene, (owned, _) in zip(scenes, rights, strict=True):
                own = needed if owned is None else needed & owned
                if own.any():
                    yield scene, workspace.plan.reads, own

    return workspace.output_reader.download(requests(), chunk.window)


def download_clear(workspace: Workspace, chunk: Subset) -> list[str]:
    """Fetch the bands' blocks that hold a pixel which will be read. Returns their keys."""
    mask = make_mask(workspace, chunk)
    wanted = wanted_passes(workspace.plan, workspace.passes.touching(chunk), mask)

    def needs() -> Iterator[tuple[int, np.ndarray]]:
        order, countdown = turns(workspace, chunk, wanted)
        for place, number in (wanted[at] for at in order):
            needed = readable_pixels(workspace, chunk, mask, place)
            if countdown:
                countdown.count(needed := countdown.needed(needed))
            yield number, needed

    return _download(workspace, chunk, needs())


def can_guess_blocks(workspace: Workspace) -> bool:
    """Whether the mask is slow, and a quality layer can say sooner which blocks will be read."""
    plan, masking = workspace.plan, workspace.masking
    stops_early = plan.job.enough or stopping_rule(plan, workspace.rules)
    return bool(masking.quality_layer) and not (masking.is_quick or stops_early)


def download_likely(workspace: Workspace, chunk: Subset) -> list[str]:
    """Until the mask is made, fetch the blocks in which the quality layer has clear ground."""
    window = chunk.window
    quality = workspace.reader.sensor.quality_layer(workspace.masking.quality_layer or "")
    if not quality or workspace.store.has(mask_key(workspace, chunk)):
        return []
    is_clear, inside = ~np.isin(quality.classes, [*CLOUDY, NO_CLASS]), workspace.clip.inside(window)

    def needs() -> Iterator[tuple[int, np.ndarray]]:
        for number, each in workspace.passes.touching(chunk).items():
            # JPEG 2000 tiles fetched in two rounds take a third more requests, which CDSE rations.
            if each.scenes[0].assets[quality.name].href.partition("?")[0].endswith(".jp2"):
                continue
            clear = look_up(is_clear, workspace.reader.quality(each.scenes, quality.name, window))
            needed = np.zeros(window.shape, bool)
            for square in window.squares(_LIKELY_SIDE):
                own = square.within(window)
                needed[own] = np.count_nonzero(clear[own]) > _LIKELY_SHARE * _LIKELY_SIDE**2
            yield number, needed if inside is None else needed & inside

    return _download(workspace, chunk, needs())
