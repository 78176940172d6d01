"""A run's job for a new region: reading the region, the job's size, and starting it."""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import shapely
from pydantic import BaseModel, ConfigDict, Field

from cloudfree.errors import InputError
from cloudfree.geo.region import read_region
from cloudfree.io.store import Store
from cloudfree.jobs.composite import Job
from cloudfree.pipeline.steps import plan_of
from cloudfree.service.launch import check_job_size
from cloudfree.service.runs import submit
from cloudfree.steps.plan.estimate import describe
from cloudfree.ui.viewer.output import Output

MOST_FILE_BYTES = 20 * 2**20
#: The options that tie a job to its own place and folder.
_OF_THE_PLACE = ("bbox", "region", "like", "tile", "out")


class NewRegion(BaseModel):
    """A box as typed, or GeoJSON. It is never a path, which would be one on the server."""

    model_config = ConfigDict(extra="forbid")

    bbox: str | None = None
    region: dict[str, Any] | None = None
    #: The same key never starts a second run.
    key: str | None = Field(None, max_length=100)


def read_dropped(name: str, content: bytes) -> dict[str, Any]:
    """A region file as one GeoJSON feature in degrees, named as the file is."""
    stem, suffix = Path(name).stem, re.sub(r"[^.a-z0-9]", "", Path(name).suffix.lower())[:10]
    if suffix in (".shp", ".shx", ".dbf", ".prj"):
        raise InputError(f"{name} is one part of a Shapefile. Zip all its parts, and drop that.")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"region{suffix}")).write_bytes(content)
        try:
            geometry = shapely.geometry.mapping(read_region(None, str(path)))
        except InputError as error:
            raise InputError(str(error).replace(str(path), name).replace(path.name, name)) from None
    feature = {"type": "Feature", "properties": {"name": stem}, "geometry": geometry}
    check_job_size({"region": json.dumps(feature)})
    return feature


def _job(output: Output, new: NewRegion) -> Job:
    if not (new.bbox or new.region) or not output.bands:
        raise InputError(
            "A new run needs a composite's job and a region. Draw a box, or drop a file."
        )
    own = {key: each for key, each in output.summary["job"].items() if key not in _OF_THE_PLACE}
    return Job.from_options(own | {"bbox": new.bbox, "region": new.region})


def estimate(output: Output, new: NewRegion) -> dict[str, Any]:
    """The job's size. ``image_bytes`` is that of its images before they are compressed."""
    job = _job(output, new)
    store = Store(job.store_url)
    found = describe(plan_of(job.model_copy(update={"dry_run": True}), store), store)
    grid, images = found["grid"], len(found["periods"]) * len(job.rule)
    samples = grid["width"] * grid["height"] * len(found["bands"]) * images
    return {key: found[key] for key in ("download_bytes", "warnings")} | {
        "width": grid["width"],
        "height": grid["height"],
        "passes": len(found["passes"]),
        "images": images,
        "image_bytes": samples * (2 if job.dtype == "int16" else 4),
    }


def start(output: Output, new: NewRegion) -> dict[str, str]:
    """Queue it on the deployment, which gives it a folder of its own. Returns the run's ``id``."""
    return submit(_job(output, new).options(), new.key)
