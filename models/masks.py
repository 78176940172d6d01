"""Turning ``--mask`` into masks. It sits above the library because some masks are models."""

from cloudfree.errors import InputError, unknown_name
from cloudfree.masks import MASKS, Mask, Offer


def build_masks(offer: Offer) -> list[Mask]:
    """The job's masks, in order. ``none`` gives an empty list."""
    names = list(dict.fromkeys(name.lower() for name in offer.job.mask))
    if "none" in names:
        if len(names) > 1:
            raise InputError("--mask none cannot be combined with another mask. Keep one.")
        return []
    for name in names:
        if name not in MASKS:
            raise unknown_name("mask", name, [*MASKS, "none"])
    return [MASKS[name](offer) for name in names]
