"""A sample of a period's observations, and which of them look clear without asking any mask."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cloudfree.io.store import Stored
from cloudfree.methods.rules import Output, Rule, Stack
from cloudfree.methods.rules.whittaker import Series
from cloudfree.sensors.units import NODATA, as_int16
from cloudfree.steps.compositing import Composites
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.history import checked_bands
from cloudfree.steps.series import FittedComposites, latest_of_each_day
from cloudfree.steps.tiling import Subset, Tiling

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


class Around(NamedTuple):
    """The observations round a period, and for each place the number of its pass."""

    series: Series
    numbers: Sequence[int]

    def without(self, numbers: Collection[int]) -> Series:
        """The observations of all other passes."""
        kept = [at for at, number in enumerate(self.numbers) if number not in numbers]
        return replace(self.series, places=kept, days=[self.series.days[at] for at in kept])


@dataclass(frozen=True)
class Sample:
    """Patches of pixels from all over the region."""

    #: int16 (pass, plane, pixel), NODATA where masked.
    values: np.ndarray
    planes: Sequence[str]
    spectral: int
    #: (2, pixel): rows and columns.
    places: np.ndarray
    #: By pass: its number in the plan, and its time from the target date.
    numbers: Sequence[int]
    target_offset: Sequence[float]
    output: Output
    #: For a rule that crosses the periods' borders.
    around: Around | None = None

    @cached_property
    def valid(self) -> np.ndarray:
        """bool (pass, pixel)."""
        return self.values[:, 0] != NODATA

    def composite(self, rule: Rule, without: int | None = None) -> np.ndarray:
        """int16 (plane, pixel), from all passes or from all but one."""
        kept = [at for at in range(len(self.values)) if at != without]
        valid = self.valid[kept]
        count, shares = (
            valid.sum(axis=0, dtype=np.uint16),
            (valid.sum(axis=1) / max(valid.shape[1], 1)).tolist(),
        )
        offsets = [self.target_offset[at] for at in kept]
        stack = Stack(self.values[kept], count, self.planes, self.spectral, offsets, lambda: shares)
        stack = replace(stack, output=self.output, numbers=[self.numbers[at] for at in kept])
        if self.around:
            left_out = [] if without is None else [self.numbers[without]]
            stack = replace(stack, series=self.around.without(left_out))
        return as_int16(rule.reduce(stack).values)

    @cached_property
    def ground(self) -> Ground | None:
        """Each pixel's clearest observations in the period. None with no visible band."""
        looks = Looks.of(self.values, self.planes) if len(self.values) else None
        return looks and Ground.of(looks)

    def flaws(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """bool (..., pixel) twice: where these values look like cloud, and like shadow."""
        if self.ground is None or (looks := Looks.of(values, self.planes)) is None:
            return None
        cloud, shadow = self.ground.flaws(looks)
        overcast = self.ground.is_white & (self.ground.passes < 2) & (looks.blue > 0)
        return cloud | overcast, shadow & ~overcast

    @cached_property
    def own_flaws(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.flaws(self.values)

    @cached_property
    def looks_clear(self) -> np.ndarray:
        """bool (pass, pixel)."""
        return (
            self.valid
            if self.own_flaws is None
            else self.valid & ~self.own_flaws[0] & ~self.own_flaws[1]
        )


#: From one chunk: the passes' numbers, the (2, pixel) places, and int16 (pass, plane, pixel).
Part = tuple[Sequence[int], np.ndarray, np.ndarray]


def _join(parts: Sequence[Part], planes: int) -> Part:
    """Different passes touch each chunk. The pixels come out row by row."""
    numbers = sorted({number for own, _, _ in parts for number in own})
    places = np.concatenate([np.zeros((2, 0), int), *(each for _, each, _ in parts)], axis=1)
    values = np.full((len(numbers), planes, places.shape[1]), NODATA, np.int16)
    start = 0
    for own, _, part in parts:
        values[[numbers.index(number) for number in own], :, start : start + part.shape[2]] = part
        start += part.shape[2]
    order = np.lexsort(places[::-1])
    return numbers, places[:, order], values.take(order, axis=2)


def joined(plan: Plan, period: int, parts: Sequence[Part]) -> Sample:
    """The sample that the parts from several chunks make."""
    numbers, places, values = _join(parts, len(plan.planes))
    offsets = [plan.target_offset(period, number) for number in numbers]
    return Sample(values, plan.planes, plan.spectral, places, numbers, offsets, plan.output(period))


def _sampled_chunks(tiling: Tiling, period: int) -> list[Subset]:
    return [
        chunk for chunk in tiling.chunks(period) if tiling.sample.pixels_in(chunk.window)[0].size
    ]


def _numbers(plan: Plan, stored: Stored) -> list[int]:
    return [plan.number_of[time, platform] for time, platform in stored.record["passes"]]


def sample_around(composites: FittedComposites, period: int) -> Around:
    """The weighted observations that a fit through time has at the sample's pixels."""
    plan, parts = composites.plan, list[Part]()
    for chunk in _sampled_chunks(composites.tiling, period):
        found, places = (
            dict[int, np.ndarray](),
            np.stack(composites.tiling.sample.pixels_in(chunk.window)),
        )
        for stored in map(composites.weighted_sample, composites.tiling.around(chunk)):
            own = enumerate(_numbers(plan, stored))
            found |= {n: stored.array(str(at)) for at, n in own if n in plan.periods[period].around}
        shape = (len(found), len(plan.planes) + 1, places.shape[1])
        parts.append((list(found), places, np.array([*found.values()], np.int16).reshape(shape)))
    numbers, _, values = _join(parts, len(plan.planes) + 1)
    days = [plan.days_from_target(period, number) for number in numbers]
    weights = values[:, -1].clip(0).astype(np.uint8)
    series = Series(values[:, :-1].copy(), weights, range(len(days)), days, plan.spectral)
    return Around(latest_of_each_day(series) if plan.job.one_a_day else series, numbers)


def sampled_places(tiling: Tiling, period: int) -> np.ndarray:
    """(2, pixel): the rows and columns that the period's sample will have."""
    windows = (chunk.window for chunk in tiling.chunks(period))
    return np.hstack([np.stack(tiling.sample.pixels_in(each)) for each in windows])


def stored_sample(composites: Composites, period: int) -> Sample:
    """The patches that the chunks kept while they were composited."""
    plan, parts = composites.plan, []
    for chunk in _sampled_chunks(composites.tiling, period):
        stored = composites.load(chunk, composites.keys(chunk).sample)
        parts.append((_numbers(plan, stored), stored.array("places"), stored.array("values")))
    sample = joined(plan, period, parts)
    if isinstance(composites, FittedComposites) and any(
        rule.takes.series for rule in composites.rules
    ):
        return replace(sample, around=sample_around(composites, period))
    return sample
