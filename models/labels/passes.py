"""Class rasters that name the pass which they are of, as those of ``cloudfree label`` do.

A date is not enough: MODIS sees high latitudes several times a day, under other clouds each time.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import rasterio

from cloudfree.errors import InputError
from cloudfree.geo.grid import Grid
from cloudfree.io.store import Store
from cloudfree.models.labels.rasters import RasterLabels, is_geotiff
from cloudfree.sensors.scene import Pass, are_together

LABELS_FORMAT = 1


def pass_tags(time: datetime, platform: str) -> dict[str, str]:
    """The tags that tie a class raster to a pass."""
    return {
        "LABELS_FORMAT": str(LABELS_FORMAT),
        "PASS_TIME": time.isoformat(),
        "PLATFORM": platform,
    }


def _tags(path: Path) -> dict[str, str]:
    try:
        with rasterio.open(path) as raster:
            return raster.tags()
    except rasterio.errors.RasterioError:  # opening it as labels will say what is wrong
        return {}


def are_clustered(paths: Sequence[Path]) -> bool:
    """Whether these are the labelling page's rasters."""
    return is_geotiff(paths[0]) and "PASS_TIME" in _tags(paths[0])


def labels_by_pass(
    paths: Sequence[Path], passes: Sequence[Pass], grid: Grid, store: Store, notes: list[str]
) -> dict[int, RasterLabels] | None:
    """By pass number, its labels. None if the files name no pass."""
    tagged = {path: _tags(path) for path in paths if is_geotiff(path)}
    others = [path.name for path, tags in tagged.items() if "PASS_TIME" not in tags]
    if len(others) == len(tagged):
        return None
    if others:
        raise InputError(
            f"--labels mixes files of cloudfree label with others, such as {others[0]}. Move those "
            "away."
        )
    files = defaultdict(list)
    for path, tags in tagged.items():
        if tags.get("LABELS_FORMAT") != str(LABELS_FORMAT):
            raise InputError(
                f"{path} has labels of format {tags.get('LABELS_FORMAT')}. Upgrade cloudfree."
            )
        time = datetime.fromisoformat(tags["PASS_TIME"])
        numbers = [
            number
            for number, each in enumerate(passes)
            if are_together(each.time, time) and each.scenes[0].platform == tags.get("PLATFORM", "")
        ]
        if not numbers:
            notes.append(f"There is no scene for the labels in {path.name}.")
        for number in numbers:
            files[number].append(path)
    if not files:
        raise InputError(f"{notes[-1]} Give the scenes that were labelled as --source.")
    return {n: RasterLabels(own, grid, store, clouds=True) for n, own in files.items()}
