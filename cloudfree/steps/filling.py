"""Filling the pixels that have no clear observation in their period."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cloudfree.plan import Plan
from cloudfree.sensors.units import NODATA
from cloudfree.steps.masking import clear_pixels, make_mask, mask_key
from cloudfree.steps.passes import PassIndex
from cloudfree.steps.stacking import read_pass
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace


@dataclass
class Filling:
    """Values for some of a chunk's gaps."""

    #: int16 (plane, pixel), NODATA where nothing is filled.
    values: np.ndarray
    #: int16 (pixel,): the place in ``scenes`` of each pixel's scene id, or -1.
    source: np.ndarray
    scenes: list[str] = field(default_factory=list)


def _neighbours(plan: Plan, passes: PassIndex, chunk: Subset) -> list[tuple[Subset, int]]:
    """The passes within ``--fill-days`` outside the period, the nearest and then earliest first."""
    own, found = plan.periods[chunk.period], []
    for period in range(len(plan.periods)):
        other = Subset(period, chunk.window)
        for number, each in passes.touching(other).items() if period != chunk.period else ():
            days = own.days_to(each.time.date())
            if days <= plan.job.fill_days:
                found.append((days, number, other))
    return [(other, number) for _, number, other in sorted(found)]


def fill_identity(workspace: Workspace, chunk: Subset) -> Any:
    """All that the filling depends on beside the period's own passes."""
    plan, passes = workspace.plan, workspace.passes
    if plan.job.fill != "nearest":
        return plan.job.fill
    near = _neighbours(plan, passes, chunk)
    masks = [mask_key(workspace, other) for other in dict.fromkeys(other for other, _ in near)]
    return masks, [passes.identity(passes.touching(other)[number]) for other, number in near]


def fill(workspace: Workspace, chunk: Subset, gaps: np.ndarray) -> Filling:
    """Fill bool (rows, columns) ``gaps`` from the nearest clear date, or else the least blue."""
    plan, planes = workspace.plan, workspace.plan.planes
    filling = Filling(
        np.full([len(planes), gaps.size], NODATA, np.int16), np.full(gaps.size, -1, np.int16)
    )
    nearest, values = plan.job.fill == "nearest", np.empty_like(filling.values)
    blue = planes.index("blue") if "blue" in planes else 0
    own = [(chunk, number) for number in workspace.passes.touching(chunk)]
    for other, number in _neighbours(plan, workspace.passes, chunk) if nearest else own:
        passes, wanted = workspace.passes.touching(other), gaps
        if nearest:
            wanted = gaps & (filling.source < 0).reshape(gaps.shape)
        if not wanted.any():
            break
        if nearest:
            wanted &= clear_pixels(
                make_mask(workspace, other), list(passes).index(number), chunk.window
            )
        origin = read_pass(workspace, passes[number], chunk, wanted, values)
        better = (origin > 0) & ((filling.source < 0) | (values[blue] < filling.values[blue]))
        filling.values[:, better] = values[:, better]
        filling.source[better] = origin[better].astype(np.int16) - 1 + len(filling.scenes)
        filling.scenes += [scene.id for scene in passes[number].scenes]
    return filling
