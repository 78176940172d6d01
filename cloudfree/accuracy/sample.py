"""A sample of a period's observations, and which of them look clear without asking any mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloudfree.accuracy.looks import Ground, Looks
from cloudfree.plan import Plan
from cloudfree.rules import Rule, Stack
from cloudfree.sensors.units import NODATA
from cloudfree.steps import Workspace
from cloudfree.steps.compositing import chunk_keys, load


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
