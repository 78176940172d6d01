"""What a job's place is called."""

import json
from contextlib import suppress
from pathlib import Path

from cloudfree.io.locations import file_name, is_inline_region
from cloudfree.jobs.selection import Selection


def region_name(region: str) -> str | None:
    """That of its file, or its ``name`` property."""
    if not is_inline_region(region):
        return Path(region).stem
    with suppress(ValueError, LookupError, TypeError):
        document = json.loads(region)
        return str(document.get("features", [document])[0]["properties"]["name"])[:80]
    return None


def place_name(job: Selection) -> str:
    """The box, the region, the tile, or else the source."""
    if job.bbox:
        return f"{job.bbox.west:g},{job.bbox.south:g} to {job.bbox.east:g},{job.bbox.north:g}"
    if job.region:
        return region_name(job.region) or "region"
    return job.tile or file_name(job.like or job.sources[0].removesuffix("/catalog.json"))
