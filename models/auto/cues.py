"""How cloudy and how shadowed each cell looks, before anything is learned.

Values are DN. A score is a departure over the departure that can be put down to the ground, so 1
is the border, and the scores far from 1 are the confident labels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cloudfree.models.auto import cells as plane
from cloudfree.models.auto import history
from cloudfree.rasters.filters import box_mean, masked_mean
from cloudfree.rasters.kernels import neighbour_max
from cloudfree.sensors.classes import CLOUD, SHADOW, SNOW, THIN_CLOUD, WATER
from cloudfree.sensors.units import NODATA
from cloudfree.store import Record

LOWEST, HIGHEST = -1, 3
_F = np.float32

# Rises in haze and blue that pass as ground: over a cell's own history, and over the job's ground.
OWN_HAZE, OWN_BLUE = 150, 250
USUAL_HAZE, USUAL_BLUE = 170, 280
CIRRUS = 150
# The share of its brightness that a cell loses in a shadow: by its history, and its surroundings.
OWN_DIMMING, USUAL_DIMMING = 0.3, 0.22
VISIBLE_OWN_DIMMING, VISIBLE_USUAL_DIMMING = 0.32, 0.55


class Available(Record):
    """What the cells have, beside the visible bands."""

    nir: bool
    swir: bool
    cirrus: bool
    quality: bool
    #: Cells are means of pixels, so the rim of a cloud is hidden in cells that look clear.
    averaged: bool


class Ground(Record):
    """What the job's cloud-free ground looks like, in DN. The defaults are a hazy sky's."""

    haze: float = 800
    blue: float = 1200
    #: The darkest green and red, which is the light that the air scatters even in a shadow.
    air: tuple[float, float] = (500, 300)

    @classmethod
    def of(cls, stacks: list[np.ndarray]) -> "Ground":
        """Go by each cell's least hazy pass, among those that are not plainly cloud or snow."""
        best, darkest = [], []
        for cells in stacks:
            blue = cells[:, plane.BLUE]
            usable = (
                (blue != NODATA)
                & (blue < 2200)
                & ~np.isin(cells[:, plane.QUALITY], (CLOUD, THIN_CLOUD, SNOW))
            )
            haze = np.where(
                usable, history.haze_of(blue.astype(_F), cells[:, plane.RED].astype(_F)), np.inf
            )
            least = haze.argmin(axis=0)[None]
            best.append(
                [np.take_along_axis(each, least, 0)[0][usable.any(axis=0)] for each in (haze, blue)]
            )
            darkest.append([cells[:, band][usable] for band in (plane.GREEN, plane.RED)])
        if sum(haze.size for haze, _ in best) < 50:
            return cls()
        haze, blue = np.percentile(np.concatenate(best, axis=1), 35, axis=1)
        green, red = np.percentile(np.concatenate(darkest, axis=1), 0.5, axis=1)
        return cls(haze=min(haze, 900), blue=min(blue, 1400), air=(green, red))


@dataclass
class Cues:
    """One pass. Scores are float32 (rows, columns), and the rest bool."""

    seen: np.ndarray
    cloud: np.ndarray
    shadow: np.ndarray
    snow: np.ndarray
    water: np.ndarray
    #: Spectral, temporal and neighbourhood planes, each of order 1, for the classifier.
    features: list[np.ndarray]


