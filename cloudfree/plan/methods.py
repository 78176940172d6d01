"""Building the masks and rules that a job names, each from the few settings that it takes."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from cloudfree.errors import InputError, unknown_name
from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.masks import MASKS, Mask, MaskSetup
from cloudfree.masks.class_rasters import ClassRasterMask
from cloudfree.masks.own import OwnMask
from cloudfree.models.auto import HISTORY_MASKS
from cloudfree.plan.class_rasters import ClassRasters
from cloudfree.plugins.functions import Function
from cloudfree.plugins.registry import Kind, find_registered, registered_names
from cloudfree.rules import Rule, RuleSettings, get_rule, is_built_in
from cloudfree.sensors import Sensor
from cloudfree.store import Store
from cloudfree.text.locations import file_name

ALL_MASKS = HISTORY_MASKS | MASKS


def _is_ours(kind: Kind, name: str) -> bool:
    if kind == "mask":
        return name in (*ALL_MASKS, "none", "trained") or is_model_file(name)
    # The files of a rule named count would be those of the counts.
    return is_built_in(name) or name in ("auto", "count")


def _own_names(job: Job) -> Iterator[tuple[Kind, str]]:
    asked: dict[Kind, Iterable[str]] = {
        "mask": dict.fromkeys(choice for each in job.mask for choice in each.split("|")),
        "rule": job.rule,
    }
    for kind, names in asked.items():
        for name in names:
            if not _is_ours(kind, name):
                yield kind, name
            elif name in registered_names(kind, installed=False):
                raise InputError(
                    f"{name} is a name of cloudfree's own. Register your {kind} under another, and "
                    "restart Python to drop this one."
                )


def own_functions(job: Job) -> tuple[Function, ...]:
    """The registered masks and rules that the job names, as they are now."""
    found = ((kind, name, find_registered(kind, name)) for kind, name in _own_names(job))
    return tuple(Function(kind, name, own) for kind, name, own in found if own)


def _by_name(functions: Iterable[Function], kind: Kind) -> dict[str, Function]:
    return {each.name: each for each in functions if each.kind == kind}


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
    kind = read_model(location, setup.store.limits)[0].kind
    if kind == "codebook":
        return codebook_mask(location, choices, setup)
    if choices:
        raise InputError(
            f"--mask: #{choices[0]} is for a codebook, and {location} is a {kind} model. Leave it "
            "out."
        )
    return ModelMask(location, setup)


def _build(name: str, setup: MaskSetup) -> Mask | None:
    if name in setup.functions:
        return OwnMask(setup.functions[name], setup)
    if name in setup.class_rasters:
        return ClassRasterMask(file_name(name), setup.class_rasters[name])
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


def _check_mask_names(names: Iterable[str], own: Collection[str]) -> None:
    for name in (choice for each in names for choice in each.split("|")):
        if name not in (*ALL_MASKS, "none", *own) and not is_model_file(name):
            raise unknown_name("mask", name, [*ALL_MASKS, "none", *registered_names("mask")])


def check_names(job: Job) -> None:
    """Refuse a ``--rule`` or ``--mask`` that does not exist, before any scene is looked for."""
    functions = own_functions(job)
    rules = build_rules(job.with_all_candidates(), functions)
    _check_mask_names((name for name in job.mask if name != "trained"), _by_name(functions, "mask"))
    check_spreads(job, rules)


def check_spreads(job: Job, rules: Iterable[Rule]) -> None:
    """Refuse the options that would take a spread for a reflectance."""
    given = {
        f"--fill {job.fill}": job.fill != "none",
        "--water": job.water,
        "--index composite": job.index == "composite",
        "--compare": job.compare,
        "--rule auto": "auto" in job.rule,
    }
    spread = next((rule.name for rule in rules if rule.gives.spread), None)
    if spread and (option := next(filter(given.get, given), None)):
        raise InputError(
            f"--rule {spread} tells how observations vary, and {option} is for rules that give a "
            f"reflectance. Make {spread} in a run of its own."
        )


def mask_setup(
    job: Job,
    sensor: Sensor,
    layers: Collection[str],
    usual: Collection[str],
    metres: float,
    functions: Iterable[Function],
    class_rasters: ClassRasters,
    store: Store,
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
        store=store,
        looks_outside=job.history != 0
        and bool(job.start or job.end or job.season or job.period != "all"),
        functions=_by_name(functions, "mask"),
        class_rasters=class_rasters,
    )


def mask_names(job: Job) -> list[str]:
    """The masks to build. A dry run trains none."""
    return [name for name in job.mask if name != "trained" or not job.dry_run]


def build_masks(names: Sequence[str], setup: MaskSetup) -> list[Mask]:
    """The masks of these names, in order. ``a|b`` is the first of them that the scenes allow."""
    _check_mask_names(names, setup.functions)
    # Files that are named one by one are one mask, with one vote.
    files = [setup.class_rasters.get(name) for name in names]
    names = [name for at, name in enumerate(names) if not files[at] or files[at] not in files[:at]]
    if "none" in names and len(names) > 1:
        raise InputError("--mask none cannot be combined with another mask. Keep one.")
    masks = list(filter(None, (_first_possible(name.split("|"), setup) for name in names)))
    if setup.threshold is not None and all(mask.decision.threshold is None for mask in masks):
        setup.notes.append(
            "--threshold was not used: it is for auto, cloud-score, cldprb and s2cloudless."
        )
    return masks


def build_rules(job: Job, functions: Iterable[Function]) -> list[Rule]:
    """The job's rules, in order."""
    settings = RuleSettings(job.tolerance, _by_name(functions, "rule"))
    return [get_rule(name, settings) for name in job.rule]
