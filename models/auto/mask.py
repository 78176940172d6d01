"""``--mask auto``: the network's judgement of each pass, beside its history.

Faint veils, snow and flagged cloud are measured better than the network judges them. Each gives a
factor for the network's odds of cloud, as float32 (rows, columns) of cells.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from cloudfree.errors import InputError
from cloudfree.methods.masks import Mask, MaskSetup, Tile
from cloudfree.methods.masks.base import Evidence
from cloudfree.methods.masks.quality import QualityMask, own_quality
from cloudfree.models.auto import network
from cloudfree.models.auto.cells import Cells
from cloudfree.models.auto.chances import ChanceMask
from cloudfree.models.auto.history import SUPPORT, Comparison
from cloudfree.models.auto.inputs import LASTING, detail_of, inputs
from cloudfree.models.auto.planes import (
    BLUE,
    GREEN,
    NIR,
    QUALITY,
    RED,
    SWIR,
    Available,
    haze_of,
    reflectance,
    seen_in,
)
from cloudfree.rasters.kernels import box_mean, enlarged, masked_mean, neighbour_max
from cloudfree.sensors.classes import CLEAR, CLOUD, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.sensors.scene import Pass
from cloudfree.sensors.units import SCALE

# At these amounts of haze over the cell's clearest pass, the odds are multiplied so. They turn at
# 0.014, which is about 0.025 in blue: less than that is better than a gap. What is far brighter
# is left to the network, since it may be snow.
_HAZE, _FOR_HAZE = (0.012, 0.016, 0.035, 0.05), (1 / 7, 7, 7, 1)
# No cloud shares a pattern so well with another pass. A snow line's own edge hides the pattern for
# this many cells, so the proof reaches that far.
_ALIKE, _REACH, _FOR_SNOW = 0.7, 6, 1 / 100
# Even snow under trees has less SWIR than this share of its green.
_SNOWLESS, _FOR_FLAGS = 0.75, 100

THRESHOLD = 50  # percent
_AT_ONCE = 8  # passes whose evidence is held, so that spare cores can judge some of them
# The network learned on quarters of up to 60 m, and takes the far finer clouds of pixels over this
# many metres for towns or snow. There, this much haze counts as a flag of cloud: at the surface,
# and above the air.
_COARSE, _WHITE = 150, (0.06, 0.12)


def _is_compared(comparison: Comparison) -> np.ndarray:
    return comparison.before[SUPPORT] + comparison.after[SUPPORT] > 0


def for_veils(comparison: Comparison, seen: np.ndarray) -> np.ndarray:
    """By the haze that history measures, and 1 where there is no history."""
    hazier = np.maximum(comparison.hazier, 0) * seen
    hazier = np.maximum(hazier, masked_mean(hazier, seen, 2))
    power = np.interp(hazier, _HAZE, np.log(_FOR_HAZE)).astype(np.float32)
    return np.exp(power * _is_compared(comparison))


def for_flags(flagged: np.ndarray, comparison: Comparison, bands: np.ndarray) -> np.ndarray:
    """Large where bool ``flagged`` cloud has nothing to speak for its being ground.

    History can, by being as bright. So can new snow, unless SWIR rules it out.
    """
    new = (comparison.hazier > _HAZE[-1]) & (bands[SWIR] > _SNOWLESS * bands[GREEN])
    believed = flagged & (~_is_compared(comparison) | new)
    return np.where(believed, np.float32(_FOR_FLAGS), np.float32(1))


def for_snow(snow: np.ndarray, likeness: np.ndarray) -> np.ndarray:
    """Small where bool ``snow``, which ice cloud may pass for, has the pattern of a pass beside it.

    ``likeness`` is 1 for the same pattern, and 0 for none in common.
    """
    proven = box_mean(likeness * snow, 2) > _ALIKE
    proven = snow & neighbour_max(proven, _REACH) if proven.any() else proven
    return np.where(proven, np.float32(_FOR_SNOW), np.float32(1))


def chance_of_flaw(chances: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """float32, for each quarter: the chance of cloud or shadow, from the network's and a factor."""
    scaled = np.exp(network.enlarge(np.log(factor)[None])[0])
    flawed = chances[network.CLOUD] * scaled + chances[network.SHADOW]
    return flawed / (flawed + chances[network.CLEAR])