class _Pass:
    """The planes of one pass, and of the ground as its other passes show it."""

    def __init__(
        self, cells: np.ndarray, reference: np.ndarray, available: Available, ground: Ground
    ) -> None:
        self.available, self.ground = available, ground
        self.seen = cells[plane.BLUE] != NODATA
        values = cells.astype(_F)
        values *= self.seen
        self.blue, self.green, self.red, self.nir, self.swir, self.cirrus = values[:6]
        self.darkest = values[plane.DARKEST]
        self.flag = cells[plane.QUALITY]
        self.flagged = (self.flag == CLOUD) | (self.flag == THIN_CLOUD)
        self.haze = history.haze_of(self.blue, self.red)
        self.usual = reference.astype(_F)
        self.bluer = self.blue - self.usual[history.GROUND_BLUE]

    def trusts_history(self, change: np.ndarray) -> np.ndarray:
        """Where the other passes show ground, and not just other clouds.

        Ground is either dark as a whole, though a roof in it is white, or bright in the same way
        on every date, like a salt pan.
        """
        others = self.usual[history.REFERENCES]
        hazy = (self.usual[history.HAZE] - _F(self.ground.haze)) / _F(700)
        bright = (self.usual[history.GROUND_BLUE] - _F(self.ground.blue)) / _F(1200)
        known = (others > 0) & self.seen
        dark = masked_mean(np.minimum(hazy, bright), known, 5) < 1
        return known & (dark | ((change < 0.07) & (others >= 2)))

    def cloud_by_history(self) -> np.ndarray:
        # Bright ground varies more with the sun's angle. A harvest raises blue but not haze.
        bright = np.maximum(self.usual[history.GROUND_BLUE] - _F(self.ground.blue), 0)
        hazier = (self.haze - self.usual[history.HAZE]) / (OWN_HAZE + _F(0.12) * bright)
        score = np.minimum(hazier, self.bluer / (OWN_BLUE + _F(0.25) * bright))
        return np.maximum(score, self.bluer / (1200 + _F(0.5) * bright)).clip(LOWEST, HIGHEST)

    def cloud_alone(self, passes: int) -> np.ndarray:
        above = self.blue - _F(self.ground.blue)
        hazier = np.maximum((self.haze - _F(self.ground.haze)) / _F(USUAL_HAZE), above / _F(2000))
        # A town is as bright as thin cloud, but has dark pixels all through it.
        spread = self.blue - self.darkest
        rough = masked_mean(np.minimum(spread, self.blue / 2), self.seen, 2) - _F(0.12) * self.blue
        score = np.minimum(hazier, (above - spread - 5 * np.maximum(rough, 0)) / _F(USUAL_BLUE))
        if passes > 2:  # the pass that is clearer than all the others is likely to be clear
            score /= 1.7
        if self.available.quality:
            doubted = np.minimum(score, masked_mean(score, self.seen, 2)) / 4
            score = np.where(self.flagged, np.maximum(score, 2), doubted)
        return score.clip(LOWEST, HIGHEST)

    def cloud_by_cirrus(self, trusted: np.ndarray) -> np.ndarray:
        # High, dry ground shows in this band too, but does so on every date.
        rise = self.cirrus - np.where(trusted, self.usual[history.GROUND_CIRRUS], _F(30))
        return np.minimum(rise / _F(CIRRUS), 2) * (self.haze > self.ground.haze + 50)

    def snow(self) -> np.ndarray:
        snow = self.flag == SNOW
        if snow.any():  # a quality layer takes specks of ice cloud for snow
            snow &= box_mean(self.flag == CLOUD, 3) < 0.5
        if self.available.swir:
            ndsi = (self.green - self.swir) / np.maximum(self.green + self.swir, 1)
            white = (self.green > 1500) & (self.nir > _F(0.75) * self.green) & (self.swir < 1800)
            snow |= white & (ndsi > np.where(self.flagged, _F(0.7), _F(0.4)))
            snow &= self.cirrus < 500
        return snow

    def water(self, trusted: np.ndarray) -> np.ndarray:
        water = self.flag == WATER
        if self.available.nir:
            # A shadow darkens blue too, and leaves NIR near red.
            shaded = (
                trusted
                & (self.bluer < 0)
                & (self.nir > _F(0.7) * self.red)
                & (self.red < _F(0.85) * self.usual[history.GROUND_RED])
            )
            water |= (self.nir < self.red) & (self.nir < 1000) & ~shaded
            water |= (self.nir < self.green) & (self.nir < 400)
        return water

    def light(self, nir: np.ndarray, swir: np.ndarray) -> np.ndarray:
        """The brightness that a shadow takes away. With no NIR, its plane holds green."""
        if self.available.nir:
            return np.maximum(nir + swir, 1)
        return np.maximum(nir - _F(0.85 * self.ground.air[0]), 0) + 30

    def shadow_by_history(self, change: np.ndarray, clouds_about: bool) -> np.ndarray:
        usual, red = self.usual, self.usual[history.GROUND_RED]
        lost = 1 - self.light(self.nir, self.swir) / self.light(
            usual[history.GROUND_NIR], usual[history.GROUND_SWIR]
        )
        if self.available.nir:
            score = lost / _F(OWN_DIMMING)
        else:
            lost_red = (red - self.red) / np.maximum(red - _F(0.85 * self.ground.air[1] - 30), 30)
            score = np.minimum(lost, lost_red) / _F(VISIBLE_OWN_DIMMING)
        if not clouds_about:
            score *= 0.65
        # A harvest takes NIR away too, but adds red. And no shadow stays for two passes.
        ground = (self.red - red > np.maximum(self.bluer, 0) + 60) | (change < 0.06)
        return np.where(ground, np.minimum(score, _F(0.3)), score).clip(LOWEST, HIGHEST)

    def shadow_alone(self, cloud: np.ndarray, land: np.ndarray, passes: int) -> np.ndarray:
        light = self.light(self.nir, self.swir)
        around = masked_mean(light, land, 24)
        around = np.maximum(around, masked_mean(light, land & (light > _F(0.7) * around), 16))
        dimming = USUAL_DIMMING if self.available.nir else VISIBLE_USUAL_DIMMING
        score = (1 - light / np.maximum(around, 1)) / _F(dimming) * (box_mean(cloud, 24) > 0.002)
        score *= (0.75 if passes > 2 else 1) * (0.6 if self.available.quality else 1)
        return np.where(self.flag == SHADOW, _F(2), score).clip(LOWEST, HIGHEST)


