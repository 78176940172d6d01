"""The masks that need no trained model, by name."""

from collections.abc import Callable

from cloudfree.masks import quality
from cloudfree.masks.base import Mask, Offer, Tile

__all__ = ["MASKS", "Mask", "Offer", "Tile"]


def _auto(offer: Offer) -> Mask:
    mask = quality.qa(offer)
    mask.name, mask.buffer = "auto", 60
    return mask


MASKS: dict[str, Callable[[Offer], Mask]] = {
    "auto": _auto,
    "qa": quality.qa,
    "qa60": quality.qa60,
    "scl": quality.scl,
}
