"""Drawing a short stack of passes, and turning it into inputs just as a job does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cloudfree.models.auto.inputs import (
    INPUTS,
    OWN,
    detail_of,
    first_inputs,
    inputs,
    take_first_look,
)
from cloudfree.models.auto.network import Weights
from cloudfree.models.auto.planes import BLUE, CIRRUS, GREEN, NIR, RED, SWIR, Available, make_cells
from cloudfree.models.auto.training import sky
from cloudfree.models.auto.training.ground import add_snow, log_uniform, simulate_ground
from cloudfree.models.auto.training.sites import IS_CLOUD, IS_SHADOW, IS_THICK, KNOWN, Site
from cloudfree.models.auto.training.textures import Textures, turned
from cloudfree.rasters.kernels import by_cell
from cloudfree.sensors.classes import BY_SEVERITY
from cloudfree.sensors.units import NODATA, SCALE

_SIMULATED, _SINGLE = 0.58, 0.25  # shares of the stacks. The rest are real, of several passes.
_SMALLEST = 16
_MOST_PASSES, _MOST_EXAMPLES = 7, 3


@dataclass
class _Stack:
    """A piece of a ``Site``, or a simulated one."""

    days: np.ndarray
    bands: np.ndarray
    labels: np.ndarray
    quality: np.ndarray | None
    top_of_atmosphere: bool


def _cell_means(values: np.ndarray, cell: int) -> np.ndarray:
    return np.mean([values[..., a::cell, b::cell] for a in range(cell) for b in range(cell)], 0)


def _real_textures(sites: Sequence[Site]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Bands of passes that are wholly clear, and what cloud added to blue in those that are not."""
    ground, clouds = [], []
    for site in sites:
        for bands, labels in zip(site.bands, site.labels, strict=True):
            if np.isnan(bands).any() or len(bands[0]) < 200:
                continue
            cover = labels[IS_CLOUD].mean()
            if cover + labels[IS_SHADOW].mean() < 0.01 and bands[NIR].mean() > 0.1:
                ground += [_cell_means(each, max(site.cells[-1] // 2, 1)) for each in bands[:4]]
            elif cover > 0.03:
                usual = np.median(bands[BLUE][labels[IS_CLOUD] < 0.5]) if cover < 0.9 else 0.1
                added = np.maximum(bands[BLUE] - usual, 0.04) * labels[IS_CLOUD]
                if usual < 0.2:
                    clouds.append(added.clip(0, 0.9).astype(np.float32))
    return ground, clouds


class Examples:
    """An endless, seeded supply."""

    def __init__(self, sites: Sequence[Site], random: Generator) -> None:
        self._random, self._textures = random, Textures(random, *_real_textures(sites))
        self._singles = [site for site in sites if len(site.days) == 1]
        self._series = [site for site in sites if len(site.days) > 1]

    def _simulated(self, side: int) -> _Stack:
        random, textures = self._random, self._textures
        passes = 1 if random.random() < 0.4 else random.integers(2, _MOST_PASSES + 1)
        days = np.cumsum(random.uniform(0.4, 1.8, passes) * log_uniform(random, 3, 20))
        forest = random.random() < 0.2
        ground = simulate_ground(random, textures, days, side, forest)
        snowy = random.random() < (0.6 if forest else 0.2)
        snow = add_snow(random, textures, ground, forest) if snowy else 0 * ground[:, 0]
        bands = np.concatenate([ground, 0 * ground[:, :1]], axis=1)
        # High, dry ground shows in the cirrus band.
        high = random.random() < (0.4 if snow.any() else 0.08)
        bands[:, CIRRUS] = 0.001 + ground[:, NIR] * random.uniform(0, 0.05 if high else 0.004)
        labels = np.zeros((passes, 4, side, side), np.float32)
        labels[:, KNOWN] = 1
        stack = _Stack(days, bands, labels, None, False)
        chance = 0.8 if passes == 1 else random.uniform(0.25, 0.8)
        self._cloud_over(
            stack, chance * (0.6 if snow.any() else 1), bool(passes > 1 and not snow.any())
        )
        top = random.random() < 0.4
        for own in bands:
            sky.add_errors(random, textures, own[:CIRRUS], not top)
        if random.random() < 0.65:
            stack.quality = np.stack([
                sky.quality_layer(random, textures, own, truth[:KNOWN], white)
                for own, truth, white in zip(bands, labels, snow, strict=True)
            ])  # fmt: skip
        if top:
            self._lift(stack)
        return stack

    def _lift(self, stack: _Stack) -> None:
        has_swir = stack.bands[:, SWIR].any()
        sky.add_air(self._random, stack.bands[:, :CIRRUS], stack.days)
        stack.bands[:, SWIR] *= has_swir
        stack.top_of_atmosphere = True

    def _cloud_over(self, stack: _Stack, chance: float, veils: bool) -> None:
        """Faint ``veils`` are for a stack in which history can show them."""
        # Hazy weather lasts as snow does, and must not be taken for a change on the ground.
        random, passes = self._random, len(stack.days)
        hazy = random.integers(passes) + np.arange(random.integers(1, 4))
        hazy = hazy[: (passes - 1) * (veils and random.random() < 0.5)]
        level = random.uniform(0.008, 0.055)
        for place, (bands, labels) in enumerate(zip(stack.bands, stack.labels, strict=True)):
            haze = level * random.uniform(0.75, 1.3) if place in hazy else None
            if haze or random.random() < chance:
                has = bands.any(axis=(1, 2))
                added = sky.add_clouds(random, self._textures, bands[:CIRRUS], veils, haze)
                bands[CIRRUS] += added.cirrus
                bands *= has[:, None, None]
                for plane, more in zip((IS_CLOUD, IS_SHADOW, IS_THICK), added[1:], strict=True):
                    np.maximum(labels[plane], more, out=labels[plane])
                np.minimum(labels[IS_SHADOW], 1 - labels[IS_CLOUD], out=labels[IS_SHADOW])

    def _real(self, sites: Sequence[Site], side: int) -> _Stack:
        random = self._random
        # A site counts by how much it has to teach: its area, and the variety of its labels.
        worth = np.array([_worth(site, side) for site in sites])
        site = sites[random.choice(len(sites), p=worth / worth.sum())]
        cell = random.choice([n for n in site.cells if n * side <= min(site.bands.shape[2:])])
        top, left = (random.integers(each - side * cell + 1) for each in site.bands.shape[2:])
        count = min(int(random.integers(1, _MOST_PASSES + 1)), len(site.days))
        near = min(2 * count + 1, len(site.days))
        places = random.integers(len(site.days) - near + 1) + random.permutation(near)[:count]
        window = np.s_[np.sort(places), ..., top : top + side * cell, left : left + side * cell]
        turn = random.integers(8)
        bands, labels = (
            np.ascontiguousarray(turned(_cell_means(each[window], cell), turn), np.float32)
            for each in (site.bands, site.labels)
        )
        quality = site.quality
        if quality is not None:
            ranks = np.argsort(BY_SEVERITY)[np.minimum(quality[window], len(BY_SEVERITY) - 1)]
            worst = [by_cell(np.maximum, each, cell) for each in ranks]
            quality = turned(np.array(BY_SEVERITY, np.uint8)[worst], turn)
        stack = _Stack(site.days[window[0]], bands, labels, quality, site.top_of_atmosphere)
        bands *= np.exp(random.normal(0, 0.1) + random.normal(0, 0.025, (6, 1, 1)))
        if random.random() < 0.3:
            stack.quality = None
            self._cloud_over(stack, 0.5, count > 1)
        if not site.top_of_atmosphere and random.random() < 0.25:
            self._lift(stack)
        elif site.top_of_atmosphere and random.random() < 0.3:  # dark-object subtraction
            air = np.array([0.07, 0.04, 0.022, 0.008], np.float32)[:, None, None]
            bands[:, :SWIR] = (bands[:, :SWIR] - air * random.uniform(0.8, 1.1)) / (1 - 2 * air)
            stack.top_of_atmosphere = False
        return stack

    def _cells(self, stack: _Stack) -> tuple[np.ndarray, Available]:
        """Some bands are taken away, and some cells, as other jobs lack them."""
        random, bands = self._random, stack.bands
        kept = random.choice(5, p=(0.03, 0.15, 0.3, 0.25, 0.27))
        available = Available(
            colour=kept > 0,
            nir=kept > 1 or (not kept and random.random() < 0.5),
            swir=kept > 2 and bool(np.nan_to_num(bands[:, SWIR]).any()),
            cirrus=kept > 3 and bool(np.nan_to_num(bands[:, CIRRUS]).any()),
            quality=stack.quality is not None and random.random() < 0.8,
            top_of_atmosphere=stack.top_of_atmosphere if random.random() < 0.75 else None,
        )
        if random.random() < 0.04:  # the user named the wrong level
            available = available._replace(top_of_atmosphere=not stack.top_of_atmosphere)
        values = np.nan_to_num(bands * SCALE).clip(-2000, 20_000).astype(np.int16)
        if not available.colour:
            values[:, BLUE] = values[:, GREEN] = values[:, RED]
        if not available.nir:
            values[:, NIR] = values[:, GREEN]
        values[:, SWIR] *= available.swir
        values[:, CIRRUS] *= available.cirrus
        classes = np.zeros(values[:, 0].shape, np.uint8)
        if available.quality:
            classes[:] = stack.quality
        unseen, side = np.isnan(bands[:, BLUE]), bands.shape[-1]
        if random.random() < 0.2:  # the image's edge
            rows, cols = random.integers(side // 2, side + 1, 2)
            unseen[:, rows:], unseen[:, :, cols:] = True, True
        for own in unseen[:] if random.random() < 0.15 else ():  # the edges of swaths
            own |= self._textures.smooth(side) > random.uniform(0, 3)
        values[:, BLUE][unseen] = NODATA
        stack.labels[:, KNOWN] *= ~unseen
        return np.stack(list(map(make_cells, values, classes))), available

    def draw(self, side: int, weights: Weights) -> Iterator[tuple[np.ndarray, ...]]:
        """A few passes of one stack, ``side`` quarters wide: float32 inputs, detail and labels.

        ``weights`` are those so far, for the first look.
        """
        random, kind = self._random, self._random.random()
        if side == _SMALLEST:  # belgium_town, the longest real series, fits no other size
            kind = kind if random.random() < 0.6 else 1
        if kind < _SIMULATED:
            stack = self._simulated(side)
        else:
            stack = self._real(self._singles if kind < _SIMULATED + _SINGLE else self._series, side)
        cells, available = self._cells(stack)
        days, labels = stack.days, stack.labels
        if random.random() < 0.5:
            cells, days, labels = cells[::-1], -days[::-1], labels[::-1]
        for own in cells:
            take_first_look(own, available, weights)
        places = random.permutation(len(cells))[:_MOST_EXAMPLES].tolist()
        for (place, *_), found in inputs(cells, days, places, available):
            if random.random() < 0.15:  # the first look is the same network, so it learns too
                found[:OWN], found[OWN:INPUTS] = first_inputs(cells[place], available), 0
            yield found, detail_of(cells[place]), labels[place]


def _worth(site: Site, side: int) -> float:
    if min(site.bands.shape[2:]) < side:
        return 0
    if len(site.days) > 1:
        return min(len(site.days), 12 if side > _SMALLEST else 80) * (
            2 if site.name == "alberta" else 1
        )
    cloud, shadow = site.labels[0, :IS_THICK, ::8, ::8].mean(axis=(1, 2))
    return float(
        (0.4 if cloud > 0.95 else 1) * (1 + (shadow > 0.02)) * (len(site.bands[0, 0]) / 256) ** 1.5
    )
