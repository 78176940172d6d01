"""Ranking masks and rules by how well they predict withheld clear passes, on a sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cloudfree.accuracy.sample import Sample, joined
from cloudfree.accuracy.selfcheck import withheld_error
from cloudfree.errors import InputError
from cloudfree.geo.grid import Window
from cloudfree.methods.masks import Mask
from cloudfree.sensors.units import NODATA
from cloudfree.steps.masking import Masks, clear_pixels
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.tiling import Subset, spread

#: A gap counts as an error of this much reflectance, so that masking everything does not win.
GAP_ERROR = 0.1
_SIDE, _STEP, _MOST_PERIODS, _MOST_TILES = 256, 2, 4, 4


def _some_tiles(masks: Masks, period: int) -> list[Subset]:
    tiles = [tile for tile in masks.tiling.tiles(period) if masks.passes.touching(tile)]
    largest = max((min(tile.window.shape) for tile in tiles), default=0)
    return spread([tile for tile in tiles if 2 * min(tile.window.shape) >= largest], _MOST_TILES)


def _windows(plan: Plan, masks: Masks, period: int) -> list[Subset]:
    subsets = []
    for tile in _some_tiles(masks, period):
        own = tile.window.overlap(plan.window) or tile.window
        top, left = (
            edge + max(side - _SIDE, 0) // 2 for edge, side in zip(own[:2], own.shape, strict=True)
        )
        subsets.append(
            Subset(
                period,
                Window(top, left, min(top + _SIDE, own.bottom), min(left + _SIDE, own.right)),
            )
        )
    return subsets


def _sample(
    observations: Observations, period: int, candidates: Mapping[str, Masks]
) -> tuple[Sample, dict[str, Sample]]:
    """Unmasked observations, and the same under each candidate's mask."""
    parts: dict[str | None, list[Any]] = {name: [] for name in (None, *candidates)}
    for subset in _windows(observations.plan, observations.masks, period):
        passes = observations.masks.passes.touching(subset)
        inside = observations.masks.tiling.clip.inside_or_all(subset.window)
        rows, cols = (_STEP * each for each in np.nonzero(inside[::_STEP, ::_STEP]))
        at = rows * inside.shape[1] + cols
        places = np.stack([rows + subset.window.top, cols + subset.window.left])
        whole = np.empty((len(observations.plan.planes), inside.size), np.int16)
        values = np.empty((len(passes), len(observations.plan.planes), at.size), np.int16)
        for place, each in enumerate(passes.values()):
            observations.read(each, subset, inside, whole)
            values[place] = whole[:, at]
        parts[None].append((list(passes), places, values))
        for name, own in candidates.items():
            mask = own.make(subset)
            clear = np.array(
                [clear_pixels(mask, n, subset.window).reshape(-1)[at] for n in range(len(passes))],
                bool,
            )
            parts[name].append(
                (
                    list(passes),
                    places,
                    np.where(clear.reshape(len(passes), 1, -1), values, np.int16(NODATA)),
                )
            )
    masked = {name: joined(observations.plan, period, parts[name]) for name in candidates}
    return joined(observations.plan, period, parts[None]), masked


def rank(
    observations: Observations, masks_by_name: Mapping[str, Sequence[Mask]]
) -> list[dict[str, Any]]:
    """A row for each mask and each rule, the best first. Ties keep the job's order."""
    candidates = {
        name: observations.masks.with_others(masks) for name, masks in masks_by_name.items()
    }
    periods = [
        n
        for n, period in enumerate(observations.plan.periods)
        if period.published and len(period.passes) >= 3
    ]
    errors: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for period in periods[:: -(-len(periods) // _MOST_PERIODS) or 1]:
        truth, samples = _sample(observations, period, candidates)
        for name, sample in samples.items():
            for rule in observations.plan.rules():
                error = withheld_error(sample, rule, truth)
                errors.setdefault((name, rule.name), []).append(
                    (error["rmse"], error["gaps"]) if error else (0, 1)
                )
    rows = []
    for (name, rule_name), found in errors.items():
        rmse, gaps = np.array(found).T
        squared = float((rmse**2 * (1 - gaps)).mean())
        rows.append(
            {
                "mask": name,
                "rule": rule_name,
                "score": (squared + gaps.mean() * GAP_ERROR**2) ** 0.5,
                "rmse": (squared / (1 - gaps.mean())) ** 0.5 if gaps.mean() < 1 else None,
                "gaps": float(gaps.mean()),
            }
        )
    if all(row["rmse"] is None for row in rows):
        raise InputError(
            "Choosing a method needs three passes in a period, two of them clear. Give more days, "
            "or name one --rule."
        )
    return sorted(rows, key=lambda row: row["score"])
