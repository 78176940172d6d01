"""How good a mask is on real scenes: against labels, and against clear passes that it never saw."""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

import cloudfree
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW, THIN_CLOUD
from cloudfree.sensors.units import NODATA, SCALE

#: By band, its place in a file of the stack near Rome; and the days withheld, with their windows.
_ROME_BANDS = {"B2": 1, "B3": 2, "B4": 3, "B8": 7, "B11": 11, "B12": 12}
_ROME = (("02-10", "01-01", "04-15"), ("10-23", "10-01", "12-31"), ("07-20", "06-01", "09-30"))


def read(path: str | Path) -> np.ndarray:
    """float64 (band, rows, columns), with NaN for an image's gaps."""
    with rasterio.open(path) as raster:
        values = raster.read()
    return np.where(values == NODATA, np.nan, values)


def dated(folder: Path) -> dict[str, Path]:
    """A folder's files by the date in their names, oldest first."""
    paths = folder.glob("*.tif")
    return dict(sorted((re.findall(r"\d{4}-\d\d-\d\d", each.name)[0], each) for each in paths))


@contextmanager
def job_on(paths: Iterable[Path]) -> Iterator[dict[str, Path]]:
    """The options of a job on just these scenes, with a store of its own."""
    with tempfile.TemporaryDirectory() as name:
        options = {each: Path(name, each) for each in ("source", "store", "out")}
        options["source"].mkdir()
        for path in paths:
            (options["source"] / path.name).symlink_to(path)
        yield options


class Agreement(NamedTuple):
    """Balanced accuracies, NaN with no such label, and the share of clear ground called shadow."""

    cloud: float
    shadow: float
    false_shadow: float


def _balanced(found: np.ndarray, truth: np.ndarray) -> float:
    return (found[truth].mean() + 1 - found[~truth].mean()) / 2 if truth.any() else np.nan


def against_labels(
    stacks: Sequence[Sequence[Path]], labels: dict[str, Path], **job: Any
) -> Agreement:
    """Classify each stack apart. Shadow is scored on the scenes whose labels have any."""
    pairs = []
    for stack in stacks:
        with job_on(stack) as own:
            for each in cloudfree.classify(**own, **job, track=False)["classes"]:
                if each["date"] in labels:
                    both = np.concatenate([read(each["image"]), read(labels[each["date"]])])
                    pairs.append(both[:, both[1] != NO_CLASS])
    found, truth = np.isin(np.hstack(pairs), (CLOUD, THIN_CLOUD))
    shaded = np.hstack([each for each in pairs if SHADOW in each[1]] or pairs)
    false = (shaded[0, shaded[1] == CLEAR] == SHADOW).mean()
    return Agreement(_balanced(found, truth), _balanced(*(shaded == SHADOW)), false)


class Periods(NamedTuple):
    """Shares of pixels, an RMSE in reflectance, and the verdicts of bad and of fine periods."""

    spoiled: float
    needless_gaps: float
    rmse: float
    bad: list[str]
    fine: list[str]
    #: For a job with an error layer, the share of errors within it.
    within: float


