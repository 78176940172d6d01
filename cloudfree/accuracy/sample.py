"""A sample of a period's observations, and which of them look clear without asking any mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudfree.plan import Plan
from cloudfree.rules import Rule, Stack
from cloudfree.sensors.units import NODATA
from cloudfree.steps import Workspace
from cloudfree.steps.compositing import chunk_keys, load

# DN over a pixel's clearest observations at which it is taken for cloud, and the share of its NIR
# that is left in a shadow.
_HAZIER, _BLUER, _OVERCAST, _SHADED = 200, 400, 2800, 0.6


def _mean_of(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Over the chosen passes, or NaN. ``nanmean`` warns, which threads cannot safely silence."""
    with np.errstate(invalid="ignore"):
        return np.where(chosen, values, 0).sum(axis=0) / chosen.sum(axis=0, dtype=np.float32)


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

    @cached_property
    def valid(self) -> np.ndarray:
        """bool (pass, pixel)."""
        return self.values[:, 0] != NODATA

    def composite(self, rule: Rule, without: int | None = None) -> np.ndarray:
        """int16 (plane, pixel), from all passes or from all but one."""
        kept = [at for at in range(len(self.values)) if at != without]
        valid = self.valid[kept]
        count, shares = valid.sum(axis=0, dtype=np.uint16), valid.mean(axis=1).tolist()
        offsets = [self.target_offset[at] for at in kept]
        return rule.reduce(
            Stack(self.values[kept], count, self.planes, self.spectral, offsets, lambda: shares)
        ).values

    def _looks(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
        """Blue, haze and NIR of (..., plane, pixel), NaN where masked. None with no visible one."""

        def plane(*names: str) -> np.ndarray | None:
            at = next((self.planes.index(name) for name in names if name in self.planes), None)
            return (
                None
                if at is None
                else np.where(values[..., at, :] == NODATA, np.float32("nan"), values[..., at, :])
            )

        blue, red = plane("blue", "green", "red"), plane("red", "green", "blue")
        if blue is None or red is None:
            return None
        return blue, blue - np.minimum(red / 2, 2200), plane("nir", "nir08")

    @cached_property
    def _ground(self) -> tuple[np.ndarray, ...]:
        """Blue, haze and NIR of each pixel's clearest observations, and whether those are cloud."""
        looks = self._looks(self.values)
        assert looks is not None
        blue, haze, nir = looks
        # The second lowest where there are several, since one can be over-corrected.
        padded = np.vstack([haze, np.full_like(haze[:2], np.nan)])
        lowest, second = np.partition(padded, 1, axis=0)[:2]
        level = np.where(self.valid.sum(axis=0) >= 4, np.fmin(second, lowest + _HAZIER), lowest)
        clean = haze <= level + _HAZIER
        usual = _mean_of(blue, clean)
        light = usual if nir is None else _mean_of(nir, clean)
        return (
            usual,
            level,
            light,
            (usual > _OVERCAST) & (level > _OVERCAST / 2) & (clean.sum(axis=0) < 2),
        )

    def flaws(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """bool (..., pixel) twice: where these values look like cloud, and like shadow."""
        if not len(self.values) or (looks := self._looks(values)) is None:
            return None
        (blue, haze, nir), (usual, level, light, overcast) = looks, self._ground
        leeway = 0.3 * np.maximum(usual - 1200, 0)  # bright ground varies more
        cloud = ((haze > level + _HAZIER + leeway / 2) & (blue > usual + _BLUER + leeway)) | (
            overcast & (blue > 0)
        )
        shadow = (
            np.zeros_like(cloud)
            if nir is None
            else (nir < _SHADED * light) & (light > 1000) & (blue < usual + 100)
        )
        return cloud, shadow & ~cloud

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


def joined(
    plan: Plan, period: int, parts: Sequence[tuple[Sequence[int], np.ndarray, np.ndarray]]
) -> Sample:
    """Join (pass numbers, places, values) from several chunks, which different passes touch."""
    numbers = sorted({number for own, _, _ in parts for number in own})
    places = np.concatenate([np.zeros((2, 0), int), *(each for _, each, _ in parts)], axis=1)
    values = np.full((len(numbers), len(plan.planes), places.shape[1]), NODATA, np.int16)
    start = 0
    for own, _, part in parts:
        values[[numbers.index(number) for number in own], :, start : start + part.shape[2]] = part
        start += part.shape[2]
    order = np.lexsort(places[::-1])
    offsets = [plan.target_offset(period, number) for number in numbers]
    return Sample(
        np.ascontiguousarray(values[:, :, order]),
        plan.planes,
        plan.spectral,
        places[:, order],
        numbers,
        offsets,
    )


def stored_sample(workspace: Workspace, period: int) -> Sample:
    """The patches that the chunks kept while they were composited."""
    by_time = {
        (each.time.isoformat(), each.scenes[0].platform): n
        for n, each in enumerate(workspace.plan.passes)
    }
    parts = []
    for chunk in workspace.tiling.chunks(period):
        if workspace.sample.pixels_in(chunk.window)[0].size:
            stored = load(workspace, chunk, chunk_keys(workspace, chunk).sample)
            parts.append(
                (
                    [by_time[time, platform] for time, platform in stored.record["passes"]],
                    stored.array("places"),
                    stored.array("values"),
                )
            )
    return joined(workspace.plan, period, parts)
