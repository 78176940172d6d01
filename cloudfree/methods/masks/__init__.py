"""The masks that judge each pass alone, by name. ``auto`` and ``temporal`` are in models/auto."""

from collections.abc import Callable

from cloudfree.methods.masks import pretrained, quality, score
from cloudfree.methods.masks.base import TWIN, Mask, MaskSetup, Tile

__all__ = ["MASKS", "TWIN", "Mask", "MaskSetup", "Tile"]

MASKS: dict[str, Callable[[MaskSetup], Mask]] = {
    "qa": quality.qa,
    "qa60": quality.qa60,
    "qa60-b10": quality.CirrusQa60Mask,
    "scl": quality.scl,
    "cldprb": score.CldprbMask,
    "cloud-score": score.CloudScoreMask,
    "s2cloudless": pretrained.S2cloudlessMask,
    "csmask": pretrained.CsmaskMask,
}
