"""The masks that need no model of the project's own, by name."""

from collections.abc import Callable

from cloudfree.masks import pretrained, quality, score, temporal
from cloudfree.masks.base import TWIN, Mask, Offer, Tile

__all__ = ["MASKS", "TWIN", "Mask", "Offer", "Tile"]

MASKS: dict[str, Callable[[Offer], Mask]] = {
    "qa": quality.qa,
    "qa60": quality.qa60,
    "qa60-b10": quality.CirrusQa60Mask,
    "scl": quality.scl,
    "cldprb": score.CldprbMask,
    "cloud-score": score.cloud_score_mask,
    "temporal": temporal.temporal,
    "s2cloudless": pretrained.S2cloudlessMask,
    "csmask": pretrained.CsmaskMask,
}
