"""Building the masks and rules that a job names, and finding the class rasters among them."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import time, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from cloudfree.errors import InputError, ReadError, unknown_name
from cloudfree.geo.grid import Window
from cloudfree.io.dates import AmbiguousDateError, find_time
from cloudfree.io.locations import file_name, is_url
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.methods.functions import Function
from cloudfree.methods.masks import MASKS, Mask, MaskSetup
from cloudfree.methods.masks.own import ClassRasterMask, OwnMask
from cloudfree.methods.registry import Kind, find_registered, registered_names
from cloudfree.methods.rules import Rule, RuleSettings, get_rule, is_built_in
from cloudfree.models.auto import HISTORY_MASKS
from cloudfree.rasters import open_raster, read_header
from cloudfree.rasters.base import Header
from cloudfree.sensors import Sensor
from cloudfree.sensors.classes import known_classes
from cloudfree.sensors.scene import Asset, Pass, Scene, Skipped, are_together, group_passes
from cloudfree.sources import Listing
from cloudfree.sources.base import raster_at
from cloudfree.sources.containers import RASTER_SUFFIXES
from cloudfree.sources.files import glob_paths, products_in

_BLOCKS_TRIED = 16
#: By the name in ``--mask``, and then by scene id.
ClassRasters = dict[str, dict[str, tuple[Asset, ...]]]

ALL_MASKS = HISTORY_MASKS | MASKS


def _is_raster(name: str) -> bool:
    return name.lower().endswith(RASTER_SUFFIXES)


def names_class_rasters(name: str) -> bool:
    """Whether a ``--mask`` is a raster, a folder or a glob, and not a model file or a name."""
    if Path(name).exists():
        return is_model_file(name) and (_is_raster(name) or Path(name).is_dir())
    # A codebook's choices may name a raster, as in FILE#sea=water.tif.
    has_choices = re.search(r"#\w+=", name)
    return is_model_file(name) and not has_choices and (_is_raster(name) or "*" in name)


def _check_whole(file: Asset, header: Header, store: Store) -> None:
    """Refuse a raster of probabilities, every pixel of which would be a gap."""
    if header.own_dtype.kind != "f":
        return
    blocks = list(header.blocks_in(Window(0, 0, *header.shape)))
    with suppress(ReadError), open_raster(file, store) as raster:
        for block in blocks[:: -(-len(blocks) // _BLOCKS_TRIED)]:
            values = raster.read(1, header.block_window(block), [block])
            values = values[np.isfinite(values) & (values != header.nodata)]
            if (odd := values[values % 1 != 0]).size:
                raise InputError(f"--mask: {file.href} holds {odd[0]:.3g}. {known_classes()}")


def _headers(name: str, store: Store) -> dict[Asset, Header]:
    if is_url(name):
        raise InputError(f"--mask: class rasters must be on disk. Copy {name} to a folder.")
    found = {}
    for path in (each for match in glob_paths(name) for each in products_in(match)):
        if not _is_raster(path.name):
            continue
        file = raster_at(str(path), store)
        try:
            header = read_header(file, store)
        except ReadError as error:
            raise InputError(f"--mask: {error}. Mend that file, or move it away.") from None
        if header.extent is None or len(header.names) > 1:
            raise InputError(
                f"--mask: {path} is not a class raster, which has one band and a georeference."
            )
        if header.names != ("percent clear",):  # which `classify --probability` puts beside them
            _check_whole(file, header, store)
            found[file] = header
    if not found:
        raise InputError(
            f"--mask: there is no GeoTIFF at {name}. Check the path. {known_classes()}"
        )
    return found


#: Longer than a Sentinel-2 strip takes, and under half an orbit.
_LONGEST_STRIP = timedelta(minutes=45)


def _scenes_of(path: Path, header: Header, passes: Sequence[Pass], job: Job) -> list[Scene] | None:
    """By its tag, or by the id or date in its name or its folder's. None if it has no date."""
    tagged: list[str] = []
    with suppress(ValueError, TypeError):
        tagged = list(json.loads(header.tags.get("SCENES", "")))
    for text in (path.stem, path.parent.name):
        try:
            when = find_time(text, job.date_order)
        except AmbiguousDateError as error:
            raise InputError(f"--mask: in {path}, {error}. Give --date-order.") from None
        # A file that was copied for another day keeps its tag, so the date comes first.
        own = [each for each in passes if when is None or are_together(each.time, when)]
        if when and not own:  # a Sentinel-2 product is named for the start of its strip
            own = [each for each in passes if abs(each.time - when) <= _LONGEST_STRIP]
        if named := [s for each in own for s in each.scenes if _is_named(s.id, text)]:
            return named
        if by_tag := [each for each in own if any(s.id in tagged for s in each.scenes)]:
            return [scene for each in by_tag for scene in each.scenes]
        if when is None:
            continue
        if len(own) > 1 or (own and tagged and _is_other_pass(header, own[0])):
            if tagged:
                return []
            raise InputError(
                f"--mask: {path.name} could be of any of the {len(own)} passes of {when.date()}. "
                f"Put its scene's id in its name, as in {own[0].scenes[0].id}_classes.tif."
            )
        return list(own[0].scenes) if own else []
    return None