class _Likeness:
    """Compares each pass with the two before and the two after it."""

    def __init__(self, cells: np.ndarray) -> None:
        self._cells = cells
        self._apart = lru_cache(maxsize=8)(self._find_apart)
        self._detail = lru_cache(maxsize=6)(lambda place: _detail(cells[place, plane.BLUE]))

    def _near(self, place: int) -> list[int]:
        near = range(max(place - 2, 0), min(place + 3, len(self._cells)))
        return [n for n in near if n != place and (self._cells[n, plane.BLUE] != NODATA).any()]

    def _find_apart(self, one: int, other: int) -> np.ndarray:
        return box_mean(history.difference(self._cells[one], self._cells[other]), 2)

    def change(self, place: int) -> np.ndarray:
        """How far the pass is from the one most like it, as a share of its brightness."""
        change = np.ones(self._cells.shape[2:], _F)
        for other in self._near(place):
            np.minimum(change, self._apart(min(place, other), max(place, other)), out=change)
        return change

    def lasting_pattern(self, place: int, usual_blue: np.ndarray) -> np.ndarray:
        """Where a pass has a sharp pattern that the usual ground lacks, and a near pass has too.

        No two clouds share a pattern, so that is snow, even with no SWIR band to say so.
        """
        detail, power = self._detail(place)
        sharp = power > np.maximum(4 * _detail(usual_blue)[1], _F(150**2))
        lasting = np.zeros(sharp.shape, bool)
        for other in self._near(place) if sharp.any() else ():
            others, others_power = self._detail(other)
            lasting |= box_mean(detail * others, 5) > _F(0.35) * (power + others_power)
        return sharp & lasting


def _detail(blue: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left when the local mean is taken away, and its local mean square."""
    seen = blue != NODATA
    values = blue.astype(_F)
    detail = (values - masked_mean(values, seen, 1)) * seen
    return detail, box_mean(detail * detail, 5)


def gather_cues(
    cells: np.ndarray, days: np.ndarray, available: Available, ground: Ground
) -> Iterator[Cues | None]:
    """Yield each pass's cues, or None for one with no pixels. ``cells`` is oldest first."""
    references, likeness = history.references(cells, days), _Likeness(cells)
    for place in range(len(cells)):
        if (cells[place, plane.BLUE] == NODATA).all():
            yield None
            continue
        this = _Pass(cells[place], references[place], available, ground)
        change = likeness.change(place)
        trusted = this.trusts_history(change)
        lacks_history = (this.seen & ~trusted).any()

        by_history = this.cloud_by_history()
        cloud = by_history + _F(0.7) * this.flagged
        if lacks_history:
            cloud = np.where(trusted, cloud, this.cloud_alone(len(cells)))
        if available.cirrus:
            cloud = np.maximum(cloud, this.cloud_by_cirrus(trusted))
        snow = this.snow()
        if not available.swir and (cloud > 1).any():
            snow |= (
                trusted
                & (cloud > 1)
                & likeness.lasting_pattern(place, this.usual[history.GROUND_BLUE])
            )
        cloud *= this.seen & ~snow
        cloud_around = masked_mean(cloud, this.seen, 1)
        cloud = (cloud + cloud_around) / 2
        if available.averaged:
            cloud = np.maximum(cloud, _F(0.4) * neighbour_max(cloud, 1))

        water, cloudy = this.water(trusted), cloud > 1
        land = this.seen & ~water & ~snow
        dimmed = this.shadow_by_history(change, clouds_about=(cloud > 2).mean() > 0.001)
        shadow = dimmed + _F(0.6) * (this.flag == SHADOW)
        if lacks_history:
            shadow = np.where(
                trusted, shadow, this.shadow_alone(cloudy, land & ~cloudy, len(cells))
            )
        shadow *= land
        shadow = (shadow + masked_mean(shadow, this.seen & ~cloudy, 1)) / 2

        spectral = [
            np.minimum(each / _F(unit), 4)
            for each, unit in (
                (this.blue, 1000),
                (this.haze, 500),
                (this.red, 1000),
                (this.nir, 2000),
                (this.swir, 2000),
            )
        ]
        temporal = [by_history * trusted, dimmed * trusted, trusted]
        yield Cues(
            this.seen,
            cloud,
            shadow,
            snow,
            water,
            [*spectral, *temporal, box_mean(cloud, 2), box_mean(shadow, 2)],
        )
