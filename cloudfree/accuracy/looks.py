"""How cloud, shadow and clear ground look, by plain tests that ask no mask. Values are DN."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudfree.plan.history import checked_bands
from cloudfree.sensors.units import NODATA

# Over the clearest observations by this much haze and blue, a value is taken for cloud. In a
# shadow, under this share of their NIR is left.
_HAZIER, _BLUER, _SHADED = 200, 400, 0.6
#: No ground but snow and salt has this much blue.
WHITE = 2800


class Looks(NamedTuple):
    """float32 (..., pixel), NaN where there is no value. Without NIR, ``light`` is None."""

    blue: np.ndarray
    haze: np.ndarray
    light: np.ndarray | None

    @classmethod
    def of(cls, values: np.ndarray, planes: Sequence[str]) -> "Looks | None":
        """From (..., plane, pixel), with NODATA or NaN for gaps. None with no visible band."""
        found = {
            name: np.where(own == NODATA, np.float32("nan"), own)
            for name in checked_bands(planes)
            for own in [values[..., planes.index(name), :]]
        }
        visible = [each for name, each in found.items() if not name.startswith("nir")]
        if not visible:
            return None
        haze = visible[0] - np.minimum(visible[-1] / 2, 2200)
        return cls(visible[0], haze, found.get("nir", found.get("nir08")))


def _mean_of(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Over the chosen passes, or NaN. ``nanmean`` warns, which threads cannot safely silence."""
    with np.errstate(invalid="ignore"):
        return np.where(chosen, values, 0).sum(axis=0) / chosen.sum(axis=0, dtype=np.float32)


class Ground(NamedTuple):
    """The clearest observations of each pixel: their mean looks, and how many they are."""

    looks: Looks
    passes: np.ndarray

    @classmethod
    def of(cls, passes: Looks) -> "Ground":
        """From looks that are (pass, pixel)."""
        blue, haze, light = passes
        # The second lowest where there are several, since one can be over-corrected.
        padded = np.vstack([haze, np.full((2, haze.shape[1]), np.nan, haze.dtype)])
        lowest, second = np.partition(padded, 1, axis=0)[:2]
        several = np.isfinite(haze).sum(axis=0) >= 4
        level = np.where(several, np.fmin(second, lowest + _HAZIER), lowest)
        clean = haze <= level + _HAZIER
        if light is not None:
            lit = np.where(clean, light, 0).max(axis=0, initial=0)
            clean &= (light >= _SHADED * lit) | (clean.sum(axis=0) >= 4) | (lit < 1000)
            light = _mean_of(light, clean)
        return cls(Looks(_mean_of(blue, clean), level, light), clean.sum(axis=0))

    @property
    def is_white(self) -> np.ndarray:
        """bool (pixel,): snow or salt if several passes agree on it, and else most likely cloud."""
        return (self.looks.blue > WHITE) & (self.looks.haze > WHITE / 2)

    def flaws(self, found: Looks) -> tuple[np.ndarray, np.ndarray]:
        """bool (..., pixel) twice: where these values look like cloud on it, and like shadow."""
        blue, haze, light = self.looks
        bluer = self._bluer
        cloud = (found.haze > haze + bluer * _HAZIER / _BLUER) & (found.blue > blue + bluer)
        if light is None or found.light is None:
            return cloud, np.zeros_like(cloud)
        shadow = (found.light < _SHADED * light) & (light > 1000) & (found.blue < blue + 100)
        return cloud, shadow & ~cloud

    def differs(self, found: Looks) -> np.ndarray:
        """bool (..., pixel): as bright as cloud or as dark as shadow, whatever the haze says."""
        return (found.blue > self.looks.blue + self._bluer) | self.flaws(found)[1]

    @property
    def _bluer(self) -> np.ndarray:
        return _BLUER + 0.3 * np.maximum(self.looks.blue - 1200, 0)  # bright ground varies more
