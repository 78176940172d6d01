"""Faint veils, which history measures better than the network can judge them."""

import numpy as np

from cloudfree.models.auto import network
from cloudfree.models.auto.history import SUPPORT, Comparison
from cloudfree.rasters.filters import masked_mean

#: At these amounts of haze over the cell's clearest pass, the odds of cloud are multiplied so.
#: They turn at 0.014, which is about 0.025 in blue: less than that is better than a gap. What is
#: far brighter is left to the network, since it may be snow.
_HAZE, _FACTOR = (0.012, 0.016, 0.035, 0.05), (1 / 7, 7, 7, 1)


def weigh_veils(chances: np.ndarray, comparison: Comparison, seen: np.ndarray) -> np.ndarray:
    """float32 (2 x rows, 2 x columns): the chance of cloud or shadow, from the network's four.

    ``seen`` is bool (rows, columns). A cell with no history keeps the network's chance.
    """
    hazier = np.maximum(comparison.hazier, 0) * seen
    hazier = np.maximum(hazier, masked_mean(hazier, seen, 2))
    compared = comparison.before[SUPPORT] + comparison.after[SUPPORT] > 0
    power = np.interp(hazier, _HAZE, np.log(_FACTOR)).astype(np.float32) * compared
    flawed = (
        chances[network.CLOUD] * np.exp(network.enlarge(power[None])[0]) + chances[network.SHADOW]
    )
    return flawed / (flawed + chances[network.CLEAR])
