"""What is measured better than the network judges it: faint veils, snow, and flagged cloud.

Each gives a factor for the network's odds of cloud, as float32 (rows, columns) of cells.
"""

import numpy as np

from cloudfree.models.auto import network
from cloudfree.models.auto.history import SUPPORT, Comparison
from cloudfree.models.auto.planes import GREEN, SWIR
from cloudfree.rasters.filters import box_mean, masked_mean
from cloudfree.rasters.kernels import neighbour_max

# At these amounts of haze over the cell's clearest pass, the odds are multiplied so. They turn at
# 0.014, which is about 0.025 in blue: less than that is better than a gap. What is far brighter
# is left to the network, since it may be snow.
_HAZE, _FOR_HAZE = (0.012, 0.016, 0.035, 0.05), (1 / 7, 7, 7, 1)
# No cloud shares a pattern so well with another pass. A snow line's own edge hides the pattern for
# this many cells, so the proof reaches that far.
_ALIKE, _REACH, _FOR_SNOW = 0.7, 6, 1 / 100
# Even snow under trees has less SWIR than this share of its green.
_SNOWLESS, _FOR_FLAGS = 0.75, 100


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