def _is_named(scene: str, text: str) -> bool:
    return bool(re.search(rf"(?<![a-z0-9]){re.escape(scene)}(?![a-z0-9])", text, re.IGNORECASE))


def _is_other_pass(header: Header, each: Pass) -> bool:
    """Whether ``classify`` made it for another overflight on this pass's own day."""
    made = find_time(header.tags.get("TIME", ""))
    if made is None or made.date() != each.time.date() or made.time() == time.min:
        return False
    return not are_together(made, each.time)


def _match(
    files: dict[Asset, Header], passes: Sequence[Pass], job: Job, notes: list[str]
) -> dict[str, tuple[Asset, ...]]:
    matched = defaultdict(list)
    for file, header in files.items():
        scenes = _scenes_of(Path(file.href), header, passes, job)
        if scenes is None and len(files) > 1:
            raise InputError(
                f"--mask: {file.href} has no date or scene id in its name. Rename it, as in "
                "classes_2024-06-01.tif, or move it away."
            )
        if scenes is None:
            scenes = [scene for each in passes for scene in each.scenes]
            if len(passes) > 1:
                notes.append(f"{file.name} has no date, so it masks every pass.")
        for scene in scenes:
            matched[scene.id].append(file)
    return {scene: tuple(own) for scene, own in matched.items()}


def match_class_rasters(job: Job, listing: Listing, store: Store, notes: list[str]) -> ClassRasters:
    """Give each scene its rasters. One that has none is skipped, and never taken as clear.

    A folder or a glob is a mask of its own, and files that are named one by one make one mask.
    """
    names = list(filter(names_class_rasters, job.mask))
    single = [name for name in names if Path(name).is_file()]
    passes, found = group_passes(listing.scenes), ClassRasters()
    for group in filter(None, (single, *([name] for name in names if name not in single))):
        files = {file: own for name in group for file, own in _headers(name, store).items()}
        matched = _match(files, passes, job, notes)
        if not matched:
            raise InputError(
                f"--mask: none of the {len(files)} class rasters at {group[0]} has the date of a "
                f"scene. The scenes run from {passes[0].time.date()} to {passes[-1].time.date()}."
            )
        found |= dict.fromkeys(group, matched)
        for scene in (each for each in listing.scenes if each.id not in matched):
            reason = f"{Path(group[0]).name} has no class raster of it"
            faulty = job.covers(scene.time.date())
            listing.skipped.append(Skipped(id=scene.id, reason=reason, faulty=faulty))
        listing.scenes = [each for each in listing.scenes if each.id in matched]
    return found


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
    from cloudfree.models.modelfile import ModelMask, read_model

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
