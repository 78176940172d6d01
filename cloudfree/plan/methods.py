"""Building the masks and rules that a job names, each from the few settings that it takes."""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from cloudfree.errors import InputError, unknown_name
from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.masks import MASKS, Mask, MaskSetup
from cloudfree.models.auto import HISTORY_MASKS
from cloudfree.rules import Rule, RuleSettings, get_rule
from cloudfree.sensors import Sensor

ALL_MASKS = HISTORY_MASKS | MASKS


def _split_choices(name: str) -> tuple[str, list[str]]:
    """``FILE#early`` as the file and its choices. A local file may have a # in its own path."""
    parts = name.split("#")
    ends = range(1, len(parts) + 1)
    end = next((end for end in ends if Path("#".join(parts[:end])).is_file()), 1)
    return "#".join(parts[:end]), parts[end:]


def _model_mask(name: str, setup: MaskSetup) -> Mask:
    # Imported here, so that a job with no model file does not wait for them.
    from cloudfree.models.codebook.mask import codebook_mask
    from cloudfree.models.model_mask import ModelMask
    from cloudfree.models.modelfile import read_model

    location, choices = _split_choices(name)
    kind = read_model(location)[0].kind
    if kind == "codebook":
        return codebook_mask(location, choices, setup)
    if choices:
        raise InputError(
            f"--mask: #{choices[0]} is for a codebook, and {location} is a {kind} model. Leave it "
            "out."
        )
    return ModelMask(location, setup)


def _build(name: str, setup: MaskSetup) -> Mask | None:
    if is_model_file(name):
        return _model_mask(name, setup)
    return None if name == "none" else ALL_MASKS[name](setup)


def _first_possible(choices: list[str], setup: MaskSetup) -> Mask | None:
    for name, following in pairwise(choices):
        try:
            return _build(name, setup)
        except InputError as error:
            instead = (
                "Going on without it" if following == "none" else f"Trying {following} in its place"
            )
            setup.notes.append(f"{str(error).split('. ')[0]}. {instead}.")
    return _build(choices[-1], setup)


def _check_mask_names(names: Iterable[str]) -> None:
    for name in (choice for each in names for choice in each.split("|")):
        if name not in (*ALL_MASKS, "none") and not is_model_file(name):
            raise unknown_name("mask", name, [*ALL_MASKS, "none"])


def check_names(job: Job) -> None:
    """Refuse a ``--rule`` or ``--mask`` that does not exist, before any scene is looked for."""
    build_rules(job.with_all_candidates())
    _check_mask_names(name for name in job.mask if name != "trained")


def mask_setup(
    job: Job, sensor: Sensor, layers: Collection[str], usual: Collection[str], metres: float
) -> MaskSetup:
    """Any scene has ``layers`` and most have ``usual``. ``metres`` is the output's pixel size."""
    return MaskSetup(
        sensor,
        frozenset(layers),
        frozenset(usual),
        metres,
        threshold=job.threshold,
        scl_keep=job.scl_keep,
        resolution=job.mask_resolution,
        store_url=job.store_url,
        looks_outside=job.history != 0
        and bool(job.start or job.end or job.season or job.period != "all"),
    )


def mask_names(job: Job) -> list[str]:
    """The masks to build. A dry run trains none."""
    return [name for name in job.mask if name != "trained" or not job.dry_run]


def build_masks(names: Sequence[str], setup: MaskSetup) -> list[Mask]:
    """The masks of these names, in order. ``a|b`` is the first of them that the scenes allow."""
    _check_mask_names(names)
    if "none" in names and len(names) > 1:
        raise InputError("--mask none cannot be combined with another mask. Keep one.")
    masks = list(filter(None, (_first_possible(name.split("|"), setup) for name in names)))
    if setup.threshold is not None and not any(mask.has_threshold for mask in masks):
        setup.notes.append(
            "--threshold was not used: it is for auto, cloud-score, cldprb and s2cloudless."
        )
    return masks


def build_rules(job: Job) -> list[Rule]:
    """The job's rules, in order."""
    return [get_rule(name, RuleSettings(job.tolerance)) for name in job.rule]
