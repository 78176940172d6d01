"""Filling the pixels that have no clear observation in their period."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cloudfree.classes import NODATA
from cloudfree.steps.masking import clear_pixels, make_mask, mask_key
from cloudfree.steps.stacking import read_pass
from cloudfree.steps.workspace import Unit, Workspace


@dataclass
class Filling:
    """Values for some of a chunk's gaps."""

    #: int16 (plane, pixel), NODATA where nothing is filled.
    values: np.ndarray
    #: int16 (pixel,): the place in ``scenes`` of each pixel's scene id, or -1.
    source: np.ndarray
    scenes: list[str] = field(default_factory=list)


def _neighbours(space: Workspace, unit: Unit) -> list[tuple[Unit, int]]:
    """The passes within ``--fill-days`` outside the period, the nearest and then earliest first."""
    own, found = space.plan.periods[unit.period], []
    for period in range(len(space.plan.periods)):
        other = Unit(period, unit.window)
        for number, each in space.passes(other).items() if period != unit.period else ():
            days = max((own.start - each.time.date()).days, (each.time.date() - own.end).days, 0)
            if days <= space.job.fill_days:
                found.append((days, number, other))
    return [(other, number) for _, number, other in sorted(found)]


def fill_identity(space: Workspace, unit: Unit) -> Any:
    """All that the filling depends on beside the period's own passes."""
    if space.job.fill != "nearest":
        return space.job.fill
    near = _neighbours(space, unit)
    masks = [mask_key(space, other) for other in dict.fromkeys(other for other, _ in near)]
    return masks, [space.described(space.passes(other)[number]) for other, number in near]


def fill(space: Workspace, unit: Unit, gaps: np.ndarray) -> Filling:
    """Fill bool (rows, columns) ``gaps`` from the nearest clear date, or the least bright view."""
    filling = Filling(
        np.full([len(space.planes), gaps.size], NODATA, np.int16), np.full(gaps.size, -1, np.int16)
    )
    nearest, values = space.job.fill == "nearest", np.empty_like(filling.values)
    blue = space.planes.index("blue") if "blue" in space.planes else 0
    for other, number in (
        _neighbours(space, unit) if nearest else [(unit, n) for n in space.passes(unit)]
    ):
        passes, wanted = space.passes(other), gaps
        if nearest:
            wanted = gaps & (filling.source < 0).reshape(gaps.shape)
        if not wanted.any():
            break
        if nearest:
            wanted &= clear_pixels(make_mask(space, other), list(passes).index(number), unit.window)
        origin = read_pass(space, passes[number], unit, wanted, values)
        better = (origin > 0) & ((filling.source < 0) | (values[blue] < filling.values[blue]))
        filling.values[:, better] = values[:, better]
        filling.source[better] = origin[better].astype(np.int16) - 1 + len(filling.scenes)
        filling.scenes += [scene.id for scene in passes[number].scenes]
    return filling