def _is_dark(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (values[..., 3, :, :] < 0.6 * truth[3]) & (values[..., 2, :, :] < 0.8 * truth[2])


def short_periods(folder: Path, **job: Any) -> Periods:
    """16-day composites against the passes in ``clear.txt``, a third of them withheld at a time.

    A pixel is spoiled if its blue is over 0.04 too high, or it is dark in both NIR and red. A gap
    is needless if one of the period's passes is within 0.02 in blue, and is not dark.
    """
    scenes, clear = dated(folder / "scenes"), (folder / "clear.txt").read_text().split()
    rows, errors, bad, fine, within = [], [], [], [], []
    for withheld in (clear[first::3] for first in range(3)):
        kept = {day: path for day, path in scenes.items() if day not in withheld}
        with job_on(kept.values()) as own:
            summary = cloudfree.composite(
                period="16d", bands="blue,green,red,nir", **own, **job, track=False
            )
            for day in withheld:
                spans = ((each["period"].split("_"), each) for each in summary["products"])
                (first, last), product = next(each for each in spans if day <= each[0][1])
                truth, image = read(scenes[day])[:4], read(product["image"])
                own_days = [each for each in kept if first <= each <= last]
                passes = np.reshape([read(kept[each])[:4] for each in own_days], (-1, *truth.shape))
                usable = (abs(passes[:, 0] - truth[0]) < 0.02 * SCALE) & ~_is_dark(passes, truth)
                gaps = np.isnan(image[0])
                spoiled = ((image[0] - truth[0] > 0.04 * SCALE) | _is_dark(image, truth)).mean()
                rows.append((spoiled, (gaps & usable.any(axis=0)).mean()))
                errors.append((image - truth)[:, ~gaps])
                if "error" in product:
                    stated = read(product["error"])
                    within.append((abs(image - truth) <= stated)[stated > 0])
                if spoiled > 0.1:
                    bad.append(product["assessment"]["verdict"])
                if spoiled < 0.02 and gaps.mean() < 0.01:
                    fine.append(product["assessment"]["verdict"])
    rmse = np.sqrt(np.square(np.hstack(errors)).mean()) / SCALE
    return Periods(*np.mean(rows, axis=0), rmse, bad, fine, np.hstack(within or [np.nan]).mean())


def withheld_near_rome(folder: Path, **job: Any) -> tuple[float, list[float]]:
    """The mean RMSE of three seasons' medians against a withheld clear pass, and their gaps."""
    scenes, errors, gaps = dated(folder), [], []
    for day, *window in _ROME:
        start, end = (date.fromisoformat(f"2018-{each}") for each in window)
        withheld = scenes[f"2018-{day}"]
        with job_on(set(scenes.values()) - {withheld}) as own:
            summary = cloudfree.composite(
                start=start, end=end, bands=[*_ROME_BANDS], **own, **job, track=False
            )
            image = read(summary["products"][0]["image"])
        truth = read(withheld)[list(_ROME_BANDS.values())]
        errors.append(np.sqrt(np.nanmean(np.square(image - truth))) / SCALE)
        gaps.append(np.isnan(image[0]).mean())
    return float(np.mean(errors)), gaps


class Hidden(NamedTuple):
    """Means over the days: the true RMSE, the reported one, and the share within the error."""

    rmse: float
    reported: float
    within: float


def hidden_days(folder: Path, days: Sequence[str], radius: float, **job: Any) -> Hidden:
    """Take a disc out of each day's pass in turn, and make that day's image without it.

    The ``radius`` is in pixels. Only the disc's pixels that are clear in the whole pass count.
    """
    scenes, rows = dated(folder), []
    for day in days:
        with job_on(scenes.values()) as own:
            plain = {"start": day, "end": day, "rule": "median", "fill": "none"}
            truth = read(
                cloudfree.composite(**own | job | plain, track=False)["products"][0]["image"]
            )
        with job_on(set(scenes.values()) - {scenes[day]}) as own:
            disc = _without_disc(scenes[day], own["source"] / scenes[day].name, radius)
            product = cloudfree.composite(start=day, end=day, **own, **job, track=False)[
                "products"
            ][0]
            missed, stated = abs(read(product["image"]) - truth), read(product["error"])
        known = disc & np.isfinite(missed[0])
        reported = product["assessment"]["estimates"]["rmse"] or np.nan
        rmse = np.sqrt(np.square(missed[:, known]).mean()) / SCALE
        rows.append((rmse, reported, (missed <= stated)[:, known].mean()))
    return Hidden(*np.mean(rows, axis=0))


def _without_disc(source: Path, target: Path, radius: float) -> np.ndarray:
    with rasterio.open(source) as scene:
        rows, cols = np.indices(scene.shape)
        disc = np.hypot(rows - scene.height // 2, cols - scene.width // 2) < radius
        values, nodata = scene.read(), scene.nodata or 0
        values[:, disc] = nodata
        with rasterio.open(target, "w", **scene.profile | {"nodata": nodata}) as copy:
            copy.write(values)
            copy.update_tags(**scene.tags())
            copy.descriptions, copy.scales = scene.descriptions, scene.scales
    return disc
