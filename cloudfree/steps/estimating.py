"""The second half of ``--fill estimate``: correcting a chunk's gaps by the seen pixels near."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from cloudfree.geo.grid import Window
from cloudfree.plan import Plan
from cloudfree.rules import Rule
from cloudfree.rules.correcting import Corrector, Subgrid, subgrid_step
from cloudfree.rules.similar import DESCRIPTORS
from cloudfree.sensors.indices import INDICES
from cloudfree.sensors.units import SCALE
from cloudfree.steps.gaps import in_parts
from cloudfree.steps.keys import chunk_keys, own_keys
from cloudfree.steps.results import FLAGS, output_bands
from cloudfree.steps.series import composite_series
from cloudfree.steps.tiling import Subset
from cloudfree.steps.workspace import Workspace
from cloudfree.store import Stored


def _load(workspace: Workspace, chunk: Subset, key: str) -> Stored:
    while not (stored := workspace.store.get(key)):
        composite_series(workspace, [chunk])
    return stored


class StoredSubgrid:
    """A period's subgrid, from the parts that its chunks stored. It holds those that it loads."""

    def __init__(self, workspace: Workspace, period: int) -> None:
        self._workspace, self._period, self._part = workspace, period, cache(self._load_part)

    def _load_part(self, chunk: Subset) -> dict[str, np.ndarray]:
        stored = _load(self._workspace, chunk, own_keys(self._workspace, chunk).subgrid)
        return {name: stored.array(name) for name in stored.record["arrays"]}

    def array(self, name: str, depth: tuple[int, ...], dtype: str, points: Window) -> np.ndarray:
        """(*depth, rows, columns) on a window of points, and 0 where nothing was seen."""
        step = subgrid_step(self._workspace.plan.window)
        joined, window = (
            np.zeros((*depth, *points.shape), dtype),
            Window(*(step * n for n in points)),
        )
        for chunk in self._workspace.tiling.chunks_in(self._period, window):
            own = chunk.window.in_cells(step)
            if (shared := own.overlap(points)) and (part := self._part(chunk)):
                values, seen = (part[each][..., *shared.within(own)] for each in (name, "trust"))
                np.copyto(joined[..., *shared.within(points)], values, where=seen > 0)
        return joined

    def read(self, rule: Rule, points: Window) -> Subgrid:
        """As a ``Corrector`` takes it."""
        planes = len(self._workspace.plan.planes)
        return Subgrid(
            self.array("described", (DESCRIPTORS * planes,), "int16", points),
            self.array(f"seen {rule.name}", (planes,), "int16", points),
            self.array("trust", (), "uint8", points),
        )


def corrected(
    plan: Plan, corrector: Corrector, rows: np.ndarray, cols: np.ndarray, described: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As ``Corrector.correct``, but int16, and never taken out of what such values can be."""
    planes = len(plan.planes)
    ranges = [(-SCALE, SCALE) if name in INDICES else (0, 32767) for name in plan.planes]
    lowest, highest = np.array(ranges, np.int16).T[..., None]
    values, applied = np.empty((planes, rows.size), np.int16), np.empty(rows.size, np.float32)
    for part in in_parts(rows.size):
        made, applied[part] = corrector.correct(rows[part], cols[part], described[:, part], planes)
        fitted = described[:planes, part]
        values[:, part] = np.rint(
            made.clip(np.minimum(fitted, lowest), np.maximum(fitted, highest))
        )
    return values, applied


@lru_cache(maxsize=16)
def _learned(workspace: Workspace, period: int, rule: Rule) -> dict[tuple[int, int], Any]:
    """Neighbouring chunks have nodes in common."""
    return {}


def _correct_rule(
    workspace: Workspace,
    chunk: Subset,
    rule: Rule,
    described: np.ndarray,
    read: Callable[..., Subgrid],
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stored = _load(workspace, chunk, own_keys(workspace, chunk).images[rule.name])
    arrays = {name: stored.array(name) for name in stored.record["arrays"]}
    at = np.flatnonzero(arrays["flags"] == FLAGS["estimate"])
    learned = _learned(workspace, chunk.period, rule)
    corrector = Corrector(partial(read, rule), workspace.plan.window, learned)
    values, applied = corrected(workspace.plan, corrector, *chunk.window.pixels(at), described)
    image = arrays["image"].reshape(len(arrays["image"]), -1)
    image[:, at] = output_bands(workspace.plan, rule, values)
    arrays["corrected"] = np.zeros_like(arrays["flags"])
    arrays["corrected"].reshape(-1)[at] = np.rint(255 * applied)
    return stored.record, arrays


def correct_gaps(workspace: Workspace, chunk: Subset) -> None:
    """Store the finished images. ``corrected`` is how far seen pixels had a say, of 255."""
    store, own, keys = workspace.store, own_keys(workspace, chunk), chunk_keys(workspace, chunk)
    gaps, subgrid = _load(workspace, chunk, own.gaps), StoredSubgrid(workspace, chunk.period)
    described = gaps.array("described") if gaps.record["arrays"] else None
    for rule in workspace.rules:
        if described is None:
            stored = _load(workspace, chunk, own.images[rule.name])
            store.put(keys.images[rule.name], stored.record, bytes(stored.payload))
        else:
            made = _correct_rule(workspace, chunk, rule, described, subgrid.read)
            store.put(keys.images[rule.name], *made)
