"""Finding the class rasters that ``--mask`` names, and the pass that each is of."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import time, timedelta
from pathlib import Path

import numpy as np

from cloudfree.errors import InputError, ReadError
from cloudfree.geo.grid import Window
from cloudfree.jobs.composite import Job, is_model_file
from cloudfree.rasters import open_raster, read_header
from cloudfree.rasters.base import Header
from cloudfree.sensors.classes import known_classes
from cloudfree.sensors.scene import Asset, Pass, Scene, Skipped, are_together, group_passes
from cloudfree.sources import Listing
from cloudfree.sources.base import raster_at
from cloudfree.sources.containers import RASTER_SUFFIXES
from cloudfree.sources.files import glob_paths, products_in
from cloudfree.store import Store
from cloudfree.text.dates import AmbiguousDateError, find_time
from cloudfree.text.locations import is_url

_BLOCKS_TRIED = 16
#: By the name in ``--mask``, and then by scene id.
ClassRasters = dict[str, dict[str, tuple[Asset, ...]]]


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
            notes += [f"{file.name} has no date, so it masks every pass."] * (len(passes) > 1)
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
