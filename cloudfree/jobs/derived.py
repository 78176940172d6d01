"""Making jobs from other jobs: one for each region of a file, or a finished one for a new place."""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import shapely

from cloudfree.errors import InputError
from cloudfree.geo.region import read_region
from cloudfree.geo.vectors import read_features
from cloudfree.io.folder import Folder
from cloudfree.io.locations import absolute, is_inline_region, join
from cloudfree.io.store import digest
from cloudfree.io.tables import column_key
from cloudfree.jobs.composite import Job
from cloudfree.jobs.options import normal_keys


def inline_region(job: Job, name: str | None = None) -> str | None:
    """The job's region as GeoJSON text, which a worker can read without the user's file."""
    if not job.region or (is_inline_region(job.region) and not name):
        return job.region
    geometry = shapely.geometry.mapping(read_region(job.bbox, job.region))
    return json.dumps(
        {
            "type": "Feature",
            "properties": {"name": name or Path(job.region).stem},
            "geometry": geometry,
        }
    )


def _folder_name(text: str) -> str:
    """Letters and digits of any script, with their marks, in the 255 bytes that a name may have."""
    kept = (
        each if unicodedata.category(each)[0] in "LMN" or each in "-_" else " " for each in text
    )
    name = re.sub(" +", "_", "".join(kept)).strip("_")[:80]
    return name.encode()[:200].decode(errors="ignore")


def each_region(job: Job, field: str) -> Iterator[tuple[str, Job | InputError]]:
    """A job for each feature, writing to a folder named by ``field``; or why it has none."""
    if not job.region or is_inline_region(job.region):
        raise InputError("--each-region needs a file of regions as --region.")
    features = read_features(Path(job.region))
    attributes = [
        {column_key(str(key)): value for key, value in each.items()} for _, _, each in features
    ]
    if not any(column_key(field) in each for each in attributes):
        known = ", ".join(sorted({key for each in attributes for key in each})) or "none"
        raise InputError(f"--each-region: {job.region} has no field {field!r}. It has {known}.")
    taken: set[str] = set()
    for number, ((geometry, crs, _), values) in enumerate(
        zip(features, attributes, strict=True), start=1
    ):
        value = values.get(column_key(field))
        name = _folder_name("" if value is None else str(value)) or str(number)
        while name.casefold() in taken:
            name += f"_{number}"
        taken.add(name.casefold())
        own = {
            "type": "Feature",
            "crs": {"properties": {"name": str(crs)}},
            "geometry": shapely.geometry.mapping(geometry),
        }
        one = job.model_copy(update={"region": json.dumps(own), "out": join(job.out, name)})
        try:
            yield name, one.model_copy(update={"region": inline_region(one, name)})
        except InputError as error:
            yield name, error


def job_of_output(location: str) -> dict[str, Any]:
    """The options in a run's summary.json, or in that of an output folder."""
    folder = absolute(location, Path.cwd()).removesuffix("/summary.json")
    try:
        return dict(json.loads(Folder(folder, "output folder").read("summary.json") or "")["job"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"--repeat: {location} is neither a run's id nor its output folder."
        ) from None


def repeated(earlier: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier options, with an output folder of their own so that the earlier result stays."""
    options, changes = normal_keys(earlier), normal_keys(changes)
    if changes and "out" in options:
        options["out"] = f"{options['out'].rstrip('/')}_{digest(changes)[:6]}"
    return options
