"""The real scenes that the network learns from, and their labels.

All are under the MIT or Apache licence, or in the public domain. Published labels are used where
there are any. The rest is model-labelled, by ukis-csmask or by comparing with clear passes.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import rasterio
from scipy.ndimage import uniform_filter
from scipy.special import expit

from cloudfree.errors import import_extra
from cloudfree.sensors import SENSORS
from cloudfree.sensors.classes import CLEAR, CLOUD, NO_CLASS, SHADOW, SNOW, THIN_CLOUD
from cloudfree.sensors.units import SCALE

_BANDS = ("blue", "green", "red", "nir", "swir16", "cirrus", "swir22")
#: The planes of labels, each from 0 to 1. KNOWN is how far the others are to be believed.
IS_CLOUD, IS_SHADOW, IS_THICK, KNOWN = range(4)
#: The folder, the sensor, the sides of quarters, and the passes that look clear in quick-looks.
_SERIES = {
    "belgium_town": ("quality/belgium_town/scenes", "sentinel2-l2a", (1, 2, 4, 4, 4), None),
    "exeter_hls": ("quality/exeter_hls/scenes", "hls", (1,), "2021-06-13 2021-07-18"),
    "bolzano": (
        "sentinel2/l2a_bolzano_12dates",
        "sentinel2-l2a",
        (2, 4),
        "2022-06-10 2022-06-12 2022-06-20 2022-06-30",
    ),
    "slovenia": (
        "sentinel2/l1c_slovenia_landcover/scenes",
        "sentinel2-l1c",
        (1, 2, 4),
        "2015-07-11 2015-08-30 2015-09-09",
    ),
}


@dataclass
class Site:
    """One place. Arrays are (pass, ..., rows, columns)."""

    name: str
    days: np.ndarray
    #: float32 reflectance from blue to cirrus: 0 in a band that it lacks, NaN where not seen.
    bands: np.ndarray
    #: uint8 classes, if it has a quality layer.
    quality: np.ndarray | None
    top_of_atmosphere: bool
    #: The sides of the quarters to make of it, in pixels. One that is repeated is drawn more.
    cells: tuple[int, ...]
    labels: np.ndarray


def _read(
    name: str, paths: list[Path], sensor_name: str, cells: tuple[int, ...]
) -> tuple[Site, np.ndarray]:
    """The site, not yet labelled, and ukis-csmask's classes for it."""
    sensor, stacks, layers, taught = SENSORS[sensor_name], [], [], []
    top = bool(sensor.top_of_atmosphere)
    for path in paths:
        with rasterio.open(path) as file:
            planes = dict(zip(map(sensor.layer, file.descriptions), file.read(), strict=True))
        bands = np.stack([planes.get(each, 0 * planes["red"]) for each in _BANDS]) / np.float32(
            SCALE
        )
        taught.append(_teacher(bands, top, cells[-1]))
        bands[:, (bands[:4] == 0).any(axis=0) | (bands[0] < -0.5)] = np.nan
        stacks.append(bands[:6].astype(np.float32))
        layers += [
            each.classes[planes[each.name]] for each in sensor.quality if each.name in planes
        ]
    days = [date.fromisoformat(re.findall(r"\d{4}-\d\d-\d\d", each.name)[0]) for each in paths]
    ordinals = np.array([each.toordinal() for each in days], float)
    quality = np.stack(layers) if layers else None
    return Site(name, ordinals, np.stack(stacks), quality, top, cells, np.empty(0)), np.stack(
        taught
    )


