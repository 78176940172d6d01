"""Turning ``--mask`` into masks. It sits above the library because some masks are models."""

from cloudfree.errors import InputError, unknown_name
from cloudfree.job import is_model_file
from cloudfree.masks import MASKS, Mask, Offer
from cloudfree.models.auto import auto

ALL_MASKS = {"auto": auto, **MASKS}


def _build(name: str, offer: Offer) -> Mask | None:
    if is_model_file(name):
        from cloudfree.models.model_mask import ModelMask  # scikit-learn is slow to import

        return ModelMask(name, offer)
    return None if name == "none" else ALL_MASKS[name](offer)


def _first_possible(choices: list[str], offer: Offer) -> Mask | None:
    for name in choices:
        if name != "none" and name not in ALL_MASKS and not is_model_file(name):
            raise unknown_name("mask", name, [*ALL_MASKS, "none"])
    for name, following in zip(choices, choices[1:], strict=False):  # noqa: RUF007
        try:
            return _build(name, offer)
        except InputError as error:
            instead = (
                "Going on without it" if following == "none" else f"Trying {following} in its place"
            )
            offer.notes.append(f"{str(error).split('. ')[0]}. {instead}.")
    return _build(choices[-1], offer)


def build_masks(offer: Offer) -> list[Mask]:
    """The job's masks, in order. ``a|b`` is the first of them that these scenes allow."""
    names = offer.job.mask
    if offer.job.dry_run:  # a dry run trains nothing
        names = tuple(name for name in names if name != "trained")
    if "none" in names and len(names) > 1:
        raise InputError("--mask none cannot be combined with another mask. Keep one.")
    masks = list(filter(None, (_first_possible(name.split("|"), offer) for name in names)))
    if offer.job.threshold is not None and not any(mask.has_threshold for mask in masks):
        offer.notes.append(
            "--threshold was not used: it is for cloud-score, cldprb and s2cloudless."
        )
    return masks
