"""Turning ``--mask`` into masks. It sits above the library because some masks are models."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from cloudfree.errors import InputError, unknown_name
from cloudfree.job import is_model_file
from cloudfree.masks import MASKS, Mask, Offer
from cloudfree.models.auto import auto

ALL_MASKS = {"auto": auto, **MASKS}


def _split_choices(name: str) -> tuple[str, list[str]]:
    """``FILE#early`` as the file and its choices. A local file may have a # in its own path."""
    parts = name.split("#")
    ends = range(1, len(parts) + 1)
    end = next((end for end in ends if Path("#".join(parts[:end])).is_file()), 1)
    return "#".join(parts[:end]), parts[end:]


def _model_mask(name: str, offer: Offer) -> Mask:
    # Imported here, so that a job with no model file does not wait for them.
    from cloudfree.models.codebook_mask import codebook_mask
    from cloudfree.models.model_mask import ModelMask
    from cloudfree.models.modelfile import read_model

    location, choices = _split_choices(name)
    kind = read_model(location)[0].kind
    if kind == "codebook":
        return codebook_mask(location, choices, offer)
    if choices:
        raise InputError(
            f"--mask: #{choices[0]} is for a codebook, and {location} is a {kind} model. Leave it "
            "out."
        )
    return ModelMask(location, offer)


def _build(name: str, offer: Offer) -> Mask | None:
    if is_model_file(name):
        return _model_mask(name, offer)
    return None if name == "none" else ALL_MASKS[name](offer)


def check_names(names: Iterable[str]) -> None:
    """Refuse a ``--mask`` that is neither known nor a file."""
    for name in (choice for each in names for choice in each.split("|")):
        if name not in (*ALL_MASKS, "none") and not is_model_file(name):
            raise unknown_name("mask", name, [*ALL_MASKS, "none"])


def _first_possible(choices: list[str], offer: Offer) -> Mask | None:
    for name, following in pairwise(choices):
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
    check_names(names)
    if "none" in names and len(names) > 1:
        raise InputError("--mask none cannot be combined with another mask. Keep one.")
    masks = list(filter(None, (_first_possible(name.split("|"), offer) for name in names)))
    if offer.job.threshold is not None and not any(mask.has_threshold for mask in masks):
        offer.notes.append(
            "--threshold was not used: it is for cloud-score, cldprb and s2cloudless."
        )
    return masks