def _teacher(bands: np.ndarray, top: bool, cell: int) -> np.ndarray:
    """uint8 (rows, columns): ukis-csmask's classes, found on cells of about 30 m."""
    own = [0, 1, 2, 3, 4, 6] if bands[4].any() else [0, 1, 2, 3]
    step = 3 if cell == 4 else 1
    coarse = uniform_filter(bands[own], (0, step, step))[:, step // 2 :: step, step // 2 :: step]
    with warnings.catch_warnings(action="ignore"):
        found = import_extra("ukis_csmask.mask", "csmask", "Training auto").CSmask(
            np.moveaxis(coarse, 0, -1).clip(0).astype(np.float32),
            [_BANDS[each] for each in own],
            "l1c" if top else "l2a",
            providers=["CPUExecutionProvider"],
        )
    classes = np.array([CLEAR, CLOUD, SHADOW], np.uint8)[found.csm[..., 0]]
    whole = np.pad(classes.repeat(step, 0).repeat(step, 1), (0, step), "edge")
    return whole[: bands.shape[1], : bands.shape[2]]


def _labelled(site: Site, classes: np.ndarray, belief: np.ndarray | float = 1) -> Site:
    cloud = np.isin(classes, (CLOUD, THIN_CLOUD))
    thick = cloud & (site.bands[:, 0] > 0.24 + 0.06 * site.top_of_atmosphere)
    known = (classes != NO_CLASS) * belief
    site.labels = np.stack([cloud, classes == SHADOW, thick, known], axis=1).astype(np.float32)
    return site


def _published(path: Path) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read()


def chips(data: Path, folder: str) -> Iterator[Site]:
    """Single scenes with published labels. Where those leave shadow out, the teacher adds it."""
    found = [
        (f"{folder}/{path.stem[11:]}", path, data / "quality" / folder / "labels" / path.name)
        for path in sorted(data.glob(f"quality/{folder}/scenes/*.tif"))
    ]
    for name in ("sentinel2", "landsat5") if folder == "chips" else ():
        own = data / "labelled_chips" / name
        found.append(
            (f"chips/{name}", next(own.glob("*.tif")), own.with_name(f"{name}_labels.tif"))
        )
    for name, path, labels in found:
        site, taught = _read(name, [path], "landsat-toa", (1, 1, 1, 2))
        classes = _published(labels)
        if not (classes == SHADOW).any() and (THIN_CLOUD in classes or folder == "cloud38"):
            classes[(classes == CLEAR) & (taught == SHADOW)] = SHADOW
        yield _labelled(site, classes)


def _alberta(folder: Path) -> Site:
    """Its published labels have shadow and clear ground alone, and for six of ten passes."""
    paths = sorted(folder.glob("scenes/*.tif"))
    site, classes = _read("alberta", paths, "sentinel2-l2a", (1, 1, 2))
    assert site.quality is not None
    belief = np.full(classes.shape, 0.5)
    # The teacher fails where the visible bands are clipped, and takes ploughed fields for shadow.
    classes[(site.bands[:, 0] > 0.35) & (site.quality == CLOUD)] = CLOUD
    belief[(classes == SHADOW) & (site.quality != SHADOW)] = 0.1
    for path, own, flags, sure in zip(paths, classes, site.quality, belief, strict=True):
        if (flags == SNOW).mean() > 0.1:  # the teacher takes snow for cloud
            own[:] = np.where(flags == SNOW, CLEAR, NO_CLASS)
            own[:, :220], sure[:] = CLEAR, 1  # its quick-look has no cloud in the west
        if (labels := folder / "labels" / path.name).exists():
            drawn = _published(labels)[0]
            own[drawn != NO_CLASS], sure[drawn != NO_CLASS] = drawn[drawn != NO_CLASS], 1
    return _labelled(site, classes, belief)


def _against_clear_passes(site: Site, clear: np.ndarray, taught: np.ndarray) -> Site:
    """Label each pass by the ``clear`` passes on either side of it, and by the teacher."""
    parts = np.nan_to_num(site.bands), np.isfinite(site.bands) + np.float32(1e-6)
    smooth = np.divide(*(uniform_filter(each, (0, 0, 3, 3)) for each in parts))
    site.labels = np.zeros((len(smooth), 4, *smooth.shape[2:]), np.float32)
    site.labels[:, KNOWN] = 1
    for place in np.flatnonzero(~clear):
        earlier, later = np.flatnonzero(clear[:place]), place + np.flatnonzero(clear[place:])
        own, near = smooth[place], smooth[[*earlier[-1:], *later[:1]]]
        bluer = own[0] - near[:, 0]
        added = np.minimum(bluer, 2.5 * (bluer - (own[2] - near[:, 2]) / 2)).min(axis=0)
        lit = (own[3] / np.maximum(near[:, 3], 0.01)).max(axis=0)
        cloud = expit((np.maximum(added, bluer.min(axis=0) - 0.1) - 0.022) / 0.005)
        shadow = expit((0.72 - lit) / 0.03) * (1 - cloud) * (near[:, 3].min(axis=0) > 0.1)
        doubted = (cloud + shadow < 0.5) & (taught[place] != CLEAR)
        site.labels[place] = cloud, shadow, bluer.min(axis=0) > 0.18, 1 - 0.8 * doubted
    return site


def series(data: Path, name: str) -> Site:
    """One of the stacks that have no published labels."""
    folder, sensor, cells, clear = _SERIES[name]
    site, taught = _read(name, sorted((data / folder).glob("*.tif")), sensor, cells)
    listed = clear or (data / folder).with_name("clear.txt").read_text()
    is_clear = [date.fromordinal(int(each)).isoformat() in listed for each in site.days]
    return _against_clear_passes(site, np.array(is_clear), taught)


def load_sites(data: Path) -> list[Site]:
    """Every site that may be learned from, in the folder of real test imagery."""
    singles = [site for folder in ("l8biome", "cloud38", "chips") for site in chips(data, folder)]
    return [*singles, _alberta(data / "quality/alberta"), *(series(data, name) for name in _SERIES)]
