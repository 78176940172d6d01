"""Which bands a picture shows, and between which values: chosen from the data, or by the user."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cloudfree.sensors import SENSORS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import NODATA, SCALE, STEPS, step_of
from cloudfree.steps.plan.bands import TRUE_COLOUR

#: By band: the share of its pixels that have a value, and their percentiles from 0 to 100.
Percentiles = Mapping[str, tuple[float, Sequence[float]]]

_COLOUR_BANDS = (
    TRUE_COLOUR,
    ("swir22", "nir", "red"),
    ("nir", "red", "green"),
    ("red", "nir", "blue"),
)
#: Any other band is an index or a formula.
_MEASURED = {band.name for each in SENSORS.values() for band in each.bands} - INDICES.keys()
_REFLECTANCES = _MEASURED - STEPS.keys()
_GREY, _BROWN_TO_GREEN = ("#000000", "#ffffff"), ("#8c510a", "#f6e8c3", "#01663c")
_GAMMA, _LEVELS = 1.4, 1024
#: The percentiles that are shown darkest and brightest, and how many pixels settle them.
_ENDS, _SAMPLE = (1, 99), 20_000
#: Reflectance. A narrower stretch would show open water or snow as coloured noise.
_LEAST_SPAN = 0.1
#: No reflectance is this high, so such a --stretch is in DN.
_LEAST_DN = 10


class Stretch(NamedTuple):
    """One band, or three as red, green and blue. The ends are in each band's own unit."""

    bands: tuple[str, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @property
    def ramp(self) -> tuple[str, ...]:
        """One band's colours, evenly spaced from low to high. Empty for three bands."""
        if len(self.bands) > 1:
            return ()
        return _GREY if self.bands[0] in _MEASURED else _BROWN_TO_GREEN

    def described(self) -> dict[str, Any]:
        """For a legend, as JSON."""
        return {**self._asdict(), "ramp": self.ramp}

    def _tables(self) -> np.ndarray:
        shares = np.linspace(0, 1, _LEVELS)
        if not self.ramp:
            return np.rint([255 * shares ** (1 / _GAMMA)] * 3).astype(np.uint8)
        stops = np.array([list(bytes.fromhex(colour[1:])) for colour in self.ramp])
        places = np.linspace(0, 1, len(stops))
        return np.rint([np.interp(shares, places, each) for each in stops.T]).astype(np.uint8)

    def colours(self, values: np.ndarray) -> np.ndarray:
        """uint8 (4, rows, columns), RGBA, from these bands' floats. NaN is left clear."""
        lows, highs = np.array([self.lows, self.highs], np.float32)[..., None, None]
        gaps = np.isnan(values).any(axis=0)
        levels = ((values - lows) * ((_LEVELS - 1) / (highs - lows)) + 0.5).clip(0, _LEVELS - 1)
        levels[:, gaps] = 0
        places = np.broadcast_to(levels.astype(np.uint16), (3, *gaps.shape))
        return np.stack([*map(np.take, self._tables(), places), ~gaps * np.uint8(255)])

    def picture(self, values: np.ndarray) -> Image.Image:
        """The same as a picture."""
        return Image.merge("RGBA", [Image.fromarray(each) for each in self.colours(values)])

    def shown(self, steps: np.ndarray, bands: Sequence[str]) -> np.ndarray:
        """float32 (band, rows, columns) of those that are shown, from an image's steps."""
        return np.stack([_as_float32(steps[bands.index(name)], name) for name in self.bands])


def _as_float32(steps: np.ndarray, band: str) -> np.ndarray:
    return np.where(steps == NODATA, np.float32("nan"), steps * np.float32(step_of(band)))


def is_reflectance(band: str) -> bool:
    """Whether it is neither an index nor a formula, a temperature or an angle."""
    return band in _REFLECTANCES


def shown_bands(bands: Sequence[str]) -> tuple[str, ...]:
    """True colour if the bands allow, else false colour, else the first alone."""
    return next((each for each in _COLOUR_BANDS if set(each) <= set(bands)), (bands[0],))


def sampling_step(pixels: int) -> int:
    """Of a picture of so many pixels, every nth row and column are enough for its percentiles."""
    return max(int((pixels / _SAMPLE) ** 0.5), 1)


def _sample(values: np.ndarray) -> np.ndarray:
    step = sampling_step(values.size)
    return values[::step, ::step]


def percentiles(values: Iterable[np.ndarray], bands: Sequence[str]) -> Percentiles:
    """From (band, rows, columns) floats with NaN for gaps. A band with no value is left out."""
    found = {}
    for name, band in zip(bands, values, strict=True):
        known = _sample(band)[np.isfinite(_sample(band))]
        share = known.size / _sample(band).size
        if known.size < _SAMPLE / 100:  # the sample may have missed a thin region
            known = band[np.isfinite(band)]
            share = known.size / band.size
        if known.size:
            found[name] = share, np.percentile(known.astype(float), range(101)).tolist()
    return found


def percentiles_of_steps(steps: np.ndarray, bands: Sequence[str]) -> Percentiles:
    """The same from an image's steps."""
    return percentiles(map(_as_float32, steps, bands), bands)


def given_stretch(bands: Sequence[str], low: float, high: float) -> Stretch:
    """That of ``--stretch``."""
    units = [SCALE if is_reflectance(name) and high >= _LEAST_DN else 1 for name in bands]
    return Stretch(tuple(bands), *(tuple(end / unit for unit in units) for end in (low, high)))


def _ends(band: str, periods: Sequence[Percentiles]) -> tuple[float, float]:
    own = [each[band] for each in periods if band in each]
    if not own:
        return 0, 1
    # Each percentile stands for the hundredth of the pixels round it.
    weights = np.outer([share for share, _ in own], [0.5, *[1] * 99, 0.5]).ravel()
    values = np.ravel([each for _, each in own])
    low, high = np.percentile(values, _ENDS, weights=weights, method="inverted_cdf")
    return float(low), float(high)


def fitted_stretch(
    bands: Sequence[str], periods: Sequence[Percentiles], is_spread: bool
) -> Stretch:
    """One stretch for all these periods, so that their pictures can be compared."""
    lows, highs = np.array([_ends(name, periods) for name in bands]).T
    if tuple(bands) == TRUE_COLOUR:
        # Haze lifts blue most and red least. Taking off only such floors keeps a desert red.
        lows, highs[:] = np.minimum.accumulate(lows[::-1])[::-1], highs.max()
        if not is_spread:
            short = max(_LEAST_SPAN - highs[0] + lows.max(), 0)
            lows, highs = lows - short / 4, highs + 3 * short / 4
    flat = (highs - lows < 1e-6 * abs(highs)) | (highs == lows)
    margin = flat * np.where(highs == 0, 0.01, abs(highs) / 10)
    return Stretch(tuple(bands), tuple((lows - margin).tolist()), tuple((highs + margin).tolist()))
