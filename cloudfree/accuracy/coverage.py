"""How much of the region was seen, and what became of each scene."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cloudfree.errors import SceneError
from cloudfree.io.store import make_key
from cloudfree.sensors.scene import Scene
from cloudfree.sensors.units import NODATA
from cloudfree.steps.observations import Observations
from cloudfree.steps.plan import Plan
from cloudfree.steps.plan.periods import Period

#: With fewer clear observations than this, one missed cloud decides the median.
ENOUGH_OBSERVATIONS = 3

#: A band is looked at in cells of this many pixels a side, so that an overview can serve.
_CELL = 4


@dataclass
class Tally:
    """The chunks' tallies, added up."""

    #: Pixels of the region with 0, 1, 2... clear observations.
    histogram: list[int] = field(default_factory=list)
    #: By scene id: the pixels it gave, and those that its pass saw and had clear.
    usage: dict[str, list[int]] = field(default_factory=dict)
    #: Gaps that ``--fill`` gave a value.
    filled: int = 0
    #: Gaps that have a fit through time.
    estimated: int = 0

    @classmethod
    def of(cls, tallies: Iterable[Mapping[str, Any]]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.histogram = _added(total.histogram, tally["histogram"])
            total.filled += tally["filled"]
            total.estimated += tally.get("estimated", 0)
            for scene, pixels in tally["usage"].items():
                total.usage[scene] = _added(total.usage.get(scene, []), pixels)
        return total

    @property
    def used(self) -> list[str]:
        return sorted(scene for scene, pixels in self.usage.items() if pixels[0])


def _added(one: list[int], other: list[int]) -> list[int]:
    longer, shorter = sorted((one, other), key=len, reverse=True)
    return [count + (shorter[at] if at < len(shorter) else 0) for at, count in enumerate(longer)]


def coverage(histogram: list[int], uncovered: int) -> dict[str, Any]:
    """Shares from 0 to 1, and the spread of clear counts.

    ``uncovered`` of the pixels with no observation lie outside every scene. Gaps and scant
    observations are shares of the rest, and the other shares are of the region.
    """
    pixels = np.array(histogram if sum(histogram) else [1])
    counts, share = np.flatnonzero(pixels), pixels / pixels.sum()

    def of_covered(fewer_than: int) -> float:
        covered = pixels.sum() - uncovered
        return float((pixels[:fewer_than].sum() - uncovered) / covered) if covered else 1.0

    return {
        "pixels": sum(histogram),
        "coverage": float(1 - share[0]),
        "uncovered": float(uncovered / pixels.sum()),
        "gaps": of_covered(1),
        "under_three_views": of_covered(ENOUGH_OBSERVATIONS),
        "clear_count": {
            "min": int(counts[0]),
            "median": int(np.searchsorted(np.cumsum(pixels), pixels.sum() / 2)),
            "mean": float(share @ np.arange(len(share))),
            "max": int(counts[-1]),
            "histogram": histogram,
        },
    }


def filled_shares(tally: Tally, covered: Mapping[str, Any], estimates: bool) -> dict[str, float]:
    """The gaps that ``--fill`` gave a value, and those whose value is an estimate.

    ``filled`` is a share of the region. ``estimated`` is a part of the ``gaps``, and so of the
    ground that is ``covered``.
    """
    pixels = max(covered["pixels"], 1)
    estimated = tally.estimated / max(round(pixels * (1 - covered["uncovered"])), 1)
    return {"filled": tally.filled / pixels, "estimated": estimated * estimates}


def lost_share(plan: Plan, failed: Collection[str], period: Period | None = None) -> float:
    """That of the scenes of a period, or of the whole job, which were faulty and left out."""
    passes = plan.passes if period is None else [plan.passes[n] for n in period.passes]
    own = [scene.id for each in passes for scene in each.scenes]
    skipped = [each for each in plan.skipped if each.faulty]
    if period:  # one with no date may be of any period
        skipped = [each for each in skipped if not (each.day and period.days_to(each.day))]
    return (len(skipped) + sum(name in failed for name in own)) / max(len(skipped) + len(own), 1)


def scene_outcomes(
    plan: Plan, tally: Tally, failed: Mapping[str, str], why_unseen: Callable[[Scene], str]
) -> list[dict[str, Any]]:
    """A row for each scene found. ``reason`` is None for one that was used."""
    rows = []
    spare = {
        plan.passes[n].time
        for period in plan.periods
        if not period.published
        for n in period.passes
    }
    for each in plan.passes:
        for scene in each.scenes:
            given, seen, clear = tally.usage.get(scene.id, (0, 0, 0))
            if scene.id in failed:
                reason = failed[scene.id]
            elif given:
                reason = None
            elif each.time in spare:
                reason = "it lies outside the periods, and was not needed to fill a gap"
            elif clear and any(tally.usage.get(other.id, [0])[0] for other in each.scenes):
                reason = "another scene of the same pass gave its clear pixels"
            elif clear:
                reason = "none of its clear pixels was needed, or had every band"
            elif seen:
                reason = "the mask left no clear pixel"
            else:
                reason = why_unseen(scene)
            rows.append(
                {
                    "id": scene.id,
                    "date": each.time.date().isoformat(),
                    "cloud_cover": scene.cloud_cover,
                    "clear": clear / seen if seen else None,
                    "pixels": given,
                    "reason": reason,
                }
            )
    blank = {"date": None, "clear": None, "pixels": 0}
    return rows + [blank | each.model_dump(exclude={"faulty"}) for each in plan.skipped]


def _has_values(observations: Observations, scene: Scene) -> bool:
    plan, store, tiling = observations.plan, observations.reader.store, observations.masks.tiling
    band = plan.reads[0]
    place = (plan.grid.model_dump(), plan.window, plan.clip)
    key = make_key("checks", "has values", scene.assets[band].content_id, place)
    if stored := store.get(key):
        return stored.record["found"]
    reader, found = observations.nearest.of_cells(_CELL), False
    for window in tiling.chunk_windows:
        cells = window.in_cells(_CELL)
        there = reader.bands([scene], [band], cells)[0][0] != NODATA
        there = there.repeat(_CELL, 0).repeat(_CELL, 1)[window.within(window.aligned(_CELL))]
        if found := bool((there & tiling.clip.inside_or_all(window)).any()):
            break
    return store.put(key, {"found": found}).record["found"]


def why_unseen(observations: Observations, scene: Scene) -> str:
    """Either the scene is empty there, or a layer that the mask reads is."""
    masks = observations.masks.used
    layers = dict.fromkeys(layer for mask in masks for layer in mask.layers or [mask.name])
    with suppress(SceneError):
        if not _has_values(observations, scene):
            return "it has no data in the region"
    return f"the mask found no valid value of {' or of '.join(layers)} where its bands have pixels"
