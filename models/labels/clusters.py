"""Holding out whole clusters of the labelling page's labels.

A click labels all pixels that are alike, wherever they lie. A split by place would test on pixels
whose twins were trained on, and any classifier would then score 1.
"""

import zipfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

from cloudfree.geo.extent import Extent
from cloudfree.geo.grid import Window
from cloudfree.models.contract import UNLABELLED
from cloudfree.models.labels.rasters import RasterLabels
from cloudfree.models.sampling import TEST_SHARE, LabelledWindow, Split
from cloudfree.rasters.placement import place
from cloudfree.sensors.classes import NO_CLASS

#: Added to a pass's number for the part of it that is held out, which then counts as a pass.
_HELD = 1_000_000


def _clusters(path: Path) -> tuple[np.ndarray, dict[int, int]] | None:
    """uint16 (rows, columns): each pixel's cluster. And by labelled cluster, its class."""
    try:
        with np.load(path.with_suffix(".npz"), allow_pickle=False) as arrays:
            index = arrays["index"].astype(np.uint16)
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None
    with rasterio.open(path) as raster:
        labels = raster.read(1)
    if labels.shape != index.shape:
        return None
    clusters, firsts = np.unique(index, return_index=True)
    codes = labels.ravel()[firsts].tolist()
    return index, {
        own: code for own, code in zip(clusters.tolist(), codes, strict=True) if code != NO_CLASS
    }


def _is_held(
    labels: RasterLabels, held: Sequence[tuple[Extent, np.ndarray]], window: Window
) -> np.ndarray:
    found = np.zeros(window.shape, bool)
    for extent, pixels in held:
        if placement := place(labels.grid, window, extent):
            own = np.empty(window.shape, np.uint16)
            source = pixels[placement.source.within(Window(0, 0, *extent.shape))]
            placement.gather(source.astype(np.uint16), 0, own)
            found |= own > 0
    return found


def _one_side(
    whole: LabelledWindow,
    labels: RasterLabels,
    held: Sequence[tuple[Extent, np.ndarray]],
    test: bool,
) -> np.ndarray | None:
    if (codes := whole.labels()) is None:
        return None
    codes = np.where(_is_held(labels, held, whole.window) == test, codes, np.int16(UNLABELLED))
    return codes if (codes != UNLABELLED).any() else None


def split_by_cluster(
    windows: Sequence[LabelledWindow], labels: Mapping[int, RasterLabels], block: int, seed: int
) -> tuple[list[LabelledWindow], list[LabelledWindow], Split] | None:
    """The windows to train on, and those to test on: three tenths of each class's clusters.

    None if the clusters' files are not beside the rasters, or no class has two clusters.
    """
    indexes, by_class = {}, defaultdict(list)
    for path in dict.fromkeys(path for each in labels.values() for path in each.extents):
        if not (found := _clusters(path)):
            return None
        indexes[path] = found[0]
        for cluster, code in found[1].items():
            by_class[code].append((path, cluster))
    random, chosen = np.random.default_rng(seed), defaultdict(list)
    for _, own in sorted(by_class.items()):
        for at in random.permutation(len(own))[
            : min(max(round(TEST_SHARE * len(own)), 1), len(own) - 1)
        ]:
            chosen[own[at][0]].append(own[at][1])
    if not chosen:
        return None
    held = {
        number: [
            (extent, np.isin(indexes[path], chosen[path])) for path, extent in own.extents.items()
        ]
        for number, own in labels.items()
    }
    train, test = (
        [
            replace(
                each,
                number=each.number + _HELD * side,
                labels=partial(_one_side, each, labels[each.number], held[each.number], side),
            )
            for each in windows
        ]
        for side in (False, True)
    )
    unsplit = tuple(code for code, own in sorted(by_class.items()) if len(own) < 2)
    return train, test, Split(True, block, frozenset(each.number for each in test), unsplit)
