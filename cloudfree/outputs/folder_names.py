"""The output folder of a deployed job that names none. A series keeps it, whatever its dates."""

import re
from typing import Any

from cloudfree.io.folder import Folder
from cloudfree.io.store import digest
from cloudfree.jobs.composite import Job
from cloudfree.jobs.naming import place_name
from cloudfree.jobs.selection import Selection
from cloudfree.outputs.ownership import LIST, SUMMARIES

#: Beside the output folders. By a folder's name, it has the name of the one that stands for it.
_ADOPTED = ".cloudfree-adopted"
#: Up to release 0.2.0, a name followed from these options even where they had their defaults.
_ALWAYS_NAMED = """
    band_order bands bbox block books buffer chunk class_vectors cloud_only clusters collection
    combine compare context crs dask date_order design dry_run dtype end file_size fill fill_days
    index l1c_source label_field labels labels_crs look_back map mask mask_resolution matrix
    max_cloud max_scenes max_size memory min_sun model neighbours nodata offset one_a_day out
    period probability product project_shadows recipe reference region repair requester_pays
    resolution rule samples scale scl_keep season seed sensor source specks split stack start store
    strict sun_scaled target_date threshold tolerance train water
"""


def _name(job: Selection, options: dict[str, Any]) -> str:
    dates = ("start", "end") if isinstance(job, Job) and job.period != "all" else ()
    undated = {name: value for name, value in options.items() if name not in dates}
    return f"{re.sub(r'[^A-Za-z0-9.-]+', '_', place_name(job))[:60]}_{digest(undated)[:8]}"


def folder_for(job: Selection, outputs: Folder) -> str:
    """Its name within ``outputs``, from the place and the options that are not the default.

    A folder that the job had under an earlier release is adopted once, and is its own from then on.
    """
    given = job.model_dump(mode="json", exclude_defaults=True)
    name = _name(job, given)
    if adopted := outputs.read(f"{_ADOPTED}/{name}"):
        return adopted.decode()
    earlier = _name(job, job.model_dump(mode="json", include={*_ALWAYS_NAMED.split(), *given}))
    if not any(outputs.size(f"{earlier}/{each}") for each in (LIST, "catalog.json", *SUMMARIES)):
        return name
    outputs.write(f"{_ADOPTED}/{name}", earlier.encode())
    return earlier