def _ground_classes(cells: np.ndarray, available: Available) -> np.ndarray:
    """uint8 (rows, columns): snow, water or clear, by colour and by the quality layer."""
    green, red, nir, swir = cells[[GREEN, RED, NIR, SWIR]]
    snow, water = cells[QUALITY] == SNOW, cells[QUALITY] == WATER
    if available.swir:  # an NDSI over 0.4 (Hall et al. 1995)
        snow |= (green > 0.15 * SCALE) & (nir > 0.11 * SCALE) & (swir < green * np.float32(3 / 7))
    if available.nir:
        water |= ((nir < red) & (nir < 0.1 * SCALE)) | ((nir < green) & (nir < 0.04 * SCALE))
    return np.where(snow, np.uint8(SNOW), np.where(water, np.uint8(WATER), np.uint8(CLEAR)))


def _is_impossible(cells: np.ndarray) -> np.ndarray:
    """bool (..., rows, columns): values that no cloud or shadow explains, as of a wrong scale."""
    blue, red, nir = (cells[..., plane, :, :] for plane in (BLUE, RED, NIR))
    return (np.maximum(np.maximum(blue, red), nir) <= 0) | (blue > 2 * SCALE)


class AutoMask(ChanceMask):
    """The default mask."""

    name = "auto"

    def __init__(self, cells: Cells, threshold: float, metres: float) -> None:
        super().__init__(cells, threshold)
        self._available, self._is_coarse = cells.available, metres > _COARSE

    def identity(self, each: Pass) -> Any:
        return [type(self).__name__, self.layers, network.shipped()[1], self._is_coarse, 2]

    def _judge(
        self, cells: np.ndarray, comparison: Comparison, planes: np.ndarray, possible: np.ndarray
    ) -> Evidence:
        chances = network.predict(planes, detail_of(cells), network.shipped()[0])
        ground = _ground_classes(cells, self._available)
        factor = for_veils(comparison, seen_in(cells))
        factor *= for_snow(ground == SNOW, planes[LASTING] / 2)
        flagged, bands = cells[QUALITY] == CLOUD, reflectance(cells)
        if self._is_coarse:
            flagged |= haze_of(bands) > _WHITE[self._available.top_of_atmosphere is not False]
        factor *= for_flags(flagged & (ground != SNOW), comparison, bands)
        chance = np.rint(100 * chance_of_flaw(chances, factor)) * possible
        rejected = np.where(chances[network.THICK] > 0.5, np.uint8(CLOUD), np.uint8(THIN_CLOUD))
        cloud, shadow = (
            chances[n] / network.CLASS_WEIGHTS[n] for n in (network.CLOUD, network.SHADOW)
        )
        np.putmask(rejected, shadow > cloud, SHADOW)
        return self.evidence(cells, chance, rejected, enlarged(ground, 2))

    def classify(self, tile: Tile, places: Sequence[int]) -> Iterator[Evidence]:
        cells = tile.history()
        # Values that are impossible on every date are kept, so that the verdict names the cause.
        possible = np.any([seen_in(own) & ~_is_impossible(own) for own in cells], axis=0)
        possible = enlarged(possible.view(np.uint8), 2)
        read = [place for place in places if seen_in(cells[place]).any()]
        compared = inputs(cells, tile.days, read, self._available)

        def judge(each: tuple[Comparison, np.ndarray]) -> Evidence:
            return self._judge(cells[each[0].place], *each, possible)

        share_out = tile.reader.store.limits.share_out
        groups = (share_out(judge, islice(compared, _AT_ONCE)) for _ in read[::_AT_ONCE])
        judged = chain.from_iterable(groups)
        for place in places:
            # One that was not read is overcast by its quality layer.
            yield next(judged) if place in read else self.evidence(cells[place], 100, CLOUD, CLEAR)


def auto(setup: MaskSetup) -> Mask:
    """Uses whichever of the bands and the quality layer most scenes have."""
    quality = own_quality(setup)
    if setup.usual & {"blue", "green", "red"}:
        usual_quality = quality if quality and quality.name in setup.usual else None
        return AutoMask(
            Cells(setup, setup.usual, usual_quality), setup.threshold_or(THRESHOLD), setup.metres
        )
    if quality is None:
        raise InputError(
            "--mask auto needs a visible band or a quality layer, and these scenes have only "
            f"{', '.join(sorted(setup.layers))}. Give --mask none to use every pixel."
        )
    setup.notes.append(
        f"The scenes have no visible band, so --mask auto goes by {quality.name} alone."
    )
    return QualityMask("auto", quality)
